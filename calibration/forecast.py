"""Predicts the rig time that a pixel takes to meet the stopping rule, stepping or sweeping.

Each time the detector is armed for the return, a pixel gains a known amount of evidence: log
likelihood ratio, in nats. What differs between the modes is how often that happens, and what is
paid for moving gate and mirrors.
"""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from calibration.photon_statistics import armed_behind_reflection
from lidarctl.acquisition.bench.checks import LAG_ERROR_S, gate_guard_s
from lidarctl.acquisition.costs import STEP_S
from lidarctl.inference.frame.levels import USUAL_SIGNAL
from lidarctl.inference.policies.sweeps.mechanics import mechanics_for
from lidarctl.model.config import Config, settled
from lidarctl.model.config.model import HOLD_OFF_NS, STOP_BELOW
from lidarctl.model.geometry import Pointing
from lidarctl.model.sweeps import SweepLimits
from lidarctl.storage.calibration_checks import for_scan
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.pulse_file import configured_pulse

# Typical values, for what is neither calibrated nor set.
_AMBIENT_PER_NS = 0.16  # The default scene's.
_START_STOP_MS, _GATE_CHANGE_MS, _MIRROR_MOVE_MS, _RESTART_MS, _LINK_HZ = 0.7, 1.5, 1.5, 20.0, 5e6
_SAMPLE_S = 10e-6  # The card's sample interval.
_LONGEST_BLOCK_MS, _RASTER_BLOCK_MS = 200, 100  # Of a step, and between two restarts of the card.
_MOST_GATES = 24  # The most gate positions that a search is tried with.
_WAITING_DEPTH = 0.7  # The share of a gate that stays put which is taken to precede the return.

# The figures below were fitted to emulated scans; docs/figures.md says how well.
_UNKNOWN_SIGNAL_NATS = 2.0  # Extra evidence, as the return's strength is not known.
_LOOK_NATS = 3.0  # The evidence that a search gathers at one gate position: a "look".
_MISSED_LOOKS = 2.0  # Looks taken, for each of a search that never missed or chased a false peak.
_NEIGHBOUR_NATS = 1.0  # Extra evidence, to confirm the depth that the neighbours suggest.
_EDGE_SHARE = 0.06  # The share of pixels whose neighbours mislead them.
_RASTER_NATS, _RASTER_PHOTONS = 7.7, 4.0  # Spare evidence and signal photons, for 1 % wrong pixels.
_RASTER_WITH_PRIOR = 0.45  # The share of that exposure which is needed with neighbours.
_LINK_USED = 0.7  # By a free-running sweep, whose bursts are each read before the next begins.
_SWEEP_EXPOSURES = 0.95  # A sweep lights a pixel for one pass plus this many sufficient exposures.
_SWEEP_BLOCK_MS = 75.0  # Of light and turns, between two restarts.
_SWEEP_SHORT_BLOCKS = 10  # However small the frame, its rounds need about so many more restarts.
_SWEEP_WITHOUT_PRIOR = 7.0  # The factor on the evidence that a sweep needs without neighbours.
_GATES_A_PHOTON = 0.092  # Pile-up shortens a gate's reach: extra gates per ambient photon a period.


class PixelTime(NamedTuple):
    pixel_ms: float
    block_ms: int


def expected_s(
    config: Config, calibration: Calibration | None, light: tuple[float, float] | None = None
) -> float | None:
    """The rig time of one frame on instruments, or None on the ideal rig. Touches no instrument.

    Args:
        config: The scan's settings.
        calibration: Gives the light and the overheads. For what it lacks, a rig in sunlight with
            a return of 0.15 photons a pulse is assumed.
        light: Ambient photons per ns and signal photons a pulse, in place of those.
    """
    if config.rig.kind == "ideal":
        return None
    config = config.resolved()
    forecast, acquisition = forecast_for(config, calibration), config.acquisition
    if light:
        forecast = forecast.in_light(*light)
    gated = acquisition.gating != "free-running"
    exposure_ms = settled(acquisition.exposure_us) / 1e3
    if config.sweeps:
        fixed_ms = forecast.raster_ms(exposure_ms, gated)
        stopping_ms = forecast.sweeping_ms(gated)
    else:
        fixed_ms = forecast.fixed_step_ms(exposure_ms, gated)
        stopping_ms = (forecast.gated() if gated else forecast.free_running()).pixel_ms
    stops = acquisition.stop_below or (config.sweeps and acquisition.stop_wrong_share)
    frame_s = (min(fixed_ms, stopping_ms) if stops else fixed_ms) * forecast.pixels / 1e3
    return min(frame_s, acquisition.time_s or math.inf) + acquisition.second_pass_ms / 1e3


