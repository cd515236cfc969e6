import json

import numpy as np
import pytest

from lidarctl import Config
from lidarctl.inference.model import build_model
from lidarctl.model.pulse import Pulse
from ui.bench import speed
from ui.bench.reference import thompson_in_numpy
from ui.bench.trial import Lab, Value


def test_a_value_has_its_standard_error():
    value = Value.of([0, 1] * 50, "%", 100)
    assert (value.mean, value.error) == pytest.approx((50, 5.025), abs=1e-3)
    assert str(value) == "50 ± 5 %"


def test_the_numpy_yardstick_finds_the_surface():
    config = Config().resolved()
    model = build_model(config, config.timing(), Pulse.gaussian(180e-12))
    assert abs(thompson_in_numpy(model, 3000, seed=1) - 500 // 3) <= 1


def test_a_report_with_plots(command, tmp_path, monkeypatch):
    monkeypatch.setattr(Lab, "size", lambda lab, full, quick: (2, 6))
    monkeypatch.setattr(
        "ui.bench.studies._SWEEPS", [("acquisition.exposure_us", "µs", (50, 100))] * 2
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
    written = {path.name for path in (tmp_path / "report").iterdir()}
    assert written == {"figures.md", "figures.json", "policies.png", "models.png", "priors.png"}
    assert command("bench", "--out", "report")[0] == 2


def test_the_short_speed_probes_run(tmp_path):
    lab = Lab(tmp_path, quick=True, seed=0)
    figures = [*speed.decision(lab), *speed.decoder(lab)]
    assert [figure.values["measured"].unit for figure in figures] == ["ms", "M/s"]
