"""The scan's counts. A pixel is open from when it may be lit until it is sure or at its cap.

Steps and strokes add their counts here, and each pixel that they touch is estimated again. Policies
read the open pixels to choose what to light next, and change nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.coarse import CoarseLikelihood, new_coarse_likelihood, note_evidence
from lidarctl.inference.counting.counts import GATES, Counted, total_of
from lidarctl.inference.estimate import estimate_into, start_belief
from lidarctl.inference.posterior.belief import Belief, new_belief
from lidarctl.inference.posterior.levelling import add_visit
from lidarctl.inference.posterior.results import FOUND, LIKELY, SECOND_MAP_NAMES, unscanned
from lidarctl.inference.priors.pixel_prior import NEIGHBOURS_PRIOR, enter_result, set_prior
from lidarctl.inference.priors.surroundings import END_OF_SCAN, Surroundings, position_of
from lidarctl.inference.rules import PolicySettings, Rules, Task, is_done
from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.jit import inner, kernel

CLOSED = -1
_NEAR_M, _LEANING = 0.25, 0.2
"""A pixel with this confidence is estimated again when a neighbour finishes this near to it."""
_LEAST_CHANGES, _CHANGING_SHARE = 5, 0.05  # Of the visits.
_LEAST_OWN_EVIDENCE = 4.0
"""How many times likelier than on average a leftover pixel's own counts must make its depth."""
_MOST_OF_SPARE_DOUBT = 0.1  # That one leftover pixel may use.
_ORDER, _FINISHED, _ESTIMATED, _VISITS, _CHANGES, _VARYING = range(6)


class Pool(NamedTuple):
    """The open pixels, in the form that kernels take. Each has a slot in these arrays."""

    slots: Array
    """`[row, column]`: its slot, or `CLOSED`."""
    counts: Counts
    exposure_s: Floats
    results: Array
    awaited: Array
    """Whether a block that lights it is under way."""
    queued: Array
    queue: Ints
    """A ring of the pixels that are to be estimated again."""
    finished: Ints
    """`[i, row | column | slot]`."""
    tally: Ints
    """The next order in the scan, the length of `finished`, and the estimates made so far. Then
    the visits after a pixel's first, those in which the light had changed, and 1 if many."""
    slack_s: float
    """A pixel this near its cap has reached it."""
    leftover_rule: PolicySettings
    """The stopping rule for a pixel whose own photons support its depth."""
    spare_doubt: Floats
    """One number: the doubt that sure pixels were allowed and did not use."""


class _Work(NamedTuple):
    belief: Belief
    pixels: Array
    pool: Pool
    coarse: CoarseLikelihood


