"""Which pixel the inspector shows."""

import time

from PyQt6.QtCore import QObject

from lidarctl.api.run import Run
from lidarctl.inference.view import PixelView
from lidarctl.model.config import Config
from ui.gui.background import Worker, explain
from ui.gui.warm_up import kernels_ready

Place = tuple[int, int]  # A pixel's row and column.

_FOLLOWING_S = 0.3  # Between reads of the newest pixel, each of which computes its posterior.


class Inspection:
    """Follows the pixel being taken, or stays on a chosen one, which it reads from the run."""

    def __init__(self, owner: QObject) -> None:
        self.pinned: Place | None = None
        self.view: PixelView | None = None
        self.absence = ""
        """Why a pinned pixel has no view."""
        self._reader = Worker(owner, "pixel-reader")
        self._asked: tuple[Run, Place, int] | None = None
        self._asked_s = 0.0

    def pin(self, place: Place | None) -> None:
        """Stay on a pixel, or with None follow the scan."""
        self.pinned, self._asked, self.absence = place, None, "Reading…"

    def clear(self) -> None:
        self.pin(None)
        self.view = None

    def update(
        self, run: Run | None, live: PixelView | None, newest: Place | None, config: Config
    ) -> None:
        """`live` is the pixel being measured. Without it, `newest`, the last finished, is shown."""
        place = self.pinned
        if place is None:
            self.view = live or self.view
            due = not self._reader.busy and time.perf_counter() - self._asked_s > _FOLLOWING_S
            if run and newest and not live and due:
                self._read((run, newest, 0))
        elif not run or not run.table["visits"][place]:
            self.view = live if live and (live.row, live.column) == place else None
            self.absence = "Not scanned"
        elif not self._reader.busy and kernels_ready(config):
            # A second pass adds a visit, and the pixel is then read again.
            wanted = run, place, int(run.table["visits"][place])
            if wanted != self._asked:
                self._read(wanted)

    def _read(self, wanted: tuple[Run, Place, int]) -> None:
        run, place, _ = self._asked = wanted
        self._asked_s = time.perf_counter()

        def show(view: PixelView | None, absence: str = "") -> None:
            if self._asked is wanted:
                self.view, self.absence = view, absence

        self._reader.submit(lambda: run.pixel(*place), show, lambda e: show(None, explain(e)))
