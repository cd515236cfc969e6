"""Calibrations of emulated rigs against their hidden truth.

The tests run a few trials of each kind. For the figures in docs/figures.md:
`python -m tests.calibration.trials KIND [BLIND_START_US]`, where KIND is ambient, rig, background,
lag, servo, angles, guard, scan or advice.
"""

import contextlib
import itertools
import math
import sys
import tempfile
from pathlib import Path

import numpy as np

import lidarctl
from calibration.options import Options
from calibration.session import Session
from lidarctl.model.timing import METRES_PER_SECOND
from lidarctl.storage.calibration_reflection import moved_ps
from lidarctl.storage.runs.accuracy import is_wrong
from sim_devices.emulators.photons import _time_errors_ps

NO_MAP = Options(map_side=0)
FOR_ALL = {}
TRUE_ANGLES = {"emulator.gain_error_x": 0, "emulator.gain_error_y": 0, "emulator.skew_deg": 0}
"""Only the trials of the angles draw these, so that the others need not measure them."""


def emulated(seed=0, ambient=0.16, **settings):
    """A rig that nobody has measured, before a wall. Write `section__key` for other settings."""
    changes = {
        "emulator.randomise": True,
        "emulator.seed": seed,
        "scan.seed": seed,
        "scan.rows": 8,
        "scan.columns": 8,
        "scene.source": "wall",
        "scene.ambient_per_ns": ambient,
        **TRUE_ANGLES,
    }
    changes |= FOR_ALL | {key.replace("__", "."): value for key, value in settings.items()}
    return lidarctl.configure(rig="emulated", settings=changes)


@contextlib.contextmanager
def opened(config):
    """The session, and the world behind it."""
    session = Session(config)
    try:
        session.open()
        yield session, session.setup.instruments.world
    finally:
        session.close()


def ambient_trial(seed, ambient, blocked, gated=False):
    """The relative error, and whether the interval covers the truth."""
    signal = 10 ** np.random.default_rng(seed).uniform(-2.5, -0.5)
    with opened(emulated(seed, ambient, scene__signal_per_pulse=signal)) as (session, world):
        if gated:
            session.run("gate")
        outcome = session.run("ambient", Options(map_side=0, block_laser=blocked))
        truth = world.ambient_per_ns
    low, high = outcome.details["interval_per_ns"]
    return outcome.values["ambient_per_ns"] / truth - 1, low <= truth <= high


