"""Where a stare looks, and where its gate is."""

from dataclasses import dataclass, replace

from lidarctl.acquisition.stare import HandGate, Stare
from ui.gui.model.inspection import Place


@dataclass(frozen=True)
class Aim:
    place: Place = (0, 0)
    angles_deg: tuple[float, float] | None = None
    """Typed angles, which count instead of `place`."""
    gate: HandGate = None
    aligning: bool = False
    """Whether a simulated rig should hurry, since it is not the method that is watched."""


class Aiming:
    """Holds the operator's wish until the stare can hear it."""

    def __init__(self) -> None:
        self.wanted = self._told = Aim()

    def begin(self, aim: Aim) -> None:
        """A new stare has been made, with this gate and on this pixel."""
        self.wanted, self._told = aim, replace(aim, angles_deg=None)

    @property
    def settled(self) -> bool:
        return self.wanted == self._told

    def pass_on(self, stare: Stare) -> None:
        """What the stare refuses is taken back, and its `InputError` raised."""
        wanted = self.wanted
        try:
            if wanted.gate != self._told.gate:
                stare.set_gate(wanted.gate)
                self._told = replace(self._told, gate=wanted.gate)
            if wanted != self._told and wanted.angles_deg:
                stare.point(*wanted.angles_deg)
            elif wanted != self._told:
                stare.aim(*wanted.place)
            self._told = wanted
        finally:
            self.wanted = self._told
        stare.proceed()
