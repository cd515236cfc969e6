"""The effective dead time: the lower edge of the distribution of gaps between photons."""

import math
from functools import partial

import numpy as np

from calibration.optical_setup import OpticalSetup
from calibration.outcome import Z95, Outcome, Plot, Series, StepFailed, StepSkipped
from calibration.photon_statistics import gaps_s, widened
from lidarctl.acquisition.bench.checks import hold_off_warnings
from lidarctl.model.arrays import Floats
from lidarctl.model.devices import TimeTags
from lidarctl.model.digits import rounded
from lidarctl.storage.calibration_settings import DEAD_TIME_SLACK

_LONGEST_S = 4.0  # Trades precision in dim light against the operator's wait.
_ENOUGH_GAPS, _GOAL_NS = 100_000, 0.05  # The step ends early with so many gaps and so small a ±.
_WORST_NS = 0.5  # With a wider ± it fails.
_BLUR_NS = 0.3  # Jitter rounds the edge off for less than this.
_STRAY_GAPS = 2  # The shortest gaps, which are skipped in case they are glitches.
_SLOPE_GAPS = 200  # The fewest that the slope beyond the edge is fitted to, for 7 % of noise.
_PHASES = 64  # The period is cut into so many parts, to find those that hold a return.


def measure_dead_time(setup: OpticalSetup) -> Outcome:
    if not setup.has_time_tags:
        raise StepSkipped(
            "Histograms have no gaps between photons. Calibrate with --set tcspc.mode=t3; the "
            "file then serves scans in either mode."
        )
    setup.arrange("free-running")
    gaps_ns, exposure_s = np.zeros(0), 0.0
    dead_ns = error_ns = math.inf
    while exposure_s < _LONGEST_S and (error_ns > _GOAL_NS or len(gaps_ns) < _ENOUGH_GAPS):
        tags = setup.take(100).data
        assert isinstance(tags, TimeTags)
        setup.check_mode(tags)
        exposure_s += tags.elapsed_s
        gaps_ns = np.sort(np.concatenate([gaps_ns, _random_gaps_ns(tags, setup.timing.period_s)]))
        dead_ns, error_ns = _find_edge_ns(gaps_ns)
        done = max(exposure_s / _LONGEST_S, min(_GOAL_NS / error_ns, 1) ** 2)
        setup.show_progress(done, partial(_plots, gaps_ns, dead_ns))
    if error_ns > _WORST_NS:
        raise StepFailed(
            f"Too few counts to see the dead time: {len(gaps_ns):,} gaps in {exposure_s:.1f} s. "
            "Let some steady light reach the detector, such as a lamp's."
        )
    hold_off_s = setup.instruments.detector.hold_off_s
    declared_ns = max(hold_off_s * 1e9, setup.config.tcspc.dead_time_ns)
    warnings = hold_off_warnings(setup.config, min(hold_off_s, dead_ns / 1e9))
    if abs(dead_ns / declared_ns - 1) > DEAD_TIME_SLACK:  # Then a setting is probably wrong.
        warnings.append(
            f"The settings imply {declared_ns:g} ns. Check the SPAD and detector.hold_off_ns."
        )
    return Outcome(
        {"dead_time_ns": round(dead_ns, 3)},
        {"plus_minus_ns": rounded(error_ns, 2), "gaps": len(gaps_ns)},
        {"Dead time": f"{dead_ns:.2f} ± {error_ns:.2f} ns (declared: {declared_ns:g} ns)"},
        _plots(gaps_ns, dead_ns),
        warnings,
    )


def _random_gaps_ns(tags: TimeTags, period_s: float) -> Floats:
    """Leave out gaps that begin with a return, or re-arm into one: both bend the edge."""
    gaps = gaps_s(tags, period_s)
    phases = (tags.code[:-1] * (tags.resolution_s / period_s * _PHASES)).astype(np.intp) % _PHASES
    photons = np.bincount(phases, minlength=_PHASES)
    returns = widened(photons > 2 * np.median(photons) + 5, 1)
    if len(gaps):
        returns |= np.roll(widened(returns, 2), -round(gaps.min() / period_s * _PHASES))
    return np.asarray(gaps[~returns[phases]] * 1e9)


def _find_edge_ns(gaps_ns: Floats) -> tuple[float, float]:
    """The dead time and its 95 % ± from sorted gaps; both infinite if they are too few.

    Past the edge, −log(share of longer gaps) is a straight line. It reaches 0 at the dead time.
    """
    total = len(gaps_ns)
    if total < 4 * _SLOPE_GAPS:
        return math.inf, math.inf
    near_ns = gaps_ns[_STRAY_GAPS] + _BLUR_NS
    near, far = map(int, np.searchsorted(gaps_ns, [near_ns, near_ns + 1]))
    far = min(max(far, near + _SLOPE_GAPS), (near + total) // 2)
    if far - near < _SLOPE_GAPS or gaps_ns[far] <= near_ns:
        return math.inf, math.inf
    per_ns = math.log((total - near) / (total - far)) / (gaps_ns[far] - near_ns)
    back_ns = -math.log1p(-near / total) / per_ns
    sigma_ns = back_ns * math.sqrt(1 / near + 1 / (far - near))
    # The TCSPC's time steps of 16 ps add about 0.01 ns.
    return float(near_ns - back_ns), Z95 * math.hypot(sigma_ns, 0.01)


def _plots(gaps_ns: Floats, dead_ns: float) -> list[Plot]:
    def histogram(title: str, before_ns: float, after_ns: float) -> Plot:
        step_ns = 0.032 * math.ceil((before_ns + after_ns) / 100 / 0.032)  # Whole time steps.
        edges_ns = np.arange(dead_ns - before_ns, dead_ns + after_ns, step_ns)
        counts = np.diff(np.searchsorted(gaps_ns, edges_ns)) / step_ns
        series = [
            Series("gaps", edges_ns[1:] - step_ns / 2, counts),
            Series("dead time", np.full(2, dead_ns), np.array([0, counts.max()]), "guide"),
        ]
        return Plot(title, "Gap to the next photon (ns)", "Gaps per ns", series)

    if not math.isfinite(dead_ns):
        return []
    reach_ns = min(float(gaps_ns[len(gaps_ns) * 49 // 50]) - dead_ns, 20 * dead_ns) + 1
    return [
        histogram("Gaps between photons", min(dead_ns, reach_ns / 3), reach_ns),
        histogram("The edge", 1, 2),
    ]
