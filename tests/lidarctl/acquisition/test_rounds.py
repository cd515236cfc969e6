"""A swept frame sharpens in rounds: its pictures, its time, its journal and its bands."""

import shutil
import threading

import numpy as np
import pytest

import lidarctl
from lidarctl.api.scans import controller_for
from lidarctl.inference.frame import band
from lidarctl.storage.runs.accuracy import doubt_of, reports_surface, wrong_pixels
from sim_devices import emulated
from tests.lidarctl.acquisition.test_sweeps import ROOM_M

OUTDOORS_M = np.vstack([np.full((8, 56), np.nan), ROOM_M, ROOM_M[::-1]])
SWEEP = {"rig": "emulated", "motion": "sweep", "scene": ROOM_M}


@pytest.fixture
def sweep(scan):
    return lambda settings=None, **flags: scan(
        {"scan.fov_x_deg": 10} | (settings or {}), **SWEEP | flags
    )


@pytest.fixture
def watched(tmp_path):
    """A sweep, and its events. `listen` gets the controller and each event."""

    def run(listen=lambda *_: None, **flags):
        flags = SWEEP | {"settings": {"scan.fov_x_deg": 10}} | flags
        controller, events = controller_for(None, out=tmp_path / "watched.h5", **flags), []
        controller.subscribe(events.append)
        controller.subscribe(lambda event: listen(controller, event))
        return controller.run(), events

    return run


def wrong(run):
    return wrong_pixels(run.table, run.truth_depth_m)


def of(kind, events):
    return [event for event in events if isinstance(event, kind)]


def test_the_picture_is_whole_early_and_honest_as_it_sharpens(watched):
    run, events = watched(scene=OUTDOORS_M)
    pictures, progress = of(lidarctl.PictureUpdated, events), of(lidarctl.Progress, events)
    assert pictures[0].results["visits"].all()
    assert pictures[0].rig_time_s < run.account.rig_time_s / 3
    for picture, told in zip(pictures, progress, strict=False):
        wrongs, doubt = wrong_pixels(picture.results, OUTDOORS_M), doubt_of(picture.results)
        assert told.expected_wrong_share == pytest.approx(doubt.mean())
        assert wrongs.mean() <= max(2.5 * doubt.mean(), 0.01)
        assert (wrongs & (doubt < 0.01)).mean() <= 0.01
        assert doubt[picture.results["exposure_s"] == 0].min(initial=1) > 0.01
    middle = len(pictures) * 2 // 3
    left_s = run.account.rig_time_s - pictures[middle].rig_time_s
    assert left_s / 4 < progress[middle].remaining_s < 4 * left_s
    assert progress[-1].ruled_out_per_pulse < progress[middle].ruled_out_per_pulse
    assert run.summary()["expected_wrong_share"] <= 0.008
    assert max(wrong(run).mean(), reports_surface(run.table[:8]).mean()) <= 0.01
    assert run.exposure_s.all()
    assert "rules out a surface of about" in run.summary()["notices"][-1]
    places = np.concatenate([event.places for event in of(lidarctl.PixelsDone, events)])
    assert places.tolist() == np.argwhere(run.scanned).tolist()
    assert sum(e.rig_time_s for e in of(lidarctl.PixelsDone, events)) == pytest.approx(
        run.account.rig_time_s
    )


def test_a_stored_pixel_agrees_with_the_map_with_or_without_light(sweep):
    run = lidarctl.open_run(sweep(time_s=0.15, scene=OUTDOORS_M).path)
    assert (run.exposure_s == 0).any()
    assert "had no light" in repr(run)
    for row, column in np.ndindex(14, 4):
        view = run.pixel(2 * row + column % 2, 14 * column)
        near = np.abs(view.range_m - view.depth_m) <= 0.045
        assert view.posterior.sum() == pytest.approx(1 - view.no_return, abs=1e-4)
        assert view.posterior[near].sum() == pytest.approx(view.confidence, abs=0.1)


def test_a_set_time_is_kept_and_more_of_it_sharpens(sweep):
    run = sweep(time_s=0.4, scene=OUTDOORS_M)
    assert (run.status, run.scanned.all()) == ("finished", True)
    assert run.account.rig_time_s == pytest.approx(0.4, rel=0.1)
    before, counts = wrong(run).mean(), run.detections
    again = lidarctl.resume(run.path, time_s=1.5)
    assert again.account.rig_time_s == pytest.approx(run.account.rig_time_s + 1.5, abs=0.15)
    assert wrong(again).mean() < min(before / 4, 0.02)
    assert (again.detections >= counts).all()


