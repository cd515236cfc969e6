"""Rig time on the emulated instruments: sweeping, the usual raster and stepping."""

import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from lidarctl.acquisition.instrument_rig import InstrumentRig
from lidarctl.acquisition.rig import RigContext, rig_in_context
from lidarctl.api.controller import ScanController
from lidarctl.model.clock import Clock, VirtualClock, WallClock
from lidarctl.model.config import Config
from lidarctl.storage.files import as_image, read_arrays
from lidarctl.storage.flags import configure
from lidarctl.storage.pulse_file import configured_pulse
from sim_devices.emulators import build_instruments, daqmx, generator, phlib, photons, serial_port
from sim_devices.scenes import load_scene
from ui.bench.trial import Figure, Lab, Trial, Value

_SIGNAL = "scene.signal_per_pulse"
_STRIP_ROWS = slice(44, 68)
_MOST_WRONG_PERCENT = 1.0
_SHORTEST_RASTER_US, _LONGEST_RASTER_US = 50, 30_000


@dataclasses.dataclass(frozen=True)
class _Timed:
    trial: Trial
    rig: InstrumentRig

    @property
    def pixel_ms(self) -> float:
        return 1e3 * self.trial.run.account.rig_time_s / self.trial.truth_m.size


def _scan(lab: Lab, config: Config, clock: Clock | None = None) -> _Timed:
    scene, config = load_scene(config, RigContext())
    instruments = build_instruments(config.resolved(), scene, configured_pulse(config), clock)
    rig = rig_in_context(config, RigContext(instruments=instruments))
    assert isinstance(rig, InstrumentRig)
    return _Timed(Trial(ScanController(rig, lab.folder / "rig.h5", overwrite=True).run()), rig)


def _strip(lab: Lab, room: Path | None, name: str = "strip") -> Config:
    """Rows 44 to 67 of the room at 112 × 112, or a band of the built-in office."""
    if room is None:
        shape = (6, 28) if lab.quick else (24, 112)
        band = {"scan.region": (0.39, 0, 0.61, 1), "scan.fov_y_deg": 20}
        return configure(rig="emulated", size=shape, seed=lab.seed, settings=band)
    arrays = read_arrays(room)
    if "" in arrays:
        arrays = {"depth_m": as_image(arrays[""], str(room))[::2, ::2]}
    strip: dict[str, Any] = {key: image[_STRIP_ROWS] for key, image in arrays.items()}
    np.savez(lab.folder / f"{name}.npz", **strip)
    return configure(rig="emulated", scene=lab.folder / f"{name}.npz", seed=lab.seed)


def _where_it_goes(group: str, name: str, runs: list[_Timed]) -> Figure:
    ledgers = [dataclasses.astuple(run.rig.setup.operation.ledger) for run in runs]
    parts_ms = 1e3 * np.mean(ledgers, axis=0) / runs[0].trial.truth_m.size
    whole = Value.of([run.pixel_ms for run in runs], "ms")
    values = {"a pixel": whole, "wrong": Value.of([r.trial.wrong().mean for r in runs], "%")}
    shares_ms = *parts_ms, whole.mean - parts_ms.sum()
    for part, time_ms in zip(("light", "travel", "gate moves", "waiting"), shares_ms, strict=True):
        values[part] = Value(float(time_ms), 0.0, "ms")
    return Figure(group, name, values)


def _raster(lab: Lab, config: Config, signal: float) -> tuple[str, _Timed]:
    """The shortest dwell, to within a tenth, that leaves at most 1 % wrong."""
    usual = {"acquisition.motion": "sweep", "acquisition.gating": "free-running"}
    dwell_us, short_us = 170 * (0.15 / signal) ** 1.8, 0.0
    best: tuple[float, _Timed] | None = None
    while best is None or best[0] > 1.1 * short_us:
        run = _scan(lab, config.updated(usual | {"acquisition.exposure_us": dwell_us}))
        excess = run.trial.wrong().mean / _MOST_WRONG_PERCENT
        if excess <= 1 or dwell_us >= _LONGEST_RASTER_US:
            best = dwell_us, run
            if excess > 1 or dwell_us < _SHORTEST_RASTER_US:
                break
        else:
            short_us = dwell_us
        if best:
            dwell_us = max(math.sqrt(short_us * best[0]), best[0] / 1.19)
        else:
            growth = 1.099 if excess < 2 else 1.4 if excess < 8 else 3
            dwell_us = min(dwell_us * growth, _LONGEST_RASTER_US)
    return f"the usual raster, {best[0]:.0f} µs", best[1]


