"""The form, files, devices and what the window remembers."""

import numpy as np
import pytest

from lidarctl import Config, configure, load_config, scan
from lidarctl.model.config.messages import walk
from tests.calibration.benches import watch_instruments
from ui.cli.app import run as run_command
from ui.gui.model.draft import Draft, parse, spell
from ui.gui.model.setting_names import FIELDS, caption
from ui.gui.preferences import Preferences
from ui.gui.theme import current_theme


def test_every_key_has_an_editor_with_its_unit_and_limits(sit_down):
    editors = sit_down().window.scan_page.settings.editors
    assert set(editors) == {key for key, _ in walk(Config)} - {"format_version"}
    assert "Allowed: 1 to 4096" in editors["scan.rows"].toolTip()
    assert editors["acquisition.exposure_us"].input.placeholderText() == "auto: 2000"
    assert caption("tcspc.bin_ps") == "Bin (ps)"
    assert caption("scene.ambient_per_ns") == "Ambient (per ns)"


def test_every_value_survives_being_shown_and_typed_back():
    config = configure(settings={"scan.region": [0, 0.25, 0.5, 1], "tcspc.options": {"a": "b c"}})
    draft = Draft(Config())
    draft.edit({key: parse(key, spell(key, config.resolved().value(key))) for key in FIELDS})
    assert (draft.errors, draft.config) == ({}, config.resolved())


def test_a_refused_entry_is_taken_once_another_makes_it_valid():
    draft = Draft(Config())
    draft.edit({"detector.gate_width_ns": "80"})
    assert "period of 50 ns" in draft.errors["detector.gate_width_ns"]
    draft.edit({"scan.rows": "7"})
    assert (draft.config.scan.rows, len(draft.errors)) == (7, 1)
    draft.edit({"laser.rate_mhz": "10"})
    assert draft.checked().detector.gate_width_ns == 80


def test_a_bad_entry_is_explained_in_place_and_blocks_the_scan(sit_down):
    operator = sit_down()
    editor = operator.window.scan_page.settings.editors["acquisition.exposure_us"]
    operator.enter(editor.key, "12,500")
    assert editor.error.isVisible()
    assert "12.500 or 12500" in editor.error.text()
    operator.click("start")
    assert "Exposure (µs)" in operator.banner()
    assert operator.station.activity is None

    operator.enter(editor.key, "12,5")
    assert not editor.error.isVisible()
    operator.wait(operator.window.banner.isHidden)
    assert operator.scan().config.acquisition.exposure_us == 12.5


def test_search_opens_folded_settings(sit_down):
    settings = sit_down().window.scan_page.settings
    assert not settings.editors["inference.tolerance_mm"].isVisible()
    settings.search.setText("Tolerance")
    assert settings.editors["inference.tolerance_mm"].isVisible()
    assert not settings.editors["scan.rows"].isVisible()
    settings.search.setText("gating")
    assert settings.editors["acquisition.gating"].isVisible()


def test_settings_go_to_toml_and_back(sit_down, pick, tmp_path):
    operator = sit_down()
    operator.enter("acquisition.gating", "thompson")
    pick(tmp_path / "mine")
    operator.choose("save")
    operator.logged("Saved mine.toml")
    assert load_config(tmp_path / "mine.toml") == operator.station.draft.config

    # The dialog never saw the name with its ending, so it gave no warning.
    operator.enter("scan.rows", "9")
    operator.choose("save")
    assert operator.answer("Cancel") == "mine.toml exists already."

    pick(tmp_path / "mine.toml")
    operator.choose("load")
    operator.wait(
        lambda: operator.window.scan_page.settings.editors["scan.rows"].input.text() == "6"
    )
    assert operator.station.draft.config.acquisition.gating == "thompson"

    operator.enter("scan.rows", "9")
    pick(tmp_path / "mine")
    operator.choose("save")
    operator.answer("Replace")
    operator.wait(lambda: load_config(tmp_path / "mine.toml").scan.rows == 9)


def test_damaged_settings_are_named_and_change_nothing(sit_down, pick, tmp_path):
    operator = sit_down()
    before = operator.station.draft.config
    (tmp_path / "damaged").write_text("rows = = 3")
    pick(tmp_path / "damaged")
    operator.choose("load")
    assert "damaged" in operator.banner()
    assert (operator.station.draft.config, operator.station.picture.run) == (before, None)


def test_a_saved_run_is_opened_inspected_and_exported(sit_down, pick, tmp_path):
    run, operator = scan(size=(3, 5), out=tmp_path / "old.h5"), sit_down()
    pick(run.path)
    operator.click("open")
    operator.wait(lambda: operator.window.scan_page.inspector.title.text == "Row 1, column 2")
    assert np.array_equal(operator.station.inspection.view.detections, run.detections[1, 2])
    operator.wait(lambda: "3 × 5" in operator.window.scan_page.runs.account.toPlainText())
    assert not operator.window.commands.actions["resume"].isEnabled()

    pick(tmp_path / "maps", "NumPy arrays of every map (*.npz)")
    operator.click("export")
    operator.logged("Exported maps.npz")
    assert np.array_equal(np.load(tmp_path / "maps.npz")["depth_m"], run.depth_m)


