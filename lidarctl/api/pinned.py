"""A path that goes on naming its file when the working folder changes."""

import contextlib
from pathlib import Path

from lidarctl.storage.files import PathLike


class Pinned:
    def __init__(self, path: PathLike, absolute: Path | None = None) -> None:
        self._given = Path(path)
        self.absolute = absolute or self._given.absolute()

    @property
    def path(self) -> Path:
        """As it was given, for as long as that is right."""
        with contextlib.suppress(OSError):  # The working folder may be gone.
            if self._given.absolute() == self.absolute:
                return self._given
        return self.absolute

    def beside(self, name: str) -> "Pinned":
        return Pinned(self._given.with_name(name), self.absolute.with_name(name))
