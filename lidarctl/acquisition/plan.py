"""The tasks that remain of a run: a sparse first pass, the image, going back, a second pass."""

from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from lidarctl.acquisition.control import Control
from lidarctl.inference.counting.counts import MOST_COUNT
from lidarctl.inference.detection_limit import CountsOf
from lidarctl.inference.findings import findings
from lidarctl.inference.method import Method
from lidarctl.inference.posterior.results import FOUND, LIKELY
from lidarctl.inference.priors.pixel_prior import NEIGHBOURS_PRIOR, Priors
from lidarctl.inference.rules import PolicySettings, Rules, Task
from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.config import settled
from lidarctl.storage.runs.stored import StoredRun

_DOUBT_CUT = 10.0  # A second visit goes on until the pixel's doubt is this many times smaller.
_MOST_DOUBT_LEFT = 0.005  # And at least until it is this small.
_SETTLED_DOUBT = 1e-6  # A pixel with less gets no second visit.
_LEAST_OF_CAP = 1 / 20  # A pixel with less of its exposure left is not gone back to.
_LEAST_PULSES = 20  # A shorter rest of the second pass's budget is not used.
_DISAGREEMENT_WEIGHT = 30
"""How many times more doubtful a pixel counts if it fits no plane through its neighbours."""
_RANKED_SHARE, _LEAST_RANKED = 50, 8  # One pixel in so many is revisited before ranking anew.


def remaining_tasks(run: StoredRun, method: Method, control: Control) -> Iterator[Task]:
    """Each task must be done, and saved in the run, before the next is asked for.

    Of a swept run, whose image is taken first, only the second pass remains.
    """
    pixels, swept = run.table, run.config.sweeps

    def counts_of(row: int, column: int) -> Counts:
        counts: Counts = run.counts(row, slice(column, column + 1))[0]
        return counts

    priors = None if swept else (yield from _image(run, method, control, counts_of))
    for row, column, again in _second_pass(pixels, run, method.policy):
        priors = priors or method.priors(pixels)
        place, counts = np.array([[row, column]]), counts_of(row, column)
        staged, _ = method.stage(priors, pixels, int(pixels["order"][row, column]))
        yield Task(Rules(staged, priors, again), place, 0, counts, second_pass=True)

    told = {notice["message"] for notice in run.account.notices}
    pooled = swept and run.config.prior.kind == "neighbours"
    for message, kind in findings(method, pixels, counts_of, pooled):
        if message not in told:
            control.notify(message, kind)


def _image(
    run: StoredRun, method: Method, control: Control, counts_of: CountsOf
) -> Generator[Task, None, Priors]:
    """Returns the priors that its pixels have taught."""
    pixels, model, policy = run.table, method.model, method.policy

    def still_open(path: Ints) -> tuple[Ints, int]:
        return path[pixels["visits"][tuple(path.T)] == 0], int(pixels["order"].max()) + 1

    yield Task(method.uniform_rules(), *still_open(method.first_pass))
    if len(method.first_pass) and method.depth_map(pixels) is None:
        control.notify(
            "The first pass found too few sure depths that agree with prior.file, so it is not "
            "used. Check the map and prior.covers, or raise the exposure or "
            "prior.first_pass_pixels."
        )
    priors = method.priors(pixels)
    places, order = still_open(method.path(pixels.size))
    while len(places):
        staged, end = method.stage(priors, pixels, order)
        yield Task(Rules(staged, priors, policy), places[: end - order], order)
        places, order = places[end - order :], end

    if priors.kind == NEIGHBOURS_PRIOR and not run.account.second_pass_s:
        for row, column in _beside_new_surfaces(pixels, model.surfaces):
            left_s = policy.exposure_s - pixels["exposure_s"][row, column]
            if left_s > policy.exposure_s * _LEAST_OF_CAP:
                again, place = policy._replace(exposure_s=left_s), np.array([[row, column]])
                yield Task(Rules(model, priors, again), place, 0, counts_of(row, column))
    return priors


