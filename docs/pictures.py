"""Makes the manual's pictures from the program as it is. Run it, and look at each of them.

    python docs/pictures.py [FOLDER]

The benchmark's plots take far longer, and come from `lidarctl bench` (see figures.md).
"""

import contextlib
import json
import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PyQt6.QtCore import QEventLoop, QTimer
from PyQt6.QtWidgets import QWidget, QWizard

from lidarctl.acquisition.events import Event, Progress
from lidarctl.api.controller import ScanController
from lidarctl.model.arrays import Array
from lidarctl.storage.runs.accuracy import shows_no_return, wrong_pixels
from lidarctl.storage.scales import robust_limits
from ui.cli.app import run as run_command
from ui.gui.app import create_application
from ui.gui.model.draft import first_settings
from ui.gui.model.layers import MapStyle
from ui.gui.model.methods import RASTER
from ui.gui.window import MainWindow

_SCREEN = {"name": "laptop", "width": 1366, "height": 768}
_WINDOW_PX = 1366, 720  # What that screen leaves.
_SETTLING_TICKS = 40  # Until every panel has been redrawn.
_STILLS_AT = (0.1, 0.3, 0.5, 1.0)  # Shares of the sweep's time.


class Operator:
    """Works a window as at its first start."""

    def __init__(self, folder: Path, out: Path) -> None:
        self.window = MainWindow(first_settings(), folder / "gui.ini", folder)
        self.station, self._out = self.window.station, out
        self.window.resize(*_WINDOW_PX)
        self.window.show()

    def wait(self, until: Callable[[], object]) -> None:
        loop, timer = QEventLoop(), QTimer()
        timer.timeout.connect(lambda: loop.quit() if until() else None)
        timer.start(10)
        loop.exec()

    def settle(self, ticks: int = _SETTLING_TICKS) -> None:
        last = self.window.ticks + ticks
        self.wait(lambda: self.window.ticks > last)

    def command(self, name: str) -> None:
        action = self.window.commands.actions[name]
        self.wait(action.isEnabled)
        action.trigger()

    def scan(self) -> None:
        self.command("start")
        self.wait(lambda: not self.station.activity)

    def choose_method(self, name: str) -> None:
        box = self.window.scan_page.settings.methods.method
        box.setCurrentText(name)
        box.activated.emit(box.currentIndex())

    def save(self, name: str, widget: QWidget | None = None) -> None:
        self.settle()
        (widget or self.window).grab().save(str(self._out / f"{name}.png"))

    def calibrate(self, pictured: tuple[str, ...]) -> None:
        self.command("calibrate")
        self.wait(lambda: self.window.wizard_launcher.wizard)
        wizard = self.window.wizard_launcher.wizard
        assert wizard
        for name, page in wizard.steps.items():
            self.wait(lambda: not wizard.runner.activity)
            wizard.next()
            if not wizard.runner.activity:
                page.start()
            self.wait(lambda: not wizard.runner.activity)
            if name in pictured:
                self.save(f"calibration-{name}", wizard)
        wizard.next()
        self.wait(wizard.last.isComplete)
        wizard.done(QWizard.DialogCode.Accepted)
        self.wait(lambda: not self.station.calibration)

    def quit(self) -> None:
        self.window.shutdown.begin(regardless=True)
        self.wait(self.window.isHidden)


def window_pictures(operator: Operator) -> None:
    station = operator.station
    operator.scan()
    station.choose_pixel((90, 64))
    operator.wait(lambda: (view := station.inspection.view) and view.row == 90)
    operator.save("gui-scan")
    operator.choose_method(RASTER.name)
    operator.scan()
    operator.command("Compare")
    operator.wait(lambda: operator.window.compare.comparison)
    operator.save("gui-compare")
    operator.calibrate(("angles", "gate"))
    operator.command("Align")
    operator.command("stare")
    operator.wait(lambda: station.activity and station.activity.view)
    operator.settle(10 * _SETTLING_TICKS)
    operator.save("gui-align")


def sharpening(folder: Path, out: Path) -> None:
    """Stills of one outdoor sweep, in the window's colours."""
    config = first_settings().updated({"scene.source": "leaves"})
    controller = ScanController(config, folder / "leaves.h5")
    stills: list[tuple[float, Array]] = []

    def keep(event: Event) -> None:
        if isinstance(event, Progress) and (run := controller.result):
            stills.append((run.account.rig_time_s, run.table.copy()))

    controller.subscribe(keep)
    run, style = controller.run(), MapStyle()
    assert run.truth_depth_m is not None
    figure, levels = Figure((11, 3.3), layout="constrained"), robust_limits(run.truth_depth_m)
    for axes, share in zip(figure.subplots(1, len(_STILLS_AT)), _STILLS_AT, strict=True):
        wanted_s = share * run.account.rig_time_s
        time_s, pixels = min(stills[::-1], key=lambda still: abs(still[0] - wanted_s))
        depth_m = np.where(style.is_sure(style.layer, pixels), pixels["depth_m"], np.nan)
        argb = style.colours(depth_m, levels, shows_no_return(pixels))
        axes.imshow((argb[..., None] >> np.array([16, 8, 0])) & 0xFF, interpolation="nearest")
        wrong = wrong_pixels(pixels, run.truth_depth_m).mean()
        axes.set(title=f"{time_s:.1f} s: {100 * wrong:.2g} % wrong", xticks=[], yticks=[])
    figure.supxlabel("Colour is depth, black is no return, and grey is still in doubt", size=11)
    figure.savefig(out / "sharpening.png", dpi=100)


def tutorial(folder: Path, out: Path) -> None:
    """Follows the tutorial's own commands, and keeps the pictures that they write."""
    text = Path(__file__).with_name("tutorial.md").read_text(encoding="utf-8")
    with contextlib.chdir(folder):
        for block in re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S):
            for line in block.splitlines():
                assert run_command(shlex.split(line)[1:]) == 0
    for name in ("sweep.png", "comparison.png"):
        shutil.copy(folder / name, out / f"tutorial-{name}")


def main(out: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        (screens := Path(scratch, "screens.json")).write_text(json.dumps({"screens": [_SCREEN]}))
        # Qt splits this at colons, so it takes no drive letter.
        os.environ.setdefault("QT_QPA_PLATFORM", f"offscreen:configfile={os.path.relpath(screens)}")
        application = create_application()
        application.setQuitOnLastWindowClosed(False)
        (folder := Path(scratch, "runs")).mkdir()
        operator = Operator(folder, out)
        try:
            window_pictures(operator)
        finally:
            operator.quit()
        sharpening(folder, out)
        tutorial(folder, out)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute() if sys.argv[1:] else Path(__file__).with_name("images"))