def motions(lab: Lab, room: Path | None, lit_room: Path | None) -> Iterator[Figure]:
    strip, where = _strip(lab, room), "The strip" if room else "A band of the office"
    signals = (0.15,) if lab.quick else (0.15, 0.05, 0.015)
    cases = [(f"{where}, signal {s}", strip.updated({_SIGNAL: s}), s) for s in signals]
    if lit_room:
        cases.append(("The lit room's strip", _strip(lab, lit_room, "lit"), 0.05))
    for group, config, signal in cases:
        sweep = config.updated({"acquisition.motion": "sweep"})

        def seeds(config: Config, count: int) -> list[_Timed]:
            seeded = ({"scan.seed": lab.seed + i} for i in range(1 if lab.quick else count))
            return [_scan(lab, config.updated(changes)) for changes in seeded]

        yield _where_it_goes(group, "sweeping", seeds(sweep, 5))
        if signal == signals[0]:
            usb = sweep.updated({"emulator.card": "x-usb"})
            yield _where_it_goes(group, "sweeping, USB card", seeds(usb, 5))
        free = {"acquisition.gating": "free-running", "acquisition.stop_below": 0.005}
        free |= {"prior.kind": "neighbours"}
        yield _where_it_goes(group, "sweeping, free-running", seeds(sweep.updated(free), 1))
        name, raster = _raster(lab, config, signal)
        yield _where_it_goes(group, name, [raster])
        yield _where_it_goes(group, "stepping", seeds(config, 1))


def frame(lab: Lab, room: Path | None) -> Iterator[Figure]:
    side = 16 if lab.quick else 128
    config = configure(rig="emulated", scene=room, size=(side, side), seed=lab.seed)
    if room:  # One depth a pixel, as in the strip, or a glide would cross several.
        depth_m = config.grid().resample(load_scene(config, RigContext())[0].depth_m)
        np.save(lab.folder / "frame.npy", depth_m)
        config = config.updated({"scene.source": str(lab.folder / "frame.npy")})
    where = f"A frame of {side} × {side} of the {'room' if room else 'office'}"
    runs = [("sweeping", _scan(lab, config.updated({"acquisition.motion": "sweep"})))]
    if room:  # The office has dark parts, for which no one dwell will do.
        runs += [_raster(lab, config, 0.15), ("stepping", _scan(lab, config))]
    for name, run in runs:
        time_s = Value(run.trial.run.account.rig_time_s, 0.0, "s")
        yield Figure(where, name, {"rig time": time_s, "wrong": run.trial.wrong()})


@contextlib.contextmanager
def _emulators_timed(spent_s: list[float]) -> Iterator[None]:
    """Collect the processor time that goes into emulating, and into taking turns."""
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
        yield


def computing(lab: Lab, room: Path | None) -> Iterator[Figure]:
    """What the emulated rig charges for computing, beside what it takes here on all threads."""
    strip, acquire = _strip(lab, room), InstrumentRig.acquire
    for motion in ("sweep", "step"):
        small = {"acquisition.motion": motion, "scan.rows": 2, "scan.columns": 16}
        _scan(lab, strip.updated(small))  # Loading kernels is not computing.
        taken_s: list[float] = []
        emulating_s: list[float] = []

        def timed(
            *arguments: Any, taken_s: list[float] = taken_s, others_s: list[float] = emulating_s
        ) -> Any:
            began_s = time.process_time()
            with _emulators_timed(others_s):
                yield from acquire(*arguments)
            taken_s.append(time.process_time() - began_s)

        with mock.patch.object(InstrumentRig, "acquire", timed):
            run = _scan(lab, strip.updated({"acquisition.motion": motion}))
        clock, scale = run.rig.instruments.clock, 1e6 / run.trial.truth_m.size
        assert isinstance(clock, VirtualClock)
        values = {
            "measured": Value(scale * (sum(taken_s) - sum(emulating_s)), 0.0, "µs"),
            "charged": Value(scale * clock.computing_s, 0.0, "µs"),
        }
        yield Figure("Computing for each pixel, on one core", motion, values)


def wall_clock(lab: Lab, room: Path | None) -> Iterator[Figure]:
    """The same drivers and threads in real time, with the emulators making photons meanwhile."""
    strip = _strip(lab, room)
    for name, changes in (
        ("sweeping", {"acquisition.motion": "sweep"}),
        ("stepping, reads held", {"emulator.short_reads": "blocking"}),
        ("stepping, reads return early", {"emulator.short_reads": "early"}),
    ):
        virtual, real = (_scan(lab, strip.updated(changes), c) for c in (None, WallClock()))
        notices = real.trial.run.summary()["notices"]
        values = {
            "emulated": Value(virtual.pixel_ms, 0.0, "ms"),
            "by the clock": Value(real.pixel_ms, 0.0, "ms"),
            "wrong": real.trial.wrong(),
            "faults": Value(real.trial.run.summary()["faults"], 0.0, ""),
            "of them overruns": Value(sum("overran" in notice for notice in notices), 0.0, ""),
        }
        yield Figure("A pixel on the wall clock", name, values)
