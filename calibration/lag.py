"""How long the mirrors trail their command, from an edge that is swept both ways."""

import math
from functools import partial

import numpy as np

from calibration.lag_fit import LagFit, fit_lag
from calibration.optical_setup import OpticalSetup
from calibration.outcome import Outcome, Plot, Series, StepFailed, StepNeedless, rounded
from lidarctl.acquisition.bench.marker_wire import marker_fault, record, sends_markers
from lidarctl.model.arrays import Floats
from lidarctl.model.errors import InputError, TransientDeviceError
from lidarctl.model.streams import Records
from lidarctl.model.sweeps import SweepLimits, Waveform

_HALF_SPAN_DEG = 3.0  # To either side. A wider pass is faster, so the edge is sharper in time.
_MOST_OF_FRAME = 0.4  # That span as a share of the frame's width. The rest is room for turning.
_HALF_PASS_S, _HALF_PASS_LAGS = 1.5e-3, 5  # At least so long, and so many declared lags.
_SLICE_S, _ARRIVAL_BIN_S = 5e-6, 0.5e-9  # Photons are binned along the pass, and by their arrival.
_FIRST_ROUNDS, _MOST_ROUNDS = 12, 384  # The swings double in number until the goal is met.
_GOAL_US, _WORST_US = 3.0, 10.0  # The ± at which the step ends, and above which it fails.


