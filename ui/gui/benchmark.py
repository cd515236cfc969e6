"""How the window holds up during a large scan. `python -m ui.gui.benchmark` prints JSON.

For a sweep, add `--rig emulated --motion sweep --size 128x128`.
"""

import argparse
import gc
import json
import os
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from PyQt6.QtCore import QEventLoop, Qt, QTimer

from lidarctl.acquisition.events import State
from lidarctl.acquisition.rig import create_rig
from lidarctl.api.controller import ScanController
from lidarctl.model.config import Config
from lidarctl.model.errors import RunError
from lidarctl.storage.config_file import parse_assignments
from lidarctl.storage.flags import configure
from ui.gui.app import create_application
from ui.gui.model.messages import SIMULATED_KINDS
from ui.gui.warm_up import kernels_ready
from ui.gui.window import MainWindow

_HEARTBEAT_MS = 10
_STOPS = 3  # Stop is timed this often, and the slowest counts.
_STOP_AT_SHARE = 0.05  # Of the scan, so that it is under way.


def _spin(until: Callable[[], object]) -> float:
    """Run the event loop, and return the longest gap between the beats of a fast timer."""
    loop, heartbeat = QEventLoop(), QTimer()
    last_s, longest_s = time.perf_counter(), 0.0

    def beat() -> None:
        nonlocal last_s, longest_s
        now_s = time.perf_counter()
        last_s, longest_s = now_s, max(longest_s, now_s - last_s)
        if until():
            loop.quit()

    heartbeat.setTimerType(Qt.TimerType.PreciseTimer)
    heartbeat.timeout.connect(beat)
    heartbeat.start(_HEARTBEAT_MS)
    loop.exec()
    heartbeat.stop()
    return longest_s


def _headless_s(config: Config, path: Path) -> float:
    acquire_s = ScanController(config, path).run().account.acquire_s
    path.unlink()
    return acquire_s


def _watch_scan(window: MainWindow) -> dict[str, float]:
    """Rates are over the acquisition; the longest stall is from Start until the run is saved.

    A redraw counts only if it showed something new: pixels, or where a sweep's light is going.
    """
    station, image, start = window.station, window.map.plot.image, window.commands.buttons["start"]
    earlier_run, earlier_redraws = station.picture.run, image.redraws
    counts = {"redraws": 0, "ticks": 0, "batches": 0}
    first_tick: int | None = None

    def ended() -> bool:
        nonlocal first_tick
        if station.activity and station.state is State.RUNNING:
            first_tick = window.ticks if first_tick is None else first_tick
            counts["redraws"] = image.redraws - earlier_redraws
            counts["ticks"], counts["batches"] = window.ticks - first_tick, station.activity.batches
        return station.activity is None

    _spin(start.isEnabled)
    start.click()
    stall_s = _spin(ended)
    run = station.picture.run
    if not run or run is earlier_run or run.status != "finished":
        raise RunError(f"The scan did not finish: {station.messages.alert}")
    acquire_s = run.account.acquire_s
    rates = {f"{name}_per_s": count / acquire_s for name, count in counts.items()}
    return rates | {"acquire_s": acquire_s, "stall_s": stall_s}


def _stop_s(window: MainWindow, config: Config) -> float:
    """From a click on Stop being queued until acquisition has ended and the rig is made safe."""
    station, rig = window.station, create_rig(config)
    close, moments_s = rig.close, {}

    def timed_close() -> list[str]:
        moments_s["closed"] = time.perf_counter()
        return close()

    def click() -> None:
        moments_s["clicked"] = time.perf_counter()
        station.files.post(window.commands.buttons["stop"].click)

    def under_way() -> bool:
        activity = station.activity
        return not activity or bool(
            activity.progress and activity.progress.fraction > _STOP_AT_SHARE
        )

    with mock.patch.object(rig, "close", timed_close):
        station.carry_out(lambda: station.scan(rig))
        _spin(under_way)
        clicker = threading.Timer(0.11, click)  # From outside, at no special point of the loop.
        clicker.start()
        _spin(lambda: station.activity is None)
        clicker.join()
    if not (run := station.picture.run) or run.status != "stopped":
        raise RunError("The scan ended before Stop could be timed. Use a larger --size.")
    return moments_s["closed"] - moments_s["clicked"]


def measure(config: Config, rounds: int, folder: Path) -> dict[str, Any]:
    """Headless and watched scans take turns, so that a drifting machine affects both alike."""
    window = MainWindow(config, folder / "gui.ini", folder)
    window.show()
    gc.freeze()
    try:
        _spin(lambda: kernels_ready(config))
        headless_s, watched = [], []
        for _ in range(rounds):
            headless_s.append(_headless_s(config, folder / "headless.h5"))
            watched.append(_watch_scan(window))
        stops_s = [_stop_s(window, config) for _ in range(_STOPS)]
    finally:
        window.shutdown.begin(regardless=True)
        _spin(window.isHidden)
    watched_s = [each["acquire_s"] for each in watched]
    rates = "redraws_per_s", "ticks_per_s", "batches_per_s"
    rows, columns = config.grid().shape
    return {
        "rig": config.rig.kind,
        "motion": config.acquisition.motion,
        "rows": rows,
        "columns": columns,
        **{name: min(each[name] for each in watched) for name in rates},
        "longest_stall_ms": 1e3 * max(each["stall_s"] for each in watched),
        "stop_ms": 1e3 * max(stops_s),
        "slowdown": statistics.median(watched_s) / statistics.median(headless_s) - 1,
        "gui_acquire_s": watched_s,
        "headless_acquire_s": headless_s,
    }


def _size(text: str) -> tuple[int, int]:
    rows, columns = map(int, text.lower().split("x"))
    return rows, columns


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ui.gui.benchmark", description=__doc__)
    parser.add_argument("--size", default="512x512", type=_size, metavar="ROWSxCOLS")
    parser.add_argument("--rig", default="ideal", choices=SIMULATED_KINDS)
    parser.add_argument("--motion", default="step", choices=("step", "sweep"))
    parser.add_argument("--rounds", type=int, default=1, choices=range(1, 21), metavar="N")
    parser.add_argument("--set", action="append", metavar="SECTION.KEY=VALUE")
    arguments = parser.parse_args()
    config = configure(
        rig=arguments.rig,
        size=arguments.size,
        motion=arguments.motion,
        settings=parse_assignments(arguments.set or []),
    )
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = create_application()
    application.setQuitOnLastWindowClosed(False)
    with tempfile.TemporaryDirectory() as folder:
        figures = measure(config, arguments.rounds, Path(folder))
    print(json.dumps(figures | {"qt_platform": application.platformName()}))


if __name__ == "__main__":
    _main()
