"""Before a scan: setting up, aligning, and what the settings will do."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QMenu

from drivers import discovery
from lidarctl import DeviceError, load_config, open_run
from ui.gui.model.rolling_histogram import RecentCounts


@pytest.fixture
def plugged_in(monkeypatch):
    """Stand-ins for every search, none of which looks anywhere. Lists those that were made."""
    searches = []

    def finds(name, found):
        return lambda *_: searches.append(name) or found

    port = type("Port", (str,), {"device": "COM7", "description": "USB Serial Port"})()
    manager = SimpleNamespace(list_resources=finds("visa", ("USB0::1::2::3::INSTR",)))
    outputs = SimpleNamespace(channel_names=["Dev2/ao0", "Dev2/ao1"])
    cards = SimpleNamespace(
        devices=[SimpleNamespace(product_type="PCIe", ao_physical_chans=outputs)]
    )
    ports = SimpleNamespace(comports=finds("serial", [port]))  # wine cannot import the real one.
    monkeypatch.setattr("serial.tools.list_ports", ports, raising=False)
    monkeypatch.setattr("pyvisa.ResourceManager", lambda library: manager)
    monkeypatch.setattr("nidaqmx.system.System.local", finds("ni", cards))
    return searches


def test_a_real_rig_is_set_up_without_editing_a_file(sit_down, plugged_in, pick, tmp_path):
    operator = sit_down()
    page = operator.window.set_up

    def find(key, index):
        operator.click(page.finders[key])
        operator.wait(lambda: page.finders[key].findChild(QMenu))
        menu = page.finders[key].findChild(QMenu)
        menu.actions()[index].trigger()
        menu.close()

    operator.choose("Set up")
    operator.enter("rig.kind", "real", page)
    assert page.editors["delayer.port"].caption.text() == "Port *"
    assert "Mirrors → Address" in page.missing.text()
    assert plugged_in == []

    find("delayer.port", 0)
    find("scanner.address", 0)
    operator.enter("scanner.backend", "nidaqmx", page)
    find("scanner.x_channel", 0)
    find("scanner.y_channel", 1)
    operator.enter("scanner.volts_per_degree", "0,8", page)
    operator.enter("detector.hold_off_ns", "100", page)
    operator.enter("detector.gate_width_ns", "48", page)
    assert page.missing.text() == "Nothing is missing."
    assert plugged_in == ["serial", "visa", "ni", "ni"]

    pick(tmp_path / "lab.toml")
    operator.choose("save")
    operator.logged("Saved lab.toml")
    saved = load_config(tmp_path / "lab.toml")
    assert (saved.delayer.port, saved.scanner.y_channel) == ("COM7", "Dev2/ao1")
    assert (saved.scanner.address, saved.scanner.volts_per_degree) == ("USB0::1::2::3::INSTR", 0.8)


def test_a_search_that_fails_names_the_fix(plugged_in, monkeypatch):
    monkeypatch.setattr("pyvisa.ResourceManager", lambda library: None)
    with pytest.raises(DeviceError, match=r"scanner\.visa_library"):
        discovery.visa_resources("no such library")
    monkeypatch.setitem(sys.modules, "nidaqmx.system", None)
    with pytest.raises(DeviceError, match="pip install"):
        discovery.ni_outputs()


def test_each_device_is_tested_on_its_own(sit_down):
    faults = {"emulator.fault": "delayer-unplugged", "emulator.fault_times": 0}
    operator = sit_down(rig="emulated", settings=faults)
    page = operator.window.set_up
    operator.choose("Set up")
    for role, result in page.results.items():
        operator.click(page.tests[role])
        operator.wait(lambda result=result: result.text() != "Testing…")
        assert (result.property("role") == "danger") == (role == "delayer")
    assert "Sync: 20 MHz" in page.results["tcspc"].text()
    operator.enter("delayer.port", "COM9", page)
    assert not page.results["delayer"].text()

    operator.enter("rig.kind", "real", page)  # A SPAD that is set by hand has no connection.
    operator.enter("detector.hold_off_ns", "100", page)
    operator.enter("detector.gate_width_ns", "48", page)
    operator.click(page.tests["detector"])
    operator.wait(lambda: "by hand" in page.results["detector"].text())


def test_aligning_by_typed_angles_arrow_keys_and_a_gate_by_hand(sit_down, tmp_path):
    depth_m = np.array([[2.0, 4.5]])
    np.savez(tmp_path / "step.npz", depth_m=depth_m, signal_per_pulse=0.2, ambient_per_ns=0.02)
    operator = sit_down(rig="emulated", scene=tmp_path / "step.npz")
    page, station = operator.window.align, operator.station

    def reads(name, value, share):
        text = page.figures[name].text
        return text[:1].isdigit() and float(text) == pytest.approx(value, rel=share)

    operator.choose("Align")
    operator.type_number(page.x_deg, "-0,5")
    operator.click(page.go)
    operator.wait(lambda: reads("Peak", 2.0, 0.005) and reads("Signal", 0.2, 0.1))
    operator.wait(lambda: reads("Ambient", 0.02, 0.1) and reads("Width", 66, 0.15))

    operator.qtbot.keyClick(page, Qt.Key.Key_Right, Qt.KeyboardModifier.ShiftModifier)
    assert station.aim_deg == (0.5, 0)
    operator.wait(lambda: reads("Peak", 4.5, 0.005))
    page.unit.setCurrentText("ns")
    operator.wait(lambda: reads("Peak", 30.02, 0.005))

    page.gate.setCurrentText("By hand")
    page.gate.activated.emit(1)
    operator.wait(page.gate_m.isEnabled)
    operator.type_number(page.gate_m, "3")

    def gate_opens_at_3_m():
        view = station.activity.view
        return (
            view.gates.max() == view.gates.sum() and 2.9 < view.range_m[view.gates.argmax()] < 3.4
        )

    operator.wait(gate_opens_at_3_m)
    operator.type_number(page.x_deg, "45")
    assert "reach" in operator.banner() or "outside" in operator.banner()
    operator.wait(lambda: page.x_deg.property("role") == "invalid")
    assert (page.x_deg.text(), page.y_deg.refusal, station.aim_deg) == ("45", "", (0.5, 0))
    operator.click(page.go)
    operator.until_idle()
    operator.click(page.go)  # It does not begin somewhere else instead.
    operator.wait(lambda: page.x_deg.refusal and not station.activity)


@pytest.mark.parametrize("sigma_bins", [0, 1.5, 8])
def test_a_peak_is_measured_through_pile_up_and_noise_is_not_one(sigma_bins):
    rng, bins = np.random.default_rng(0), np.arange(500)
    pulse = np.exp(-0.5 * ((bins - 300.3) / sigma_bins) ** 2) if sigma_bins else 0
    flux = np.full(500, 0.005) + (0.3 * pulse / np.sum(pulse) if sigma_bins else 0)
    armed = np.round(2e5 * np.exp(flux - np.cumsum(flux))).astype(int)
    peak = RecentCounts(bins * 0.015, rng.binomial(armed, -np.expm1(-flux)), armed, 1).peak()

    assert peak.ambient_per_bin == pytest.approx(0.005, rel=0.02)
    expected = (300.3 * 0.015, 2.355 * sigma_bins, 0.3) if sigma_bins else (np.nan,) * 3
    assert peak.range_m == pytest.approx(expected[0], abs=0.005, nan_ok=True)
    assert (peak.fwhm_bins, peak.signal_per_pulse) == pytest.approx(
        expected[1:], rel=0.1, nan_ok=True
    )


def test_the_plan_says_what_is_in_force_and_repeats(sit_down, tmp_path):
    operator = sit_down(size=(2, 5))
    summary = operator.window.scan_page.settings.summary
    operator.wait(lambda: "neighbours prior, until doubt is 0.005" in summary.method.text())
    operator.pick_from(operator.window.scan_page.settings.methods.method, "The usual raster")
    operator.type_number(summary.frames, "3")
    operator.wait(lambda: summary.time.text() == "3 ms of rig time")

    last = operator.scan()
    first, second, third = sorted(tmp_path.glob("*.h5"))
    assert (last.path, open_run(second).config.prior.file) == (third, first)
    operator.wait(lambda: operator.station.picture.argb.all())

    series = operator.window.map.series
    operator.wait(series.isVisible)
    operator.click_pixel(0, 4)
    operator.qtbot.keyClick(series.slider, Qt.Key.Key_Left)
    operator.wait(lambda: series.caption.text.startswith("Frame 2 of 3"))
    assert (operator.station.picture.run.path, operator.station.inspection.pinned) == (
        second,
        (0, 4),
    )
