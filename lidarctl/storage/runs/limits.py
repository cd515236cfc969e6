"""Refuses a scan that cannot fit in a run file, in memory or on its drive. It allocates nothing."""

import bisect
import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import psutil

from lidarctl.inference.counting.counts import COUNT_NAMES
from lidarctl.inference.frame.band import BAND_BYTES
from lidarctl.inference.posterior.results import PIXEL
from lidarctl.model.config import Config
from lidarctl.model.errors import InputError, LidarError, RunError
from lidarctl.storage.runs.cubes import MOST_THREADS

MAX_RUN_BINS = 2**35  # Pixels times bins. Such a run may need 275 GB of disk.

_DISK_BYTES_PER_BIN = 8  # The journal and the HDF5 file, side by side at the end.
_DISK_BYTES_PER_PIXEL = 4 * PIXEL.itemsize  # In those two and the first HDF5 file, and the scene.
_SPARE_DISK_BYTES = 16 << 20  # For the header and its inputs.

_PROGRAM_BYTES = 1 << 30  # Python and the kernels.
_MEMORY_BYTES_PER_PIXEL = 3 * PIXEL.itemsize + 8 * 8
"""The run's results, the rig's, and a copy to sum them up; eight numbers for order and place."""
_SCENE_BYTES_PER_PIXEL = 3 * 7 * 8  # Seven images: the scene's, resampled, and in the rig's units.
_BAND_BYTES_PER_BIN, _MOST_PRIOR_BYTES = 52, 1034  # Of a swept pixel.
_ROWS_OF_COUNTS = MOST_THREADS + 1  # One for each thread that saves, and one that is being swept.


class _Limit(NamedTuple):
    available: int
    needed: Callable[[int, int], int]
    """By a scan of so many rows and columns."""
    error: type[LidarError]
    cause: Callable[[int], str]
    """Says what is needed, and what is available."""
    other_fix: str
    """Besides fewer pixels."""


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"


def _run_limit(bins: int) -> _Limit:
    return _Limit(
        MAX_RUN_BINS,
        lambda rows, columns: rows * columns * bins,
        InputError,
        lambda _: f"are over the limit of {MAX_RUN_BINS:,} bins a run",
        "widen tcspc.bin_ps",
    )


def _memory_limit(bins: int, simulated: bool, swept: bool) -> _Limit:
    """All of the memory counts, free or not: the system can move other programs to the disk."""
    total = int(psutil.virtual_memory().total)
    pixel_bytes = _MEMORY_BYTES_PER_PIXEL + simulated * _SCENE_BYTES_PER_PIXEL

    def needed(rows: int, columns: int) -> int:
        counts = min(rows + 1, _ROWS_OF_COUNTS) * columns * len(COUNT_NAMES) * bins
        band = min(rows * columns * _BAND_BYTES_PER_BIN * bins, BAND_BYTES)
        priors = rows * columns * min(bins // 2, _MOST_PRIOR_BYTES)
        return _PROGRAM_BYTES + rows * columns * pixel_bytes + 4 * counts + swept * (band + priors)

    return _Limit(
        total,
        needed,
        InputError,
        lambda need: f"may need {_size(need)} of memory, and this computer has {_size(total)}",
        "use a computer with more",
    )


def _disk_bytes(pixels: int, bins: int) -> int:
    return pixels * (bins * _DISK_BYTES_PER_BIN + _DISK_BYTES_PER_PIXEL) + _SPARE_DISK_BYTES


def _free_bytes(path: Path) -> int:
    """The run's folder may be yet to be made. If its drive cannot be asked, writing will tell."""
    for folder in path.absolute().parents:
        try:
            return shutil.disk_usage(folder).free
        except OSError:
            continue
    return 2**63


def _disk_limit(bins: int, path: Path) -> _Limit:
    free = _free_bytes(path)
    return _Limit(
        free,
        lambda rows, columns: _disk_bytes(rows * columns, bins),
        RunError,
        lambda need: f"may need {_size(need)}, and the drive of {path} has {_size(free)} free",
        "free some space or choose another drive",
    )


def check_fits(config: Config, path: Path | None = None) -> None:
    """Refuse a scan that is too large, and name a size that fits. With a `path`, its drive counts.

    A side that is still "auto" counts as one pixel, so check again once a scene has settled it.
    """
    shape, bins = (config.scan.rows or 1, config.scan.columns or 1), config.timing().bins
    limits = [_run_limit(bins), _memory_limit(bins, config.rig.kind != "real", config.sweeps)]
    limits += [_disk_limit(bins, path)] if path else []

    def scaled(longer_side: int) -> list[int]:
        return [math.ceil(side * longer_side / max(shape)) for side in shape]

    def exceeded(longer_side: int) -> list[_Limit]:
        return [limit for limit in limits if limit.needed(*scaled(longer_side)) > limit.available]

    if not (over := exceeded(max(shape))):
        return
    side = bisect.bisect(range(1, max(shape)), False, key=lambda side: bool(exceeded(side)))
    limit = over[0]
    fixes = ["Scan at most {} × {} pixels".format(*scaled(side))] if side else []
    fix = ", or ".join([*fixes, limit.other_fix])
    raise limit.error(
        f"{shape[0]} × {shape[1]} pixels of {bins:,} bins {limit.cause(limit.needed(*shape))}. "
        f"{fix[0].upper()}{fix[1:]}."
    )


def check_room_to_resume(path: Path, pixels_left: int, bins: int) -> None:
    """At the end the whole file is written again, beside the one that is there."""
    needed, free = _disk_bytes(pixels_left, bins) + path.stat().st_size, _free_bytes(path)
    if free < needed:
        raise RunError(
            f"The drive of {path} has {_size(free)} free, and the rest of this scan may need "
            f"{_size(needed)}. Free some space, or move the run with its journal to another drive."
        )
