"""A run as arrays, whether it is finished, partial or still being written."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from lidarctl.inference.counting.counts import ARMED, COUNT_NAMES, DETECTIONS, GATES
from lidarctl.inference.frame.band import Finished, bands_of
from lidarctl.inference.frame.sums import Sums
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.results import MAP_NAMES, reflectance
from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from lidarctl.model.geometry import Grid
from lidarctl.model.timing import Timing
from lidarctl.storage.config_file import input_files
from lidarctl.storage.runs import hdf5, journal
from lidarctl.storage.runs.bands import finish_band, load_band
from lidarctl.storage.runs.contents import Account, Header, Labels, notice
from lidarctl.storage.runs.provenance import provenance
from lidarctl.storage.shell import command_line

VOID_STROKES = "void_strokes"
"""Among a journal entry's changes: the strokes that no finished pixel includes do not count."""


class _Map:
    """One field of the pixel table, as an attribute."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, run: "StoredRun", owner: type | None = None) -> Floats:
        return run.map(self._name)


class _UnfinishedRow(NamedTuple):
    """A swept row with strokes, or a picture, that no finished pixel includes yet."""

    before: Array
    """The row's results without those."""
    entries: list[tuple[int, int]]
    """Where the strokes begin and end in the journal."""


class StoredRun:
    """Images are `[row, column]`, row 0 on top. Counts are read from the disk on demand."""

    depth_m = _Map()
    confidence = _Map()
    entropy_bits = _Map()
    signal_per_pulse = _Map()
    ambient_per_ns = _Map()
    exposure_s = _Map()
    depth_sigma_m = _Map()
    no_return = _Map()
    signal_sigma_per_pulse = _Map()
    second_depth_m = _Map()
    second_confidence = _Map()

    def __init__(
        self, path: Path, header: Header, account: Account, pixels: Array, token: str
    ) -> None:
        self.path = path
        self.header = header
        self.account = account
        self.table = pixels
        self.token = token
        self.journal_bytes = 0
        self.journal_missing = False
        """Whether it was cut short, and has been parted from the journal that holds its pixels."""
        self._in_file = pixels["visits"] > 0
        self._planes: list[list[tuple[int, int]]] = []
        self._in_journal = np.full((*pixels.shape, 2), -1, np.int32)  # Entry, and place in it.
        self._unfinished: dict[int, _UnfinishedRow] = {}
        self._priors: dict[int, Array] = {}

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """Open a run file, with any pixels that are still in its journal."""
        path = Path(path)
        run = cls(path, *hdf5.read_run(path))
        entries = journal.read_entries(journal.journal_path(path), run.token, run.timing.bins)
        try:
            for entry in entries:
                run.apply_entry(entry)
            for finished in run.finish_rows():
                run.table[tuple(finished.places.T)] = finished.results
                run._keep_priors(finished.places, finished.priors)
        except FileNotFoundError:
            if run.status != "interrupted":  # Only then does a journal hold its pixels.
                return run
            if hdf5.read_stamp(path)[1] != run.token:  # Its scan has ended just now.
                return cls.open(path)
            run.journal_missing = True
            run.account.notices.append(notice("warning", run._where_the_pixels_are()))
        return run

    def _where_the_pixels_are(self) -> str:
        return (
            f"The journal {journal.journal_path(self.path).name}, which holds this run's pixels, "
            "is missing or is another run's. Copy it from where the scan was taken, and keep it "
            f"beside {self.path.name}."
        )

    def require_pixels(self) -> None:
        """Refuse a run that has nothing to export, replay or compare."""
        if self.journal_missing:
            raise InputError(self._where_the_pixels_are())
        if not self.scanned.any():
            resume = command_line("lidarctl", "resume", self.path)
            raise InputError(f"{self.path} has no pixels yet. Run: {resume}")

    def apply_entry(self, entry: journal.JournalEntry) -> None:
        """Lay an entry of the journal over what the HDF5 file holds."""
        changes, self.journal_bytes = dict(entry.changes), entry.end
        while changes.get(VOID_STROKES) and self._unfinished:
            row, unfinished = self._unfinished.popitem()
            self.table[row] = unfinished.before
        changes.pop(VOID_STROKES, None)
        self.account.apply(changes)
        for row in np.unique(entry.visits.places[:, 0]).tolist() if entry.visits else ():
            self._unfinished_row(row).entries.append((entry.start, entry.end))
        if count := len(entry.places):
            where = tuple(entry.places.T)
            self._planes.append(entry.planes)
            self._in_journal[where] = np.stack(
                [np.full(count, len(self._planes) - 1), np.arange(count)], axis=1
            )
            whole = f"V{self.table.itemsize}"  # Far quicker than copying field by field.
            self.table.view(whole)[where] = entry.results.view(whole)
            if self.config.sweeps:
                self._keep_priors(entry.places, entry.priors)
                for row in np.unique(where[0]).tolist():
                    self._unfinished.pop(row, None)

    def _unfinished_row(self, row: int) -> _UnfinishedRow:
        if row not in self._unfinished:
            self._unfinished[row] = _UnfinishedRow(self.table[row].copy(), [])
        return self._unfinished[row]

    def show(self, rows: range, picture: Array) -> None:
        """Let the maps show a sweep's picture so far. It is never saved."""
        for row, results in zip(rows, picture, strict=True):
            if results["visits"].any():
                self._unfinished_row(row)
                np.copyto(self.table[row], results, where=results["visits"] > 0)

    def _has_unfinished_rows(self, rows: range) -> bool:
        return not self._unfinished.keys().isdisjoint(rows)

    def finish_rows(self) -> Iterator[Finished]:
        """The results that follow from the strokes of a sweep that has been cut short."""
        method = self.header.method() if self._unfinished else None
        for rows in bands_of(method.model, self.table.shape) if method else ():
            if method and self._has_unfinished_rows(rows):
                band = load_band(method, rows, self.table.shape[1], self.light_of_row)
                band.settle()
                yield from finish_band(band, unlit_too=self.config.sweeps_in_rounds)
                del band  # Or two would be in memory at once.

    def _keep_priors(self, places: Ints, priors: Array | None) -> None:
        """None says that these pixels have been estimated under another prior since."""
        for row in np.unique(places[:, 0]).tolist():
            mine, codes = places[:, 0] == row, self.coded_priors(row)
            if priors is not None and (codes is None or codes.shape[1:] != priors.shape[1:]):
                codes = np.zeros((self.table.shape[1], *priors.shape[1:]), np.uint8)
            if codes is not None:
                codes[places[mine, 1]] = 0 if priors is None else priors[mine]
                self._priors[row] = codes

    def coded_priors(self, row: int) -> Array | None:
        """`[column, surface, code]` of a row with one belief. A pixel without one has zeros."""
        if row in self._priors or not self._in_file[row].any():
            return self._priors.get(row)
        return hdf5.read_priors(self.path, self.token, row)

    def forget_journal(self, token: str) -> None:
        """The HDF5 file, which now has this token, holds everything."""
        self._in_file, self.token, self.journal_bytes = self.scanned, token, 0
        self._in_journal[:] = -1
        self._priors.clear()
        self._unfinished = {row: it for row, it in self._unfinished.items() if not it.entries}

    @property
    def config(self) -> Config:
        return self.header.config

    @property
    def timing(self) -> Timing:
        return self.header.timing

    @property
    def grid(self) -> Grid:
        return self.config.grid()

    @property
    def status(self) -> str:
        """finished, stopped, failed, or interrupted (killed, or still running)."""
        return self.account.status

    @property
    def labels(self) -> Labels:
        """Its `name`, `notes` and `parent`."""
        return self.account.labels

    def relabel(self, **changes: str) -> None:
        """Change `name`, `notes` or `parent` in the file, once no scan is writing it."""
        self.account.labels = hdf5.write_labels(self.path, **changes)

    def files(self) -> list[Path]:
        """Its own files, and those that it was made from."""
        source = [Path(self.header.source.file)] if self.header.source else []
        return [self.path, journal.journal_path(self.path), *source, *input_files(self.config)]

    @property
    def truth_depth_m(self) -> Floats | None:
        """The true depths, if the scene was simulated."""
        return self.header.truth_depth_m

    @property
    def scanned(self) -> Array:
        return np.asarray(self.table["visits"] > 0)

    @property
    def reflectance(self) -> Floats:
        """Relative: the photons a pulse that each surface would return from 1 m."""
        return reflectance(self.signal_per_pulse, self.depth_m)

    def provenance(self) -> dict[str, Any]:
        """Where the run's numbers came from. Every export states the same.

        Keys:
            program: Name and version, and a digest of the source that results depend on.
            run, created, rig, devices: The run's name and time, its rig, and each instrument.
            calibration: Its `file`, when it was `created`, its `age_s` when the run began, its
                `oldest_step_age_s`, and the time of each of its `steps`. None if there was none.
            laser_rate_hz: As the TCSPC measured it at the start. Ranges follow this rate.
            automatic: What each setting that was left at "auto" became, unless it keeps changing.
            lacks: What a run of an earlier version did not record.
        """
        return provenance(self.path, self.header, self.account, self.table)

    def map(self, name: str) -> Array:
        """A copy of one image, by its name in the file."""
        if name not in MAP_NAMES:
            raise InputError(f"A run has no map '{name}'. Choose from {', '.join(MAP_NAMES)}.")
        return np.array(self.table[name])

    def counts(self, row: int, columns: slice = slice(None)) -> Counts:
        """`[column, detections | armed | gates, bin]` of a row, without loading the rest."""
        if row in self._unfinished and (lit := self.light_of_row(row)):
            return lit[0][columns]
        return self._finished_counts(row, columns)

    def light_of_row(self, row: int) -> tuple[Counts, Floats] | None:
        """Its counts and exposures, every stroke included. None if it has had no light."""
        before, entries = self._unfinished.get(row) or (self.table[row], [])
        if not entries:
            lit = before["visits"].any()
            return (self._finished_counts(row), before["exposure_s"].copy()) if lit else None
        sums = Sums(self._model, range(row, row + 1), len(before))
        sums.set_row(row, self._finished_counts(row), before["exposure_s"])
        try:
            for visits in journal.read_visits(journal.journal_path(self.path), self.token, entries):
                sums.add(visits)
        except FileNotFoundError:  # The writer has ended since, and moved it all to HDF5.
            sums.counts[0] = hdf5.read_counts(self.path, self.token, row, slice(None))
        return sums.counts[0], sums.exposure_s[0]

    @functools.cached_property
    def _model(self) -> Model:
        return self.header.method().model

    def _finished_counts(self, row: int, columns: slice = slice(None)) -> Counts:
        bins, entries = self.timing.bins, self._in_journal[row, columns].copy()
        counts = np.zeros((len(entries), len(COUNT_NAMES), bins), np.uint32)
        if self._in_file[row, columns].any():
            counts = hdf5.read_counts(self.path, self.token, row, columns)
        path = journal.journal_path(self.path)
        try:
            for entry in np.unique(entries[entries[:, 0] >= 0, 0]):
                chosen = entries[:, 0] == entry
                counts[chosen] = journal.read_counts(
                    path, self.token, self._planes[entry], entries[chosen, 1], bins
                )
        except FileNotFoundError:  # The writer has ended since, and moved it all to HDF5.
            return hdf5.read_counts(self.path, self.token, row, columns)
        return counts

    def detections_of_row(self, row: int) -> Array:
        """`[column, bin]`, without reading the other counts."""
        if (
            (self._in_journal[row] >= 0).any()
            or row in self._unfinished
            or not self._in_file[row].any()
        ):
            return self.counts(row)[:, DETECTIONS]
        return hdf5.read_detections(self.path, self.token, row)

    def photons(self) -> int:
        """How many were counted in the whole run."""
        if self.header.source:
            return self.header.source.photons
        rows: list[int] = np.flatnonzero(self.scanned.any(axis=1)).tolist()
        return sum(int(self.detections_of_row(row).sum(dtype=np.int64)) for row in rows)

    def _cube(self, kind: int) -> Counts:
        cube = np.empty((*self.table.shape, self.timing.bins), np.uint32)
        for row in range(len(cube)):
            cube[row] = self.counts(row)[:, kind]
        return cube

    @property
    def detections(self) -> Counts:
        """`[row, column, bin]`: photons counted. Read anew each time."""
        return self._cube(DETECTIONS)

    @property
    def armed(self) -> Counts:
        """`[row, column, bin]`: times the detector was known to be armed."""
        return self._cube(ARMED)

    @property
    def gates(self) -> Counts:
        """`[row, column, bin]`: cycles that opened."""
        return self._cube(GATES)

    def points_m(self, axes: str = "y-up") -> Floats:
        """`[row, column, xyz]`, with x right and z forward.

        Args:
            axes: "y-up" (left-handed), or "y-down" (right-handed, as 3D programs expect). With
                "z-up", as in surveying, y is forward.
        """
        return self.grid.points_m(self.depth_m, axes)
