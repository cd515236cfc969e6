"""Checks the mirrors' lag on the first clear edge that a sweep meets, before its pixels end."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lidarctl.acquisition.control import Control
from lidarctl.inference.counting.counts import Counted
from lidarctl.inference.counting.lag import Edge, clearest_edge, fit_lag
from lidarctl.inference.policies.blocks import Block, Stroke
from lidarctl.inference.policies.sweeps.mechanics import Mechanics
from lidarctl.model.errors import InputError
from lidarctl.model.photons import TimeTags
from lidarctl.model.timing import Timing

_MOST_ERROR_S = 400e-6  # That is looked for: twice a GVS212's whole lag.
_HARMLESS_DWELLS = 0.4  # With a smaller error, most of a pixel's light is still its own.
_LEAST_ERROR_S, _SETTLED_DOUBT_S = 15e-6, 20e-6
"""A smaller error is left as it is, and a smaller doubt is not worth the time of another check."""
_ROUND_TRIPS, _MOST_ROUND_TRIPS, _MOST_CHECKS = 2, 8, 4
_SUSPECT_SIGMAS, _SURE_SIGMAS = 1.5, 3.5  # Between them, more passes are taken.
_ADVICE = "Run lidarctl calibrate --steps lag."


@dataclass(frozen=True)
class _Sighting:
    edge: Edge
    row: int
    column: int
    dwell_s: float
    delay_ps: int | None
    divider: int
    widely: bool = False
    """Whether to pass over as much of the row as fits, since the edge alone fitted several lags."""
    passes: tuple[tuple[int, TimeTags], ...] = ()
    """Earlier ones over it, which left a doubt."""


class LagCheck:
    def __init__(
        self, mechanics_for: Callable[[float | None], Mechanics], timing: Timing, columns: int
    ) -> None:
        """`mechanics_for` takes a lag, or None for the one that is calibrated or declared."""
        self._mechanics_for, self.mechanics = mechanics_for, mechanics_for(None)
        self.lag_s, self.most_lag_s = self.mechanics.lag_s, self.mechanics.lag_s + _MOST_ERROR_S
        """The lag to cut strokes by, and the longest that a check can find."""
        self._timing, self._columns = timing, columns
        self._doubt_s, self._checks_left = _MOST_ERROR_S, _MOST_CHECKS
        self._sighting: _Sighting | None = None
        self._under_way = self._some_counted = False

    @property
    def due(self) -> bool:
        return self._sighting is not None

    def watches(self, counted: Counted) -> bool:
        """Whether the lag is too doubtful for a stroke this quick."""
        exposure_s = counted.exposure_s
        typical_s = exposure_s @ exposure_s / max(exposure_s.sum(), 1e-12)
        doubtful = self._checks_left and self._doubt_s > _SETTLED_DOUBT_S and not self._under_way
        return bool(doubtful and 0 < _HARMLESS_DWELLS * typical_s < self._doubt_s)

    def look_at(self, counted: Counted, delay_ps: int | None, divider: int) -> None:
        edge = clearest_edge(counted.counts, self._timing)
        if edge and (self._sighting is None or edge.sigmas > self._sighting.edge.sigmas):
            row, column = counted.places[edge.pixel].tolist()
            dwell_s = float(counted.exposure_s[edge.pixel - 1 : edge.pixel + 2].mean())
            if _HARMLESS_DWELLS * dwell_s < self._doubt_s:
                self._sighting = _Sighting(edge, row, column, dwell_s, delay_ps, divider)
        self._some_counted |= not self.due

    def break_off(self) -> None:
        """A check that a fault broke off counts too, or a lasting fault would let none through."""
        if self._under_way:
            self._checks_left, self._under_way = max(self._checks_left - 1, 0), False
            self._sighting = self._sighting if self._checks_left else None

    def next_block(self, longest_s: float) -> Block | None:
        """To and fro over the edge, under the gate that showed it, if that is due."""
        if self._under_way or not (seen := self._sighting):
            return None
        self._under_way = True
        # The stroke that showed it may be off by as much as each pass.
        reach = math.ceil((self._doubt_s + _MOST_ERROR_S) / seen.dwell_s) + 2
        if seen.widely:
            reach = max(int(longest_s / (4 * _ROUND_TRIPS * seen.dwell_s)), reach)
        first, last = max(seen.column - reach, 0), min(seen.column + reach, self._columns - 1)
        dwell_s = np.full(last - first + 1, seen.dwell_s)
        trip = [Stroke(seen.row, first, 1, dwell_s), Stroke(seen.row, last, -1, dwell_s)]
        return Block(_ROUND_TRIPS * trip, seen.delay_ps, seen.divider)

    def corrects(
        self, passes: list[tuple[int, TimeTags]], control: Control, steady_light: bool = True
    ) -> bool:
        """Given each pass's direction and photons. True if the lag has changed."""
        seen, self._sighting, self._under_way = self._sighting, None, False
        assert seen
        self._checks_left = max(self._checks_left - (not (seen.widely or seen.passes)), 0)
        passes = [*seen.passes, *passes]
        onward, back = ([tags for way, tags in passes if way == wanted] for wanted in (1, -1))
        if not (trips := min(len(onward), len(back))):
            return False
        period_s = self._timing.period_s
        fit = fit_lag(onward[:trips], back[:trips], period_s, seen.dwell_s, self.most_lag_s)
        error_s = abs(fit.lag_s - self.lag_s)
        misfit_s = np.abs(fit.plausible_s - self.lag_s).min()
        ruled_out = misfit_s > max(_LEAST_ERROR_S, seen.dwell_s / 8)
        suspect, sure = (
            error_s > max(sigmas * fit.sigma_s, _LEAST_ERROR_S)
            for sigmas in (_SUSPECT_SIGMAS, _SURE_SIGMAS)
        )
        may_go_on = len(seen.passes) < len(passes) < 2 * _MOST_ROUND_TRIPS
        # With few photons, noise can make a narrow minimum at any lag.
        undecided = suspect and not (sure and ruled_out) if fit.single else not ruled_out
        if undecided and may_go_on:
            self._sighting = replace(seen, passes=tuple(passes))
        elif fit.single and not sure:
            self._doubt_s = min(error_s + fit.sigma_s, self._doubt_s)
        elif fit.single:
            earlier = (
                ", but any pixels that were finished before may be shifted" * self._some_counted
            )
            control.notify(
                f"The mirrors trail by about {fit.lag_s * 1e6:.0f} µs, not {self.lag_s * 1e6:.0f} "
                f"µs. The scan allows for that lag{earlier}. {_ADVICE}"
            )
            self.lag_s, self._doubt_s = fit.lag_s, 2 * fit.sigma_s
            with contextlib.suppress(InputError):  # There may be no room for wider turns.
                self.mechanics = self._mechanics_for(fit.lag_s)
            return True
        elif ruled_out:
            if not seen.widely:
                self._sighting = replace(seen, widely=True, passes=())
                return False
            self._checks_left = 0
            cause = f"The mirrors do not trail by the {self.lag_s * 1e6:.0f} µs assumed"
            if not steady_light:  # The passes then differ whatever the lag.
                cause = "The light varies too much to check the mirrors' lag"
            control.notify(
                f"{cause}, so edges and slopes may be in the wrong columns, at full confidence. "
                f"{_ADVICE}"
            )
        self._some_counted |= not self.due
        return False
