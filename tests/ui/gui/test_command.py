"""lidarctl gui, and the benchmark."""

import json
import os
import subprocess
import sys

import pytest

from lidarctl import Config, RunError, open_run, scan
from ui.cli.app import run
from ui.gui import requirements
from ui.gui.model.draft import first_settings
from ui.gui.user_files import settings_path

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux lacks these.")


@pytest.fixture
def opened(monkeypatch):
    """What the command would have opened the window with."""
    calls = []
    monkeypatch.setattr(requirements, "require_qt", lambda: None)
    monkeypatch.setattr("ui.gui.app.run_gui", lambda *arguments: calls.append(arguments[:2]))
    return calls


def test_the_argument_is_a_configuration_or_a_run(opened, tmp_path):
    (tmp_path / "lab.toml").write_text("[scan]\nrows = 7\n")
    path = scan(size=(1, 2), out=tmp_path / "old.h5").path
    flags = ["--rig", "emulated", "--set", "scan.columns=9"]
    assert run(["gui", str(tmp_path / "lab.toml"), *flags]) == run(["gui", str(path)]) == 0

    (config, nothing), (default, run_path) = opened
    assert (config.rig.kind, config.grid().shape, nothing) == ("emulated", (7, 9), None)
    assert (default.rig.kind, run_path) == ("emulated", path)


def test_the_settings_are_as_they_were_left(opened, sit_down, preferences, capsys):
    operator = sit_down(rig="emulated")
    operator.enter("delayer.port", "COM8")
    operator.window.close()
    operator.wait(operator.window.isHidden)
    assert run(["gui"]) == run(["gui", "--set", "scan.rows=3"]) == run(["gui", "--defaults"]) == 0
    settings_path(preferences).write_text("rows = = 3")
    assert run(["gui"]) == 0

    left, changed, default, after_damage = (config for config, _ in opened)
    assert left == operator.station.draft.config == changed.updated({"scan.rows": 6})
    assert default == after_damage == first_settings()
    assert "last settings cannot be used" in capsys.readouterr().err


def test_the_first_start_sweeps_outdoors_unless_another_rig_is_named(opened):
    assert run(["gui"]) == run(["gui", "--rig", "real"]) == 0
    (first, _), (real, _) = opened
    assert (first.rig.kind, first.sweeps, first.scene.source) == ("emulated", True, "stairs")
    assert real == Config().updated({"rig.kind": "real"})


@pytest.mark.parametrize("arguments", [["gone.h5"], ["gone.toml"], ["--rig", "gone"]])
def test_bad_input_is_refused_before_a_window_opens(opened, capsys, arguments):
    assert run(["gui", *arguments]) == 2
    assert "gone" in capsys.readouterr().err
    assert not opened


@linux_only
def test_without_a_display_it_says_what_to_do(monkeypatch, capsys, tmp_path):
    for name in ("QT_QPA_PLATFORM", "DISPLAY", "WAYLAND_DISPLAY", "XDG_SESSION_TYPE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(requirements, "_loads", lambda library: True)
    monkeypatch.chdir(tmp_path)  # Qt aborts, which may leave a core file.
    assert run(["gui"]) == 1
    assert "There is no display" in (message := capsys.readouterr().err)
    assert "xvfb" in message


@linux_only
def test_missing_libraries_are_named_by_their_packages(monkeypatch):
    monkeypatch.setattr(requirements, "_probe", lambda: "Could not load the platform plugin")
    monkeypatch.setattr(requirements, "_loads", lambda name: "cursor" not in name)
    with pytest.raises(RunError, match=r"sudo apt install libxcb-cursor0$"):
        requirements.require_qt()


@pytest.mark.skipif(os.name == "nt", reason="Windows ends a process without a signal.")
def test_a_signal_during_a_scan_saves_the_run(tmp_path):
    script = """
import os, pathlib, signal
import ui.gui.app, ui.gui.user_files
from PyQt6.QtCore import QTimer
from ui.cli import main
from ui.gui.window import MainWindow

def show(window):
    def watch():
        if window.station.activity.progress:
            timer.stop()
            os.kill(os.getpid(), signal.SIGTERM)
    window.setVisible(True)
    window.station.scan()
    timer = QTimer(window, timeout=watch)
    timer.start(10)

MainWindow.show = show
ui.gui.app.default_path = ui.gui.user_files.default_path = lambda: pathlib.Path("gui.ini")
main()
"""
    command = [sys.executable, "-c", script, "gui", "--rig=ideal", "--set=rig.speed=0.001"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert ended.returncode == 130, ended.stderr
    (path,) = tmp_path.glob("*.h5")
    assert open_run(path).status == "stopped"


def test_the_benchmark_prints_its_figures():
    slow = ["--size", "4x6", "--set", "acquisition.exposure_us=100", "--set", "rig.speed=0.004"]
    command = [sys.executable, "-m", "ui.gui.benchmark", "--rounds", "2", *slow]
    figures = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert (figures["rows"], figures["columns"]) == (4, 6)
    assert min(figures[name] for name in ("redraws_per_s", "longest_stall_ms", "stop_ms")) > 0
    watched_s, headless_s = figures["gui_acquire_s"], figures["headless_acquire_s"]
    assert len(set(watched_s)) == len(set(headless_s)) == 2
    assert figures["slowdown"] == pytest.approx(sum(watched_s) / sum(headless_s) - 1)
