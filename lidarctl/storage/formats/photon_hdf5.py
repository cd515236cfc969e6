"""Photon-HDF5: the photons of one spot."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.errors import InputError
from lidarctl.storage.files import parsing
from lidarctl.storage.formats.events import stream
from lidarctl.storage.formats.events.pixels import recording_of
from lidarctl.storage.formats.events.stream import Events, Stream
from lidarctl.storage.formats.options import MissingOption, ReadingOptions
from lidarctl.storage.formats.recording import MAX_FILE_BINS, PERIOD_SLACK, Recording
from lidarctl.storage.runs.hdf5 import read_only


def _number(group: Any, name: str) -> float | None:
    values = np.ravel(group[name][()]) if name in group else np.empty(0)
    return float(values[0]) if len(values) and 0 < values[0] < np.inf else None


def read_photon_hdf5(path: Path, options: ReadingOptions) -> Recording | None:
    """A spot's photons. None if the file has none, or `options` names another variable."""
    with parsing(path, "HDF5"), read_only(path) as file:
        spots = [
            n for n in file if re.fullmatch(r"photon_data\d*", n) and f"{n}/timestamps" in file
        ]
        if options.variable is not None:
            spots = [n for n in spots if options.variable.strip("/") in (n, f"{n}/nanotimes")]
        if not spots:
            return None
        if len(spots) > 1:
            raise MissingOption(
                f"{path} holds the spots {', '.join(spots)}. Choose with --variable NAME.",
                "variable",
                spots,
            )
        options.allow_only(path, "the photons of one spot", "variable", "channel")
        return recording_of(path, _stream(path, file[spots[0]]), options)


def _stream(path: Path, spot: Any) -> Stream:
    if "nanotimes" not in spot:
        raise InputError(
            f"{path} has no nanotimes: its photons are not timed from a laser pulse, so they hold "
            "no range."
        )
    unit_s = _number(spot, "nanotimes_specs/tcspc_unit")
    tick_s = _number(spot, "timestamps_specs/timestamps_unit")
    rate_hz = _number(spot, "measurement_specs/laser_repetition_rate") or _number(
        spot.file, "setup/laser_repetition_rates"
    )
    codes = int(min(_number(spot, "nanotimes_specs/tcspc_num_bins") or 0, MAX_FILE_BINS))
    roles = spot.get("measurement_specs/detectors_specs", {})
    markers = [n for name in roles if name.startswith("non_photon") for n in np.ravel(roles[name])]

    def events() -> Iterator[Events]:
        for first in range(0, len(spot["nanotimes"]), stream.EVENTS_AT_ONCE):
            part = slice(first, first + stream.EVENTS_AT_ONCE)
            pulse, code = (spot[n][part].astype(np.int64) for n in ("timestamps", "nanotimes"))
            channel = spot["detectors"][part] if "detectors" in spot else np.zeros(len(code), int)
            kept = ~np.isin(channel, markers)
            if not 0 <= code[kept].min(initial=0) <= code[kept].max(initial=0) < MAX_FILE_BINS:
                raise ValueError("its nanotimes are negative or huge")
            yield Events(pulse[kept], code[kept], channel[kept], last_pulse=int(pulse.max()))

    latest = max((int(part.code.max(initial=0)) for part in events()), default=0)
    codes = max(codes, latest + 1)
    period_s = rate_hz and 1 / rate_hz
    # PicoQuant's counters stamp photons with the laser's pulses; others have a clock of their own.
    shortest, longest = (1 - PERIOD_SLACK) * latest, (1 + PERIOD_SLACK) * codes
    if not period_s and tick_s and unit_s and shortest <= tick_s / unit_s <= longest:
        period_s = tick_s
    counts_pulses = bool(period_s and tick_s and abs(tick_s / period_s - 1) < 1e-3)
    return Stream("Photon-HDF5 {}", events, codes, unit_s, period_s, counts_pulses=counts_pulses)
