import io
import sys
import threading
from types import SimpleNamespace

import pytest

from ui.cli import console
from ui.cli.running import on_stop_signals

CTRL_C, CLOSE = 0, 2


def test_a_closed_console_stops_the_work_and_waits_for_its_end(monkeypatch):
    handlers, log, stopping = [], [], threading.Event()

    def register(handler, add):
        (handlers.append if add else handlers.remove)(handler)

    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=register)
    monkeypatch.setattr(console, "_kernel32", lambda: kernel32)
    windows = threading.Thread(target=lambda: log.append(handlers[0](CLOSE) and "process ended"))
    with on_stop_signals(stopping.set):
        assert not handlers[0](CTRL_C)  # That one is Python's.
        windows.start()
        while not stopping.is_set():
            windows.join(0.01)
        windows.join(0.05)
        log.append("safe")
    windows.join()
    assert (log, handlers) == (["safe", "process ended"], [])


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("cp1252", r"sigma = 8 × 8, 50 ohm, \u6e2c"),
        ("cp437", r"σ = 8 x 8, 50 Ω, \u6e2c"),
        ("utf-8", "σ = 8 × 8, 50 Ω, 測"),
    ],
)
def test_signs_that_a_code_page_lacks_are_spelled_out(monkeypatch, encoding, shown):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding))
    console.spell_out_missing_characters()
    print("σ = 8 × 8, 50 Ω, 測", end="", flush=True)
    assert sys.stdout.buffer.getvalue().decode(encoding) == shown
