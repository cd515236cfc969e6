"""Opens the window, and sees that the process ends with the rig safe."""

import gc
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from types import TracebackType

from PyQt6.QtWidgets import QApplication

from lidarctl.model.config import Config
from ui.gui.user_files import default_path
from ui.gui.warm_up import abandon_warm_up
from ui.gui.window import MainWindow

# Drawing gives up the GIL at most calls into Qt. With Python's default of 5 ms, getting it back
# from a busy worker thread each time would freeze the window.
_SWITCH_INTERVAL_S = 2e-4


def create_application() -> QApplication:
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    application = QApplication(["lidarctl"])
    application.setApplicationName("lidarctl")
    return application


def run_gui(
    config: Config,
    run_path: Path | None,
    on_stop_signals: Callable[[Callable[[], None]], AbstractContextManager[None]],
) -> bool:
    """Returns whether Ctrl+C or a signal closed the window.

    While it is open, `on_stop_signals` is to call the function that it gets for each of those.
    """
    application, interrupted = create_application(), False
    window = MainWindow(config, default_path(), run_path=run_path)

    def report(kind: type[BaseException], error: BaseException, _: TracebackType | None) -> None:
        window.station.messages.report(error)  # PyQt would abort, leaving the instruments driven.

    def interrupt() -> None:
        nonlocal interrupted
        interrupted = True
        window.station.files.post(lambda: window.shutdown.begin(regardless=True))

    sys.excepthook = report
    window.show()
    gc.freeze()
    try:
        with on_stop_signals(interrupt):
            application.exec()
    finally:
        abandon_warm_up()
        window.station.release()  # The system can end the loop while a scan still runs.
    return interrupted