def test_each_sitting_of_an_emulated_run_draws_other_photons(sweep, monkeypatch):
    seeds, build = [], emulated.build_instruments
    monkeypatch.setattr(
        emulated, "build_instruments", lambda *a: seeds.append(a[0].scan.seed) or build(*a)
    )
    run = sweep(time_s=0.05, scene=ROOM_M[:1])
    for _ in range(2):
        lidarctl.resume(run.path, time_s=0.05)
    assert len(set(seeds)) == 3


def test_time_beyond_certainty_goes_into_precision(sweep):
    short, long = (
        sweep({"scene.signal_per_pulse": 1}, scene=ROOM_M[:2, :8], time_s=s) for s in (0.2, 1)
    )
    assert long.account.rig_time_s == pytest.approx(1, rel=0.1)
    assert long.depth_sigma_m.mean() < 0.6 * short.depth_sigma_m.mean()


def test_a_raster_can_be_sharpened(sweep):
    run = sweep(gating="free-running", exposure_us=50, scene=ROOM_M[:1])
    first = run.detections
    more = lidarctl.resume(run.path, time_s=0.1)
    assert more.exposure_s.min() > 100e-6
    assert more.detections.sum() > 2 * first.sum()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"motion": "step"}, "Stepping"),
        ({"rig": "ideal"}, "ideal rig"),
        ({"gating": max}, "function"),
    ],
)
def test_a_time_that_cannot_be_kept_is_refused_before_anything_moves(sweep, tmp_path, flags, cause):
    with pytest.raises(lidarctl.InputError, match=f"only a sweep.*{cause}"):
        sweep(time_s=1, **flags)
    assert not list(tmp_path.iterdir())


def test_a_stepped_run_cannot_be_sharpened(sweep):
    with pytest.raises(lidarctl.InputError, match="only a sweep"):
        lidarctl.resume(sweep(motion="step", scene=ROOM_M[:1, :2]).path, time_s=1)


@pytest.mark.parametrize("flags", [{}, {"motion": "step"}, {"rig": "ideal"}], ids=str)
def test_the_cap_changes_nothing_else(sweep, flags):
    scene = {"scene": ROOM_M[:2, :12], "settings": {"scene.signal_per_pulse": 0.004}}
    run = sweep(max_exposure_us=2000, **flags, **scene)
    assert 1.5e-3 < run.exposure_s.max() < 2.5e-3
    usual = lidarctl.configure(**{"rig": "emulated", "motion": "sweep"} | flags).resolved()
    for key in ("prior.kind", "acquisition.stop_below", "acquisition.stop_wrong_share"):
        assert run.config.value(key) == usual.value(key)


def test_a_stop_leaves_a_complete_honest_run_that_resumes(watched):
    run, events = watched(
        lambda c, e: isinstance(e, lidarctl.Progress) and c.stop(), scene=OUTDOORS_M
    )
    assert (run.status, run.scanned.all()) == ("stopped", True)
    assert sum(len(e.places) for e in of(lidarctl.PixelsDone, events)) == OUTDOORS_M.size
    assert 0.02 < wrong(run).mean() < 2.5 * run.summary()["expected_wrong_share"]
    assert wrong(lidarctl.resume(run.path)).mean() <= 0.01


@pytest.mark.parametrize("band_rows", [None, 4])
def test_a_killed_sweep_opens_with_every_stroke_and_resumes(
    watched, tmp_path, monkeypatch, band_rows
):
    if band_rows:
        monkeypatch.setattr(band, "BAND_BYTES", band_rows * 56 * 26_000)
    kept = []

    def copy_as_if_killed(controller, event):
        if isinstance(event, lidarctl.Progress) and not kept and event.expected_wrong_share < 0.1:
            for ending in (".h5", ".h5.journal"):
                shutil.copy(tmp_path / f"watched{ending}", tmp_path / f"killed{ending}")
            kept.extend([controller.result.detections, controller.result.account.rig_time_s])

    whole, events = watched(copy_as_if_killed)
    assert wrong(whole).mean() <= 0.011
    assert sum(len(e.places) for e in of(lidarctl.PixelsDone, events)) == ROOM_M.size
    firsts = [e.first_row for e in of(lidarctl.PictureUpdated, events)]
    assert firsts[:3] == ([0, 4, 8] if band_rows else [0, 0, 0])
    killed = lidarctl.open_run(tmp_path / "killed.h5")
    assert (killed.status, killed.scanned.all()) == ("interrupted", True)
    assert (killed.detections == kept[0]).all()
    assert killed.account.rig_time_s == kept[1]
    assert wrong(killed).mean() < 0.2
    assert killed.pixel(4, 30).posterior.sum() == pytest.approx(
        1 - killed.no_return[4, 30], abs=1e-4
    )
    resumed = lidarctl.resume(killed.path)
    assert (resumed.status, (resumed.detections >= kept[0]).all()) == ("finished", True)
    assert wrong(resumed).mean() <= 0.011


