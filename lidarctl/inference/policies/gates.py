"""The gates that a rig's delayer can give, and what each of them sees."""

import math
from dataclasses import dataclass

import numpy as np

from lidarctl.inference.counting.time_tags import Gate
from lidarctl.inference.model import Model
from lidarctl.inference.policies.gate_search import StrayLoss
from lidarctl.inference.rules import PolicySettings
from lidarctl.model.arrays import Floats
from lidarctl.model.timing import Timing

_SPARE_PERIODS = 0.1  # A dead time that ends this near a gate's opening is taken to miss it.
SEEN_NATS = 2.0
"""A gate sees little behind so many ambient photons."""
_SAFE_DIVIDER_COST = 1.05  # In time, which a divider that outlasts the dead time is worth.


@dataclass(frozen=True)
class Assumptions:
    """What a scan takes to be true of the instruments."""

    period_s: float
    gate_offset_s: float
    gate_width_s: float
    ringing_s: float
    dead_s: float
    unseen_s: float
    """As in `Gate`."""
    rearms_inside: bool
    max_delay_ps: int
    most_divider: int = 1
    unseen_below_s: float = 0.0
    """Photons that follow each other sooner show that the SPAD fires while the TCSPC is blind."""

    def delay_ps(self, opens_s: float) -> int:
        """The delay for a gate, or for the nearest earlier one that the delayer can reach."""
        wanted_ps = round((opens_s - self.gate_offset_s) % self.period_s * 1e11) * 10
        return min(wanted_ps % round(self.period_s * 1e12), self.max_delay_ps)

    def gate(self, delay_ps: int, divider: int = 1) -> Gate:
        opens_s = (delay_ps / 1e12 + self.gate_offset_s) % self.period_s
        width_s, ringing_s = self.gate_width_s, self.ringing_s
        return Gate(opens_s, width_s, ringing_s, self.rearms_inside, self.unseen_s, divider)

    def cycle_s(self, filled: float, divider: int = 1) -> float:
        """From one armed gate to the next, if this share of them ends in a photon."""
        every_s = divider * self.period_s
        return every_s * (
            1 + filled * int((self.dead_s + _SPARE_PERIODS * self.period_s) / every_s)
        )

    def divider_for(self, filled: float, most_hz: float) -> int:
        """The least divider that keeps the photons down to this rate, if the delayer has it."""
        enough = (d for d in range(1, 1000) if filled / self.cycle_s(filled, d) <= most_hz)
        divider = next(enough, 1)
        # Gates spaced beyond the dead time are all armed, even if that was declared a little low.
        safe = math.ceil(self.dead_s / self.period_s + 1.01)
        affordable_s = _SAFE_DIVIDER_COST * self.cycle_s(filled, divider)
        if divider < safe and self.cycle_s(filled, safe) < affordable_s:
            divider = safe
        return min(divider, self.most_divider)


class GateTable:
    """The delay for a gate in each bin, whether the delayer reaches it, and what it sees."""

    def __init__(self, model: Model, policy: PolicySettings, assumptions: Assumptions) -> None:
        self.assumptions, self._model, width_s = assumptions, model, model.bin_width_s
        self.lead_bins = policy.lead_bins + math.ceil(assumptions.ringing_s / width_s)
        self.stray_loss = StrayLoss(model.stray)
        self.delays_ps = [assumptions.delay_ps(g * width_s) for g in range(model.bins)]
        self.reachable = np.array([self.bin_of(d) == g for g, d in enumerate(self.delays_ps)])
        usable = assumptions.gate(self.delays_ps[0]).usable(Timing(model.bins, width_s))
        usable = np.roll(usable, -self.bin_of(self.delays_ps[0]))
        seen = sum(
            share * np.roll(usable, -(model.first_tap + j)) for j, share in enumerate(model.taps)
        )
        self.seen: Floats = np.asarray(seen) * (np.arange(model.bins) >= self.lead_bins)
        """The share of a return that falls in a gate's usable bins, by its distance from it."""

    def bin_of(self, delay_ps: int) -> int:
        opens_s = self.assumptions.gate(delay_ps).opens_s
        return round(opens_s / self._model.bin_width_s) % self._model.bins

    def before(self, depth_bin: int) -> int:
        """The delay that opens just early enough to see a surface in this bin."""
        return self.delays_ps[(depth_bin - self.lead_bins) % self._model.bins]

    def watched(self, ambient: float) -> Floats:
        """By distance from the gate: how much of a return is seen, given earlier photons."""
        return np.asarray(self.seen * np.exp(-ambient * np.arange(self._model.bins)))
