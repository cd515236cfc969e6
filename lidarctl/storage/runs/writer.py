"""Keeps a run safe on the disk while it is taken."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

import filelock

from lidarctl.inference.belief import PIXEL, unscanned
from lidarctl.model.arrays import Array
from lidarctl.model.errors import InputError, RunError
from lidarctl.storage.files import require_new
from lidarctl.storage.runs.contents import Account, Header, now
from lidarctl.storage.runs.hdf5 import write_run
from lidarctl.storage.runs.journal import JournalWriter, journal_path
from lidarctl.storage.runs.stored import StoredRun

MAX_RUN_BINS = 2**35
_BYTES_PER_BIN = 8  # The journal and the HDF5 file, side by side at the end.
_SPARE_BYTES = 16 << 20


Kind = TypeVar("Kind", bound=StoredRun)


class RunWriter(Generic[Kind]):
    """Pixels go to the journal; `close` moves them into the HDF5 file. One writer a run."""

    run: Kind

    def __init__(
        self, kind: type[Kind], path: Path, header: Header | None = None, overwrite: bool = False
    ) -> None:
        """Begin a new run with this header, or without one carry on with the run at `path`."""
        self._kind, self._path, self._is_new = kind, path, header is not None
        self._set_aside: dict[Path, Path] = {}
        """Where the files of an overwritten run wait until the rig has opened, in case it fails."""
        if header:
            require_new(path, overwrite)
        self._lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"Another scan is writing {path}. Wait for it, or stop it.") from None
        except OSError as error:
            raise InputError(f"Cannot write in {path.parent}: {error.strerror}.") from error
        try:
            with self._writing():
                self._begin(header)
        except BaseException:
            self._undo()
            raise

    def _begin(self, header: Header | None) -> None:
        path = self._path
        if header:
            shape = header.config.grid().shape
            _check_room(path, shape[0] * shape[1], header.timing.bins)
            for file in (path, journal_path(path)):
                if file.exists():
                    self._set_aside[file] = file.replace(_aside(file))
            account, pixels = Account(), unscanned(shape)
            token = write_run(path, header, account, pixels, lambda row: None)
            self.run = self._kind(path, header, account, pixels, token)
        else:
            self.run = self._kind.open(path)
            _check_room(path, int((~self.run.scanned).sum()), self.run.timing.bins)
        run = self.run
        self._journal = JournalWriter(
            journal_path(path), run.token, run.timing.bins, run.journal_bytes
        )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"Cannot write {self._path}: {error.strerror or error}. Free some space or mend "
                f'the drive; what was saved can be continued with: lidarctl resume "{self._path}"'
            ) from error

    def begin_scanning(self, devices: dict[str, str]) -> None:
        """From here on the run is kept, whatever happens."""
        self._is_new = False
        for file in (self._path, journal_path(self._path)):  # Also what a killed start left.
            _aside(file).unlink(missing_ok=True)
        self.record({"devices": devices, "status": "interrupted"})

    def record(self, changes: dict[str, Any], *arrays: Array) -> None:
        """`arrays` are the places, results and counts of finished pixels, if there are any."""
        with self._writing():
            self.run.take_frame(self._journal.append(changes, *arrays))

    def note(self, kind: str, message: str) -> None:
        changes = {"notice": {"time": now(), "kind": kind, "message": message}}
        try:
            self.record(changes)
        except RunError:  # The disk may be what the notice is about. It goes in at the close.
            self.run.account.apply(changes)

    def close(self, status: str) -> None:
        """Write the HDF5 file, or remove a new run that never began."""
        self._journal.close()
        if self._is_new:
            self._undo()
            return
        run, scanned = self.run, self.run.scanned
        run.account.status = status
        try:
            with self._writing():
                token = write_run(
                    self._path,
                    run.header,
                    run.account,
                    run.table,
                    lambda row: run.counts(row) if scanned[row].any() else None,
                    run.token,
                )
            run.forget_journal(token)
            with contextlib.suppress(OSError):  # If it stays, its old token makes it harmless.
                journal_path(self._path).unlink()
        finally:
            self._unlock()

    def _undo(self) -> None:
        try:
            if self._is_new and hasattr(self, "run"):
                self._path.unlink(missing_ok=True)
                journal_path(self._path).unlink(missing_ok=True)
            for file, aside in self._set_aside.items():
                aside.replace(file)
        finally:
            self._unlock()

    def _unlock(self) -> None:
        self._lock.release()
        with contextlib.suppress(OSError):
            Path(self._lock.lock_file).unlink()


def _aside(path: Path) -> Path:
    return path.with_name(f".{path.name}.replaced")


def _check_room(path: Path, pixels: int, bins: int) -> None:
    if pixels * bins > MAX_RUN_BINS:
        raise InputError(
            f"{pixels} pixels of {bins} bins is over the limit of {MAX_RUN_BINS:.2g} bins a run. "
            "Scan fewer pixels, or widen tcspc.bin_ps."
        )
    needed = pixels * (bins * _BYTES_PER_BIN + 2 * PIXEL.itemsize) + _SPARE_BYTES
    free = shutil.disk_usage(path.parent).free
    if free < needed:
        raise RunError(
            f"The drive of {path} has {free / 1e6:,.0f} MB free, and this scan may need "
            f"{needed / 1e6:,.0f} MB. Free some space, or choose another place."
        )
