"""Which rig this is, and how far the scan has got."""

from PyQt6.QtWidgets import QLabel, QProgressBar, QStatusBar

from lidarctl.acquisition.events import State
from lidarctl.api.display import progress_text
from ui.gui.model.messages import COMPILING, SIMULATED_KINDS
from ui.gui.model.station import Station
from ui.gui.panels.banners import LogPanel
from ui.gui.panels.widgets import Readout
from ui.gui.theme import current_theme
from ui.gui.warm_up import kernels_ready

_STEPS = 160  # Of the progress bar: one for each pixel of its width, as each step repaints it.
_GAP_PX = 24  # After the phase, whose width grows in such steps so that the message stays put.
_EXPLANATIONS = {
    "ideal": "No instrument is used. The gate moves every cycle, which no real delayer can.",
    "emulated": "No instrument is used. The real drivers run over emulators, with all overheads.",
}


class RigBadge(QLabel):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station = station
        self._shown: object = None

    def refresh(self) -> None:
        kind, theme = self._station.config.rig.kind, current_theme()
        if (kind, theme) == self._shown:
            return
        self._shown, simulated = (kind, theme), kind in SIMULATED_KINDS
        self.setText(f"SIMULATED · {kind} rig" if simulated else "REAL INSTRUMENTS")
        self.setToolTip(_EXPLANATIONS.get(kind, "Commands move the mirrors and drive the gate."))
        self.setStyleSheet(
            f"QLabel {{ background: {theme.warning if simulated else theme.danger}; "
            f"color: {theme.on_accent}; font-weight: bold; border-radius: 4px; padding: 0 12px }}"
        )


class StatusBar(QStatusBar):
    def __init__(self, station: Station, log: LogPanel) -> None:
        super().__init__()
        self._station, self._log = station, log
        self.phase, self._message = Readout(), Readout()
        self.progress = QProgressBar()
        self.progress.setRange(0, _STEPS)
        self.progress.setTextVisible(False)
        self.progress.setFixedSize(_STEPS, 10)
        self.setSizeGripEnabled(False)
        self.setContentsMargins(6, 0, 6, 2)
        self.addWidget(self.progress)
        self.addWidget(self.phase)
        self.addWidget(self._message, 1)
        self._run_share: tuple[object, float] = (None, 0.0)

    def refresh(self) -> None:
        self.phase.show_text(self._phase())
        wanted_px = self.fontMetrics().horizontalAdvance(self.phase.text) + _GAP_PX
        self.phase.setFixedWidth(min(-(-wanted_px // _GAP_PX) * _GAP_PX, self.width() * 3 // 4))
        self.progress.setValue(round(self._share() * _STEPS))
        self._message.show_text(self._log.entries[-1].message if self._log.entries else "")

    def _share(self) -> float:
        station, run = self._station, self._station.picture.run
        if station.activity and station.activity.progress:
            return station.activity.progress.fraction
        if (run, station.runs_saved) != self._run_share[0]:
            self._run_share = (run, station.runs_saved), float(run.scanned.mean()) if run else 0.0
        return self._run_share[1]

    def _phase(self) -> str:
        station, state = self._station, self._station.state
        activity, run = station.activity, station.picture.run
        if station.messages.request:
            return "Waiting for you at the bench"
        if station.messages.hazard and not (activity or station.calibration):
            return "NOT SAFE"
        if state in (State.IDLE, State.PREPARING) and not kernels_ready(station.config):
            return f"{station.connection.doing or 'Warming up'}, while compiling. {COMPILING}"
        if station.calibration:
            return "Calibrating"
        if not activity:
            if station.connection.doing:
                return f"{station.connection.doing}…"
            parked = station.messages.parked == station.config.rig.kind
            ready = "Ready, with the mirrors parked" if parked else "Ready"
            unfinished = run and run.status != "finished"
            return f"{ready}. The run on show is {run.status}" if run and unfinished else ready
        if state not in (State.RUNNING, State.PAUSED):
            ending = "Making the rig safe" + ("" if activity.staring else " and saving")
            return "Preparing" if state is State.PREPARING else ending
        doing = "Paused" if state is State.PAUSED else "Staring" if activity.staring else "Scanning"
        if activity.staring:
            return "{} at {:z.3f}°, {:z.3f}°".format(doing, *station.aim_deg)
        if activity.frames > 1:
            doing += f" frame {min(activity.frames_done + 1, activity.frames)} of {activity.frames}"
        if not (progress := activity.progress):
            return doing
        left = "of rig time left" if activity.config.sweeps else "left by the clock"
        return f"{doing}: {progress_text(progress, left)}"
