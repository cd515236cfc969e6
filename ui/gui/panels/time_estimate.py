"""How long a scan is expected to take, worked out off the GUI thread."""

from PyQt6.QtWidgets import QLabel

from lidarctl.model.config import Config
from ui.gui.background import Worker
from ui.gui.model.scan_summary import expected_time
from ui.gui.theme import set_role


class TimeEstimate(QLabel):
    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        set_role(self, "heading")
        self._worker = Worker(self, "forecast")
        self._asked: tuple[Config, int, float | None] | None = None
        self.setToolTip(
            "Rig time is what instruments would take; a simulation takes more or less by the "
            "clock.\nIt is for the light that Calibrate has seen, or else for sunlight. Sky and "
            "dim surfaces take longer."
        )

    def estimate(self, config: Config, frames: int = 1, took_s: float | None = None) -> None:
        """Call it at every refresh. It does nothing while the answer stands."""
        if (config, frames, took_s) != self._asked and not self._worker.busy:
            self._asked = config, frames, took_s
            self._worker.submit(
                lambda: expected_time(config, frames, took_s),
                self.setText,
                lambda _: self.setText("Time unknown"),  # A scan will say what is wrong.
            )
