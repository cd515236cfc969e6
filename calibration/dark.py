"""Dark counts: what the covered detector counts."""

import numpy as np

from calibration.optical_setup import OpticalSetup
from calibration.outcome import Outcome, Plot, Series, StepFailed
from calibration.photon_statistics import poisson_interval
from lidarctl.inference.counting.checks import photons_in
from lidarctl.model.digits import rounded

_SLICES, _SLICE_MS = 20, 200  # 4 s give ± 10 % at 100 counts a second.
_WARNING_HZ, _MOST_HZ = 1e4, 5e5  # Above one a light leak is suspected; above the other, no cover.


def measure_dark(setup: OpticalSetup) -> Outcome:
    setup.arrange("free-running", covered=True)
    counts: list[int] = []

    def plots() -> list[Plot]:
        rates_hz = np.array(counts) * 1e3 / _SLICE_MS
        times_s = (np.arange(len(counts)) + 1) * _SLICE_MS / 1e3
        slices = Series(f"each {_SLICE_MS} ms", times_s, rates_hz, "points")
        series = slices.with_mean(rates_hz.mean())
        return [Plot("Counts with the detector covered", "Exposure (s)", "Rate (Hz)", series)]

    for done in range(_SLICES):
        counts.append(sum(photons_in(block.data) for block in setup.expose(_SLICE_MS)))
        if (rate_hz := counts[-1] * 1e3 / _SLICE_MS) > _MOST_HZ:
            raise StepFailed(
                f"The detector counts {rate_hz:,.0f} a second, far too many for dark counts. "
                "Cover it completely."
            )
        setup.show_progress((done + 1) / _SLICES, plots)
    total, exposure_s = sum(counts), _SLICES * _SLICE_MS / 1e3
    if not total:
        raise StepFailed(
            f"No counts in {exposure_s:g} s, though every SPAD has some. Check its power, its "
            "cable, tcspc.photon_level_mv, and that it runs freely."
        )
    rate_hz = total / exposure_s
    low_hz, high_hz = (limit / exposure_s for limit in poisson_interval(total))
    leak = "That is high for dark counts. Look for a light leak, and check the diode's cooling."
    return Outcome(
        {"dark_counts_hz": rounded(rate_hz)},
        {"interval_hz": [rounded(low_hz), rounded(high_hz)], "photons": total},
        {"Dark counts": f"{rate_hz:,.1f} ± {(high_hz - low_hz) / 2:,.1f} Hz"},
        plots(),
        [leak] if rate_hz > _WARNING_HZ else [],
    )
