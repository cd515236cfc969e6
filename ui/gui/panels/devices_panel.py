"""Each device's state, and the count rates."""

from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QGridLayout, QWidget

from lidarctl.acquisition.bench.instruments import ROLES
from lidarctl.acquisition.events import State
from ui.gui.model.connection import has_instruments
from ui.gui.model.setting_names import GROUPS
from ui.gui.model.station import Station
from ui.gui.panels.widgets import (
    NOTHING,
    STRETCH,
    Readout,
    across,
    action_button,
    down,
    label,
    rate,
)
from ui.gui.theme import set_role


class DevicesPanel(QWidget):
    def __init__(self, station: Station, actions: list[QAction]) -> None:
        super().__init__()
        self._station = station
        self.states = {role: label(wrap=True) for role in ROLES}
        self._lamps = {role: label("●") for role in ROLES}
        self.photons, self.sync = Readout(), Readout()
        grid = QGridLayout()
        grid.setVerticalSpacing(4)
        grid.setColumnStretch(2, 1)
        for row, role in enumerate(ROLES):
            grid.addWidget(self._lamps[role], row, 0)
            grid.addWidget(label(GROUPS[role]), row, 1)
            grid.addWidget(self.states[role], row, 2)
        rates = across(label("Photons", "muted"), self.photons, label("Sync", "muted"), self.sync)
        buttons = across(*map(action_button, actions), STRETCH, spacing=4)
        self.setLayout(down(grid, rates, buttons, STRETCH, margin=6, spacing=4))

    def refresh(self) -> None:
        station, connection = self._station, self._station.connection
        activity, identities = station.activity, connection.identities
        running = station.state in (State.RUNNING, State.PAUSED)
        if not has_instruments(station.config):
            state, role = "ideal model", "good" if running else "muted"
        elif activity:
            state = f"in use by the {'stare' if activity.staring else 'scan'}"
            role = "good" if running else "warning"
            if running and not activity.staring and (run := station.picture.run):
                identities = run.account.devices
        elif station.calibration:
            state, role = "in use by the calibration", "good"
        elif connection.doing:
            state, role = f"{connection.doing.lower()}…", "warning"
        else:
            state, role = ("connected", "good") if identities else ("not connected", "muted")
        for device, readout in self.states.items():
            problem = station.messages.hazard.state.problem_of(device)
            readout.setText(f"NOT SAFE. {problem}" if problem else identities.get(device, state))
            readout.setToolTip(state if device in identities else "")
            set_role(readout, "danger" if problem else "")
            set_role(self._lamps[device], "danger" if problem else role)
        if activity and station.state is State.RUNNING:
            self.photons.show_text(rate(activity.meter.rate_hz()))
            self.sync.show_text(rate(activity.config.laser.rate_mhz * 1e6))
            self.photons.setToolTip("Photons counted per second of exposure")
            self.sync.setToolTip("As configured; a run checks it as it opens the instruments")
        else:
            rates = connection.rates
            self.photons.show_text(rate(rates.photons_hz) if rates else NOTHING)
            self.sync.show_text(rate(rates.sync_hz) if rates else NOTHING)
            self.photons.setToolTip("The gate is off while idle: a gated SPAD counts only in Stare")
            self.sync.setToolTip("From the TCSPC's rate meter")
