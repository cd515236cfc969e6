"""Which program this is, as runs and exports state it."""

import functools
import hashlib
from pathlib import Path

from lidarctl.model.packages import HOME, SIBLINGS


@functools.cache
def program() -> str:
    """Its name and version, and a digest of the code that results depend on."""
    from importlib.metadata import version  # Slow to import.

    digest = hashlib.sha256()
    files = (file for name in ("lidarctl", *SIBLINGS) for file in (HOME / name).rglob("*.py"))
    for file in sorted(files, key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"lidarctl {version('lidarctl')} (source {digest.hexdigest()[:8]})"
