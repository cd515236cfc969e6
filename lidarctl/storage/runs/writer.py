"""Keeps a run safe on the disk while it is taken."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from lidarctl.inference.counting.counts import COUNT_NAMES
from lidarctl.inference.counting.visits import Visits
from lidarctl.inference.frame.band import Finished
from lidarctl.inference.posterior.results import unscanned
from lidarctl.model.arrays import Array, Counts
from lidarctl.model.errors import RunError
from lidarctl.storage.config_file import input_files
from lidarctl.storage.files import PathLike, writing
from lidarctl.storage.runs import side_files
from lidarctl.storage.runs.contents import Account, Header, notice, now
from lidarctl.storage.runs.cubes import RowOfCounts
from lidarctl.storage.runs.hdf5 import FORMAT_VERSION, new_token, read_stamp, write_run
from lidarctl.storage.runs.journal import JournalWriter, journal_path
from lidarctl.storage.runs.leftovers import remove_leftovers
from lidarctl.storage.runs.limits import check_fits, check_room_to_resume
from lidarctl.storage.runs.lock import RunLock
from lidarctl.storage.runs.names import claim_name, is_taken
from lidarctl.storage.runs.ptu_writer import guid_of
from lidarctl.storage.runs.stored import VOID_STROKES, StoredRun
from lidarctl.storage.shell import command_line

Kind = TypeVar("Kind", bound=StoredRun)


class RunWriter(Generic[Kind]):
    """Pixels go to the journal; `close` moves them into the HDF5 file. It holds the run's lock.

    A run that replaces another stays in memory until its first pixels, and then takes the other's
    place in one step. Only then are the other's raw records and picture removed.
    """

    run: Kind

    def __init__(
        self,
        kind: type[Kind],
        path: Path,
        header: Header | None = None,
        overwrite: bool = False,
        *,
        inputs: Iterable[PathLike | None] = (),
        next_free: bool = False,
    ) -> None:
        """Begin a new run with this header, or without one carry on with the run at `path`.

        It never replaces `inputs` or the files that the header's configuration names. With
        `next_free`, a name that is taken gives way to `name-2`, `name-3`...
        """
        self._journal: JournalWriter | None = None
        self._began = header is None
        self._raw_number: int | None = None
        """Of the file that this writer's scan keeps raw records in, until the run lists it."""
        if header:
            self._inputs = [*inputs, *input_files(header.config)]
            path, self._lock = claim_name(path, overwrite, self._inputs, next_free)
        else:
            self._lock = RunLock(path)
        try:
            remove_leftovers(path)
            if header:
                self._begin(kind, path, header)
            else:
                self._carry_on(kind, path)
        except BaseException:
            self._lock.release()
            raise

    def _begin(self, kind: type[Kind], path: Path, header: Header) -> None:
        check_fits(header.config, path)
        shape = header.config.grid().shape
        self._replaced = side_files.SideFiles.of(path)
        self.run = kind(path, header, Account(), unscanned(shape), new_token())
        if not is_taken(path):
            try:
                with writing(path):
                    self._write_file()
                    self._open_journal()
            except BaseException:
                self._remove()
                raise

    def _carry_on(self, kind: type[Kind], path: Path) -> None:
        self.run = kind.open(path)
        if self.run.journal_missing:
            self.run.account.notices.pop()  # The advice to fetch it no longer holds.
        check_room_to_resume(path, int((~self.run.scanned).sum()), self.run.timing.bins)
        with writing(path):
            # An older release must refuse the file, or it would take the new journal for a stray.
            if read_stamp(path)[0] < FORMAT_VERSION:
                self._write_file()
            self._open_journal()
        for _ in self.finish_strokes():  # So that this sitting cannot void them.
            pass
        side_files.recount_raw_files(self.run)
        self._settle_raw_files()
        if self.run.journal_missing:
            self.run.journal_missing = False
            self.note("warning", "It was resumed without its journal, whose pixels were retaken.")

    @property
    def kept(self) -> bool:
        """Whether the run is on the disk to stay."""
        return self._began and self._journal is not None

    def replace_header(self, header: Header) -> None:
        """Of a new run, before it has a pixel."""
        self.run.header = header
        if self._journal:
            self._journal.close()
            with writing(self.run.path):
                self._write_file()
                self._open_journal()

    def begin_scanning(self, devices: dict[str, str], series: dict[str, Any] | None = None) -> None:
        """From here on the run is kept, unless it would replace another and has no pixel."""
        self._began = True
        if self.run.config.acquisition.keep_raw:
            self._raw_number = side_files.free_raw_number(self.run.path)
        changes: dict[str, Any] = {"devices": devices, "status": "interrupted"}
        if not (self.run.account.began or self.run.scanned.any()):
            changes |= {"began": now("milliseconds"), "series": series or {}}
        self.record(changes)

    def record(self, changes: dict[str, Any], *arrays: Array) -> None:
        """Save changes to the account, and any finished pixels' places, results and counts."""
        if "blocks" in changes:
            changes = changes | self._new_raw_file()
        if self._journal:
            with self._writing():
                self.run.apply_entry(self._journal.append(changes, *arrays))
            return
        self.run.account.apply(changes)
        if arrays and len(arrays[0]):
            self._replace_earlier(*arrays)

    def record_strokes(self, changes: dict[str, Any], visits: Visits) -> None:
        """Save changes to the account, and the counts of a sweep's strokes."""
        if not self._journal:
            self._replace_earlier(np.zeros((0, 2), int), unscanned((0,)), np.zeros(0, np.uint32))
        assert self._journal
        if "blocks" in changes:
            changes = changes | self._new_raw_file()
        with self._writing():
            self.run.apply_entry(self._journal.append_visits(changes, visits))

    def void_strokes(self) -> None:
        if self._journal:
            self.record({VOID_STROKES: True})

    def finish_strokes(self) -> Iterator[Finished]:
        """Save the results of a sweep that has been cut short."""
        for finished in self.run.finish_rows():
            self.record({}, *finished)
            yield finished

    def _replace_earlier(self, places: Array, results: Array, counts: Counts) -> None:
        run = self.run
        run.table[tuple(places.T)] = results

        def row_of_counts(row: int) -> Counts | None:
            if not (chosen := places[:, 0] == row).any():
                return None
            whole = np.zeros((run.table.shape[1], len(COUNT_NAMES), run.timing.bins), np.uint32)
            whole[places[chosen, 1]] = counts[chosen]
            return whole

        with writing(run.path):
            self._write_file(row_of_counts)
            self._open_journal()
        for warning in self._replaced.remove(self._inputs):
            self.note("warning", warning)

    def _new_raw_file(self) -> dict[str, dict[str, int]]:
        """The change that lists this scan's raw file in the run, once there is such a file."""
        number, path = self._raw_number, self.run.path
        if not number or not (guid := guid_of(side_files.raw_path(path, number), path.name)):
            return {}
        self._raw_number = None
        return {"raw_files": {guid: number}}

    def _settle_raw_files(self) -> None:
        """Only while no raw file is open, as Windows cannot rename one that is."""
        if unlisted := self._new_raw_file():  # No pixel was finished.
            self._record_if_possible(unlisted)
        if moved := side_files.move_raw_file_forward(self.run):
            self._record_if_possible({"raw_files": moved})

    def note(self, kind: str, message: str) -> None:
        self._record_if_possible({"notice": notice(kind, message)})

    def _record_if_possible(self, changes: dict[str, Any]) -> None:
        try:
            self.record(changes)
        except RunError:  # The disk may be full. The changes then go in at the close.
            self.run.account.apply(changes)

    def close(self, status: str) -> None:
        """Write the HDF5 file, or leave the disk as it was if the run is not `kept`."""
        try:
            if not self._journal:
                self._remove_raw_file()
                return
            try:
                self._settle_raw_files()
                for _ in self.finish_strokes():
                    pass
            finally:
                self._journal.close()
            if not self._began:
                self._remove()
                return
            self.run.account.status = status
            with self._writing():
                self._write_file()
            with contextlib.suppress(OSError):  # If it stays, its old token makes it harmless.
                journal_path(self.run.path).unlink()
        finally:
            self._lock.release()

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        resume = command_line("lidarctl", "resume", self.run.path)
        return writing(self.run.path, f"What was saved can be continued with: {resume}")

    def _write_file(self, row_of_counts: RowOfCounts | None = None) -> None:
        run, rows = self.run, np.asarray(self.run.scanned.any(axis=1))
        source = row_of_counts or (lambda row: run.counts(row) if rows[row] else None)
        contents = run.header, run.account, run.table, source
        token = write_run(
            run.path, *contents, earlier_token=run.token, row_of_priors=run.coded_priors
        )
        run.forget_journal(token)

    def _open_journal(self) -> None:
        run = self.run
        self._journal = JournalWriter(
            journal_path(run.path), run.token, run.timing.bins, run.journal_bytes
        )

    def _remove_raw_file(self) -> None:
        self.run.account.apply(self._new_raw_file())
        side_files.SideFiles(self.run.path, raw_files=self.run.account.raw_files).remove(())

    def _remove(self) -> None:
        for file in (self.run.path, journal_path(self.run.path)):
            with contextlib.suppress(OSError):
                file.unlink()