class OpenPixels:
    def __init__(self, task: Task, pixels: Array, capacity: int, slack_s: float = 1e-9) -> None:
        """`pixels` holds every result of the frame so far, and gets each new one."""
        self.task, self.rules, self.pixels, model = task, task.rules, pixels, task.rules.model
        self.belief = new_belief(model)
        """Of the pixel that was estimated last, which is at `place`."""
        self.place = 0, 0
        self.admitted = 0
        """How many of the task's pixels have been opened."""
        self.rows = 0, 0
        """The first row with an open pixel, and the row after the last."""
        self.pool = Pool(
            slots=np.full(pixels.shape, CLOSED, np.int64),
            counts=np.zeros((capacity, 3, model.bins), np.uint32),
            exposure_s=np.zeros(capacity),
            results=unscanned((capacity,)),
            awaited=np.zeros(capacity, bool),
            queued=np.zeros(capacity, bool),
            queue=np.zeros((capacity + 1, 2), np.int64),
            finished=np.zeros((capacity, 3), np.int64),
            tally=np.array([task.order(0), 0, 0, 0, 0, 0], np.int64),
            slack_s=slack_s,
            leftover_rule=task.rules.policy,
            spare_doubt=np.zeros(1),
        )
        self.coarse = new_coarse_likelihood(model, capacity)
        self._free = list(range(capacity))[::-1]

    def __len__(self) -> int:
        return len(self.pool.counts) - len(self._free) - int(self.pool.tally[_FINISHED])

    @property
    def remaining(self) -> bool:
        """Whether any pixel of the task is still to finish."""
        return len(self) > 0 or self.admitted < len(self.task.places)

    @property
    def estimates(self) -> int:
        """How often a posterior has been worked out."""
        return int(self.pool.tally[_ESTIMATED])

    @property
    def light_changes(self) -> bool:
        """Whether it often has, between two visits to a pixel."""
        return bool(self.pool.tally[_VARYING])

    def allow_nearly_sure(self, doubt: float) -> None:
        """Let a pixel that would need another stroke keep this much doubt, if others kept less.

        The settings call it a leftover. The mean doubt of those that stop stays within the rule.
        """
        policy = self.rules.policy
        if doubt > policy.stop_below > 0 and not policy.stop_on_entropy:
            self.pool = self.pool._replace(leftover_rule=policy._replace(stop_below=doubt))

    def admit(self) -> None:
        """Open the task's next pixels as far as there is room, in whole rows if a row fits."""
        pool, places, earlier = self.pool, self.task.places, self.task.earlier_counts
        end = min(self.admitted + len(self._free), len(places))
        if end < len(places) and len(pool.counts) >= pool.slots.shape[1]:
            end = max(int(np.searchsorted(places[:, 0], places[end, 0])), self.admitted)
        if end > self.admitted:
            slots = [self._free.pop() for _ in range(self.admitted, end)]
            pool.slots[tuple(places[self.admitted : end].T)] = slots
            pool.counts[slots] = 0 if earlier is None else earlier
            pool.exposure_s[slots], pool.awaited[slots], self.coarse.lit[slots] = 0, False, False
        top, bottom = max(self.rows[0], int(places[0, 0])), int(places[end - 1, 0]) + 1
        while top < bottom - 1 and pool.slots[top].max() == CLOSED:
            top += 1
        self.admitted, self.rows = end, (top, bottom)

    def await_counts(self, places: Ints) -> None:
        slots = self.pool.slots[tuple(places.T)]
        self.pool.awaited[slots[slots != CLOSED]] = True

    def add(self, counted: Counted) -> None:
        """Counts for a pixel that has finished meanwhile are dropped."""
        work = _Work(self.belief, self.pixels, self.pool, self.coarse)
        row, column = _add(self.rules, work, counted.places, counted.exposure_s, counted.counts)
        self.place = (row, column) if row >= 0 else self.place

    def look(self, row: int, column: int) -> None:
        """Make `belief` that of an open pixel, as it stands."""
        _look(self.rules, _Work(self.belief, self.pixels, self.pool, self.coarse), row, column)
        self.place = row, column

    def begin_again(self) -> None:
        """Void all counts, and open the pixels again that have finished but not been taken."""
        pool, count = self.pool, int(self.pool.tally[_FINISHED])
        rows, columns, slots = pool.finished[:count].T
        pool.slots[rows, columns], self.pixels[rows, columns] = slots, unscanned((count,))
        pool.tally[_ORDER], pool.tally[_FINISHED] = pool.tally[_ORDER] - count, 0
        pool.counts[:] = pool.exposure_s[:] = pool.spare_doubt[:] = 0
        pool.awaited[:] = self.coarse.lit[:] = False
        self.rows = int(rows.min(initial=self.rows[0])), self.rows[1]

    def take_finished(self) -> tuple[Ints, Array, Counts]:
        """The places, results and counts of the pixels that have finished since the last call."""
        pool = self.pool
        finished, pool.tally[_FINISHED] = pool.finished[: pool.tally[_FINISHED]], 0
        slots = finished[:, 2]
        self._free.extend(slots.tolist())
        results = pool.results[slots]
        if self.rules.model.keeps_stronger:  # The weaker surface was not asked for.
            results[list(SECOND_MAP_NAMES)] = unscanned(())[list(SECOND_MAP_NAMES)]
        return finished[:, :2].copy(), results, pool.counts[slots]


@kernel
def _look(rules: Rules, work: _Work, row: int, column: int) -> None:
    model, belief, pool = rules.model, work.belief, work.pool
    around = Surroundings(work.pixels, row, column, pool.tally[_ORDER])
    set_prior(model, rules.priors, around, belief.prior)
    slot = int(pool.slots[row, column])
    if belief.prior.ambient[0].level > 0 or total_of(pool.counts[slot], GATES):
        estimate_into(model, pool.counts[slot], belief.prior, belief, pool.results, slot)
    else:  # Without an ambient level, the prior is all there is.
        start_belief(model, pool.counts[slot], belief.prior, belief)


