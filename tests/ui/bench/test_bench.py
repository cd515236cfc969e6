import json
from types import SimpleNamespace

import numpy as np
import pytest

from lidarctl import Config
from lidarctl.inference.model import build_model
from lidarctl.inference.posterior.results import unscanned
from lidarctl.model.pulse import Pulse
from ui.bench import outdoors, speed
from ui.bench.reference import thompson_in_numpy
from ui.bench.trial import Benchmark, Trial, Value


def test_a_value_has_its_standard_error():
    value = Value.of([0, 1] * 50, "%", 100)
    assert (value.mean, value.error) == pytest.approx((50, 5.025), abs=1e-3)
    assert str(value) == "50 ± 5 %"


def trial_of(depth_m, no_return, truth_m):
    table = unscanned((1, len(depth_m)))
    table["depth_m"], table["no_return"] = depth_m, no_return
    table["confidence"] = 1 - table["no_return"]
    run = SimpleNamespace(table=table, depth_m=table["depth_m"], truth_depth_m=np.array([truth_m]))
    return Trial(run)


def test_a_surface_that_is_off_missed_or_false_is_wrong():
    trial = trial_of([2.003, 1.996, 2.046, 2, 1, 1], [0, 0, 0, 1, 0, 1], [2] * 4 + [np.nan] * 2)
    assert trial.is_wrong.tolist() == [[False, False, True, True, True, False]]
    assert trial.wrong().mean == 50
    assert trial.wrong(np.array([[True, False, False, True, True, False]])).mean > 66
    assert trial.precision().mean == pytest.approx(np.sqrt(12.5))


def test_a_trial_with_no_right_depth_has_no_precision():
    assert str(trial_of([1, 1], [0, 0], [2.0, 2.0]).precision()) == "nan mm"


def test_the_headlines_give_the_baseline_the_same_prior_and_stop(tmp_path, monkeypatch):
    np.save(tmp_path / "room.npy", np.add.outer(np.linspace(2, 2.5, 24), np.linspace(0, 1, 48)))
    np.savez(tmp_path / "lit.npz", depth_m=np.full((6, 8), 3.0))
    files = {"room": tmp_path / "room.npy", "lit_room": tmp_path / "lit.npz"}
    bench, trial, configs = Benchmark(tmp_path, quick=False, seed=0, **files), Benchmark.trial, []

    def noting(*arguments, **flags):
        configs.append((result := trial(*arguments, **flags)).run.config)
        return result

    monkeypatch.setattr(Benchmark, "trial", noting)
    figures = list(outdoors.headlines(bench))
    assert figures[0].name == "search, lit room"
    assert ["a sky pixel" in figure.values for figure in figures[::2]] == [False, True, False]
    for ours, baseline in zip(configs[::2], configs[1::2], strict=True):
        assert ours.updated({"acquisition.gating": "free-running"}) == baseline
    for ours, baseline in zip(figures[::2], figures[1::2], strict=True):
        assert ours.values["exposure"].mean < 0.8 * baseline.values["exposure"].mean


def test_the_real_scenes_run_without_any_file(tmp_path):
    bench = Benchmark(tmp_path, quick=True, seed=0)
    figures = {figure.name: figure.values for figure in outdoors.real_scenes(bench)}
    assert figures["17 m away"]["wrong"].mean < 1
    assert 2.5 < figures["to 3 mm"]["precision"].mean < 3.5
    assert figures["no second surface"]["found"].mean < 1
    assert figures["behind a net"]["found"].mean > 90
    assert figures["a wire in the sky"]["found"].mean > 90


def test_the_numpy_yardstick_finds_the_surface():
    config = Config().resolved()
    model = build_model(config, config.timing(), Pulse.gaussian(180e-12))
    assert abs(thompson_in_numpy(model, 3000, seed=1) - 500 // 3) <= 1


@pytest.mark.filterwarnings("ignore:.*show a second surface")
def test_a_report_with_plots(command, tmp_path, monkeypatch):
    monkeypatch.setattr(Benchmark, "size", lambda bench, full, quick: (2, 6))
    monkeypatch.setattr(
        "ui.bench.studies._VARIED_SETTINGS", [("acquisition.exposure_us", "µs", (50, 100))] * 2
    )
    np.save("room.npy", np.linspace(1, 4, 400).reshape(20, 20))
    parts = [
        "--only",
        "random",
        "--only",
        "plots",
        "--room",
        "room.npy",
        "--prediction",
        "room.npy",
    ]
    status, out, _ = command("bench", "--quick", *parts, "--out", "report", "--json")
    assert status == 0
    figures = {(f["group"], f["name"]): f["values"] for f in json.loads(out)["figures"]}
    assert 10 < figures["Random scene, stop below 0.01", "search"]["exposure"]["mean"] < 150
    at_100_us = {n: v for (group, n), v in figures.items() if group == "Random scene, 100 µs"}
    assert at_100_us["fixed"]["wrong"]["mean"] > at_100_us["search"]["wrong"]["mean"] + 20
    precisions = [at_100_us[f"{g}, signal 0.3"]["precision"] for g in ("search", "free-running")]
    assert 1 < precisions[0]["mean"] < precisions[1]["mean"] < 12
    exposure = figures["Random scene, stop below 0.01", "search"]["exposure"]
    assert f"| search | {Value(**exposure)} |" in (tmp_path / "report/figures.md").read_text(
        "utf-8"
    )
    written = {path.name for path in (tmp_path / "report").iterdir()}
    assert written == {
        "figures.md",
        "figures.json",
        "policies.png",
        "models.png",
        "priors.png",
    }
    assert command("bench", "--out", "report")[0] == 2


def test_the_decoders_rate_counts_every_record_and_not_the_first_round(tmp_path, monkeypatch):
    rounds_s, counted, count_block = iter([60.0] + [0.002] * 100), [], speed.count_block

    def counting(tags, *arguments):
        counted.append(len(tags.pulse))
        assert (np.diff(tags.pulse) == 4).all()
        return count_block(tags, *arguments)

    monkeypatch.setattr(speed, "count_block", counting)
    monkeypatch.setattr(speed, "_timed", lambda work: work() or next(rounds_s))
    (row,) = speed.decoder(Benchmark(tmp_path, quick=True, seed=0))
    assert set(counted) == {131_072}
    assert (row.values["measured"].mean, row.values["measured"].unit) == (
        pytest.approx(65.536),
        "M/s",
    )
