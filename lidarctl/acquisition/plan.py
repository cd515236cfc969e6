"""The tasks that remain of a run: a sparse first pass, the image, and a second pass."""

from collections.abc import Iterator

import numpy as np

from lidarctl.acquisition.control import Control
from lidarctl.acquisition.rig import Task
from lidarctl.inference.method import Method
from lidarctl.inference.paths import full_path
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.storage.runs.stored import StoredRun

_DOUBT_CUT = 10.0  # A second visit goes on until the pixel's doubt is this many times smaller.
_SETTLED_DOUBT = 1e-6


def remaining_tasks(run: StoredRun, method: Method, control: Control) -> Iterator[Task]:
    """Each task must be done, and saved in the run, before the next is asked for."""
    pixels, model, policy = run.table.copy(), method.model, method.policy

    def still_open(path: Ints) -> tuple[Ints, int]:
        return path[pixels["visits"][tuple(path.T)] == 0], int(pixels["order"].max()) + 1

    yield Task(model, method.uniform_priors(), policy, pixels, *still_open(method.first_pass))
    if len(method.first_pass) and method.guide(pixels) is None:
        control.notify(
            "The first pass found too few sure depths to fit prior.file, so it is not used. "
            "Raise the exposure or prior.first_pass_pixels."
        )
    priors = method.priors(pixels)
    path = full_path(run.grid.shape, run.config.scan.order == "serpentine")
    yield Task(model, priors, policy, pixels, *still_open(path))

    budget_s = run.config.acquisition.second_pass_ms / 1e3
    while budget_s and len(places := _most_doubtful(pixels, run)):
        for row, column in places:
            left_s = budget_s - run.account.second_pass_s
            if left_s < min(policy.exposure_s, 20 * run.timing.period_s):
                return
            again = policy._replace(
                exposure_s=min(policy.exposure_s, left_s),
                stop_below=min(float(_doubt(pixels[row, column])) / _DOUBT_CUT, 0.005),
                stop_on_entropy=False,
            )
            counts = run.counts(row, slice(column, column + 1))[0]
            yield Task(
                model, priors, again, pixels, np.array([[row, column]]), 0, counts, second_pass=True
            )


def _doubt(pixels: Array) -> Floats:
    doubt = 1 - np.maximum(pixels["confidence"], pixels["no_return"])
    return np.asarray(np.maximum(doubt, _SETTLED_DOUBT / 2))


def _most_doubtful(pixels: Array, run: StoredRun) -> Ints:
    """The next pixels to revisit, by doubt and disagreement with neighbours, per time they took."""
    depth_m = np.where(pixels["no_return"] > 0.5, np.nan, pixels["depth_m"])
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
    worth = np.where(doubt > _SETTLED_DOUBT, doubt * (1 + 30 * disagreement**2) / cost_s, 0)
    best = np.argsort(-worth, axis=None, kind="stable")[: max(worth.size // 50, 8)]
    return np.stack(np.unravel_index(best[worth.ravel()[best] > 0], worth.shape), axis=1)
