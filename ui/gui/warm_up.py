"""Compiles the kernels in another process, as the compiler would starve the window of the GIL."""

import contextlib
import gc
import logging
import subprocess
import sys
import tempfile
import threading
import zlib
from importlib.metadata import version
from pathlib import Path

from lidarctl.api.scans import scan
from lidarctl.model.config import Config
from lidarctl.model.jit import cache_folder

log = logging.getLogger(__name__)

_COMPILED = ("lidarctl", "sim_devices")

_ready: dict[str, threading.Event] = {}
_children: list[subprocess.Popen[bytes]] = []
_one_at_a_time = threading.Lock()
_abandoned = threading.Event()


def kernels_ready(config: Config) -> bool:
    """Whether such a scan can start without compiling. The first call sets that in motion."""
    kind = "ideal" if config.rig.kind == "ideal" else config.acquisition.motion
    if kind not in _ready:
        _ready[kind] = threading.Event()
        threading.Thread(target=_prepare, args=(kind,), name="warm-up").start()
    return _ready[kind].is_set()


def abandon_warm_up() -> None:
    """Stop compiling. Call it before the process exits, which would otherwise wait."""
    _abandoned.set()
    for child in _children:
        child.terminate()


def _prepare(kind: str) -> None:
    try:
        with _one_at_a_time, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            if not _abandoned.is_set():
                _fill_cache(kind, Path(folder))
            if not _abandoned.is_set():
                _exercise(kind, Path(folder) / "loading.h5")
                gc.freeze()  # A full collection of all that numba keeps would stall the window.
    except Exception:  # A scan will meet the same fault, and report it.
        log.debug("The warm-up failed", exc_info=True)
    finally:
        _ready[kind].set()


def _fill_cache(kind: str, folder: Path) -> None:
    """Compile in a child process, unless a stamp file says that this installation has done so."""
    root = Path(__file__).parents[2]
    sources = (file for name in _COMPILED for file in (root / name).rglob("*.py"))
    newest_ns = max(file.stat().st_mtime_ns for file in sources)
    install = root, newest_ns, sys.version, version("numba")
    stamp = Path(cache_folder()) / f"{kind}-{zlib.crc32(repr(install).encode()):08x}.filled"
    if stamp.exists():
        return
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, kind, str(folder / "compiling.h5")],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    _children.append(child)
    if _abandoned.is_set():
        child.terminate()
    if child.wait() == 0:
        with contextlib.suppress(OSError):
            stamp.parent.mkdir(parents=True, exist_ok=True)
            stamp.touch()


def _exercise(kind: str, path: Path) -> None:
    """A tiny simulated scan and a look at a pixel run every kernel that the window needs."""
    # The emulated rig's kernels are a real rig's.
    rig, motion = ("ideal", None) if kind == "ideal" else ("emulated", kind)
    scan(rig=rig, motion=motion, size=(2, 2), out=path, operator=lambda request: None).pixel(1, 0)


if __name__ == "__main__":
    _exercise(sys.argv[1], Path(sys.argv[2]))