def _around(image: Array) -> Array:
    """`[row, column, 3, 3]`: each pixel's surroundings, with zeros beyond the image."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(image, 1), (3, 3))


def _beside_new_surfaces(pixels: Array, surfaces: int) -> Iterator[tuple[int, int]]:
    """Pixels that found fewer surfaces than a later neighbour, until no visit finds another."""

    def found() -> Ints:
        maps = ("confidence", "second_confidence")[:surfaces]
        return np.asarray(sum(pixels[name] > FOUND for name in maps))

    def richer() -> Array:
        return np.asarray(_around(found()) > found()[..., None, None])

    if np.ptp(found()) == 0:
        return
    # Only their neighbours' results let these stop short of the cap.
    empty = (pixels["no_return"] > LIKELY) | (np.isnan(pixels["second_depth_m"]) & (found() == 1))
    turn = np.where(pixels["visits"] > 1, pixels.size, pixels["order"])
    known = (richer() & (_around(turn) <= turn[..., None, None])).sum(axis=(2, 3))
    while (due := empty & ((now := richer().sum(axis=(2, 3))) > known)).any():
        known = np.maximum(known, now)
        places = np.argwhere(due)[np.argsort(-pixels["order"][due])]
        yield from map(tuple, places.tolist())


def _second_pass(
    pixels: Array, run: StoredRun, policy: PolicySettings
) -> Iterator[tuple[int, int, PolicySettings]]:
    """The row, column and policy of each visit, while the budget lasts."""
    budget_s = run.config.acquisition.second_pass_ms / 1e3
    while budget_s and len(places := _most_doubtful(pixels, run)):
        for row, column in places.tolist():
            left_s = budget_s - run.account.second_pass_s
            if left_s < min(policy.exposure_s, _LEAST_PULSES * run.timing.period_s):
                return
            again = policy._replace(
                exposure_s=min(policy.exposure_s, left_s, _room_s(pixels[row, column], run)),
                stop_below=min(float(_doubt(pixels[row, column])) / _DOUBT_CUT, _MOST_DOUBT_LEFT),
                stop_on_entropy=False,
            )
            yield row, column, again


def _room_s(pixels: Array, run: StoredRun) -> Any:
    """Under `acquisition.max_exposure_us`, which a second pass keeps too."""
    return (run.config.acquisition.max_exposure_us or np.inf) / 1e6 - pixels["exposure_s"]


def _least_s(run: StoredRun) -> float:
    """Of a visit. On instruments it lasts whole milliseconds."""
    return _LEAST_PULSES * run.timing.period_s if run.config.rig.kind == "ideal" else 1e-3


def _doubt(pixels: Array) -> Floats:
    doubt = 1 - np.maximum(pixels["confidence"], pixels["no_return"])
    return np.asarray(np.maximum(doubt, _SETTLED_DOUBT / 2))


def _most_doubtful(pixels: Array, run: StoredRun) -> Ints:
    """The next pixels to revisit, by doubt and disagreement with neighbours, per time they took."""
    depth_m = np.where(pixels["no_return"] > LIKELY, np.nan, pixels["depth_m"])
    tolerance_m = max(run.config.inference.tolerance_mm / 1e3, run.timing.bin_m)
    framed = np.pad(depth_m, 1, mode="reflect")
    around = np.lib.stride_tricks.sliding_window_view(framed, (3, 3))
    # A pixel on a plane, however steep, lies midway between opposite neighbours.
    misfits = [
        ~(np.abs((around[..., i, j] + around[..., 2 - i, 2 - j]) / 2 - depth_m) < tolerance_m / 2)
        for i, j in ((0, 0), (0, 1), (0, 2), (1, 0))
    ]
    disagreement = np.mean(misfits, axis=0) * np.isfinite(depth_m)
    doubt = _doubt(pixels)
    cost_s = pixels["exposure_s"] + pixels["exposure_s"].mean()
    after_s = pixels["exposure_s"] + settled(run.config.acquisition.exposure_us) / 1e6
    fits = (after_s < MOST_COUNT * run.timing.period_s) & (_room_s(pixels, run) >= _least_s(run))
    gain = doubt * (1 + _DISAGREEMENT_WEIGHT * disagreement**2) / cost_s
    gain = np.where(fits & (doubt > _SETTLED_DOUBT), gain, 0)
    count = max(gain.size // _RANKED_SHARE, _LEAST_RANKED)
    best = np.argsort(-gain, axis=None, kind="stable")[:count]
    return np.stack(np.unravel_index(best[gain.ravel()[best] > 0], gain.shape), axis=1)