def test_a_pause_costs_no_rig_time_and_no_stroke(watched):
    def pause_once(controller, event):
        if isinstance(event, lidarctl.Progress) and event.expected_wrong_share > 0.05:
            controller.pause()
            threading.Timer(0, controller.proceed).start()

    run, events = watched(pause_once)
    assert lidarctl.State.PAUSED in [event.state for event in of(lidarctl.StateChanged, events)]
    assert (run.summary()["faults"], wrong(run).mean() <= 0.011) == (0, True)


@pytest.mark.parametrize(
    ("ambient_per_ns", "signal", "depth_m"),
    [
        (2, 0.15, 4.0),
        (1, 0.15, ROOM_M[2:6, :28]),
        (0.16, 20, 7.3),
        pytest.param(0.16, 0.006, 4.0, marks=pytest.mark.warns("sure yet wrong")),
        pytest.param(0.6, 0.02, 4.0, marks=pytest.mark.warns("sure yet wrong")),
    ],
    ids=["glare", "edges in glare", "strong", "faint", "faint in glare"],
)
@pytest.mark.filterwarnings("ignore:.*(Every direction has a return|show a second surface)")
def test_a_sweep_finds_what_stepping_finds(sweep, ambient_per_ns, signal, depth_m):
    light = {"scene.ambient_per_ns": ambient_per_ns, "scene.signal_per_pulse": signal}
    run = sweep(light | {"scan.fov_x_deg": 5}, scene=np.broadcast_to(depth_m, (4, 28)))
    assert wrong(run).sum() <= 2
    assert (wrong(run) & (doubt_of(run.table) < 0.01)).sum() <= 1


def test_a_second_surface_costs_a_few_times_as_much(sweep):
    images = {
        "depth_m": np.full(ROOM_M.shape, 1.2),
        "signal_per_pulse": np.full(ROOM_M.shape, 0.15),
    }
    veiled = images | {
        "second_depth_m": ROOM_M,
        "second_signal_per_pulse": images["signal_per_pulse"] * 0.6,
    }
    one, none, both = sweep(), sweep(surfaces=2), sweep(scene=veiled, surfaces=2)
    assert max(none.account.rig_time_s, both.account.rig_time_s) < 6 * one.account.rig_time_s
    assert (none.second_confidence > 0.9).mean() <= 0.01
    found_m = np.sort([both.depth_m, both.second_depth_m], axis=0)
    assert (np.abs(found_m - [images["depth_m"], ROOM_M]) < 0.045).all(axis=0).mean() > 0.97


def test_a_goal_for_precision_holds_for_every_pixel(sweep):
    run = sweep(stop_sigma_mm=3, scene=ROOM_M[2:6, :28])
    assert 0.002 < np.median(run.depth_sigma_m) < run.depth_sigma_m.max() <= 0.003


def test_a_raster_and_a_reconstruction_get_the_same_belief(sweep, tmp_path):
    flags = {"gating": "free-running", "exposure_us": 70}
    alone, pooled = sweep(**flags), sweep(**flags, prior="neighbours")
    again = lidarctl.reconstruct(alone.path, prior="spatial", out=tmp_path / "again.h5")
    assert wrong(pooled).mean() < wrong(alone).mean() / 3
    assert again.depth_m == pytest.approx(pooled.depth_m, abs=1e-3)
    view = again.pixel(4, 30)
    assert view.range_m[view.posterior.argmax()] == pytest.approx(view.depth_m, abs=0.03)


def test_a_box_that_moves_between_frames_is_found(sweep):
    first, moved_m = sweep(scene=OUTDOORS_M), OUTDOORS_M.copy()
    moved_m[2:4, 30:36], moved_m[20:23, 40:46] = 3.0, 1.2
    second = sweep(scene=moved_m, prior=first, seed=1)
    assert wrong(second).mean() <= 0.01
    assert (
        wrong(second)[moved_m != OUTDOORS_M][np.isfinite(moved_m[moved_m != OUTDOORS_M])].mean()
        < 0.1
    )
    assert second.account.rig_time_s < first.account.rig_time_s
