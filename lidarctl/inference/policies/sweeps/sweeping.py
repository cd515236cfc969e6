"""What the two policies for sweeping share: adaptive rounds, and the raster."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lidarctl.inference.frame.band import Band
from lidarctl.inference.policies.blocks import Block
from lidarctl.inference.policies.gates import GateTable
from lidarctl.inference.policies.pace import Pace
from lidarctl.inference.policies.sweeps.mechanics import Mechanics
from lidarctl.inference.rules import FREE_RUNNING, PolicySettings
from lidarctl.model.arrays import Array, Floats

_BEHIND_S, _BEHIND_RATE = 0.015, 0.85  # With this backlog, photons are slowed to this share.


class RoundRequest(NamedTuple):
    """How things stand as a round is planned."""

    pace: Pace
    awaited_s: Floats
    """`[row, column]` of the band: the light that is planned or under way."""
    length_s: float
    """The rig time to plan for."""
    most_s: float
    """The rig time that may still be planned at all."""

    @property
    def awaited(self) -> Array:
        return np.asarray(self.awaited_s > 0)


class Sweeping(ABC):
    """Gates are delays in ps. Each call of `plan` follows one of `update`.

    A block's divider is left to be chosen as it is sent.
    """

    waits_for_counts = False
    """Whether a round is of use only once all light before it has been counted."""

    def __init__(
        self, band: Band, policy: PolicySettings, gates: GateTable, mechanics: Mechanics
    ) -> None:
        self.band, self._model, self._policy = band, band.model, policy
        self._gates, self._mechanics = gates, mechanics
        self.turn_s = mechanics.turn_s
        self._free = policy.gating == FREE_RUNNING
        self._draws = np.random.default_rng([policy.seed, int(band.sums.exposure_s.sum() * 1e6)])
        self.weighed_pixels = self.searched_pixels = 0
        """So far: how many had their gains worked out, and how many were searched for strokes. A
        virtual clock is charged for them."""
        self._beam: tuple[float, float] | None = None
        """The row and column at which the last planned stroke ends."""

    @abstractmethod
    def update(self) -> range:
        """Bring the band's belief up to date, and return the rows of it that have changed."""

    @abstractmethod
    def plan(self, request: RoundRequest) -> list[Block]:
        """Nothing, with no counts awaited, means that the band is done."""

    def divider(self, pace: Pace) -> int:
        """The least that the link can carry, and a larger one while reading has fallen behind."""
        most_hz = pace.link_hz * (_BEHIND_RATE if pace.backlog_s > _BEHIND_S else 1.005)
        return 1 if self._free else self._gates.assumptions.divider_for(pace.filled, most_hz)

    def _passes_hz(self, pace: Pace) -> float:
        """How often a gate opens on an armed detector. When free-running, the laser's rate."""
        assumptions = self._gates.assumptions
        filled = 0.0 if self._free else min(pace.filled, 0.999)
        return 1 / assumptions.cycle_s(filled, self.divider(pace))

    def _beam_from(self, pace: Pace) -> tuple[float, float]:
        (x_deg, y_deg), mechanics = pace.beam_deg, self._mechanics
        row = (y_deg - mechanics.top_deg) / mechanics.row_deg
        left_deg = mechanics.left_deg + row * mechanics.row_shift_deg
        return self._beam or (row, (x_deg - left_deg) / mechanics.column_deg)

    def length_s(self, block: Block) -> float:
        """About, without its restart."""
        lit_s = math.fsum(stroke.dwell_s.sum() for stroke in block.strokes)
        return lit_s + len(block.strokes) * self._mechanics.turn_s
