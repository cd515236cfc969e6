"""The pixels in play: counts come in, and each pixel leaves once it is sure or at its cap.

Steps, strokes and recordings all reach the posterior through here.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.counting.counts import GATES, Counted
from lidarctl.inference.model import Model
from lidarctl.inference.pixel import start_visit, store_visit
from lidarctl.inference.policy import Policy, is_done
from lidarctl.inference.posterior.belief import Belief, new_belief
from lidarctl.inference.posterior.coarse import Outlook, new_outlook, note_evidence
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.posterior.surfaces import finish_pixel
from lidarctl.inference.priors.pixel_prior import EVERY_PIXEL, NEIGHBOURS, Priors
from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.jit import inner, kernel

CLOSED = -1
_NEAR_M, _LEANING = 0.25, 0.2
_BACKING = 4.0
"""How many times likelier than on average a pixel's own counts must make its depth."""
_SPENDING = 0.1
"""The share of the reserve that one pixel may use."""
_ORDER, _FINISHED, _JUDGED = range(3)


class Pool(NamedTuple):
    """Each pixel in play has a slot."""

    slots: Array
    """`[row, column]`: its slot, or `CLOSED`."""
    counts: Counts
    exposure_s: Floats
    awaited: Array
    """Whether a block that lights it is under way."""
    queued: Array
    queue: Ints
    finished: Ints
    """`[i, row | column | slot]`."""
    results: Array
    """By slot."""
    tally: Ints
    slack_s: float
    """A pixel this near its cap has reached it."""
    lenient: Policy
    """The stopping rule for a pixel whose own photons back its depth."""
    reserve: Floats
    """One number: the doubt that sure pixels were allowed and did not use."""


class Rules(NamedTuple):
    model: Model
    priors: Priors
    policy: Policy


class Visits:
    def __init__(
        self, rules: Rules, pixels: Array, first_order: int, capacity: int, slack_s: float = 1e-9
    ) -> None:
        """`pixels` holds every result so far, and gets each new one.

        `first_order` is the next place in the scan, or `EVERY_PIXEL` for second visits.
        """
        self.rules, self.pixels, model = rules, pixels, rules.model
        self.belief = new_belief(model)
        """Of the pixel that was judged last, which is at `place`."""
        self.place = 0, 0
        self.pool = Pool(
            slots=np.full(pixels.shape, CLOSED, np.int64),
            counts=np.zeros((capacity, 3, model.bins), np.uint32),
            exposure_s=np.zeros(capacity),
            awaited=np.zeros(capacity, bool),
            queued=np.zeros(capacity, bool),
            queue=np.zeros((capacity + 1, 2), np.int64),
            finished=np.zeros((capacity, 3), np.int64),
            results=unscanned((capacity,)),
            tally=np.array([first_order, 0, 0], np.int64),
            slack_s=slack_s,
            lenient=rules.policy,
            reserve=np.zeros(1),
        )
        self.outlook = new_outlook(model, capacity)
        self._free = list(range(capacity))[::-1]

    @property
    def room(self) -> int:
        return len(self._free)

    @property
    def open(self) -> int:
        """How many pixels are in play."""
        return len(self.pool.counts) - self.room - int(self.pool.tally[_FINISHED])

    @property
    def judged(self) -> int:
        """How often a posterior has been worked out."""
        return int(self.pool.tally[_JUDGED])

    def leave_below(self, doubt: float) -> None:
        """Let a pixel that would need another journey keep more doubt, if others kept less.

        The mean doubt of the pixels that stop by rule stays within the rule.
        """
        policy = self.rules.policy
        if doubt > policy.stop_below > 0 and not policy.stop_on_entropy:
            self.pool = self.pool._replace(lenient=policy._replace(stop_below=doubt))

    def admit(self, places: Ints, earlier: Counts | None = None) -> Ints:
        """Bring pixels into play, with the counts of an earlier visit if any. Returns the slots."""
        pool, slots = self.pool, np.array([self._free.pop() for _ in places], np.int64)
        pool.slots[tuple(places.T)] = slots
        pool.counts[slots] = 0 if earlier is None else earlier
        pool.exposure_s[slots], pool.awaited[slots] = 0, False
        self.outlook.lit[slots] = False
        return slots

    def await_(self, places: Ints) -> None:
        slots = self.pool.slots[tuple(places.T)]
        self.pool.awaited[slots[slots != CLOSED]] = True

    def add(self, counted: Counted) -> None:
        """Counts for a pixel that has left meanwhile are dropped."""
        self._judge(counted, True)

    def look(self, row: int, column: int) -> None:
        """Make `belief` that of a pixel in play, as it stands."""
        nothing = np.zeros((1, 3, self.rules.model.bins), np.uint32)
        self._judge(Counted(np.array([[row, column]]), np.zeros(1), nothing), False)

    def _judge(self, counted: Counted, may_finish: bool) -> None:
        light = _Light(counted.places, counted.exposure_s, counted.counts, may_finish)
        work = _Work(self.belief, self.pixels, self.pool, self.outlook)
        row, column = _take_in(self.rules, work, light)
        self.place = (row, column) if row >= 0 else self.place

    def take_finished(self) -> tuple[Ints, Array, Counts]:
        """The places, results and counts of those that have left since the last call."""
        pool = self.pool
        finished, pool.tally[_FINISHED] = pool.finished[: pool.tally[_FINISHED]], 0
        slots = finished[:, 2]
        self._free.extend(slots.tolist())
        return finished[:, :2].copy(), pool.results[slots], pool.counts[slots]


