"""From the looks with which a scan begins to its background, and what to say of it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lidarctl.inference import stray_light
from lidarctl.inference.background import Background
from lidarctl.inference.counting.counts import ARMED, DETECTIONS
from lidarctl.inference.estimate import Estimate, estimate
from lidarctl.inference.method import Method
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.priors.pixel_prior import prior_of
from lidarctl.inference.priors.surroundings import Surroundings
from lidarctl.inference.stray_light import ExcessLight, NarrowPeak, under_pulse
from lidarctl.model.arrays import Array, Floats

NEAR_M = 0.5
"""Light from within this range in every direction may be the bench's own."""
_OPTICS_M = 0.15  # From within this range it is taken to be, even with nothing behind it.
_LEAST_DRIFT_S, _USUAL_DRIFT_S = 15e-12, 0.5e-9
_MEASURED_S = 5e-9  # For so long behind its peak, stray light is at first taken as it was counted.
_SURE = 0.99
_SPILL_BINS = 3
_FRONT_SIGMAS = 2.5  # In the dark, even a millionth of a reflection would pass for a surface.
_DARK = 0.1  # Ambient photons a period. In less, tails and afterpulses are what is uneven.
_LEAST_RIPPLE_VARIANCE = (
    0.02**2
)  # Less is left to each pixel, as weak returns in the looks give as much.
_HUMP_S, _LONGEST_TAIL_S = 3e-9, 10e-9
_CALIBRATE = "Run lidarctl calibrate."


@dataclass(frozen=True, eq=False)
class Looks:
    counts: Array
    """`[direction, gate, DETECTIONS | ARMED | GATES, bin]`."""
    lead_bins: int
    """How long before a surface a gate must open; 0 when free-running."""

    @property
    def all(self) -> Array:
        return self.counts.reshape(-1, *self.counts.shape[2:])


