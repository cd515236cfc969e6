"""A gated SPAD that is set by hand, or with its maker's program."""

from drivers.common import log, required
from lidarctl.model.config import Config
from lidarctl.model.config.instruments import DetectorSettings
from lidarctl.model.devices import DetectorMode, DeviceContext, GatedDetector, Operator, Request

__all__: list[str] = []


def create(config: Config, context: DeviceContext) -> GatedDetector:
    return ManualSpad(config.detector, context.operator)


class DeclaredSpad(GatedDetector):
    """A detector whose gate width and hold-off begin as the configuration says."""

    gate_width_s: float = 0.0
    hold_off_s: float = 0.0

    def __init__(self, settings: DetectorSettings) -> None:
        width_ns = required(
            settings.gate_width_ns, "detector.gate_width_ns", "the SPAD's gate width"
        )
        hold_off_ns = required(settings.hold_off_ns, "detector.hold_off_ns", "the SPAD's hold-off")
        self.gate_width_s, self.hold_off_s = width_ns / 1e9, hold_off_ns / 1e9


class ManualSpad(DeclaredSpad):
    """Asks the operator for each change of mode, and cannot check that it was made."""

    identity = "Gated SPAD, set by hand"

    def __init__(self, settings: DetectorSettings, operator: Operator) -> None:
        super().__init__(settings)
        self._operator = operator
        self._declared = self._mode = settings.mode

    def open(self) -> None:
        """There is nothing to connect to."""

    def close(self) -> None:
        if self._declared not in (None, self._mode):
            log.warning("Switch the SPAD back to %s, as detector.mode declares.", self._declared)
            self._declared = None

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
