"""Rig time on the emulated instruments: sweeping and stepping, and where it goes."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from lidarctl.acquisition.instrument_rig import InstrumentRig
from lidarctl.acquisition.loop import StepLoop
from lidarctl.acquisition.rig import RigContext, create_rig
from lidarctl.acquisition.rounds import SweepLoop
from lidarctl.api.controller import ScanController
from lidarctl.model.clock import Clock, VirtualClock, WallClock
from lidarctl.model.config import Config
from lidarctl.storage.files import read_arrays
from lidarctl.storage.flags import configure
from lidarctl.storage.pulse_file import configured_pulse
from sim_devices.emulators import build_instruments, daqmx, generator, phlib, photons, serial_port
from sim_devices.scenes import load_scene
from ui.bench.trial import FREE_RUNNING_BASELINE, SIGNAL, Benchmark, Row, Trial, Value, at_half_size

_STRIP_ROWS = slice(44, 68)
_SWEEP = {"acquisition.motion": "sweep"}
_OTHER_CARDS = {
    "a card that takes rewrites": {"emulator.card_rewrite": "taken"},
    "USB card": {"emulator.card": "x-usb"},
}


class _RigTrial(Trial):
    """A scan that keeps its rig, whose ledger and clock say where the time went."""

    def __init__(self, bench: Benchmark, config: Config, clock: Clock | None = None) -> None:
        scene, config = load_scene(config, RigContext())
        instruments = build_instruments(config.resolved(), scene, configured_pulse(config), clock)
        rig = create_rig(config, RigContext(instruments=instruments))
        assert isinstance(rig, InstrumentRig)
        self.rig = rig
        super().__init__(ScanController(rig, bench.folder / "rig.h5", overwrite=True).run())


def _strip(bench: Benchmark, room: Path | None, name: str = "strip") -> Config:
    """Rows 44 to 67 of the room at 112 × 112, or a band of the built-in office."""
    if room is None:
        shape = (6, 28) if bench.quick else (24, 112)
        band = {"scan.region": (0.39, 0, 0.61, 1), "scan.fov_y_deg": 20}
        return configure(rig="emulated", size=shape, seed=bench.seed, settings=band)
    arrays = read_arrays(room)
    if "" in arrays:  # A bare depth map. A scene's named images are at this size already.
        arrays = {"depth_m": at_half_size(room)}
    strip = bench.saved(name, **{key: image[_STRIP_ROWS] for key, image in arrays.items()})
    return configure(rig="emulated", scene=strip, seed=bench.seed)


def _time_budget(group: str, name: str, trials: list[_RigTrial]) -> Row:
    ledgers = [dataclasses.astuple(trial.rig.setup.operation.ledger) for trial in trials]
    parts_ms = 1e3 * np.mean(ledgers, axis=0) / trials[0].truth_m.size
    whole = Value.of([trial.rig_time().mean for trial in trials], "ms")
    values = {"a pixel": whole, "wrong": Value.of([trial.wrong().mean for trial in trials], "%")}
    shares_ms = *parts_ms, whole.mean - parts_ms.sum()
    for part, time_ms in zip(("light", "travel", "gate moves", "waiting"), shares_ms, strict=True):
        values[part] = Value(float(time_ms), "ms")
    return Row(group, name, values)


def motions(bench: Benchmark) -> Iterator[Row]:
    def over_seeds(config: Config, count: int) -> list[_RigTrial]:
        seeds = range(bench.seed, bench.seed + (1 if bench.quick else count))
        return [_RigTrial(bench, config.updated({"scan.seed": seed})) for seed in seeds]

    strip, where = _strip(bench, bench.room), "The strip" if bench.room else "A band of the office"
    signals = (0.15,) if bench.quick else (0.15, 0.05, 0.015)
    cases = [(f"{where}, signal {s}", strip.updated({SIGNAL: s}), s) for s in signals]
    if bench.lit_room:
        cases.append(("The lit room's strip", _strip(bench, bench.lit_room, "lit"), 0.05))
    for group, config, signal in cases:
        sweep = config.updated(_SWEEP)
        yield _time_budget(group, "sweeping", over_seeds(sweep, 5))
        if signal == signals[0]:
            for name, card in _OTHER_CARDS.items():
                yield _time_budget(group, f"sweeping, {name}", over_seeds(sweep.updated(card), 5))
        free = sweep.updated(FREE_RUNNING_BASELINE)
        yield _time_budget(group, "sweeping, free-running", [_RigTrial(bench, free)])
        yield _time_budget(group, "stepping", [_RigTrial(bench, config)])


@contextlib.contextmanager
def _emulators_timed() -> Iterator[list[float]]:
    """Collect the processor time that goes into the emulators and the virtual clock."""
    spent_s: list[float] = []
    inside = threading.local()

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            if getattr(inside, "already", False):
                return function(*arguments, **keywords)
            inside.already, began_s = True, time.thread_time()
            try:
                return function(*arguments, **keywords)
            finally:
                inside.already = False
                spent_s.append(time.thread_time() - began_s)

        return call

    card = [(daqmx.DaqTask, name) for name in ("write", "start", "stop")]
    others: list[tuple[type, str]] = [
        (phlib.Functions, "dispatch"),
        (photons.PhotonSimulator, "make"),
    ]
    others += [(serial_port.Cable, "send"), (generator.GeneratorUnit, "answer")]
    with contextlib.ExitStack() as stack:
        for owner, name in (*card, *others, (VirtualClock, "sleep")):
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        yield spent_s


def computing(bench: Benchmark) -> Iterator[Row]:
    """What the emulated rig charges for computing, beside what it takes here on all threads."""
    strip = _strip(bench, bench.room)
    computing_s: list[float] = []

    def timed(run: Callable[..., Any], *arguments: Any) -> Any:
        began_s = time.process_time()
        with _emulators_timed() as emulating_s:
            yield from run(*arguments)
        computing_s.append(time.process_time() - began_s - sum(emulating_s))

    for motion, loop in (("sweep", SweepLoop), ("step", StepLoop)):
        config = strip.updated({"acquisition.motion": motion})
        _RigTrial(bench, config.updated({"scan.rows": 2, "scan.columns": 16}))  # Loads the kernels.
        computing_s.clear()
        with mock.patch.object(loop, "run", lambda *given, run=loop.run: timed(run, *given)):
            trial = _RigTrial(bench, config)
        clock, scale = trial.rig.instruments.clock, 1e6 / trial.truth_m.size
        assert isinstance(clock, VirtualClock)
        values = {
            "measured": Value(scale * sum(computing_s), "µs"),
            "charged": Value(scale * clock.computing_s, "µs"),
        }
        yield Row("Computing for each pixel, on all threads", motion, values)


def wall_clock(bench: Benchmark) -> Iterator[Row]:
    """The same drivers and threads in real time, with the emulators making photons meanwhile."""
    strip = _strip(bench, bench.room)
    for name, changes in (
        ("sweeping", _SWEEP),
        ("stepping, reads held", {"emulator.short_reads": "blocking"}),
        ("stepping, reads return early", {"emulator.short_reads": "early"}),
    ):
        virtual, real = (_RigTrial(bench, strip.updated(changes), c) for c in (None, WallClock()))
        summary = real.run.summary()
        values = {
            "emulated": Value(virtual.rig_time().mean, "ms"),
            "by the clock": Value(real.rig_time().mean, "ms"),
            "wrong": real.wrong(),
            "faults": Value(summary["faults"], ""),
            "of them overruns": Value(sum("overran" in text for text in summary["notices"]), ""),
        }
        yield Row("A pixel on the wall clock", name, values)
