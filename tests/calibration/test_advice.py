import pytest

import lidarctl
from calibration.forecast import expected_s
from calibration.outcome import StepSkipped
from tests.calibration.trials import NO_MAP, advice_trial, emulated, opened, patch

GENERATOR = {"emulator__generator": "keysight"}


@pytest.mark.parametrize(
    ("ambient", "signal", "prior", "settings", "winner"),
    [
        (0.01, 0.003, "uniform", {"emulator__serial_latency_ms": 16}, "free_running"),
        (0.16, 0.02, "neighbours", {}, "search"),
    ],
)
def test_the_advice_for_stepping_agrees_with_scans(
    tmp_path, ambient, signal, prior, settings, winner
):
    ways = ("free_running", "search")
    advice, scanned = advice_trial(tmp_path, ambient, signal, prior, ways, **settings, **GENERATOR)
    assert advice["settings"]["acquisition.motion"] == "step"
    assert advice["gating"].replace("-", "_") == winner == min(ways, key=scanned.get)
    assert advice["pixel_ms"] == pytest.approx(scanned[winner], rel=0.35)


def test_a_rig_that_can_sweep_is_told_to_and_the_settings_apply_as_they_are(tmp_path):
    ways = ("sweep", "raster")
    even = patch(8, 96) | {"scene__source": "wall"}
    advice, scanned = advice_trial(tmp_path, 0.02, 0.02, "neighbours", ways, **even)
    usual = lidarctl.configure(rig="emulated", motion="sweep")  # A higher cap would slow the sky.
    assert usual.updated(advice["settings"]).resolved() == usual.resolved()
    assert advice["pixel_ms"] == pytest.approx(scanned["sweep"], rel=0.3)
    assert advice["raster_pixel_ms"] == pytest.approx(scanned["raster"], rel=0.3)
    assert scanned["sweep_wrong"] <= 0.01


def test_the_raster_that_is_forecast_has_the_same_prior_and_no_spare_light(tmp_path):
    _, scanned = advice_trial(tmp_path, 0.16, 0.05, "neighbours", ["raster"])
    assert 0.003 < scanned["raster_wrong"] < 0.03


@pytest.mark.parametrize(
    "flags",
    [
        {"size": (4, 4)},
        {"size": (2, 2), "gating": "free-running", "exposure_us": 10_000},
        {"size": (2, 2), "gating": "thompson", "exposure_us": 10_000},
        {"size": (8, 32), "gating": "free-running", "exposure_us": 300, "motion": "sweep"},
    ],
)
def test_the_expected_duration_needs_no_calibration(scan, flags):
    run = scan({"scan.fov_x_deg": flags["size"][1] / 6}, rig="emulated", scene="wall", **flags)
    assert expected_s(run.config, None) == pytest.approx(run.summary()["rig_time_s"], rel=0.25)
    assert expected_s(lidarctl.configure(), None) is None


def test_the_advised_filter_saves_the_time_that_it_promises(tmp_path):
    quick = GENERATOR | {"emulator__start_stop_ms": 0.6}  # So that the read-out matters.
    config = emulated(0, 0.3, scene__signal_per_pulse=0.6, scan__fov_x_deg=1, **quick)
    with opened(config) as (session, world):
        with pytest.raises(StepSkipped, match="needs the ambient and overheads"):
            session.run("advice")
        for name in ("dead-time", "ambient", "pulse", "overheads", "advice"):
            advice = session.run(name, NO_MAP)
    session.calibration.save(tmp_path / "rig.toml")

    def rig_time_s(transmission):
        settings = {
            "scene.ambient_per_ns": 0.3 * transmission,
            "scene.signal_per_pulse": 0.6 * transmission,
            "emulator.reflection_per_pulse": world.truth.reflection_per_pulse * transmission,
            "acquisition.block_ms": advice.details["block_ms"],
        }
        run = lidarctl.scan(
            config.updated(settings),
            out=tmp_path / f"{transmission}.h5",
            calibration=tmp_path / "rig.toml",
            gating="free-running",
            stop_below=0.005,
        )
        return run.summary()["rig_time_s"]

    assert rig_time_s(advice.details["transmission"]) < 0.9 * rig_time_s(1)
