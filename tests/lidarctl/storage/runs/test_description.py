import dataclasses

import numpy as np
import pytest

from lidarctl.storage.runs.description import describe


def test_a_summary_gives_the_angles_and_only_the_goals_in_force(scan):
    plain = describe(scan(size=(2, 5)))
    assert plain["Field"] == "20° × 8°: -10° to 10° rightwards, -4° to 4° upwards"
    assert not {"Motion", "Range", "Surfaces", "Precision", "Depth"} & set(plain)

    region = {"scan.region": [0, 0.5, 0.5, 1]}
    run = scan(region, scene="wall", size=(1, 2), range_m=(1, 7), surfaces=2, stop_sigma_mm=5)
    sweeping = run.config.updated({"acquisition.motion": "sweep"})
    run.header = dataclasses.replace(run.header, config=sweeping)
    lines = describe(run)
    assert lines["Field"] == "0° to 10° rightwards, 0° to 10° upwards, in a frame of 20° × 20°"
    assert "Motion" not in lines  # The ideal rig has no mirrors, whatever was asked for.
    assert lines["Range"] == "only surfaces from 1 to 7 m"
    assert lines["Surfaces"].startswith("0 pixels have a second")
    assert lines["Precision"].startswith("goal 5 mm, reached by 2 of the 2")
    assert lines["Depth"].count(" mm, confidence ") == 2


def test_a_scan_that_had_to_step_says_so(scan):
    swept = {"rig": "emulated", "motion": "sweep", "size": (1, 4)}
    assert describe(scan(**swept))["Motion"].startswith("sweep")
    with pytest.warns(UserWarning, match="so this scan steps"):
        run = scan(**swept, gating=lambda pixel: None, exposure_us=1000)
    assert describe(run)["Motion"].startswith("step")
    assert run.summary()["motion"] == "step"


@pytest.mark.parametrize(
    ("flags", "off"),
    [
        ({}, []),
        ({"gating": "search"}, ["the neighbours prior", "the stopping rule"]),
        ({"gating": "thompson", "prior": "uniform", "stop_below": 0.01}, []),
        ({"exposure_us": 50}, ["the stopping rule"]),
        ({"prior": {"depth_m": np.full((2, 2), 3.0), "sigma_m": 1.0}}, ["the neighbours prior"]),
        ({"rig": "emulated", "motion": "sweep", "time_s": 0.2}, []),
        ({"rig": "emulated", "motion": "sweep", "stop_below": 0.1}, ["the frame's stopping rule"]),
    ],
)
def test_defaults_that_flags_switch_off_are_named(scan, flags, off):
    run = scan(size=(2, 4), **flags)
    assert run.summary()["switched_off"] == off
    assert describe(run).get("Switched off", "").startswith(" and ".join(off))
    assert ("Switched off" in describe(run)) == bool(off)


def test_the_scene_its_light_and_a_guiding_frame_are_named(scan):
    light = {"scene.signal_per_pulse": 0.3, "scene.ambient_per_ns": 0.02}
    first = scan(light, scene="random", size=2)
    lines = describe(first)
    assert lines["Scene"] == "random"
    assert lines["Light"].startswith("signal 0.3 photons a pulse, ambient 0.02 per ns")
    summary = scan(light, scene="random", size=2, prior=first).summary()
    assert summary["prior"] == f"neighbours and {first.path.name}"
    assert (summary["prior_kind"], summary["prior_file"]) == ("neighbours", str(first.path))


@pytest.mark.parametrize(
    ("flags", "ending"),
    [
        ({"exposure_us": 100}, "fixed 100 µs (pixels got 1 ms)"),
        ({"exposure_us": 1400}, "fixed 1.4 ms (pixels got 1 ms)"),
        ({"exposure_us": 100, "stop_below": 0.01}, "cap 100 µs (pixels got 1 ms)"),
        ({"exposure_us": 50_000, "stop_below": 0.01}, "cap 50 ms"),
        ({"exposure_us": 2000}, "fixed 2 ms"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*whole milliseconds")
def test_the_method_names_an_exposure_that_took_the_place_of_the_one_asked_for(scan, flags, ending):
    run = scan(rig="emulated", size=(1, 2), gating="free-running", **flags)
    assert describe(run)["Method"].endswith(ending)
