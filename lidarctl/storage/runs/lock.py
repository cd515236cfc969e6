"""A lock that keeps two scans from writing the same run."""

import contextlib
from pathlib import Path

import filelock

from lidarctl.model.errors import InputError
from lidarctl.storage.files import hidden_beside


class RunInUse(InputError):
    """Another scan is writing the run."""


class RunLock:
    """Held from its creation until `release`. The system lets go of it if the process dies."""

    def __init__(self, path: Path) -> None:
        self._lock = filelock.FileLock(hidden_beside(path, "lock"), thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise RunInUse(f"Another scan is writing {path}. Wait for it, or stop it.") from None
        except OSError as error:
            raise InputError(f"Cannot write in {path.parent}: {error.strerror}.") from error

    def release(self) -> None:
        self._lock.release()
        with contextlib.suppress(OSError):
            Path(self._lock.lock_file).unlink()