class _Work(NamedTuple):
    belief: Belief
    pixels: Array
    pool: Pool
    outlook: Outlook


class _Light(NamedTuple):
    places: Ints
    exposure_s: Floats
    counts: Counts
    may_finish: bool


@inner
def _enqueue(pool: Pool, tail: int, row: int, column: int) -> int:
    pool.queued[pool.slots[row, column]] = True
    pool.queue[tail, 0], pool.queue[tail, 1] = row, column
    return (tail + 1) % len(pool.queue)


@inner
def _may_be_left(rules: Rules, work: _Work, slot: int) -> bool:
    model, pool, outlook = rules.model, work.pool, work.outlook
    result, strict = pool.results[slot], rules.policy.stop_below
    if pool.lenient.stop_below <= strict or not is_done(pool.lenient, pool.results, slot):
        return False
    if 1 - result.confidence > min(strict + _SPENDING * pool.reserve[0], pool.lenient.stop_below):
        return False
    position = (result.depth_m / model.bin_m + model.zero_bins) % model.bins
    return bool(outlook.evidence[slot, int(position) // outlook.cell_bins] >= _BACKING)


@inner
def _conclude(rules: Rules, work: _Work, row: int, column: int, may_finish: bool) -> bool:
    """Work out a pixel's posterior, and let it leave if it is done."""
    model, priors, policy = rules
    belief, pixels, pool, outlook = work
    slot, order = int(pool.slots[row, column]), pool.tally[_ORDER]
    start_visit(model, priors, belief, pixels, row, column, order, policy.seed, pool.counts[slot])
    cycles = 0
    for t in range(model.bins):
        cycles += belief.counts[GATES, t]
    belief.state[0].cycles = cycles
    pool.tally[_JUDGED] += 1
    if not (may_finish or cycles or belief.state[0].ambient_hint > 0):
        return False  # Without an ambient level, the prior is all there is.
    finish_pixel(model, belief, pool.results, slot)
    sure = policy.stop_below > 0 and is_done(policy, pool.results, slot)
    if not (may_finish and (sure or pool.exposure_s[slot] >= policy.exposure_s - pool.slack_s)):
        note_evidence(model, belief, outlook, slot)
        if not (may_finish and _may_be_left(rules, work, slot)):
            return False
    doubt = 1 - pool.results[slot].confidence
    if doubt < pool.lenient.stop_below:
        pool.reserve[0] += policy.stop_below - doubt
    store_visit(
        model, priors, pixels, row, column, order, pool.results, slot, pool.exposure_s[slot]
    )
    entry = pool.finished[pool.tally[_FINISHED]]
    entry[0], entry[1], entry[2] = row, column, slot
    pool.slots[row, column] = CLOSED
    pool.tally[_ORDER] += order != EVERY_PIXEL
    pool.tally[_FINISHED] += 1
    return True


@kernel
def _take_in(rules: Rules, work: _Work, light: _Light) -> tuple[int, int]:
    """Returns the pixel that was judged last."""
    pool, head, tail = work.pool, 0, 0
    for i in range(len(light.places)):
        row, column = light.places[i, 0], light.places[i, 1]
        slot = pool.slots[row, column]
        if slot == CLOSED:
            continue
        pool.awaited[slot] = False
        if light.exposure_s[i] > 0 or not light.may_finish:
            pool.exposure_s[slot] += light.exposure_s[i]
            for kind in range(3):
                for t in range(rules.model.bins):
                    pool.counts[slot, kind, t] += light.counts[i, kind, t]
            tail = _enqueue(pool, tail, row, column)
    vouching = rules.priors.kind == NEIGHBOURS and rules.policy.stop_below > 0
    (rows, columns), row, column = pool.slots.shape, -1, -1
    while head != tail:
        row, column = pool.queue[head, 0], pool.queue[head, 1]
        head, pool.queued[pool.slots[row, column]] = (head + 1) % len(pool.queue), False
        if _conclude(rules, work, row, column, light.may_finish) and vouching:
            # Its word may be all that a neighbour still lacks.
            for r, c in (
                (row, column - 1),
                (row, column + 1),
                (row - 1, column),
                (row + 1, column),
            ):
                slot = pool.slots[r, c] if 0 <= r < rows and 0 <= c < columns else CLOSED
                if slot != CLOSED and not pool.queued[slot] and _hopeful(work, slot, row, column):
                    tail = _enqueue(pool, tail, r, c)
    return row, column


@inner
def _hopeful(work: _Work, slot: int, row: int, column: int) -> bool:
    """Whether a pixel's own photons lean towards what this neighbour has found."""
    own, other = work.pool.results[slot], work.pixels[row, column]
    if work.pool.exposure_s[slot] == 0 or work.pool.awaited[slot]:
        return False
    if own.confidence > 0.9 and math.isfinite(own.second_depth_m):
        return True
    if other.no_return > 0.5:
        return bool(own.no_return > 0.5)
    return bool(abs(own.depth_m - other.depth_m) < _NEAR_M and own.confidence > _LEANING)
