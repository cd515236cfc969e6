"""The target that the operator wants for a stare."""

from dataclasses import dataclass

from lidarctl.acquisition.stare import Stare, Target


@dataclass(frozen=True)
class Aim(Target):
    aligning: bool = False
    """Whether the Align page began the stare. A simulated rig is then slowed less."""


class Aiming:
    """Keeps the aim that the operator wants until the stare is running and can take it."""

    def __init__(self) -> None:
        self.wanted = self.sent = Aim()
        self.refusal = ""
        """Why the last angles were out of reach, until the Align page has marked them."""

    def pass_on(self, stare: Stare) -> None:
        """Send `wanted` to the stare. A change that it refuses with `InputError` is undone."""
        wanted, self.wanted = self.wanted, self.sent
        stare.aim(wanted)
        self.wanted = self.sent = wanted
        stare.proceed()
