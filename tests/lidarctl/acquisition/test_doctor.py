import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from lidarctl.acquisition.bench.doctor import check_computer, check_instruments
from lidarctl.acquisition.bench.marker_wire import check_marker_wire
from lidarctl.model import jit
from tests.sim_devices.emulators.rigs import SERIAL_SPAD, SWEEP, build, emulated_config
from ui.cli.app import run

LASTING = {"emulator.fault_times": 0}


def examine(changes):
    rig = build(changes)
    return rig, check_instruments(rig, emulated_config(changes))


def test_a_sound_rig_passes_without_asking_and_hardly_moves():
    rig, checks = examine({})
    messages = {check.name: check.message for check in checks}
    assert {check.status for check in checks} == {"ok"}
    assert messages["tcspc"] == "PicoHarp 300 1000001"
    assert messages["sync rate"].startswith("20 MHz")
    assert messages["gate moves"].startswith("1.5 ms")
    assert messages["delayer temperature"] == "55.0 °C"
    assert messages["marker wire"] == "Emulated/port0/line0 reaches marker input 1"
    assert {"count rate", "measurements", "field of view", "hold-off"} < messages.keys()
    world = rig.world
    assert (world.mirrors.peak_v, world.requests) == (pytest.approx(0.02), [])
    assert (world.connected, world.gate_output, world.measuring) == (set(), False, False)


@pytest.mark.parametrize(
    ("changes", "name", "status", "fix"),
    [
        ({"emulator.fault": "tcspc-unplugged"} | LASTING, "tcspc", "failed", "USB cable"),
        ({"emulator.fault": "lost-sync"} | LASTING, "sync rate", "failed", "Switch the laser on"),
        ({"emulator.rate_error_ppm": -1e4}, "sync rate", "failed", "laser.rate_mhz = 19.8"),
        ({"emulator.delayer_local_mode": True}, "delayer", "failed", "front panel"),
        ({"emulator.generator_load_locked": True}, "scanner", "failed", "50 Ω"),
        ({"scan.fov_x_deg": 120, "scan.columns": 9}, "field of view", "failed", "scan.fov_x_deg"),
        ({"detector.hold_off_ns": 81}, "hold-off", "warning", "Set a hold-off of 100 ns"),
        ({"emulator.serial_latency_ms": 16}, "gate moves", "warning", "latency timer"),
        ({"emulator.start_stop_ms": 60}, "measurements", "warning", "sweep"),
        ({"emulator.marker_wired": False}, "marker wire", "failed", "Emulated/port0/line0"),
        (SWEEP | {"emulator.card": "no-markers"}, "marker wire", "failed", "--motion step"),
        (SERIAL_SPAD, "detector warning", "warning", "experimental"),
    ],
)
def test_each_fault_is_named_with_its_fix_and_the_rest_is_still_checked(changes, name, status, fix):
    rig, checks = examine(changes)
    found = {check.name: check for check in checks}
    assert found[name].status == status
    assert fix in found[name].message
    assert {"tcspc", "delayer", "detector", "scanner", "hold-off"} < found.keys()
    assert [c.name for c in checks if c.status == "failed"] == [name] * (status == "failed")
    assert not rig.world.connected


@pytest.mark.parametrize(
    ("rewrite", "finding"),
    [
        ("taken", "2 ms each; the card takes"),
        ("refused", "20 ms each; the card refuses"),
        ("old-samples", "20 ms each; the card plays old samples"),
    ],
)
def test_it_says_what_becomes_of_a_rewrite_and_what_a_restart_costs(rewrite, finding):
    _, checks = examine({"emulator.card_rewrite": rewrite})
    assert {check.name: check.message for check in checks}["NI card restarts"].startswith(finding)
    assert {check.status for check in checks} == {"ok"}


@pytest.mark.parametrize(("strength", "widths_ns"), [(0, ()), (1, (43, 44)), (5, (41, 42))])
def test_it_says_whether_there_is_a_reflection_and_what_gate_shuts_it_out(strength, widths_ns):
    _, checks = examine({"emulator.reflection_per_pulse": strength})
    assert {check.status for check in checks} == {"ok"}
    said = {check.name: check.message for check in checks}["reflection"]
    if strength:
        assert float(said.split()[0]) == pytest.approx(strength, rel=0.15)
        assert int(re.search(r"A gate of (\d+) ns", said)[1]) in widths_ns
    else:
        assert said.startswith("none")


def test_open_instruments_stay_open_and_become_safe():
    rig = build()
    rig.open()
    rig.scanner.move_to(3, 3)
    check_instruments(rig, emulated_config())
    assert rig.world.connected == {"tcspc", "delayer", "scanner"}
    assert (rig.world.gate_output, rig.world.mirrors.volts) == (False, [0, 0])
    assert rig.close() == []


def test_a_kernel_cache_that_cannot_be_written_is_a_warning(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setattr(jit, "cache_folder", lambda: str(tmp_path / "file" / "kernels"))
    (check,) = (check for check in check_computer() if check.name == "kernel cache")
    assert check.status == "warning"
    assert "NUMBA_CACHE_DIR" in check.message


def test_the_command_prints_json_without_importing_qt():
    code = (
        "import sys; from ui.cli.app import run; "
        "status = run('doctor --rig emulated --set scene.source=wall --json'.split()); "
        "sys.exit(status or any(name.startswith('PyQt') for name in sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    report = json.loads(done.stdout)
    assert report["ok"]
    assert "sync rate" in [check["name"] for check in report["checks"]]


@pytest.fixture
def absent_rig(tmp_path):
    """The manual's configuration, with every connection leading to a file that is not there."""
    manual = (Path(__file__).parents[3] / "docs/tasks/connecting.md").read_text(encoding="utf-8")
    path = tmp_path / "rig.toml"
    path.write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1], encoding="utf-8")
    keys = ("tcspc.library", "delayer.port", "scanner.visa_library")
    return [str(path), *(f"--set={key}={tmp_path / 'absent'}" for key in keys)]


def test_the_command_reports_every_missing_device_and_exits_with_1(absent_rig, capsys):
    assert run(["doctor", *absent_rig]) == 1
    failures = [line for line in capsys.readouterr().out.splitlines() if line.startswith("failed")]
    assert [line.split()[1] for line in failures] == ["tcspc", "delayer", "scanner"]


def test_a_real_scan_without_its_library_gives_one_message_and_no_run(absent_rig, capsys, tmp_path):
    assert run(["scan", *absent_rig, "--size", "2x2", "--out", str(tmp_path / "run.h5")]) == 1
    (message,) = capsys.readouterr().err.strip().splitlines()
    assert "Install PHLib 3.0" in message
    assert not (tmp_path / "run.h5").exists()


def test_one_overrun_does_not_fail_the_marker_wire():
    rig = build(SWEEP)
    rig.open()
    rig.faults.inject("fifo-overrun")
    assert "reaches marker input" in check_marker_wire(rig, emulated_config(SWEEP))
    assert not rig.faults.strikes("fifo-overrun")
    rig.close()
