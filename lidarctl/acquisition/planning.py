"""One round's computing, on its own thread: new counts into the belief, and the next blocks."""

from dataclasses import dataclass

import numpy as np

from lidarctl.acquisition import costs
from lidarctl.inference.counting.visits import Visits
from lidarctl.inference.detection_limit import weakest_in_sky
from lidarctl.inference.policies.blocks import Block
from lidarctl.inference.policies.sweeps.sweeping import RoundRequest, Sweeping
from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array
from lidarctl.model.clock import Clock, ClockedThread, spend

_USUAL_STATE = 1040  # Numbers in a pixel's state, for which the costs were measured.
_CHARGED_AT_ONCE_S = 5e-3  # So that a stop need not wait for a virtual clock.


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a round has made of the counts so far."""

    rows: range
    """Of the frame: those that may have changed."""
    picture: Array
    """Their coarse results."""
    ruled_out_per_pulse: float | None
    """The weakest return that the pixels with no return rule out, if there are any."""
    view: PixelView | None


class Planning:
    """Creating it starts the work. Until it is `done`, nothing else may touch the policy's band."""

    def __init__(
        self,
        clock: Clock,
        policy: Sweeping,
        arrived: list[Visits],
        request: RoundRequest,
        view: bool,
    ) -> None:
        self._clock, self._policy, self._arrived, self._view = clock, policy, arrived, view
        self.request, self.began_s, self.taken_s = request, clock.now_s(), 0.0
        self.blocks: list[Block] = []
        self.outlook: Outlook | None = None
        self._abandoned = False
        self._thread = ClockedThread(clock, self._work, "sweep planner")

    @property
    def done(self) -> bool:
        done = self._thread.done  # Read first: the error is set before it.
        if self._thread.error:
            raise self._thread.error
        return done

    def abandon(self) -> None:
        self._abandoned = True
        self._thread.abandon()

    def _work(self) -> None:
        policy, band, before_s = self._policy, self._policy.band, self._cost_s()
        for visits in self._arrived:
            band.sums.add(visits)
        rows = policy.update()
        self.blocks = policy.plan(self.request)
        if rows:
            picture = band.picture()
            limit = weakest_in_sky(band.model, picture, lambda *place: band.sums.counts[place])
            view = (
                band.view(*self._arrived[-1].places[-1]) if self._view and self._arrived else None
            )
            within = slice(rows.start - band.rows.start, rows.stop - band.rows.start)
            self.outlook = Outlook(rows, picture[within], limit, view)
        visits_s = costs.VISIT_S * sum(len(each.places) for each in self._arrived)
        blocks_s = costs.PLANNED_STROKE_S * sum(len(block.strokes) for block in self.blocks)
        cost_s = self._cost_s() - before_s + visits_s + blocks_s + costs.ROUND_S
        for _ in range(parts := int(np.ceil(cost_s / _CHARGED_AT_ONCE_S))):
            if not self._abandoned:
                spend(self._clock, cost_s / parts)
        self.taken_s = self._clock.now_s() - self.began_s

    def _cost_s(self) -> float:
        """Of all the computing so far."""
        policy, band = self._policy, self._policy.band
        on_cells_s = (
            costs.LIKELIHOOD_S * sum(belief.weighed for belief in band.beliefs)
            + costs.BELIEF_S * band.updated_pixels
            + costs.GAINS_S * policy.weighed_pixels
            + costs.POSTERIOR_S * band.estimated_pixels
        )
        return on_cells_s * band.cells.size / _USUAL_STATE + costs.SEARCH_S * policy.searched_pixels
