"""Puts a recording's photons on a run's time axis."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from lidarctl.model.config.model import MAX_BINS, MIN_BINS
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.recording import MAX_COUNT, MissingOption, Recording, RowPhotons
from lidarctl.storage.runs.contents import RecordedTiming
from lidarctl.storage.runs.writer import MAX_RUN_BINS

Histograms: TypeAlias = Any
"""A `scipy.sparse.csr_array` of counts, `[pixel, bin]`, with the pixels row after row."""

_MERGED_BINS = 2048


@dataclass(frozen=True)
class Axis:
    timing: RecordedTiming
    units_per_bin: float
    first_bin: int
    """How many bins after the pulse the run's bin 0 begins."""
    fold_units: float | None
    """The period, if times may exceed it."""
    origins: dict[str, str]


def _agreed(stated: float | None, given: float | None, option: str, unit_s: float) -> float | None:
    if stated and given and not math.isclose(stated, given, rel_tol=1e-3):
        raise InputError(
            f"{option} {given / unit_s:g} contradicts the file, which says {stated / unit_s:g}. "
            "Leave the option out."
        )
    return stated or given


def choose_axis(
    recording: Recording,
    unit_s: float | None,
    bin_s: float | None,
    period_s: float | None,
    time_zero_s: float,
) -> Axis:
    """From the file and the options. `bin_s` is also the file's unit if nothing else gives that."""
    origins = {
        "bin_width": "option" if bin_s or not recording.unit_s else "file",
        "period": "file" if recording.period_s else "option" if period_s else "assumed",
    }
    period_s = _agreed(recording.period_s, period_s, "--period-ns", 1e-9)
    unit_s = _agreed(recording.unit_s, unit_s, "--unit-ps", 1e-12)
    first, last = recording.span
    if not unit_s and bin_s:
        unit_s, bin_s = bin_s, None
    elif not unit_s and period_s and recording.is_histogram:
        unit_s, origins["bin_width"] = period_s / last, "estimated"
    if not unit_s:
        raise MissingOption(
            "The file does not say its bin width. Pass --bin-ps N, the picoseconds that one step "
            "of its times stands for.",
            "bin_ps",
        )
    if recording.needs_period and not period_s:
        raise MissingOption(
            "These arrival times keep rising, as if counted from the start of the measurement. To "
            "fold them, pass the laser's period with --period-ns N.",
            "period_ns",
        )
    period = _whole_if_nearly(period_s / unit_s) if period_s else last
    if recording.is_histogram and last > period + 1:
        raise InputError(
            f"The histograms last {last * unit_s * 1e9:g} ns, longer than the period of "
            f"{period * unit_s * 1e9:g} ns. Check --bin-ps and --period-ns."
        )
    folds = last > period
    if folds:
        first, last = 0 if last > 1.02 * period else min(first, 0.98 * period), period
    whole_period = last - first >= 0.98 * period and bool(period_s or recording.is_histogram)
    if whole_period:
        first, last = 0, period

    ratio = bin_s / unit_s if bin_s else 1.0
    if not bin_s and last - (first if first > last - first else 0) > MAX_BINS:
        most = MAX_BINS // 2 if recording.shape == (1, 1) else _MERGED_BINS
        ratio, origins["bin_width"] = _round_up((last - first) / most), "merged"
    if whole_period and abs(ratio - 1) > 1e-6:  # Whole bins must fill the period.
        ratio = period / max(round(period / ratio), 1)
    if abs(ratio - round(ratio)) < 1e-6 * ratio:
        ratio = round(ratio)
    start = math.floor(first / ratio)
    stop = round(period / ratio) if whole_period else math.ceil(last / ratio)
    stop = stop if recording.is_histogram or whole_period else max(stop, start + MIN_BINS)
    # Bin 0 stays at the pulse unless most of the axis would then be empty.
    first_bin = start if start > stop - start else 0
    bins, width_s = stop - first_bin, unit_s * ratio
    pixels = math.prod(recording.shape)
    if not MIN_BINS <= bins <= MAX_BINS or pixels * bins > MAX_RUN_BINS:
        raise InputError(
            f"Bins of {width_s * 1e12:g} ps would make {bins:,} for each of {pixels:,} pixels. The "
            f"limits are {MIN_BINS} to {MAX_BINS:,} a pixel, and {MAX_RUN_BINS:.2g} in all. "
            "Choose another --bin-ps."
        )
    timing = RecordedTiming(
        bins,
        width_s,
        time_zero_s - first_bin * width_s - recording.start * unit_s,
        laser_period_s=period_s or stop * width_s,
        window=(start - first_bin, bins),
        wraps=whole_period,
    )
    return Axis(timing, ratio, first_bin, period if folds else None, origins)


def _whole_if_nearly(value: float) -> float:
    """Folding a long list of times would multiply a period's rounding error."""
    return round(value) if math.isclose(value, round(value), rel_tol=1e-12) else value


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value)


def _bin_row(photons: RowPhotons, axis: Axis, columns: int, rng: np.random.Generator) -> Histograms:
    column, time, count = photons.column, photons.time, photons.count
    timing, ratio = axis.timing, axis.units_per_bin
    position = (time % axis.fold_units if axis.fold_units else time) / ratio
    place = np.floor(position + 1e-9).astype(np.int64)
    if time.dtype.kind != "f" and ratio % 1:
        if ratio < 1:
            raise InputError("--bin-ps is finer than the file's own bins. Choose a wider one.")
        # A code that straddles two bins shares its photons by overlap, or they would form a comb.
        late = rng.binomial(count, np.clip((position - place - 1) * ratio + 1, 0, 1))
        column, place = np.tile(column, 2), np.concatenate([place, place + 1])
        count = np.concatenate([count - late, late])
    place -= axis.first_bin
    place = place % timing.bins if timing.wraps else place.clip(timing.window[0], timing.bins - 1)
    indices = column.astype(np.int32), place.astype(np.int32)
    row = sparse.csr_array((count, indices), shape=(columns, timing.bins))
    row.eliminate_zeros()
    if row.data.max(initial=0) > MAX_COUNT:
        raise InputError(f"A bin would hold over {MAX_COUNT:,} photons. Choose a finer --bin-ps.")
    return row.astype(np.uint32)


def bin_photons(recording: Recording, axis: Axis, rng: np.random.Generator) -> Histograms:
    rows, columns = recording.shape
    parts = [_bin_row(recording.row(row), axis, columns, rng) for row in range(rows)]
    return stacked(parts)


def stacked(rows: list[Histograms]) -> Histograms:
    return sparse.csr_array(sparse.vstack(rows, format="csr"))


def pooled(photons: Histograms, shape: tuple[int, int], pixels: Any, radius: int) -> Histograms:
    """For each of these pixels, the sum of the histograms in the square round it."""
    steps = np.arange(-radius, radius + 1)
    row, column = np.divmod(pixels, shape[1])
    rows, columns = np.broadcast_arrays(
        row[:, None, None] + steps[:, None], column[:, None, None] + steps
    )
    inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    indices = np.nonzero(inside)[0], (rows * shape[1] + columns)[inside]
    members = sparse.csr_array(
        (np.ones(inside.sum(), np.uint32), tuple(index.astype(np.int32) for index in indices)),
        shape=(len(pixels), photons.shape[0]),
    )
    return members @ photons
