"""Short steps outside any pixel, from which a scan learns its background."""

import itertools
import math
from dataclasses import replace

import numpy as np

from lidarctl.acquisition.control import Control
from lidarctl.acquisition.sources.measuring import Measurement
from lidarctl.acquisition.sources.source import Setup
from lidarctl.acquisition.sources.stepping import StepSource
from lidarctl.inference.background import Background
from lidarctl.inference.counting.checks import ambient_slope
from lidarctl.inference.counting.counts import ARMED, DETECTIONS
from lidarctl.inference.counting.histograms import armed_by_balance, binned
from lidarctl.inference.counting.time_tags import count_block
from lidarctl.inference.method import Method
from lidarctl.inference.policies.gates import SEEN_NATS, GateTable
from lidarctl.inference.rules import FREE_RUNNING
from lidarctl.inference.stray_light import ExcessLight, ambient_levels
from lidarctl.inference.survey import NEAR_M, Looks, Survey
from lidarctl.model.arrays import Counts
from lidarctl.model.photons import LONGEST_BLIND_START_S, TimeTags
from lidarctl.storage.runs.contents import Header

_PLACES = (0.1, 0.1), (0.3, 0.9), (0.5, 0.5), (0.7, 0.1), (0.9, 0.9)  # Shares: down, and across.
_SMALL_FRAME = 30  # Pixels. It gets three directions.
_GATED_S, _FREE_S = 2e-3, 8e-3
_MOST_GATES = 6
_MOST_TAKES, _SAME_WIDTH = 3, 1.2  # A gate that has proved this much wider is another.
_CHANGE_SIGMAS, _LEAST_CHANGE = 5.0, 0.01
_RIPPLE, _FLICKER_RIPPLE = 0.008, 0.03
"""The share by which the background is taken to differ, at least, from one pulse's width to the
next. A gate's sensitivity ripples. In flicker, bright moments also fill its front."""


