"""The pixel that a stepping scan is on. It is open until it is sure or at its cap.

Steps add their counts here, and it is estimated again after each. Policies read it to choose the
next step, and change nothing.
"""

import numpy as np

from lidarctl.inference.counting.counts import GATES, Counted, total_of
from lidarctl.inference.estimate import estimate_into, start_belief
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief, new_belief
from lidarctl.inference.posterior.levelling import add_visit, is_often
from lidarctl.inference.posterior.results import SECOND_MAP_NAMES, unscanned
from lidarctl.inference.priors.pixel_prior import enter_result, set_prior
from lidarctl.inference.priors.surroundings import Surroundings
from lidarctl.inference.rules import Rules, Task, is_done
from lidarctl.model.arrays import Array, Counts, Ints
from lidarctl.model.jit import kernel

_SLACK_S = 0.55e-3  # Steps last whole milliseconds, so a pixel this near its cap has reached it.


class OpenPixel:
    def __init__(self, task: Task, pixels: Array) -> None:
        """`pixels` holds every result of the frame so far, and gets each new one."""
        self.task, self.rules, self.pixels, model = task, task.rules, pixels, task.rules.model
        self.belief, self.result = new_belief(model), unscanned((1,))
        self.counts, self.exposure_s = np.zeros((3, model.bins), np.uint32), 0.0
        self.place = 0, 0
        self.begun = 0
        """How many of the task's pixels have been opened."""
        self._is_open, self._revisits, self._changes_of_light = False, 0, 0
        self._finished: list[tuple[tuple[int, int], Array, Counts]] = []

    @property
    def remaining(self) -> bool:
        """Whether any pixel of the task is still to finish."""
        return self._is_open or self.begun < len(self.task.places)

    @property
    def light_changes(self) -> bool:
        """Whether it often has, between two steps on a pixel."""
        return is_often(self._changes_of_light, self._revisits)

    def open_next(self) -> None:
        """Unless one is open."""
        if not self._is_open:
            row, column = self.task.places[self.begun].tolist()
            self.place, self.exposure_s, self._is_open = (row, column), 0.0, True
            self.counts[:] = 0 if self.task.earlier_counts is None else self.task.earlier_counts
            self._around = Surroundings(self.pixels, row, column, self.task.order(self.begun))
            self.begun += 1
            _begin(self.rules, self._around, self.counts, self.belief, self.result)

    def add(self, counted: Counted) -> None:
        model, priors, policy = self.rules
        if not counted.exposure_s[0]:
            return
        varying = model.varying or self.light_changes
        self._revisits += self.exposure_s > 0
        self.exposure_s += float(counted.exposure_s[0])
        visit = counted.counts[0]
        self._changes_of_light += _add(model, self.counts, visit, varying, self.belief)
        estimate_into(model, self.counts, self.belief.prior, self.belief, self.result, 0)
        sure = policy.stop_below > 0 and is_done(policy, self.result, 0)
        if sure or self.exposure_s >= policy.exposure_s - _SLACK_S:
            enter_result(model, priors, self._around, self.result[0], self.exposure_s)
            self._finished.append((self.place, self.result.copy(), self.counts.copy()))
            self._is_open = False

    def take_finished(self) -> tuple[Ints, Array, Counts] | None:
        """The places, results and counts of the pixels that have finished since the last call."""
        if not self._finished:
            return None
        (places, each, counts), self._finished = zip(*self._finished, strict=True), []
        results = np.concatenate(each)
        if self.rules.model.keeps_stronger:  # The weaker surface was not asked for.
            results[list(SECOND_MAP_NAMES)] = unscanned(())[list(SECOND_MAP_NAMES)]
        return np.array(places), results, np.array(counts)


@kernel
def _begin(
    rules: Rules, around: Surroundings, counts: Counts, belief: Belief, result: Array
) -> None:
    set_prior(rules.model, rules.priors, around, belief.prior)
    if belief.prior.ambient[0].level > 0 or total_of(counts, GATES):
        estimate_into(rules.model, counts, belief.prior, belief, result, 0)
    else:  # Without an ambient level, the prior is all there is.
        start_belief(rules.model, counts, belief.prior, belief)


@kernel
def _add(model: Model, counts: Counts, visit: Counts, varying: bool, belief: Belief) -> bool:
    return add_visit(model, counts, visit, varying, belief.windows)