class _Swing:
    """A waveform from the frame's centre to the left, across, back across, and to the centre."""

    def __init__(self, setup: OpticalSetup, limits: SweepLimits) -> None:
        scanner, sample_s = setup.config.scanner, limits.sample_s
        half_s = max(_HALF_PASS_S, _HALF_PASS_LAGS * scanner.lag_us / 1e6, 1 / limits.turns_per_s)
        half = math.ceil(half_s / sample_s)
        self.half_s = half * sample_s
        speed = min(
            min(_HALF_SPAN_DEG, _MOST_OF_FRAME * setup.config.scan.fov_x_deg) / self.half_s,
            limits.speed_deg_per_s,
            0.4 * limits.acceleration_deg_per_s2 * self.half_s,  # Turns stay inside the frame.
        )
        self.half_span_deg = speed * self.half_s
        braking = 2 * math.ceil(speed / limits.acceleration_deg_per_s2 / sample_s / 2)
        ramp = (np.arange(braking) + 0.5) / braking
        half_pass = np.concatenate([ramp, np.ones(half - braking // 2), ramp[::-1]])
        across = np.concatenate([ramp, np.ones(2 * half), ramp[::-1]])
        steps = np.concatenate([[0], -half_pass, across, -across, half_pass]) * speed * sample_s
        first = len(half_pass) + braking + np.array([0, 2 * half])
        x_deg, y_deg = setup.centre_deg
        self.waveform = Waveform(
            x_deg + np.cumsum(steps),
            np.full(len(steps), float(y_deg)),
            np.concatenate([first, first + len(across)]),
        )


def measure_lag(setup: OpticalSetup) -> Outcome:
    try:
        setup.instruments.tcspc.check_streams()
        swing = _Swing(setup, setup.instruments.scanner.sweeper().limits)
    except InputError as error:
        raise StepNeedless(f"Only sweeps need the mirrors' lag. {error}") from None
    if not sends_markers(setup.config):
        raise StepNeedless(
            "Only sweeps need the mirrors' lag. To sweep, wire the marker line and set "
            'acquisition.motion = "sweep".'
        )
    setup.arrange("free-running")
    setup.place_edge(
        "Stand a matt board so that its upright edge, or a pole, is within "
        f"{swing.half_span_deg / 2:.2g}° of the frame's centre, 20 cm or more before what is "
        "behind it."
    )
    resolution_s = setup.take(1).data.resolution_s
    slices = round(2 * swing.half_s / _SLICE_S)
    slice_us = 2 * swing.half_s / slices * 1e6
    codes_a_bin = max(round(_ARRIVAL_BIN_S / resolution_s), 1)
    counts = np.zeros((2, slices, int(setup.timing.period_s / resolution_s) // codes_a_bin + 1))
    rounds, wanted, fit = 0, _FIRST_ROUNDS, None
    while rounds < wanted:
        setup.control.checkpoint()
        attempt = partial(_record_swing, setup, swing, first=rounds == 0)
        _add_photons(counts, setup.operation.retrying(attempt, setup.control), codes_a_bin)
        rounds += 1
        if rounds == wanted:
            fit = fit_lag(counts, slice_us)
            if not (fit and fit.error_us <= _GOAL_US):
                wanted = min(2 * wanted, _MOST_ROUNDS)
        plots = partial(_plots, fit) if fit else partial(_arrival_plots, setup, counts)
        setup.show_progress(rounds / (_FIRST_ROUNDS + rounds), plots)
    if fit is None or fit.error_us > _WORST_US:
        raise StepFailed(
            "No clear edge was seen in both directions. Move it nearer to the frame's centre, "
            "use a whiter or nearer board, and check that the beam is unblocked."
        )
    return _outcome(setup, fit, rounds)


def _record_swing(setup: OpticalSetup, swing: _Swing, first: bool) -> Records:
    instruments, waveform = setup.instruments, swing.waveform
    setup.operation.aim(setup.centre_deg)  # Where each swing ends, unless a fault cuts it short.
    records = record(setup.operation, setup.config, waveform)
    if fault := marker_fault(instruments, setup.config, waveform.marks, records.marker_pulse):
        unwired = first and not len(records.marker_pulse)
        raise StepFailed(fault) if unwired else TransientDeviceError(fault)
    return records


def _restart_s(setup: OpticalSetup) -> float:
    """How long the card takes to load and start a waveform: the median of five tries."""
    sweeper, clock = setup.instruments.scanner.sweeper(), setup.instruments.clock

    def attempt() -> float:
        with setup.operation.addressing("scanner"):
            x_deg, y_deg = (np.full(2, angle) for angle in sweeper.position_deg)
            began_s = clock.now_s()
            sweeper.load(Waveform(x_deg, y_deg, np.empty(0, np.int64)))
            sweeper.start()
            started_s = clock.now_s()
            while not sweeper.finished():
                clock.sleep(1e-3)
        return started_s - began_s

    return float(np.median([setup.operation.retrying(attempt, setup.control) for _ in range(5)]))


def _add_photons(counts: Floats, records: Records, codes_a_bin: int) -> None:
    """Add a swing's photons to `counts[direction, slice of the pass, time of arrival]`."""
    for image, (begin, end) in zip(counts, records.marker_pulse.reshape(2, 2), strict=True):
        (slices, bins), within = image.shape, slice(*records.pulse.searchsorted((begin, end)))
        rows = (records.pulse[within] - begin) * slices // (end - begin)
        columns = np.minimum(records.code[within] // codes_a_bin, bins - 1)
        image += np.bincount(rows * bins + columns, minlength=image.size).reshape(image.shape)


def _outcome(setup: OpticalSetup, fit: LagFit, rounds: int) -> Outcome:
    pixel_deg, _ = setup.config.grid().pixel_deg()
    pixels = fit.lag_us / 1e3 * setup.config.scanner.max_speed_deg_per_ms / pixel_deg
    lines = {
        "Mirror lag": f"{fit.lag_us:.0f} ± {math.ceil(fit.error_us)} µs, which is {pixels:.2g} "
        "pixels at full speed"
    }
    details = {"plus_minus_us": rounded(fit.error_us, 2), "sweeps": 2 * rounds}
    details["restart_ms"] = restart_ms = rounded(_restart_s(setup) * 1e3, 3)
    lines["Card"] = f"{restart_ms:.1f} ms to start a waveform"
    return Outcome({"mirror_lag_us": round(max(fit.lag_us, 0.0), 1)}, details, lines, _plots(fit))


def _arrival_plots(setup: OpticalSetup, counts: Floats) -> list[Plot]:
    """The plot until there is a fit: the surface on each side of the edge should make a peak."""
    photons = counts.sum(axis=(0, 1))[:-1]
    times_ns = np.linspace(0, setup.timing.period_s * 1e9, len(photons))
    series = [Series("both ways", times_ns, photons)]
    return [Plot("All along the sweep", "After the pulse (ns)", "Counts", series)]


def _plots(fit: LagFit) -> list[Plot]:
    def plot(title: str, lag_us: float) -> Plot:
        series = [
            Series("rightwards", fit.times_us - lag_us, fit.profiles[0]),
            Series("leftwards", lag_us - fit.times_us, fit.profiles[1]),
        ]
        return Plot(title, "Right of the centre (µs of travel)", "Contrast (σ)", series)

    return [plot("As commanded", 0.0), plot("With the lag allowed for", fit.lag_us)]