class Survey:
    def __init__(
        self,
        method_for: Callable[[Background], Method],
        looks: Looks,
        known: Background,
        calibrated: bool,
    ) -> None:
        """`calibrated` says that the stray light of `known` was measured, even if there is none."""
        self._method_for, self._looks, self._calibrated = method_for, looks, calibrated
        self.notices: list[tuple[str, str]] = []
        """Each is a message and its kind."""
        self._model = method_for(replace(known, stray=0 * known.stray)).model
        self.background = self._with_near_light(self._aligned(known))
        self._tell_of_set_aside()
        seen = list(self._seen(self.background))
        beside = self._beside_returns(seen)
        self.backscatter = self._finds_backscatter(beside)
        if not self.backscatter:
            self._allow_for_ripple(beside.reshape(-1, *beside.shape[2:]))
        seconds = [result["second_confidence"] > _SURE for result in seen]
        if self._model.surfaces == 1 and any(seconds):
            self.background = replace(self.background, keeps_stronger=True)
            self._tell(
                f"{sum(seconds)} of {len(seconds)} directions show a second surface, as behind a "
                "net or a pane. Each pixel keeps the stronger, which takes longer. Ask for both "
                f"with --surfaces 2, or choose one with --range-m.{self._may_be_own_light()}"
            )

    def _tell(self, message: str, kind: str = "warning") -> None:
        self.notices.append((message, kind))

    def _may_be_own_light(self) -> str:
        """Cables can shift the bench's reflection to any range, unless it has been measured."""
        if self._calibrated:
            return ""
        return f" It may also be the bench's own reflection, shifted by its cables. {_CALIBRATE}"

    def _range_m(self, position: float | Floats, drift_s: float = 0.0) -> Floats:
        """The one nearest to range 0, of those that lie whole periods apart."""
        model = self._model
        bins = position - model.zero_bins - drift_s / model.bin_width_s
        return np.asarray(((bins + model.bins / 2) % model.bins - model.bins / 2) * model.bin_m)

    def _aligned(self, known: Background) -> Background:
        """With the calibrated stray light where it is now, which tells how time zero has moved."""
        model = self._model
        if not stray_light.peaks_of(model, known.stray):
            return known
        drift = stray_light.find_drift(model, self._looks.all, known.stray)
        if drift is None:
            self._calibrated = False
            self._tell(
                "The bench's reflection is not where it was calibrated, so time zero may be off, "
                f"which shifts every depth. Check that the beam is unblocked. {_CALIBRATE}"
            )
            return replace(known, stray=0 * known.stray)
        drift_s = drift.bins * model.bin_width_s
        if abs(drift_s) < max(_LEAST_DRIFT_S, 3 * drift.error_bins * model.bin_width_s):
            drift_s = 0.0
        else:
            told = (
                f"By the bench's reflection, time zero is {abs(drift_s) * 1e12:.0f} ps "
                f"{'later' if drift_s > 0 else 'earlier'} than calibrated. Depths allow for that."
            )
            if abs(drift_s) <= _USUAL_DRIFT_S + _LEAST_DRIFT_S:
                self._tell(told, "info")
            else:
                self._tell(f"{told} So much is no drift, and they may be wrong. {_CALIBRATE}")
        stray = drift.scale * stray_light.shifted(known.stray, drift.bins)
        return replace(known, stray=stray, drift_s=drift_s)

    def _with_near_light(self, known: Background) -> Background:
        """Near light in every direction is stray, unless it is the only surface that there is."""
        model, looks = self._model._replace(stray=known.stray), self._looks
        ranges_m = self._range_m(np.arange(model.bins, dtype=np.float64) + 0.5, known.drift_s)
        near = np.abs(ranges_m) <= NEAR_M + model.bin_m
        near &= ~under_pulse(model, stray_light.peaks_of(model, known.stray))
        directions = [ExcessLight(model, counts) for counts in looks.counts]
        pooled = ExcessLight(model, looks.all)
        common = [p for p in pooled.peaks(near) if stray_light.is_everywhere(p, directions)]
        common += self._shaded_optics(model, pooled, common, ranges_m)
        common.sort(key=lambda peak: abs(ranges_m[peak.bin]))
        own = [each.peaks() for each in directions]
        near &= ~under_pulse(model, common)
        surfaces = [peak for peaks in own for peak in peaks if near[peak.bin]]
        clear = np.repeat([~under_pulse(model, peaks) for peaks in own], looks.counts.shape[1], 0)
        background = self._with_stray(known, pooled, common, surfaces, clear)
        optics = [
            p
            for p in common[:1]
            if (abs(ranges_m[p.bin]) <= _OPTICS_M or not p.error) and not self._calibrated
        ]
        farthest_m = model.bins * model.bin_m - NEAR_M
        behind = common and any(
            seen["confidence"] > _SURE
            and NEAR_M < seen["depth_m"] % (farthest_m + NEAR_M) < farthest_m
            for seen in self._seen(background)
        )
        if common != optics and not behind:
            surfaces += common[len(optics) :]
            range_m = ranges_m[surfaces[-1].bin] % (model.bins * model.bin_m)
            self._tell(
                f"Every direction has a return from {range_m:.2f} m, and none "
                "behind it. It is taken for a surface. If it is the bench's own light, calibrate.",
                "info" if self._calibrated else "warning",
            )
            return self._with_stray(known, pooled, optics, surfaces, clear)
        return background

    def _shaded_optics(
        self, model: Model, pooled: ExcessLight, common: list[NarrowPeak], ranges_m: Floats
    ) -> list[NarrowPeak]:
        """The optics' own light, if a strong return just before range 0 hides its front.

        No gate can then open in time for all of it, so it shows as an edge and not as a peak.
        """
        if self._calibrated or not common or ranges_m[[p.bin for p in common]].max() > -_OPTICS_M:
            return []
        among = (ranges_m > -_OPTICS_M) & (ranges_m < NEAR_M) & ~under_pulse(model, common)
        place = int(np.where(among, pooled.clear_excess, 0).argmax())
        per_pulse = float(pooled.smooth[place] * 2 * math.sqrt(math.pi) * model.sigma_bins)
        return [NarrowPeak(place, per_pulse, 0.0)] * bool(among[place] * pooled.clear_excess[place])

    def _with_stray(
        self,
        known: Background,
        pooled: ExcessLight,
        found: list[NarrowPeak],
        surfaces: list[NarrowPeak],
        clear: Array,
    ) -> Background:
        """With the peaks `found` and their tail added. `surfaces` are not set aside."""
        model, stray = self._model._replace(stray=known.stray), known.stray
        early_bins = math.ceil(_FRONT_SIGMAS * model.sigma_bins)
        aside = under_pulse(model, stray_light.peaks_of(model, stray) + found, early_bins)
        last = max(found, key=lambda peak: self._range_m(peak.bin), default=None)
        since = (np.arange(model.bins) - (last.bin if last else 0)) % model.bins
        counted = under_pulse(model, found) | (since * model.bin_width_s < _MEASURED_S)
        counted_stray = np.maximum(pooled.excess, 0.0) * counted * bool(found)
        counted_stray *= pooled.passes / (pooled.passes + stray_light.FEW_PASSES)
        if not any(self._range_m(peak.bin) > 0 for peak in surfaces):
            aside |= stray_light.beyond_any_gate(stray + counted_stray, self._looks.lead_bins)
        if last:
            start = last.bin + int(np.roll(aside, -last.bin).argmin())
            clear = clear & ~aside & ~under_pulse(model, surfaces)
            pulses = sum(stray_light.pulse_at(model, peak, pooled.excess) for peak in found)
            model = model._replace(stray=stray + pulses)
            tail = pulses + stray_light.fit_tail(model, self._looks.all, clear, start)
            stray = stray + np.where(aside, counted_stray, tail)
        return replace(known, stray=stray, set_aside=aside & ~under_pulse(model, surfaces))

    def _estimate(self, background: Background, counts: Array) -> Estimate:
        """With up to two surfaces."""
        method = self._method_for(background)
        model, around = method.model._replace(surfaces=2), Surroundings(unscanned((1, 1)), 0, 0, 0)
        return estimate(model, counts, prior_of(model, method.uniform_priors(), around))

    def _seen(self, background: Background) -> Iterator[np.void]:
        """Each direction's result."""
        return (self._estimate(background, own.sum(axis=0)).result for own in self._looks.counts)

    def _beside_returns(self, seen: list[np.void]) -> Array:
        """The looks' counts without the bins of each direction's surfaces."""
        model, counts = self._model, self._looks.counts.copy()
        zero = model.zero_bins + self.background.drift_s / model.bin_width_s
        reach = np.arange(-_SPILL_BINS, len(model.taps) + _SPILL_BINS) + model.first_tap
        for own, result in zip(counts, seen, strict=True):
            second_m = result["second_depth_m"] if result["second_confidence"] > _SURE else np.nan
            for depth_m in (result["depth_m"], second_m):
                if np.isfinite(depth_m):
                    own[..., (int(depth_m / model.bin_m + zero) + reach) % model.bins] = 0
        return np.asarray(counts * ~self.background.set_aside)

    def _allow_for_ripple(self, beside: Array) -> None:
        """All looks together show ripples that one pixel would take long to find."""
        model = self._model._replace(stray=self.background.stray)
        levels = stray_light.ambient_levels(model, beside)[:, None]
        level = np.average(levels[:, 0], weights=beside[:, ARMED].sum(axis=1) + 1e-9)
        misses = (beside[:, ARMED] - beside[:, DETECTIONS]) * (levels + model.stray)
        counts = beside.sum(axis=0)
        counts[ARMED] = counts[DETECTIONS] + (misses / (level + model.stray)).sum(axis=0)
        found = float(self._estimate(self.background, counts).belief.state["ripple_variance"][0])
        if (
            found > max(_LEAST_RIPPLE_VARIANCE, self.background.ripple_variance)
            and level * model.bins > _DARK
        ):
            self.background = replace(self.background, ripple_variance=found)
            self._tell(
                "The bins are not equally sensitive. The scan allows for that, but may miss weak "
                f"returns. {_CALIBRATE}",
                "info",
            )

    def _finds_backscatter(self, beside: Array) -> bool:
        """Light that is far wider than the pulse, and at the same range in most directions.

        It is added to the stray light.
        """
        model, stray = self._model, self.background.stray
        width = max(round(_HUMP_S / model.bin_width_s), 1)
        # Of a tail that was fitted, only the start can be the detector's.
        since_s = (np.arange(model.bins) - stray.argmax()) % model.bins * model.bin_width_s
        model = model._replace(stray=stray * (self._calibrated | (since_s < _LONGEST_TAIL_S)))
        excess = np.array([ExcessLight(model, own).wide_excess(width) for own in beside])
        if not (usual := np.median(excess, axis=0)).any():
            return False
        # It begins more sharply than that width, so it is added as all directions show it.
        seen = ExcessLight(self._model._replace(stray=stray), beside.reshape(-1, *beside.shape[2:]))
        more = np.maximum(seen.smooth, seen.wide_excess(width)) * (usual > 0)
        self.background = replace(self.background, stray=stray + more)
        range_m = self._range_m(int(usual.argmax()) + 0.5) % (model.bins * model.bin_m)
        self._tell(
            f"There is backscatter round {range_m:.1f} m, as from fog, dust or a corner: light far "
            "wider than the pulse. It counts as background, but may hide weak returns there."
            + self._may_be_own_light()
        )
        return True

    def _tell_of_set_aside(self) -> None:
        background, model = self.background, self._model
        if not background.set_aside.any():
            return
        peak = int(background.stray.argmax())
        ends = (int(np.roll(background.set_aside, -peak)[::way].argmin()) for way in (-1, 1))
        peak_m = float(self._range_m(peak + 0.5, background.drift_s))
        first_m, last_m = (
            peak_m - (next(ends) + 0.5) * model.bin_m,
            peak_m + next(ends) * model.bin_m,
        )
        period_m = model.bins * model.bin_m
        periods_m = period_m * np.ceil((model.near_m - last_m) / period_m)
        first_m, last_m = first_m + periods_m, last_m + periods_m
        hidden = f"No surface between {first_m:.2f} and {last_m:.2f} m can be seen."
        if first_m <= NEAR_M:
            hidden = f"The nearest range that can be seen is {last_m:.2f} m."
        elif first_m > model.far_m:
            hidden = "It lies outside the range window."
        source = "The calibrated stray light" if self._calibrated else "Light in every direction"
        doubt = (
            "" if self._calibrated else " If it is a surface, set inference.stray_light = false."
        )
        self._tell(
            f"{source}, {background.stray.sum():.2g} photons a pulse from {peak_m:.2f} m on, is "
            f"set aside with its tail as the bench's own reflection. {hidden}{doubt}",
            "info",
        )