@kernel
def _add(
    rules: Rules, work: _Work, places: Ints, exposure_s: Floats, counts: Counts
) -> tuple[int, int]:
    """Add counts, and estimate the pixels that they affect. Returns the last of those."""
    pool, head, tail = work.pool, 0, 0
    for i in range(len(places)):
        slot = pool.slots[places[i, 0], places[i, 1]]
        if slot == CLOSED:
            continue
        pool.awaited[slot] = False
        if exposure_s[i] > 0:
            again = pool.exposure_s[slot] > 0
            pool.exposure_s[slot] += exposure_s[i]
            varying = rules.model.varying or pool.tally[_VARYING] > 0
            scratch = work.belief.windows
            changed = add_visit(rules.model, pool.counts[slot], counts[i], varying, scratch)
            pool.tally[_VISITS] += again
            pool.tally[_CHANGES] += changed
            many = max(_LEAST_CHANGES, _CHANGING_SHARE * pool.tally[_VISITS])
            pool.tally[_VARYING] = pool.tally[_CHANGES] >= many
            tail = _enqueue(pool, tail, places[i, 0], places[i, 1])
    helps_neighbours = rules.priors.kind == NEIGHBOURS_PRIOR and rules.policy.stop_below > 0
    (rows, columns), row, column = pool.slots.shape, -1, -1
    while head != tail:
        row, column = pool.queue[head, 0], pool.queue[head, 1]
        head, pool.queued[pool.slots[row, column]] = (head + 1) % len(pool.queue), False
        if _finish_if_done(rules, work, row, column) and helps_neighbours:
            # Its result changes the priors beside it, which may be all that those pixels lack.
            for down, across in ((0, -1), (0, 1), (-1, 0), (1, 0)):
                r, c = row + down, column + across
                slot = pool.slots[r, c] if 0 <= r < rows and 0 <= c < columns else CLOSED
                if slot != CLOSED and not pool.queued[slot] and _agrees(work, slot, row, column):
                    tail = _enqueue(pool, tail, r, c)
    return row, column


@inner
def _enqueue(pool: Pool, tail: int, row: int, column: int) -> int:
    pool.queued[pool.slots[row, column]] = True
    pool.queue[tail, 0], pool.queue[tail, 1] = row, column
    return (tail + 1) % len(pool.queue)


@inner
def _finish_if_done(rules: Rules, work: _Work, row: int, column: int) -> bool:
    """Estimate an open pixel. If it is sure or at its cap, enter its result and close it."""
    model, priors, policy = rules
    belief, pixels, pool, coarse = work
    slot = int(pool.slots[row, column])
    around = Surroundings(pixels, row, column, pool.tally[_ORDER])
    set_prior(model, priors, around, belief.prior)
    estimate_into(model, pool.counts[slot], belief.prior, belief, pool.results, slot)
    pool.tally[_ESTIMATED] += 1
    sure = policy.stop_below > 0 and is_done(policy, pool.results, slot)
    if not (sure or pool.exposure_s[slot] >= policy.exposure_s - pool.slack_s):
        note_evidence(model, belief, coarse, slot)
        if not _may_end_nearly_sure(rules, work, slot):
            return False
    doubt = 1 - pool.results[slot].confidence
    if doubt < pool.leftover_rule.stop_below:
        pool.spare_doubt[0] += policy.stop_below - doubt
    enter_result(model, priors, around, pool.results[slot], pool.exposure_s[slot])
    entry = pool.finished[pool.tally[_FINISHED]]
    entry[0], entry[1], entry[2] = row, column, slot
    pool.slots[row, column] = CLOSED
    pool.tally[_ORDER] += around.order != END_OF_SCAN
    pool.tally[_FINISHED] += 1
    return True


@inner
def _may_end_nearly_sure(rules: Rules, work: _Work, slot: int) -> bool:
    """Whether a pixel that is nearly sure may finish on the doubt that others have spared."""
    model, pool, coarse = rules.model, work.pool, work.coarse
    result, strict, lenient = pool.results[slot], rules.policy.stop_below, pool.leftover_rule
    if lenient.stop_below <= strict or not is_done(lenient, pool.results, slot):
        return False
    allowed = min(strict + _MOST_OF_SPARE_DOUBT * pool.spare_doubt[0], lenient.stop_below)
    if 1 - result.confidence > allowed:
        return False
    cell = int(position_of(model, result.depth_m) % model.bins) // coarse.cell_bins
    return bool(coarse.evidence[slot, cell] >= _LEAST_OWN_EVIDENCE)


@inner
def _agrees(work: _Work, slot: int, row: int, column: int) -> bool:
    """Whether an open pixel's own photons lean towards what this neighbour has found."""
    own, other = work.pool.results[slot], work.pixels[row, column]
    if work.pool.exposure_s[slot] == 0 or work.pool.awaited[slot]:
        return False
    if own.confidence > FOUND and math.isfinite(own.second_depth_m):
        return True
    if other.no_return > LIKELY:
        return bool(own.no_return > LIKELY)
    return bool(abs(own.depth_m - other.depth_m) < _NEAR_M and own.confidence > _LEANING)
