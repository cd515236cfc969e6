"""Looks for a sheet in single directions: whether the beam is on it, and at what range."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d

from calibration.optical_setup import PROBE_MS, OpticalSetup
from lidarctl.inference.counting.counts import ARMED, DETECTIONS, coates
from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.timing import METRES_PER_SECOND, Timing
from lidarctl.storage.pulse_file import configured_pulse

_WINDOW_M = 0.1  # To either side of the sheet's centre. The background is twice as far away.
_FOUND_SIGMAS = 8.0
_PROBE_SIGMAS = 5.0  # Between the sheet's signal and half of it, in one probe.
_DECIDED_SIGMAS, _PROBES = 3.0, (1, 2, 5)  # On a blurred edge, so many are added until it is.
_LONGEST_PROBE_MS = 200
_RANGING_PROBES, _CENTRE_PROBES = 4, 50  # An error at the centre is shared by all of the outline.
_RANGE_STEP_S = 2e-12


class SheetNotSeen(Exception):
    """Says what was seen instead."""


class SheetProbe:
    """Creating one finds the sheet's return, which the centre has and the frame's corners lack."""

    def __init__(self, setup: OpticalSetup, corners_deg: Floats) -> None:
        self._setup, measured = setup, setup.calibration.pulse
        self._pulse = measured.pulse() if measured else configured_pulse(setup.config)
        _, self._dead_s = setup.prepare_transient()
        bins = setup.timing.bins
        self._timing = Timing(bins, setup.true_period_s() / bins)
        centre_deg, length_ms = np.array(setup.centre_deg), PROBE_MS
        while True:
            on = self._counts(centre_deg, length_ms)
            off = sum(self._counts(corner, length_ms // len(corners_deg)) for corner in corners_deg)
            sigmas = self._excess_sigmas(on, np.asarray(off))
            if sigmas.max() > _FOUND_SIGMAS:
                break
            if length_ms >= _LONGEST_PROBE_MS:
                raise SheetNotSeen("the frame's centre has no return that its corners lack")
            length_ms = _LONGEST_PROBE_MS
        reach = math.ceil(_WINDOW_M / self._timing.bin_m + self._pulse_bins / 2)
        self._window = int(sigmas.argmax()) + np.arange(-reach, reach + 1)
        signal, error = self._signal(on)
        needed = (_PROBE_SIGMAS * error / (signal / 2)) ** 2
        self._length_ms = min(math.ceil(length_ms * needed), _LONGEST_PROBE_MS)
        on += self._counts(centre_deg, _CENTRE_PROBES * self._length_ms)
        self._half_signal, self.centre_m = self._signal(on)[0] / 2, self._range_m(on)

    @property
    def _pulse_bins(self) -> float:
        return self._pulse.fwhm_s / self._timing.bin_width_s

    def _counts(self, angles_deg: Floats, length_ms: int) -> Ints:
        counts = np.zeros((2, self._timing.bins), np.int64)
        while length_ms > 0:
            data = self._setup.take(length_ms, None, tuple(angles_deg.tolist())).data
            counts += self._setup.count(data, self._dead_s, None, self._timing)
            length_ms -= max(round(data.elapsed_s * 1e3), 1)
        return counts

    def _excess_sigmas(self, on: Ints, off: Ints) -> Floats:
        """By bin, over about the pulse's width, and beyond any difference in ambient light."""
        sigma_bins = max(self._pulse_bins / 2.355, 0.5)
        excess = self._above_ambient(on) - self._above_ambient(off)
        variance = sum((each[DETECTIONS] + 1) / (each[ARMED] + 1) ** 2 for each in (on, off))
        smooth = gaussian_filter1d(np.stack([excess, variance]), sigma_bins, mode="wrap")
        return np.asarray(smooth[0] / np.sqrt(smooth[1] / (2 * math.sqrt(math.pi) * sigma_bins)))

    def _above_ambient(self, counts: Ints) -> Floats:
        """Photons a pulse in each bin. Most stretches as long as the window hold only ambient."""
        flux = np.nan_to_num(coates(counts[DETECTIONS], counts[ARMED]))
        stretches = max(round(self._timing.range_m / (2 * _WINDOW_M)), 3)
        return flux - float(np.median([part.mean() for part in np.array_split(flux, stretches)]))

    def _signal(self, counts: Ints) -> tuple[float, float]:
        """In the window, and its error."""
        photons, armed = counts.take(self._window, axis=1, mode="wrap")
        signal = self._above_ambient(counts).take(self._window, mode="wrap").sum()
        return float(signal), math.sqrt(((photons + 1) / (armed + 1) ** 2).sum())

    def hits(self, angles_deg: Floats) -> bool:
        """Whether the sheet gets at least half of the beam."""
        counts = np.zeros((2, self._timing.bins), np.int64)
        for probes in _PROBES:
            counts += self._counts(angles_deg, probes * self._length_ms)
            signal, error = self._signal(counts)
            if abs(signal - self._half_signal) > _DECIDED_SIGMAS * error:
                break
        return signal > self._half_signal

    def range_m(self, angles_deg: Floats) -> float:
        """From the sync, where the pulse fits best. Time zero is not taken off."""
        return self._range_m(self._counts(angles_deg, _RANGING_PROBES * self._length_ms))

    def _range_m(self, counts: Ints) -> float:
        flux = self._above_ambient(counts).take(self._window, mode="wrap")
        edges_s = np.append(self._window, self._window[-1] + 1) * self._timing.bin_width_s
        delays_s = np.arange(edges_s[0], edges_s[-1], _RANGE_STEP_S)
        shapes = np.diff(self._pulse.share_before(edges_s - delays_s[:, None]))
        scores = shapes @ flux / (np.linalg.norm(shapes, axis=1) + 1e-9)
        return float(delays_s[scores.argmax()] * METRES_PER_SECOND)

    @property
    def period_m(self) -> float:
        return self._timing.range_m