def ambient_trials(count, gated=False):
    """From 0.001 to 0.5 per ns, both ends included, with the laser on and blocked in turn."""
    levels = np.geomspace(0.001, 0.5, count // 2).repeat(2)
    found = [ambient_trial(i, level, i % 2 == 1, gated) for i, level in enumerate(levels)]
    return np.array(found).T


def rig_trial(seed, ambient=0.16):
    """Errors of the constants of a rig."""
    with opened(emulated(seed, ambient)) as (session, world):
        for name in ("dead-time", "pulse", "gate"):
            session.run(name)
    found, truth = session.calibration, world.truth
    width_ps = math.hypot(world.pulse.fwhm_s * 1e12, 2.355 * world.settings.jitter_ps)
    return {
        "time zero (ps)": found.time_zero_ps - truth.time_zero_ps,
        "gate offset (ps)": found.gate_offset_ps - truth.gate_offset_ps,
        "dead time (ns)": found.dead_time_ns - max(truth.hold_off_ns, truth.tcspc_dead_time_ns),
        "pulse width (%)": 100 * (found.pulse.pulse().fwhm_s * 1e12 / width_ps - 1),
        "ringing (%)": 100 * (found.ringing_ps / truth.ringing_ps - 1),
    }


def true_stray(world, timing):
    """The reflection in photons a pulse by bin, with the jitter."""
    truth, settings, fine = world.truth, world.settings, 50
    step_s, steps = timing.bin_width_s / fine, timing.bins * fine
    times_s = np.arange(steps) * step_s
    peak_s = truth.time_zero_ps / 1e12 + truth.reflection_m / METRES_PER_SECOND
    from_peak_s = (times_s + step_s / 2 - peak_s + timing.period_s / 2) % timing.period_s
    sigma_s = math.hypot(world.pulse.fwhm_s / 2.355, settings.jitter_ps / 1e12)
    prompt = np.exp(-(((from_peak_s - timing.period_s / 2) / sigma_s) ** 2) / 2)
    delays = np.exp(-times_s * 1e9 / settings.reflection_tail_ns)
    late = np.fft.irfft(np.fft.rfft(prompt) * np.fft.rfft(delays / delays.sum()), steps)
    light = (1 - settings.reflection_tail_share) * prompt + settings.reflection_tail_share * late
    return truth.reflection_per_pulse * light.reshape(-1, fine).sum(axis=1) / prompt.sum()


def background_errors(session, world):
    found, timing = session.calibration, session.setup.timing
    stray, truth = np.array(found.stray_per_pulse), true_stray(world, timing)
    # An error of the time stamps that falls along a bin makes it wider.
    sensitivity = 1 - np.diff(_time_errors_ps(world)) / found.bin_ps
    errors = {"sensitivity (% RMS)": 100 * np.std(np.array(found.sensitivity) - sensitivity)}
    if not truth.any():
        return errors | {"light where none is": stray.sum()}
    tail = (truth.argmax() + np.arange(15, 45)) % timing.bins
    return errors | {
        "strength (%)": 100 * (stray.sum() / truth.sum() - 1),
        "peak (ps)": -moved_ps(found, truth, found.bin_ps),
        "worst bin of the tail (%)": 100 * np.abs(stray[tail] / truth[tail] - 1).max(),
        "light where none is": stray[truth < 1e-7].sum(),
    }


def background_trial(seed, ambient, reflection):
    with opened(emulated(seed, ambient, emulator__reflection_per_pulse=reflection)) as (
        session,
        world,
    ):
        session.run("background")
    return background_errors(session, world)


def lag_trial(seed, lag_us, ambient, **settings):
    """The error of the mirrors' lag and its stated doubt, in µs."""
    config = emulated(seed, ambient, emulator__mirror_lag_us=lag_us, **settings)
    with opened(config) as (session, _):
        outcome = session.run("lag")
    assert (outcome.warnings, outcome.values["mirror_damping"]) == ([], None)
    return outcome.values["mirror_lag_us"] - lag_us, outcome.details["plus_minus_us"]


def angles_trial(seed, ambient, steps=(), **settings):
    """The errors of the two gains in %, and of the skew in degrees."""
    drawn = {key.replace(".", "__"): None for key in TRUE_ANGLES}
    with opened(emulated(seed, ambient, **drawn | settings)) as (session, world):
        for name in (*steps, "angles"):
            session.run(name)
    found, truth = session.calibration, world.truth
    return (
        100 * (found.mirror_gain_x / (1 + truth.gain_error_x) - 1),
        100 * (found.mirror_gain_y / (1 + truth.gain_error_y) - 1),
        found.mirror_skew_deg - truth.skew_deg,
    )


def guard_trial(seed, settle_ms, ambient, **settings):
    """By how many ms the guard time exceeds the delayer's settling."""
    config = emulated(seed, ambient, emulator__delayer_settle_ms=settle_ms, **settings)
    with opened(config) as (session, _):
        return session.run("gate").values["gate_guard_ms"] - settle_ms


def depth_errors_mm(config, folder, **flags):
    """Of a scan that is long enough for a bias of millimetres to show in every pixel."""
    flags |= {"gating": "thompson", "exposure_us": 15_000, "size": (6, 6)}
    run = lidarctl.scan(config, out=Path(folder) / "run.h5", overwrite=True, **flags)
    with opened(run.config) as (_, world):
        return (run.depth_m - run.grid.resample(world.scene.depth_m)).ravel() * 1e3


def scan_trial(seed, folder, more_steps=()):
    """Depth errors of a scan before and after calibrating."""
    config, path = emulated(seed, scene__source="office"), Path(folder) / "rig.toml"
    with opened(config) as (session, _):
        for name in ("dead-time", "pulse", "gate", *more_steps):
            session.run(name)
    session.calibration.save(path)
    return depth_errors_mm(config, folder), depth_errors_mm(config, folder, calibration=path)


def advice_trial(folder, ambient, signal, prior, ways, **settings):
    """The advice, and the rig time of a pixel in ms in scans made in each of these ways."""
    light = {"scene__signal_per_pulse": signal, "prior__kind": prior, "scene__source": "office"}
    config = emulated(1, ambient, **light | patch(16, 96) | settings)
    with opened(config) as (session, _):
        for name in ("dead-time", "ambient", "pulse", "gate", "overheads"):
            session.run(name, NO_MAP)
        if "sweep" in ways:
            session.run("lag")
        advice = session.run("advice", Options(signal_per_pulse=signal)).details
    session.calibration.save(path := Path(folder) / "rig.toml")
    stepped = {key.replace("__", "."): value for key, value in patch(6, 16).items()}
    stepped["acquisition.motion"] = "step"
    free = {"acquisition.gating": "free-running"}
    changes = {
        "free_running": stepped | free | {"acquisition.block_ms": advice["free_running_block_ms"]},
        "search": stepped | {"acquisition.gating": "search", "acquisition.block_ms": None},
        "sweep": {},
        "raster": free
        | {
            "acquisition.stop_below": 0,
            "acquisition.stop_wrong_share": 0,
            "acquisition.exposure_us": advice["raster_exposure_us"],
        },
    }
    scanned = {}
    for way in ways:
        advised = config.updated(advice["settings"] | changes[way])
        run = lidarctl.scan(advised, out=Path(folder) / "run.h5", overwrite=True, calibration=path)
        scanned[way] = run.summary()["rig_time_s"] * 1e3 / run.depth_m.size
        scanned[f"{way}_wrong"] = is_wrong(run.depth_m, run.truth_depth_m).mean()
    return advice, scanned


def patch(rows, columns):
    """The middle of a frame of 96 × 96 pixels."""
    down, across = rows / 192, columns / 192
    region = (0.5 - down, 0.5 - across, 0.5 + down, 0.5 + across)
    return {"scan__rows": rows, "scan__columns": columns, "scan__region": region}


WAYS = ("free_running", "search", "sweep", "raster")
# The model's constants were fitted to other rigs and light than these.
ADVICE_CASES = [
    (0.16, 0.1, "neighbours", {}),
    (0.1, 0.03, "neighbours", {"emulator__seed": 5, "emulator__card": "x-usb"}),
    (0.05, 0.02, "uniform", {"emulator__seed": 6, "emulator__serial_latency_ms": 16}),
    (0.01, 0.005, "neighbours", {"emulator__seed": 7, "laser__pulse_sigma_ps": 100}),
    (0.3, 0.2, "neighbours", {"emulator__seed": 8}),
]


def main(kind, folder):
    if kind == "ambient":
        for count, gated in ((40, False), (12, True)):
            errors, covered = ambient_trials(count, gated)
            print(
                f"{count} trials, gated {gated}: worst {np.abs(errors).max():.2%}, mean "
                f"{errors.mean():+.2%}, RMS {errors.std():.2%}, covered {covered.mean():.1%}"
            )
    elif kind == "rig":
        trials = [rig_trial(i, level) for i, level in enumerate(np.geomspace(0.001, 0.5, 10))]
        for name in trials[0]:
            errors = np.array([trial[name] for trial in trials])
            print(f"{name}: from {errors.min():+.3g} to {errors.max():+.3g}")
    elif kind == "background":
        cases = itertools.product((1e-5, 0.01, 0.16), (0, 0.05, 1, 5))
        for seed, (ambient, reflection) in enumerate(cases):
            errors = background_trial(seed, ambient, reflection)
            found = ", ".join(f"{name} {error:.2g}" for name, error in errors.items())
            print(f"{ambient} per ns, {reflection} a pulse: {found}", flush=True)
    elif kind == "lag":
        trials = []
        for seed, lag_us in enumerate(np.linspace(80, 300, 6)):
            signal = (0.15, 0.05)[seed % 2]
            light = {"scene__signal_per_pulse": signal, "emulator__target_signal_per_pulse": signal}
            trials.append(lag_trial(seed, lag_us, (0.16, 0.01, 0.05)[seed % 3], **light))
        errors, doubts = np.abs(trials).T
        print(f"worst {errors.max():.1f} µs, covered {np.mean(errors <= doubts):.0%}")
    elif kind == "angles":
        for steps in ((), ("dead-time", "pulse")):
            trials = [angles_trial(seed, (0.16, 0.01)[seed % 2], steps) for seed in range(20)]
            worst = "worst: gains {:.3f} and {:.3f} %, skew {:.3f}°"
            print(f"after {steps}:", worst.format(*np.abs(trials).max(axis=0)), flush=True)
    elif kind == "servo":
        for damping in (0.3, 0.4, 0.6, 0.7, 1.5):
            warned = 0
            for seed in range(10):
                light = (0.01, 0.16)[seed % 2]
                with opened(emulated(seed, light, emulator__mirror_damping=damping)) as (
                    session,
                    _,
                ):
                    warned += bool(session.run("lag").warnings)
            print(f"damping {damping}: {warned} of 10 warned", flush=True)
    elif kind == "guard":
        late_starts = {"emulator__fault": "late-start", "emulator__fault_times": 0}
        for ambient in (0.001, 0.01, 0.16):
            above_ms = []
            for seed, settle_ms in enumerate(np.linspace(0, 10, 12)):
                settings = ({}, late_starts, {"emulator__stalls_per_s": 5})[seed % 3]
                settling = {"emulator__delayer_settling": ("old-gate", "no-gate")[seed % 2]}
                above_ms.append(guard_trial(seed, settle_ms, ambient, **settings, **settling))
            print(f"{ambient} per ns: {min(above_ms):.2f} to {max(above_ms):.2f} ms above")
    elif kind == "scan":
        for seed in range(3):
            before, after = scan_trial(seed, folder, ["background"])
            print(
                f"seed {seed}: median error {np.median(before):+.0f} mm before, "
                f"{np.median(after):+.2f} mm after, worst {np.abs(after).max():.1f} mm"
            )
    else:
        for ambient, signal, prior, settings in ADVICE_CASES:
            advice, scanned = advice_trial(folder, ambient, signal, prior, WAYS, **settings)
            times = [f"{w} {advice[f'{w}_pixel_ms']} / {scanned[w]:.3g}" for w in WAYS]
            print(
                f"{ambient} per ns, {signal} a pulse, {prior} {settings}; forecast / scanned ms: "
                f"{', '.join(times)}; the raster had {scanned['raster_wrong']:.1%} wrong",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[2:]:
        FOR_ALL["emulator.blind_start_us"] = float(sys.argv[2])
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], scratch)
