"""Finds out, without loading Qt, whether it can start: when it cannot, it aborts the process."""

import ctypes
import os
import subprocess
import sys

from lidarctl.model.errors import RunError

_QT_LIBRARIES = {
    "libEGL.so.1": "libegl1",
    "libGL.so.1": "libgl1",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libxkbcommon.so.0": "libxkbcommon0",
    "libX11-xcb.so.1": "libx11-xcb1",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-sync.so.1": "libxcb-sync1",
    "libxcb-xfixes.so.0": "libxcb-xfixes0",
    "libxcb-xkb.so.1": "libxcb-xkb1",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
}
"""The system libraries that Qt needs on Linux, with the Debian package of each."""

_PROBE = "from PyQt6.QtWidgets import QApplication; QApplication(['lidarctl'])"
_PROBE_TIMEOUT_S = 60
_NO_DISPLAY = (
    "Run it on a desktop, or connect with ssh -X. For a virtual screen, install the package xvfb "
    "and use xvfb-run. lidarctl scan needs no display."
)


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def _probe() -> str | None:
    """What Qt said as it failed to start in another process, or None if it started."""
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PROBE_TIMEOUT_S,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except subprocess.TimeoutExpired:
        return f"It did not answer within {_PROBE_TIMEOUT_S} s."
    lines = probe.stderr.strip().splitlines() or [f"It ended with status {probe.returncode}."]
    return lines[-1 if lines[0].startswith("Traceback") else 0] if probe.returncode else None


def require_qt() -> None:
    """Raise `RunError`, naming what to install, if no window could open."""
    if (complaint := _probe()) is None:
        return
    if sys.platform.startswith("linux"):
        missing = {name: package for name, package in _QT_LIBRARIES.items() if not _loads(name)}
        if missing:
            raise RunError(
                f"Qt needs system libraries that are missing: {', '.join(missing)}. On Debian or "
                f"Ubuntu, run: sudo apt install {' '.join(missing.values())}"
            )
        if "PyQt6" not in complaint and not os.environ.get("QT_QPA_PLATFORM"):
            display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
            cause = f"The display {display} does not answer." if display else "There is no display."
            raise RunError(f"{cause} {_NO_DISPLAY}")
    raise RunError(
        f"Qt cannot start: {complaint} Unset any QT_ variables, or reinstall it with: "
        "pip install --force-reinstall PyQt6"
    )
