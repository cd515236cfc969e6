import dataclasses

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
    assert lines["Motion"].startswith("sweep")
    assert lines["Range"] == "only surfaces from 1 to 7 m"
    assert lines["Surfaces"].startswith("0 pixels have a second")
    assert lines["Precision"].startswith("goal 5 mm, reached by 2 of the 2")
    assert lines["Depth"].count(" mm, confidence ") == 2
