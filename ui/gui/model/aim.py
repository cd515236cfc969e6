"""Where a stare looks, and where its gate is."""

from dataclasses import dataclass, replace

from lidarctl.acquisition.stare import HandGate, Stare
from ui.gui.model.inspection import Place


@dataclass(frozen=True)
class Aim:
    place: Place = (0, 0)
    angles_deg: tuple[float, float] | None = None
    """Optical angles typed by the operator. If given, they replace `place`."""
    gate: HandGate = None
    aligning: bool = False
    """Whether the Align page began the stare. A simulated rig is then slowed less."""


class Aiming:
    """Keeps the aim that the operator wants until the stare is running and can take it."""

    def __init__(self) -> None:
        self.wanted = self._sent = Aim()

    def begin(self, aim: Aim) -> None:
        """A new stare has been made, with this gate and on this pixel."""
        self.wanted, self._sent = aim, replace(aim, angles_deg=None)

    @property
    def settled(self) -> bool:
        return self.wanted == self._sent

    def pass_on(self, stare: Stare) -> None:
        """Send `wanted` to the stare. A change that it refuses with `InputError` is undone."""
        wanted = self.wanted
        try:
            if wanted.gate != self._sent.gate:
                stare.set_gate(wanted.gate)
                self._sent = replace(self._sent, gate=wanted.gate)
            if wanted != self._sent and wanted.angles_deg:
                stare.point(*wanted.angles_deg)
            elif wanted != self._sent:
                stare.aim(*wanted.place)
            self._sent = wanted
        finally:
            self.wanted = self._sent
        stare.proceed()