class SurveySteps:
    def __init__(self, setup: Setup, steps: StepSource, shape: tuple[int, int]) -> None:
        """`shape` is the frame's. The beam stays inside it."""
        self._setup, self._steps = setup, steps
        rows, columns = shape
        places = _PLACES[:: 1 if rows * columns > _SMALL_FRAME else 2]
        self._places = sorted({(int(y * rows), int(x * columns)) for y, x in places})
        self._changes: list[tuple[float, float]] = []

    def armed_counts_seem_wrong(
        self, taken: Measurement, counts: Counts, zero_s: float, control: Control
    ) -> bool:
        """Whether ambient light slopes along the gate, although it is steady.

        Backscatter stays where it is in the period, so under another gate it slopes the other way.
        """
        setup, gate = self._setup, self._setup.gate(taken.delay_ps)
        if gate and _too_few_gates(setup, taken, counts):
            return True
        if not (gate and (slope := ambient_slope(counts, setup.timing, gate, zero_s))):
            return False
        for turn in (1 / 3, 2 / 3):
            delay_ps = setup.assumptions.delay_ps(gate.opens_s + turn * setup.timing.period_s)
            counts = self._look((0, 0), delay_ps, taken.data.elapsed_s, control)
            gate_there = setup.assumptions.gate(delay_ps)
            if ambient_slope(counts, setup.timing, gate_there, zero_s) == -slope:
                return False
        return not self._light_varies()

    def _light_varies(self) -> bool:
        """Within the looks so far. The one that varies most is left out: it may be a mishap's."""
        changes = sorted(self._changes)[: max(len(self._changes) - 1, 1)]
        chi2, photons = np.sum(changes, axis=0)
        excess = chi2 - 2 * len(changes)
        return bool(
            excess > 2 * _CHANGE_SIGMAS * (len(changes) ** 0.5 + 1) + _LEAST_CHANGE**2 * photons
        )

    def with_background(self, header: Header, control: Control) -> Header:
        def header_for(background: Background) -> Header:
            zero_s = header.timing.time_zero_s + background.drift_s
            timing = replace(header.timing, time_zero_s=zero_s)
            return replace(header, timing=timing, inputs=header.inputs | background.inputs())

        known, calibration = Background.flat(header.timing.bins), header.calibration
        known = replace(known, ripple_variance=_RIPPLE**2)
        if calibration and calibration.sensitivity:
            known = replace(known, sensitivity=np.array(calibration.sensitivity))
        if not header.config.inference.stray_light:
            return header_for(known)
        if calibrated := calibration and calibration.stray_per_pulse:
            known = replace(known, stray=np.array(calibrated))
        looks = self._take(header_for(known).method(), control)
        if self._light_varies():
            known = replace(known, varying=True, ripple_variance=_FLICKER_RIPPLE**2)
            self._setup.told_of_changing_light = True
            control.notify(
                "The ambient light varies within milliseconds, as a lamp's flicker does. The scan "
                "allows for that, but weak returns take longer, or may be missed."
            )
        survey = Survey(lambda each: header_for(each).method(), looks, known, bool(calibrated))
        for message, kind in survey.notices:
            control.notify(message, kind)
        # Backscatter makes a pixel's gates differ as well, and has been named.
        self._setup.told_of_changing_light |= survey.backscatter
        return header_for(survey.background)

    def _take(self, method: Method, control: Control) -> Looks:
        """Again if the photons correct what is assumed of the detector meanwhile."""
        for _ in range(_MOST_TAKES):
            before, self._changes = self._setup.assumptions, []
            looks, after = self._take_once(method, control), self._setup.assumptions
            alike = replace(after, gate_width_s=before.gate_width_s) == before
            if alike and after.gate_width_s < _SAME_WIDTH * before.gate_width_s:
                break
        return looks

    def _take_once(self, method: Method, control: Control) -> Looks:
        model, gates = method.model, GateTable(method.model, method.policy, self._setup.assumptions)
        if method.policy.gating == FREE_RUNNING:
            free = [[self._look(place, None, _FREE_S, control)] for place in self._places]
            return Looks(np.array(free), 0)
        # One gate opens before the stray light, one just behind it, and the others go round.
        centre = int(model.stray.argmax()) if model.stray.any() else round(model.zero_bins)
        reach, bare = math.ceil(NEAR_M / model.bin_m), model._replace(stray=0 * model.stray)
        near = np.roll(np.arange(model.bins) < 2 * reach, centre - reach)
        counts = np.zeros((len(self._places), 1 + _MOST_GATES, 3, model.bins), np.uint32)
        for place, own in zip(self._places, counts, strict=True):
            own[0] = self._look(place, gates.before(centre - reach), _GATED_S, control)
            ambient = float(ambient_levels(model, own[:1])[0])
            seen_bins = min(SEEN_NATS / ambient, max(gates.seen.sum(), 1))
            # In glare, one gate does not see through the near range.
            more = min(int(2 * reach / seen_bins), _MOST_GATES)
            for i in range(1, more + 1):
                delay_ps = gates.before(centre - reach + 2 * reach * i // (more + 1))
                own[0] += self._look(place, delay_ps, _GATED_S, control)
            peaks = ExcessLight(bare, own[:1]).peaks(near)
            behind = max(peaks, key=lambda peak: peak.per_pulse).bin if peaks else centre
            behind += math.ceil(2 * model.sigma_bins)
            count = min(math.ceil(model.bins / seen_bins), _MOST_GATES)
            for i in range(count):
                delay_ps = gates.delays_ps[(behind + i * model.bins // count) % model.bins]
                own[1 + i] = self._look(place, delay_ps, _GATED_S, control)
        return Looks(counts, gates.lead_bins)

    def _look(
        self, place: tuple[int, int], delay_ps: int | None, length_s: float, control: Control
    ) -> Counts:
        taken = self._steps.checked_look(place, delay_ps, control, length_s)
        self._changes.append(_change_of_light(self._setup, taken))
        return self._steps.count(taken, control)


def _too_few_gates(setup: Setup, taken: Measurement, counts: Counts) -> bool:
    """Whether a histogram shows far fewer armed gates than its length and a blind start allow."""
    data, timing, gate = taken.data, setup.timing, setup.gate(taken.delay_ps)
    if isinstance(data, TimeTags) or not (gate and gate.waits and counts[ARMED].any()):
        return False
    pulses, width_s = data.elapsed_s / timing.period_s, timing.bin_width_s
    dead_bins, gate_bin = setup.assumptions.dead_s / width_s, int(gate.opens_s / width_s)
    allowed = armed_by_balance(binned(data, timing), pulses, dead_bins, gate_bin)
    first = int(counts[ARMED].argmax())
    return bool(allowed[first] - counts[ARMED, first] > LONGEST_BLIND_START_S / timing.period_s)


def _change_of_light(setup: Setup, taken: Measurement) -> tuple[float, float]:
    """χ² of a step's thirds about one level, which steady light makes 2, and their photons."""
    tags, gate = taken.data, setup.gate(taken.delay_ps)
    if not isinstance(tags, TimeTags) or len(tags.pulse) < 100:
        return 2.0, 0.0
    photons, armed = np.zeros((2, 3))
    cuts = np.linspace(0, len(tags.pulse) - 1, 4).astype(int)
    for part, (first, last) in enumerate(itertools.pairwise(cuts)):
        own, began = slice(first + 1, last + 1), int(tags.pulse[first]) + 1
        elapsed_s = (int(tags.pulse[last]) + 1 - began) * setup.timing.period_s
        third = replace(
            tags,
            pulse=tags.pulse[own] - began,
            code=tags.code[own],
            elapsed_s=elapsed_s,
            began_pulse=began,
        )
        counts = count_block(third, setup.timing, setup.assumptions.dead_s, gate, setup.rng)
        photons[part], armed[part] = counts[DETECTIONS].sum() + 1, counts[ARMED].sum() + 1
    expected = armed * photons.sum() / armed.sum()
    return float(((photons - expected) ** 2 / expected).sum()), float(photons.sum())
