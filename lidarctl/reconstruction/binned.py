"""A file's counts on a run's time axis, with all that is known of how they were taken."""

import contextlib
import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, GATES
from lidarctl.inference.counting.histograms import armed_by_balance
from lidarctl.inference.posterior.results import unscanned
from lidarctl.model.arrays import Array, Counts
from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from lidarctl.reconstruction.binning import Axis, Histograms, bin_photons, stacked
from lidarctl.reconstruction.counted import RowOfCounts
from lidarctl.storage.formats.recording import MAX_COUNT, Recording
from lidarctl.storage.runs.contents import RecordedTiming
from lidarctl.storage.runs.stored import StoredRun

_NOMINAL_CYCLES_PER_PHOTON = 100


@dataclass(frozen=True, eq=False)
class BinnedRecording:
    """Either `counts`, if it is known when the detector was armed, or else `photons`."""

    kind: str
    timing: RecordedTiming
    taken: Array
    """Pixel records that say which were scanned, in what order, and for how long."""
    total_photons: int
    cycles: int
    """The most of any pixel; nominal if unknown."""
    origins: dict[str, str] = field(default_factory=dict)
    counts: RowOfCounts | None = None
    photons: Histograms | None = None


def of_run(run: StoredRun) -> BinnedRecording:
    source, timing, rows = run.header.source, run.timing, range(run.table.shape[0])
    if not isinstance(timing, RecordedTiming):
        axis = timing.bins, timing.bin_width_s, timing.time_zero_s
        timing = RecordedTiming(*axis, timing.period_s, (0, timing.bins), True)
    if source is None:
        origins = dict.fromkeys(("bin_width", "period", "cycles"), "file")
        cycles = int(run.table["cycles"].max())
        return BinnedRecording(
            "lidarctl run", timing, run.table, run.photons(), cycles, origins, run.counts
        )
    known = source.kind, timing, run.table, source.photons, source.cycles, source.origins
    if source.pile_up_corrected:
        return BinnedRecording(*known, counts=run.counts)
    parts = [sparse.csr_array(run.detections_of_row(row)).astype(np.uint32) for row in rows]
    return BinnedRecording(*known, photons=stacked(parts))


def of_recording(
    recording: Recording,
    axis: Axis,
    cycles: int | None,
    dead_time_s: float | None,
    rng: np.random.Generator,
) -> BinnedRecording:
    timing, shape = axis.timing, recording.shape
    photons = bin_photons(recording, axis, rng)
    totals = photons.sum(axis=1, dtype=np.int64).reshape(shape)
    origins = axis.origins | {"cycles": "option" if cycles else "file"}
    each = np.full(shape, cycles) if cycles else recording.cycles
    if recording.armed is not None:
        if cycles or dead_time_s is not None or axis.units_per_bin != 1:
            raise InputError(
                "The file has its own armed counts, which cannot be changed or binned anew. Leave "
                "out --cycles, --dead-time-ns and --bin-ps, or make --bin-ps the file's width."
            )
        each = recording.armed.max(axis=2).astype(np.int64)
    elif each is None and dead_time_s is not None:
        if recording.pulses is None:
            raise InputError("--dead-time-ns needs the laser pulses a pixel too. Pass --cycles N.")
        each = recording.pulses
    if dead_time_s is not None and (not timing.wraps or axis.origins["period"] == "assumed"):
        raise InputError(
            "--dead-time-ns needs photons from a whole period, and its length. Pass --period-ns, "
            "or leave the dead time out."
        )

    taken = unscanned(shape)
    taken["order"], taken["visits"] = np.arange(taken.size).reshape(shape), 1
    # Cycles that each end with a photon last as long as the dead time makes them: unknown.
    pulses = recording.pulses if each is None else None if dead_time_s is None else each
    if pulses is not None and origins["period"] != "assumed":
        taken["exposure_s"] = pulses * timing.period_s
    known = recording.kind, timing, taken, int(totals.sum())
    if each is None:
        origins["cycles"] = "unknown" if pulses is None else "file"
        nominal = 10 ** len(str(_NOMINAL_CYCLES_PER_PHOTON * max(int(totals.max()), 1) - 1))
        taken["cycles"] = 0 if pulses is None else pulses
        most = min(int(taken["cycles"].max()) or nominal, MAX_COUNT)
        most = max(most, int(photons.data.max(initial=0)))
        return BinnedRecording(*known, most, origins, photons=photons)
    if each.max() > MAX_COUNT:
        raise InputError(f"{each.max():,} cycles a pixel is over the limit of {MAX_COUNT:,}.")
    taken["cycles"] = each

    @functools.lru_cache(1)
    def counts(row: int) -> Counts:
        detections = photons[row * shape[1] : (row + 1) * shape[1]].toarray()
        result = np.zeros((shape[1], 3, timing.bins), np.uint32)
        if recording.armed is not None:
            armed = recording.armed[row]
        elif dead_time_s is None:
            armed = armed_by_balance(detections, each[row], 0, 0)
            result[:, GATES, timing.window[0]] = each[row]
        else:
            dead_bins = dead_time_s / timing.bin_width_s
            armed = np.rint(armed_by_balance(detections, each[row], dead_bins, None))
        if (short := (armed < detections).any(axis=1)).any():
            column = int(short.argmax())
            raise InputError(
                f"Pixel ({row}, {column}) has {totals[row, column]:,} photons, more than its "
                f"{each[row, column]:,} cycles can give. Check --cycles and --dead-time-ns."
            )
        result[:, DETECTIONS], result[:, ARMED] = detections, armed
        result[:, ARMED, : timing.window[0]] = 0
        return result

    return BinnedRecording(*known, int(each.max()), origins, counts=counts)


def describing(config: Config, binned: BinnedRecording) -> Config:
    """A configuration with a recording's size, and its time axis if a rig could have that."""
    rows, columns = binned.taken.shape
    config = config.updated({"scan.rows": rows, "scan.columns": columns})
    axis: dict[str, Any] = {
        "laser.rate_mhz": 1e-6 / binned.timing.period_s,
        "tcspc.bin_ps": binned.timing.bin_width_s * 1e12,
    }
    with contextlib.suppress(InputError):
        return config.updated(axis)
    return config
