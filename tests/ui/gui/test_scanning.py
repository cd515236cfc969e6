"""Clicking through scans."""

import threading

import numpy as np
import pytest

from lidarctl import Run, State, open_run
from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.model.devices import Request
from lidarctl.storage.runs.writer import RunWriter
from sim_devices.emulated import EmulatedRig


@pytest.mark.parametrize("rig", ["ideal", "emulated"])
def test_one_click_scans_draws_and_saves(sit_down, rig):
    operator = sit_down(size=(4, 6), rig=rig)
    window = operator.window
    assert window.badge.text() == f"SIMULATED · {rig} rig"

    saved = open_run(operator.scan().path)

    assert (saved.status, saved.config.rig.kind) == ("finished", rig)
    assert np.median(np.abs(saved.depth_m - saved.truth_depth_m)) < 0.03
    operator.wait(lambda: operator.station.picture.argb.all() and window.map.plot.image.redraws)
    operator.wait(lambda: window.status.progress.value() == window.status.progress.maximum())
    operator.wait(lambda: window.scan_page.runs.names.count() == 1)
    assert window.scan_page.runs.names.item(0).text().startswith(saved.path.name)


def test_pause_holds_the_scan_and_continue_carries_on(sit_down, slow_scan):
    operator = sit_down(**slow_scan)
    station, pause = operator.station, operator.window.commands.buttons["pause"]
    operator.scan_some()

    operator.click("pause")
    assert (station.state, pause.text()) == (State.PAUSED, "Continue")
    assert operator.window.status.phase.text.startswith("Paused: ")
    done = station.activity.progress.pixels_done

    operator.click("pause")
    assert (station.state, pause.text()) == (State.RUNNING, "Pause")
    operator.wait(lambda: station.activity.progress.pixels_done > done + 3)
    assert "left" in operator.window.status.phase.text


def test_stop_keeps_the_pixels_and_resume_adds_to_them(sit_down, slow_scan):
    operator = sit_down(**slow_scan)
    operator.scan_some()
    operator.click("stop")
    first = open_run(operator.until_idle().path)
    assert first.status == "stopped"
    assert 0 < first.scanned.sum() < first.scanned.size
    operator.wait(lambda: np.array_equal(operator.station.picture.argb != 0, first.scanned))

    operator.click("resume")
    operator.wait(lambda: operator.station.activity.progress)
    operator.click("stop")
    second = open_run(operator.until_idle().path)

    assert second.path == first.path
    assert second.scanned.sum() > first.scanned.sum()
    assert np.array_equal(second.depth_m[first.scanned], first.depth_m[first.scanned])


def test_stop_during_the_warm_up_leaves_no_file(sit_down, monkeypatch, tmp_path):
    monkeypatch.setattr("ui.gui.model.station.kernels_ready", lambda kind: False)
    operator = sit_down()
    operator.click("start")
    assert operator.station.state is State.PREPARING
    operator.click("stop")
    assert operator.until_idle() is None
    assert not list(tmp_path.glob("*.h5"))


def test_a_dragged_region_is_rescanned_more_finely(sit_down):
    operator = sit_down(size=(10, 20), settings={"scan.centre_x_deg": 3})
    whole, bar = operator.scan(), operator.window.map.region_bar
    # The frame is 20° × 10°; this is the upper half of the third quarter from the left.
    corners = operator.on_map(3, 4.99), operator.on_map(8, 0)
    operator.drag(operator.window.map.plot.viewport(), *corners)
    operator.move(operator.window.map.plot.viewport(), operator.on_map(5.5, 2.5))
    operator.click_pixel(2, 12)
    assert operator.station.inspection.pinned == (2, 12)
    operator.click(bar.rescan)
    part = operator.until_idle()

    assert part.path != whole.path
    assert open_run(whole.path).status == part.status == "finished"
    assert part.config.scan.region == pytest.approx((0, 0.5, 0.5, 0.75), abs=0.01)
    assert part.config.scan.fov_y_deg == 10
    assert part.table.shape == (20, 20)
    assert np.median(np.abs(part.depth_m[2::4, 2::4] - whole.depth_m[:5, 10:15])) < 0.05
    assert operator.station.draft.config.scan.region == (0, 0, 1, 1)


def test_a_device_fault_is_explained_and_the_next_scan_is_good(sit_down):
    faulty = {"emulator.fault_after_calls": 25, "emulator.fault_times": 0}
    operator = sit_down(size=(4, 6), rig="emulated", settings=faulty)
    operator.enter("emulator.fault", "delayer-unplugged")
    operator.scan()
    operator.wait(lambda: "delayer" in operator.banner().lower())
    assert operator.station.messages.alert.kind == "error"
    assert "Unexpected" not in operator.banner()

    operator.enter("emulator.fault", "none")
    assert operator.scan().status == "finished"
    assert not operator.window.banner.isVisible()


@pytest.fixture
def asking_rig(monkeypatch):
    """The emulated rig's own operator needs no asking; this one turns to the person."""
    create, open_rig = EmulatedRig.__init__, EmulatedRig.open

    def remember(rig, config, context):
        create(rig, config, context)
        rig.ask = context.operator

    def ask_then_open(rig, control):
        rig.ask(Request("gated", "Switch the SPAD to gated mode."))
        open_rig(rig, control)

    monkeypatch.setattr(EmulatedRig, "__init__", remember)
    monkeypatch.setattr(EmulatedRig, "open", ask_then_open)


@pytest.mark.parametrize("answer", ["done", "cancel", "stop", "park"])
def test_a_job_at_the_bench_holds_the_scan_until_answered(sit_down, asking_rig, answer):
    operator = sit_down(size=(2, 2), rig="emulated")
    operator.click("start")
    assert operator.banner() == "Switch the SPAD to gated mode."
    assert operator.station.state is State.PREPARING

    operator.click(getattr(operator.window.banner, answer, answer))
    run = operator.until_idle()
    assert (run and run.status) == ("finished" if answer == "done" else None)
    assert operator.station.messages.request is None


def test_closing_asks_then_stops_and_saves(sit_down, slow_scan):
    operator = sit_down(**slow_scan)
    window = operator.window
    operator.scan_some()

    window.close()
    operator.answer("Cancel")
    assert window.isVisible()
    assert operator.station.state is State.RUNNING

    window.close()
    operator.answer("Stop and close")
    operator.wait(window.isHidden)
    saved = open_run(operator.station.picture.run.path)
    assert saved.status == "stopped"
    assert saved.scanned.any()


def test_devices_and_run_files_are_kept_off_the_gui_thread(sit_down, monkeypatch):
    threads = {}

    def spy(owner, name):
        original = getattr(owner, name)

        def noted(*arguments, **keywords):
            threads.setdefault(name, set()).add(threading.current_thread())
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, name, noted)

    for owner, name in (
        (Instruments, "open"),
        (Instruments, "make_safe"),
        (RunWriter, "record"),
        (Run, "pixel"),
    ):
        spy(owner, name)
    operator = sit_down(size=(2, 3), rig="emulated")
    operator.choose("connect")
    operator.click("park")
    operator.scan()
    operator.wait(lambda: operator.station.inspection.view)

    assert len(threads) == 4
    assert threading.main_thread() not in set.union(*threads.values())
