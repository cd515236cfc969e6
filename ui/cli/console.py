"""What a Windows console needs: time to stop when it is closed, and characters it can show."""

import _thread
import codecs
import contextlib
import ctypes
import sys
import threading
from collections.abc import Iterator
from typing import Any

_CLOSING_EVENTS = (2, 5, 6)  # The window is closed, the user logs off, the system shuts down.
_GRACE_S = 4.8  # Windows ends the process after 5 s.
_SPELLED = {
    "σ": "sigma", "×": "x", "Ω": "ohm", "µ": "u", "μ": "u", "±": "+/-", "°": " deg", "²": "^2",
    "–": "-", "−": "-", "—": "-", "’": "'", "…": "...", "·": ".", "→": "->", "≤": "<=", "≥": ">=",
}  # fmt: skip


def _kernel32() -> Any:
    if sys.platform == "win32":
        return ctypes.WinDLL("kernel32")
    return None


@contextlib.contextmanager
def closing_as_interrupt() -> Iterator[None]:
    """Treat a closed console as Ctrl+C, and keep the process alive until the block is left.

    Windows ends the process as soon as its handler returns, before a signal would be looked at.
    """
    if (kernel32 := _kernel32()) is None:
        yield
        return
    left = threading.Event()

    def handle(event: int) -> bool:
        if event not in _CLOSING_EVENTS:
            return False
        _thread.interrupt_main()
        left.wait(_GRACE_S)
        return True

    prototype = getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)(ctypes.c_int, ctypes.c_uint)
    handler = prototype(handle)
    kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        left.set()
        kernel32.SetConsoleCtrlHandler(handler, False)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    return "".join(_SPELLED.get(char) or ascii(char)[1:-1] for char in missing), error.end


def spell_out_missing_characters() -> None:
    """Redirected output has a legacy code page, which lacks σ and the like."""
    codecs.register_error("lidarctl-spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="lidarctl-spell-out")
