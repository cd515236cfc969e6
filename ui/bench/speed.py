"""How fast the program is on this computer."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from lidarctl import LivePixel
from lidarctl.acquisition.rig import create_rig, header_of
from lidarctl.inference.counting.time_tags import Gate, count_block
from lidarctl.model.config import Config
from lidarctl.model.devices import TimeTags
from lidarctl.model.errors import RunError
from lidarctl.storage.formats.t3 import T3Decoder
from ui.bench.reference import thompson_in_numpy
from ui.bench.trial import Benchmark, Row, Value

_FRAME = ("scan", "--gating", "thompson", "--scene", "random", "--json", "--overwrite")
# Linux's ru_maxrss would include the parent's memory.
_WITH_PEAK_MEMORY = """
import pathlib, sys
from ui.cli.app import run
run(sys.argv[1:])
status = pathlib.Path("/proc/self/status")
print(status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else 0)
"""


def _speed(name: str, measured: Value) -> Row:
    return Row("Speed", name, {"measured": measured})


def _timed(work: Callable[[], Any]) -> float:
    began_s = time.perf_counter()
    work()
    return time.perf_counter() - began_s


def _python(*arguments: str, **environment: str) -> str:
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=os.environ | environment
    )
    if done.returncode:
        raise RunError(f"A benchmark failed: {done.stderr.strip()[-500:]}")
    return done.stdout


def _thompson_in_python(rng: np.random.Generator, pixel: LivePixel) -> float:
    return float(rng.choice(pixel.range_m, p=pixel.posterior) - pixel.lead_m)


def loop(bench: Benchmark) -> Iterator[Row]:
    repeats = 2 if bench.quick else 7

    def acquire_s(side: int, **flags: Any) -> tuple[list[float], int]:
        runs = [bench.trial(size=(side, side), **flags).run for _ in range(repeats)]
        return [run.account.acquire_s for run in runs], int(runs[0].map("cycles").sum())

    frame_s, _ = acquire_s(128, gating="thompson")
    yield _speed("acquire_s of the paper's frame, all cores", Value.of(frame_s, "s"))
    for gating in ("free-running", "thompson", "search"):
        times_s, cycles = acquire_s(48, gating=gating, settings={"rig.threads": 1})
        cycle = Value.of(times_s, "ns", 1e9 / cycles)
        yield _speed(f"a {gating} cycle on one core, all included", cycle)
    own = partial(_thompson_in_python, np.random.default_rng(bench.seed))
    times_s, cycles = acquire_s(2, gating=own, settings={"rig.threads": 1})
    yield _speed("a cycle with a Thompson policy in Python", Value.of(times_s, "µs", 1e6 / cycles))
    model = header_of(create_rig(Config().updated({"scan.rows": 1}))).method().model
    cycles = 6000
    times_s = [
        _timed(partial(thompson_in_numpy, model, cycles, seed))
        - _timed(partial(thompson_in_numpy, model, 0, seed))
        for seed in range(repeats)
    ]
    yield _speed("a cycle of Algorithm 1 in numpy", Value.of(times_s, "ns", 1e9 / cycles))
    if not bench.quick:
        large_s, _ = acquire_s(405, gating="thompson")
        ratio = Value.of(large_s, "times", 1 / float(np.mean(frame_s)))
        yield _speed("acquire_s with ten times the pixels", ratio)


def commands(bench: Benchmark) -> Iterator[Row]:
    frame, repeats = (*_FRAME, "--out", str(bench.folder / "frame.h5")), 1 if bench.quick else 5
    for name, arguments in (("lidarctl --help", ("--help",)), ("the frame's whole command", frame)):
        times_s = [_timed(partial(_python, "-m", "ui.cli", *arguments)) for _ in range(repeats)]
        yield _speed(name, Value.of(times_s, "s"))
    if bench.quick:
        return
    times_s = [
        _timed(partial(_python, "-m", "ui.cli", *frame, NUMBA_CACHE_DIR=str(bench.folder / empty)))
        for empty in ("cache-1", "cache-2")
    ]
    yield _speed("the very first run, compiling", Value.of(times_s, "s"))
    output = _python("-c", _WITH_PEAK_MEMORY, *frame, "--size", "512x512")
    if peak_kib := int(output.split()[-1]):
        yield _speed("peak memory at 512 × 512", Value(peak_kib * 1024 / 1e6, "MB"))


def decoder(bench: Benchmark) -> Iterator[Row]:
    """On made-up records: a photon every fourth pulse, and an overflow every 65,536 pulses."""
    draws, count = np.random.default_rng(bench.seed), 1 << 17
    codes, pulses = draws.exponential(400, count).astype(int) % 3125, 4 * np.arange(count)
    records = (1 << 28 | codes << 16 | pulses & 0xFFFF).astype("u4")
    records = np.insert(records, np.flatnonzero(pulses & 0xFFFF == 0)[1:], 0xF0000000)
    timing, gate, stream = Config().timing(), Gate(0.0, 48e-9, 1.5e-9), np.zeros(1, np.uint64)

    def work() -> None:
        events = T3Decoder().decode(records)
        tags = TimeTags(events.pulse, events.code, 16e-12, 4 * count * timing.period_s, None, 0)
        count_block(tags, timing, 100e-9, gate, stream)

    rates = [count / _timed(work) for _ in range(101)][1:]  # The first loads the kernels.
    yield _speed("T3 records decoded and counted, as scans do", Value.of(rates, "M/s", 1e-6))


def gui(bench: Benchmark) -> Iterator[Row]:
    """In a real window where there is a display, else off screen."""
    runs = [json.loads(_python("-m", "ui.gui.benchmark")) for _ in range(3)]
    for key, name, unit, scale in (
        ("redraws_per_s", "redraws with new pixels", "/s", 1),
        ("longest_stall_ms", "longest stall of the event loop", "ms", 1),
        ("stop_ms", "from Stop until the rig is closed", "ms", 1),
        ("slowdown", "slower than headless", "%", 100),
    ):
        samples = [run[key] for run in runs]
        worst = Value(scale * (min if key == "redraws_per_s" else max)(samples), unit)
        values = {"mean of three": Value.of(samples, unit, scale), "worst": worst}
        yield Row("GUI during a 512 × 512 scan", name, values)
