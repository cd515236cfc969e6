"""A gated SPAD that is set by hand, or with its maker's program."""

from drivers.common import log
from lidarctl.acquisition.bench.instruments import require_settings
from lidarctl.model.config import Config, settled
from lidarctl.model.config.instruments import DetectorSettings
from lidarctl.model.devices import DetectorMode, DeviceContext, GatedDetector, Request

__all__: list[str] = []


class DeclaredSpad(GatedDetector):
    """A detector whose gate width and hold-off begin as the configuration says."""

    gate_width_s: float = 0.0
    hold_off_s: float = 0.0

    def __init__(self, settings: DetectorSettings) -> None:
        self.gate_width_s = settled(settings.gate_width_ns) / 1e9
        self.hold_off_s = settled(settings.hold_off_ns) / 1e9


class ManualSpad(DeclaredSpad):
    """Asks the operator for each change of mode, and cannot check that it was made."""

    identity = "Gated SPAD, set by hand"

    def __init__(self, config: Config, context: DeviceContext) -> None:
        require_settings(config, detector="manual")
        super().__init__(config.detector)
        self._operator = context.operator
        self._declared = self._mode = config.detector.mode

    def open(self) -> None:
        """There is nothing to connect to."""

    def close(self) -> None:
        if self._declared not in (None, self._mode):
            log.warning("Switch the SPAD back to %s, as detector.mode declares.", self._declared)
            self._declared = None
        self._mode = self._declared  # Until it is opened again, anybody may switch it.

    def recover(self) -> None:
        """There is no connection that could have failed."""

    def set_mode(self, mode: DetectorMode) -> None:
        if mode == self._mode:
            return
        message = f"Set the SPAD to {mode} mode, with a hold-off of {self.hold_off_s * 1e9:g} ns"
        if mode == "gated":
            message += f" and a gate of {self.gate_width_s * 1e9:g} ns on the external trigger"
        self._mode = None  # Unknown if the operator gives up half-way.
        self._operator(Request(mode, f"{message}."))
        self._mode = mode


create = ManualSpad
