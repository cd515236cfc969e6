"""Runs each kernel of a sweep once, so that none is compiled or loaded while the light is on."""

import numpy as np

from lidarctl.inference.counting.counts import Counted
from lidarctl.inference.counting.visits import Visits
from lidarctl.inference.detection_limit import weakest_ruled_out
from lidarctl.inference.frame.band import Band
from lidarctl.inference.frame.sums import Sums
from lidarctl.inference.policies.gates import GateTable
from lidarctl.inference.policies.pace import Pace
from lidarctl.inference.policies.sweeps.mechanics import Mechanics
from lidarctl.inference.policies.sweeps.rounds import Rounds
from lidarctl.inference.policies.sweeps.sweeping import RoundRequest
from lidarctl.inference.rules import Rules, are_done
from lidarctl.model.config import Config
from lidarctl.model.timing import Timing


def rehearse(
    config: Config, timing: Timing, rules: Rules, gates: GateTable, mechanics: Mechanics
) -> None:
    sums, policy = Sums(rules.model, range(1), 2), rules.policy._replace(exposure_s=1.0)
    counts = np.ones((1, 3, rules.model.bins), np.uint32)
    sums.add(Visits.of([Counted(np.zeros((1, 2), np.int64), np.full(1, 1e-4), counts)]))
    band = Band(config, timing, sums, None)
    for share in (1e-9, 1.0):  # First the belief wants light, and then only the unlit pixel does.
        rounds = Rounds(band, policy._replace(stop_wrong_share=share), gates, mechanics)
        band.settle()
        rounds.plan(RoundRequest(Pace(), np.zeros((1, 2)), 1e-3, 1.0))
    are_done(policy, band.results())
    band.view(0, 0)
    weakest_ruled_out(rules.model, counts[0], 1.0)
