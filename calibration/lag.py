"""How long the mirrors trail their command, and whether they ring, from a swept edge."""

import math
from functools import partial

import numpy as np

from calibration.lag_fit import LagFit, fit_lag
from calibration.optical_setup import OpticalSetup
from calibration.outcome import Outcome, Plot, Series, StepFailed, StepNeedless
from calibration.servo_fit import Ringing, fit_ringing
from calibration.swing import Swing
from lidarctl.acquisition.bench.marker_wire import marker_fault, record, sends_markers
from lidarctl.model.arrays import Floats
from lidarctl.model.devices import Request
from lidarctl.model.digits import rounded
from lidarctl.model.errors import InputError, TransientDeviceError
from lidarctl.model.streams import Records
from lidarctl.model.sweeps import Waveform
from lidarctl.storage.calibration_checks import ringing_warnings

_SLICE_S, _ARRIVAL_BIN_S = 5e-6, 0.5e-9  # Photons are binned along the pass, and by their arrival.
_FIRST_ROUNDS, _MOST_ROUNDS = 12, 384  # The swings double in number until the goal is met.
_GOAL_US, _WORST_US = 3.0, 10.0  # The ± at which the step ends, and above which it fails.


def measure_lag(setup: OpticalSetup) -> Outcome:
    try:
        setup.instruments.tcspc.check_streams()
        swing = Swing(setup, setup.instruments.scanner.sweeper().limits)
    except InputError as error:
        raise StepNeedless(f"Only sweeps need the mirrors' lag. {error}") from None
    if not sends_markers(setup.config):
        raise StepNeedless(
            "Only sweeps need the mirrors' lag. To sweep, wire the marker line and set "
            'acquisition.motion = "sweep".'
        )
    setup.arrange("free-running")
    message = (
        "Stand a matt board so that its upright edge, or a pole, is within "
        f"{swing.half_span_deg / 2:.2g}° of the frame's centre, 20 cm or more before what is "
        "behind it."
    )
    setup.place_board(Request("place-edge", message))
    resolution_s = setup.take(1).data.resolution_s
    slices = round(2 * swing.half_s / _SLICE_S)
    slice_us = 2 * swing.half_s / slices * 1e6
    counts, codes_a_bin = _no_counts(setup, (2, slices), resolution_s)
    rounds, wanted, fit = 0, _FIRST_ROUNDS, None
    while rounds < wanted:
        _add_photons(counts, _play(setup, swing.waveform, first=rounds == 0), codes_a_bin)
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
            "use a whiter or nearer board, and check that the beam is unblocked. If the servo is "
            "slow or rings, double scanner.lag_us, which gives it longer to settle."
        )
    return _outcome(setup, fit, _find_ringing(setup, swing, fit, rounds, resolution_s), rounds)


def _find_ringing(
    setup: OpticalSetup, swing: Swing, fit: LagFit, rounds: int, resolution_s: float
) -> Ringing | None:
    zigzag, sample_s = swing.zigzag(fit.edge_us), swing.limits.sample_s
    command_deg = zigzag.x_deg[slice(*zigzag.marks)]
    counts, codes_a_bin = _no_counts(setup, (1, len(command_deg)), resolution_s)
    for _ in range(rounds // 4):  # It has more passes, and ringing moves them by far more than ±.
        setup.instruments.clock.sleep(2 * len(command_deg) * sample_s)  # The fit starts from rest.
        _add_photons(counts, _play(setup, zigzag), codes_a_bin)
    # Ringing falsifies the swing's lag, so nearly any that a swing can show is tried.
    lags_us = fit.lag_us / 4, 2 / 3 * swing.half_s * 1e6
    return fit_ringing(counts[0], command_deg, sample_s * 1e6, lags_us)


def _no_counts(
    setup: OpticalSetup, shape: tuple[int, int], resolution_s: float
) -> tuple[Floats, int]:
    """Zeros for `_add_photons`, and how many of the TCSPC's codes make a bin."""
    codes_a_bin = max(round(_ARRIVAL_BIN_S / resolution_s), 1)
    bins = int(setup.timing.period_s / resolution_s) // codes_a_bin + 1
    return np.zeros((*shape, bins)), codes_a_bin


def _play(setup: OpticalSetup, waveform: Waveform, first: bool = False) -> Records:
    def attempt() -> Records:
        setup.operation.aim(setup.centre_deg)  # Where each ends, unless a fault cuts it short.
        records = record(setup.operation, setup.config, waveform)
        markers = records.marker_pulse
        if fault := marker_fault(setup.instruments, setup.config, waveform.marks, markers):
            raise StepFailed(fault) if first and not len(markers) else TransientDeviceError(fault)
        return records

    setup.control.checkpoint()
    return setup.operation.retrying(attempt, setup.control)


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
    """Add a waveform's photons to `counts[pass, slice of the pass, time of arrival]`."""
    for image, (begin, end) in zip(counts, records.marker_pulse.reshape(-1, 2), strict=True):
        (slices, bins), within = image.shape, slice(*records.pulse.searchsorted((begin, end)))
        rows = (records.pulse[within] - begin) * slices // (end - begin)
        columns = np.minimum(records.code[within] // codes_a_bin, bins - 1)
        image += np.bincount(rows * bins + columns, minlength=image.size).reshape(image.shape)


def _outcome(setup: OpticalSetup, fit: LagFit, ringing: Ringing | None, rounds: int) -> Outcome:
    if ringing:  # The swing has crossed the edge before such a servo has settled.
        lag_us, error_us = ringing.lag_us, ringing.lag_error_us
    else:
        lag_us, error_us = fit.lag_us, fit.error_us
    pixel_deg, _ = setup.config.grid().pixel_deg()
    pixels = lag_us / 1e3 * setup.config.scanner.max_speed_deg_per_ms / pixel_deg
    lines = {
        "Mirror lag": f"{lag_us:.0f} ± {math.ceil(error_us)} µs, which is {pixels:.2g} "
        "pixels at full speed",
        "Servo": f"rings at about {ringing.frequency_hz:.0f} Hz" if ringing else "no ringing seen",
    }
    details = {"plus_minus_us": rounded(error_us, 2), "sweeps": 2 * rounds}
    details["restart_ms"] = restart_ms = rounded(_restart_s(setup) * 1e3, 3)
    lines["NI card"] = f"{restart_ms:.1f} ms to start a waveform"
    damping = ringing.damping if ringing else None
    values = {"mirror_lag_us": round(max(lag_us, 0.0), 1), "mirror_damping": damping}
    return Outcome(values, details, lines, _plots(fit), ringing_warnings(damping))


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