def forecast_for(config: Config, calibration: Calibration | None) -> "Forecast":
    """For a scan with the resolved `config`, in the light that the calibration has seen."""
    calibration = for_scan(calibration, config)[0] if calibration else None
    signal, _ = signal_seen(calibration) or (USUAL_SIGNAL, "")
    return Forecast(config, calibration, signal)


def signal_seen(calibration: Calibration | None) -> tuple[float, str] | None:
    """The calibrated signal in photons a pulse, and words for where it was measured."""
    steps = calibration.steps if calibration else {}
    for step, origin in (("ambient", "the scene's median"), ("pulse", "the target's")):
        if signal := steps.get(step, {}).get("signal_per_pulse"):
            return float(signal), origin
    return None


class Forecast:
    """Pixel times for a resolved `config`, from calibrated values or else from typical ones."""

    def __init__(self, config: Config, known: Calibration | None, signal_per_pulse: float) -> None:
        def measured(name: str, typical: float) -> float:
            value: float | None = getattr(known, name, None)
            return typical if value is None else value

        timing, detector, scanner = config.timing(), config.detector, config.scanner
        self.signal_per_pulse = signal_per_pulse
        self.ambient_per_ns = measured("ambient_per_ns", _AMBIENT_PER_NS)
        by_confidence = config.acquisition.stop_rule == "confidence"
        self.stop_below = (by_confidence and config.acquisition.stop_below) or STOP_BELOW
        self.has_prior = config.prior.kind != "uniform" or config.prior.file is not None

        self.period_ns, self.bin_ns = timing.period_s * 1e9, timing.bin_width_s * 1e9
        pulse = known.pulse.pulse() if known and known.pulse else configured_pulse(config)
        first_s, last_s = pulse.span_s(1e-3)
        edges_s = np.arange(first_s, last_s + timing.bin_width_s, timing.bin_width_s, dtype=float)
        self.taps = np.diff(pulse.share_before(edges_s))  # The share of the pulse in each bin.
        hold_off_ns = detector.hold_off_ns or HOLD_OFF_NS["emulated"]
        self.dead_ns = measured("dead_time_ns", max(hold_off_ns, config.tcspc.dead_time_ns))
        self.gate_width_ns = detector.gate_width_ns or self.period_ns
        self.lead_ns = measured("ringing_ps", detector.ringing_ps) / 1e3 - first_s * 1e9
        """From a gate's opening to the earliest return that it can use."""
        self.usable_ns = max(self.gate_width_ns - self.lead_ns, self.bin_ns)

        steps: dict[str, dict[str, Any]] = known.steps if known else {}
        seen = steps.get("ambient", {}) | steps.get("background", {})
        self.reflection_per_pulse: float = seen.get("reflection_per_pulse", 0.0)
        """It brings no evidence, but the detector is blind after each of its photons."""
        overheads = steps.get("overheads", {})
        with_read_out_ms = measured("measurement_overhead_ms", _START_STOP_MS)
        self.start_stop_ms: float = overheads.get("start_stop_ms", with_read_out_ms)
        self.link_hz: float = overheads.get("link_hz", _LINK_HZ)
        self.restart_ms: float = steps.get("lag", {}).get("restart_ms", _RESTART_MS)
        guard_ms = gate_guard_s(config, known) * 1e3
        self.gate_change_ms = measured("gate_change_ms", _GATE_CHANGE_MS) + guard_ms
        self.mirror_move_ms = measured("mirror_move_ms", _MIRROR_MOVE_MS)

        limits = SweepLimits(
            _SAMPLE_S,
            scanner.max_speed_deg_per_ms * 1e3,
            scanner.max_acceleration_deg_per_ms2 * 1e6,
            scanner.max_turns_per_s,
            most_samples=0,
        )
        lag_s = measured("mirror_lag_us", scanner.lag_us) / 1e6
        mechanics = mechanics_for(limits, config.grid(), Pointing(), lag_s, LAG_ERROR_S)
        self.shortest_dwell_ms = mechanics.shortest_dwell_s * 1e3
        self.pixels = math.prod(config.grid().shape)
        self.turn_per_pixel_ms = mechanics.turn_s * 1e3 / config.grid().columns

    def in_light(self, ambient_per_ns: float, signal_per_pulse: float) -> Self:
        """The forecast for the same rig in other light."""
        other = copy.copy(self)
        other.ambient_per_ns, other.signal_per_pulse = ambient_per_ns, signal_per_pulse
        return other

    def filtered(self, transmission: float) -> Self:
        """The forecast with a neutral filter before the detector."""
        other = self.in_light(
            transmission * self.ambient_per_ns, transmission * self.signal_per_pulse
        )
        other.reflection_per_pulse *= transmission
        return other

    def free_running(self) -> PixelTime:
        """Stepping with a free-running detector."""
        nats = self._stopping_nats + self._finding_nats
        if self.has_prior:
            nats = self._stopping_nats + _NEIGHBOUR_NATS + _EDGE_SHARE * self._finding_nats
        dwell = self._dwell(self._free_exposure_ms(nats), self._free_hz)
        return PixelTime(self.mirror_move_ms + dwell.pixel_ms, dwell.block_ms)

    def gated(self) -> PixelTime:
        """Stepping with search: try the period gate by gate, then confirm the return."""
        searching = min(self._searching(gates) for gates in range(1, _MOST_GATES + 1))
        searching = min(searching, self._waiting())
        if not self.has_prior:
            return PixelTime(self.mirror_move_ms + searching.pixel_ms, searching.block_ms)
        staying = self._gated_dwell(self._stopping_nats + _NEIGHBOUR_NATS, 0.0)
        moves = min(staying.pixel_ms / self._gated_dwell(0, 0).pixel_ms - 1, 1) / 2
        pixel_ms = staying.pixel_ms + moves * self.gate_change_ms + _EDGE_SHARE * searching.pixel_ms
        return PixelTime(self.mirror_move_ms + pixel_ms, staying.block_ms)

    def sweeping_ms(self, gated: bool = True) -> float:
        """Sweeping with a stopping rule, in rounds that go back to the uncertain pixels."""
        nats = self._stopping_nats + _NEIGHBOUR_NATS
        nats *= 1 if self.has_prior else _SWEEP_WITHOUT_PRIOR
        light_ms = self._free_exposure_ms(nats) * max(self._free_hz / self.link_hz, 1)
        if gated:  # The divider keeps the rate to what the link can carry.
            light_ms = self._gated_exposure_ms(nats, 0.0) * max(self._gated_hz / self.link_hz, 1)
        restart_ms = self.restart_ms + gated * self.gate_change_ms
        pass_ms = self.shortest_dwell_ms + self.turn_per_pixel_ms
        gates = 1 + gated * _GATES_A_PHOTON * self.ambient_per_ns * self.period_ns
        lit_ms = gates * (pass_ms + _SWEEP_EXPOSURES * light_ms)
        fixed_ms = _SWEEP_SHORT_BLOCKS * restart_ms / self.pixels
        return lit_ms * (1 + restart_ms / _SWEEP_BLOCK_MS) + fixed_ms

    @property
    def raster_exposure_ms(self) -> float:
        """For 1 % wrong pixels in the usual raster, which runs freely, with the same prior."""
        spare_nats = _RASTER_PHOTONS * self._nats_per_armed_pulse / self.signal_per_pulse
        needed_ms = self._free_exposure_ms(self._finding_nats + _RASTER_NATS + spare_nats)
        needed_ms *= _RASTER_WITH_PRIOR if self.has_prior else 1
        return max(needed_ms, self.shortest_dwell_ms)

    def raster_ms(self, exposure_ms: float, gated: bool = False) -> float:
        """Sweeping with one exposure for all pixels."""
        lit_ms = max(exposure_ms, self.shortest_dwell_ms) + self.turn_per_pixel_ms
        link_load = 1 if gated else self._free_hz / self.link_hz / _LINK_USED
        return lit_ms * max(link_load, 1 + self.restart_ms / _RASTER_BLOCK_MS)

    def fixed_step_ms(self, exposure_ms: float, gated: bool) -> float:
        """Stepping with one exposure for all pixels."""
        rate_hz = self._gated_hz if gated else self._free_hz
        dwell = self._dwell(exposure_ms, rate_hz, one_block=not gated)
        gate_moves = gated * exposure_ms / dwell.block_ms
        return self.mirror_move_ms + dwell.pixel_ms + gate_moves * self.gate_change_ms

    def _searching(self, gates: int) -> PixelTime:
        looks = max(gates, self.period_ns / self.usable_ns)
        watched_ns = self.period_ns / looks
        look_ms = max(self._gated_exposure_ms(_LOOK_NATS, watched_ns / 2), 1)
        look = self._dwell(look_ms, self._gated_hz, one_block=True)
        gained_nats = look_ms / self._gated_exposure_ms(1, watched_ns / 2)
        missing_nats = self._stopping_nats + self._finding_nats - gained_nats
        pixel_ms = (1 + (looks - 1) / 2 * _MISSED_LOOKS) * (look.pixel_ms + self.gate_change_ms)
        if missing_nats > 0:
            pixel_ms += self.gate_change_ms + self._gated_dwell(missing_nats, 0.0).pixel_ms
        return PixelTime(pixel_ms, look.block_ms)

    def _waiting(self) -> PixelTime:
        """Where moving the gate is slow, it is moved only for the returns that it cannot see."""
        nats = self._stopping_nats + self._finding_nats
        dwell = self._gated_dwell(nats, _WAITING_DEPTH * self.gate_width_ns)
        unseen = 1 - self.usable_ns / self.period_ns
        moves = unseen / (1 - unseen)
        return PixelTime(dwell.pixel_ms * (1 + moves) + moves * self.gate_change_ms, dwell.block_ms)

    def _gated_dwell(self, nats: float, beyond_lead_ns: float) -> PixelTime:
        return self._dwell(self._gated_exposure_ms(nats, beyond_lead_ns), self._gated_hz)

    def _gated_exposure_ms(self, nats: float, beyond_lead_ns: float) -> float:
        armed = math.exp(-min(self.ambient_per_ns * (self.lead_ns + beyond_lead_ns), 200))
        return nats / self._nats_per_armed_pulse * self._gate_interval_ns / armed / 1e6

    def _free_exposure_ms(self, nats: float) -> float:
        per_ns = self.ambient_per_ns - math.expm1(-self.signal_per_pulse) / self.period_ns
        armed = armed_behind_reflection(
            per_ns * self.period_ns, self.reflection_per_pulse, self.dead_ns / self.period_ns
        ) / (1 + per_ns * self.dead_ns)
        return nats / self._nats_per_armed_pulse * self.period_ns / armed / 1e6

    def _dwell(self, exposure_ms: float, rate_hz: float, one_block: bool = False) -> PixelTime:
        """The time for an exposure, in blocks that balance overhead against overshooting it."""
        overhead_ms = self.start_stop_ms + STEP_S * 1e3
        block_ms = exposure_ms if one_block else math.sqrt(2 * exposure_ms * overhead_ms)
        block_ms = min(max(round(block_ms), 1), _LONGEST_BLOCK_MS)
        blocks = max(exposure_ms / block_ms + 0.5 * (not one_block), 1)
        each_ms = overhead_ms + block_ms * max(rate_hz / self.link_hz, 1)
        return PixelTime(blocks * each_ms, block_ms)

    @property
    def _nats_per_armed_pulse(self) -> float:
        """The Kullback-Leibler divergence of Poisson counts with the return from those without."""
        ambient = max(self.ambient_per_ns * self.bin_ns, 1e-9)
        signals = self.signal_per_pulse * self.taps
        return float(((ambient + signals) * np.log1p(signals / ambient) - signals).sum())

    @property
    def _stopping_nats(self) -> float:
        return -math.log(self.stop_below)

    @property
    def _finding_nats(self) -> float:
        """The evidence that tells the return's place from all the others in the period."""
        places = self.period_ns / self.bin_ns * float(self.taps @ self.taps)
        return math.log(max(places, 1)) + _UNKNOWN_SIGNAL_NATS

    @property
    def _laser_per_pulse(self) -> float:
        return self.signal_per_pulse + self.reflection_per_pulse

    @property
    def _gate_fires_chance(self) -> float:
        return -math.expm1(-self.ambient_per_ns * self.gate_width_ns - self._laser_per_pulse)

    @property
    def _gate_interval_ns(self) -> float:
        """The mean time from one armed gate to the next."""
        wait_ns = min(1 / max(self.ambient_per_ns, 1e-9), self.gate_width_ns / 2)
        missed = math.ceil((wait_ns + self.dead_ns) / self.period_ns) - 1
        return self.period_ns * (1 + self._gate_fires_chance * missed)

    @property
    def _gated_hz(self) -> float:
        return self._gate_fires_chance / self._gate_interval_ns * 1e9

    @property
    def _free_hz(self) -> float:
        photons_per_ns = self.ambient_per_ns - math.expm1(-self._laser_per_pulse) / self.period_ns
        return 1e9 * photons_per_ns / (1 + photons_per_ns * self.dead_ns)