def test_a_simulated_run_is_not_rescanned_on_real_instruments(sit_down):
    operator = sit_down()
    operator.scan()
    operator.enter("rig.kind", "real")
    operator.window.station.carry_out(lambda: operator.station.rescan((0, 0, 0.5, 0.5), 4, 4))
    assert operator.window.badge.text() == "REAL INSTRUMENTS"
    assert "not taken on the rig" in operator.banner()
    assert operator.station.activity is None


def test_a_recording_opens_on_its_own_range_axis(sit_down, tmp_path):
    rng = np.random.default_rng(0)
    bins = np.arange(4000)
    peaks = np.array([[900, 1500, 2100], [2700, 3300, 600]])
    flux = 0.05 + 30 * np.exp(-0.5 * ((bins - peaks[..., None]) / 8) ** 2)
    np.save(tmp_path / "cube.npy", rng.poisson(flux).astype(np.uint16))
    out = tmp_path / "cube.h5"
    flags = ["--bin-ps", "16", "--prior", "uniform", "--out", str(out), "--json"]
    assert run_command(["reconstruct", str(tmp_path / "cube.npy"), *flags]) == 0
    operator = sit_down()
    inspector, actions = operator.window.scan_page.inspector, operator.window.commands.actions

    operator.station.open_run(out)
    operator.wait(lambda: inspector.title.text == "Row 1, column 1")
    edges_m, heights = inspector.canvas.curves["posterior"].getData()
    assert edges_m[heights.argmax()] == pytest.approx(3300 * 16e-12 * 299_792_458 / 2, abs=0.03)
    operator.wait(lambda: not actions["Error"].isEnabled())
    assert not actions["resume"].isEnabled()


def test_connecting_shows_the_devices(sit_down):
    operator = sit_down(size=(2, 2), rig="emulated")
    devices = operator.window.scan_page.devices
    assert devices.states["tcspc"].text() == "not connected"
    operator.choose("connect")
    operator.wait(lambda: devices.sync.text == "20.0 MHz")
    assert "PicoHarp" in devices.states["tcspc"].text()


def test_the_instruments_stay_open_from_scan_to_scan_and_through_a_stare(sit_down, monkeypatch):
    built = watch_instruments(monkeypatch)
    operator = sit_down(size=(2, 2), rig="emulated")
    assert operator.scan().status == "finished"
    [instruments], closed = built, []
    for device in (instruments.tcspc, instruments.delayer, instruments.scanner):
        monkeypatch.setattr(device, "close", lambda device=device: closed.append(device))
    operator.choose("stare")
    operator.wait(lambda: operator.station.activity.view)
    assert operator.scan().status == "finished"
    operator.wait(lambda: operator.station.connection.rates)
    assert (len(built), closed, instruments.world.gate_output) == (1, [], False)
    monkeypatch.undo()


def test_other_instruments_in_the_settings_end_the_connection(sit_down):
    operator = sit_down(rig="emulated")
    operator.choose("connect")
    operator.logged("Connected")
    operator.enter("scan.rows", "5")
    operator.station.update()
    assert operator.station.connection.connected
    operator.enter("rig.kind", "ideal")
    operator.logged("Disconnected")
    assert operator.station.released


def test_the_checks_name_what_is_wrong(sit_down):
    operator = sit_down(rig="emulated", settings={"emulator.rate_error_ppm": 5000})
    operator.choose("check")
    operator.wait(lambda: operator.window.checks.checks)
    worst = operator.window.checks.checks[0]
    assert (worst.name, worst.status) == ("sync rate", "failed")
    assert operator.window.checks.footer.text().endswith("1 failed")


def test_theme_and_layout_are_remembered(sit_down):
    first = sit_down()
    first.choose("theme")
    first.window.scan_page.docks["Pixel"].close()
    first.quit()
    first.choose("theme")

    second = sit_down()
    assert current_theme().name == "light"
    assert not second.window.scan_page.inspector.isVisible()
    second.choose("layout")
    assert second.window.scan_page.inspector.isVisible()


def test_damaged_preferences_fall_back(tmp_path):
    (tmp_path / "gui.ini").write_text("[General]\ntheme=pink\nlayout=3\nfolder=/gone/away\n")
    loaded = Preferences(tmp_path / "gui.ini")
    assert (loaded.theme, loaded.folder, loaded.layout.data()) == ("dark", "", b"")


def test_a_spad_that_is_set_by_hand_is_asked_about_for_each_scan(sit_down, monkeypatch):
    built = watch_instruments(monkeypatch)
    mode = {"detector.mode": "gated"}
    operator = sit_down(size=(1, 2), rig="emulated", gating="free-running", settings=mode)
    for _ in range(2):
        assert (operator.scan().confidence > 0.9).all()
        built[0].world.mode = "gated"
