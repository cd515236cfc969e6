"""The checks that the photons of every step and every stroke pass before they are counted.

Where the photons show how the detector really behaves, the scan's assumptions are corrected.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lidarctl.acquisition.control import Control
from lidarctl.acquisition.sources.measuring import Measurement
from lidarctl.acquisition.sources.source import Setup
from lidarctl.inference.counting import checks
from lidarctl.inference.counting.blind_gates import drop_blind_gates
from lidarctl.inference.counting.tallies import (
    TO_OPENING,
    TO_PHOTON,
    Light,
    Tallies,
)
from lidarctl.inference.counting.time_tags import Gate
from lidarctl.model.arrays import Counts, Ints
from lidarctl.model.errors import DeviceError, TransientDeviceError
from lidarctl.model.photons import Histogram, TimeTags

Look = Callable[[tuple[int, int], int | None, Control], Measurement]
"""Takes a short measurement at a pixel, with a delay or free-running."""

_MOST_POOLED = 40_000  # Then the tallies begin anew, so that a later change shows as well.
_MOST_CORRECTIONS = 4  # For one block: the gate's offset, the re-arming, the hold-off, and none.
_SLACK_S = checks.GATE_OFFSET_SLACK_S
_TRUSTED_WIDTH_S = 4e-9  # After its ringing, a gate is taken to be open this long without proof.
_HOLD_OFF_SLACK_S = 1.5e-9
_STRAYS, _STRAY_SHARE = 5, 2e-4  # Fewer photons outside the gate may be electrical noise.
_FIRST_PHOTONS, _FRONT_S = 600, 1.5e-9  # Of so many ambient photons, some come this early.
_FRONT_PHOTONS = 9  # If so many are expected there, one gate in 8,000 has none.
_GUARD_STEP_S, _LONGEST_GUARD_S = 2e-3, 10e-3
_LIGHT_GONE = 1e-2  # A look that has less than this share of the earlier photons.
_DARK_SCENE_S = 1.0  # Once a look has shown that the scene has dark parts, the next is this late.
_STRAYED = "Photons came while the gate should have been closed."
_CALIBRATE = "Run lidarctl calibrate."


class Retake(TransientDeviceError):
    """These photons cannot be counted, but no device needs reopening."""


class FellSilent(Retake):
    """Either the light was cut, or the scene is dark here. `Checker.look_for_light` tells."""


@dataclasses.dataclass(frozen=True)
class _Lit:
    """Where ambient light was last seen."""

    place: tuple[int, int]
    delay_ps: int | None
    photons_hz: float


class Checker:
    def __init__(self, setup: Setup, look: Look) -> None:
        self._setup, self._look = setup, look
        self._clock = setup.operation.instruments.clock
        self.expects_light = True
        """False while an operator may block the light at will."""
        self._tallies = Tallies(setup.timing)
        self._declared_width_s = setup.assumptions.gate_width_s
        self._declared_dead_s = setup.assumptions.dead_s
        self._doubt_width()
        self._trigger: tuple[int | None, int] = None, 1
        self._lit: _Lit | None = None
        self._dark_until_s = -math.inf
        self._silent: set[tuple[int, ...]] = set()
        self._ambient = False
        self._edge_seen_in: Tallies | None = None
        """The last tallies that showed the gate opening where it is assumed to."""
        self._told: set[str] = set()

    @property
    def _gate_seen(self) -> bool:
        return self._edge_seen_in is not None

    def check(
        self,
        data: TimeTags | Histogram,
        places: Ints,
        delay_ps: int | None,
        divider: int,
        control: Control,
    ) -> None:
        """Raises `Retake`, or `DeviceError` if no scan can be right."""
        if len(places) == 1 and delay_ps is None:  # A stroke's many returns could pass for a gate.
            checks.gate_error_s(data, self._setup.timing, None)
        for _ in range(_MOST_CORRECTIONS):
            gate = self._setup.gate(delay_ps, divider)
            light = self._tally(data, gate)
            self._ambient = light.ambient
            if gate:
                self._widen_gate(light)
            if not (
                (gate and self._corrects_offset(light, control))
                or self._corrects_arming(gate, control)
            ):
                break
            self._tallies = Tallies(self._tallies.timing)
        moved, self._trigger = self._trigger != (delay_ps, divider), (delay_ps, divider)
        if gate and moved and light.ambient and isinstance(data, TimeTags):
            self._check_beginning(data, light, gate, control)
        self._check_light(data, places, delay_ps)
        if gate and self._has_strays(light):
            if self._gate_seen:
                if moved:
                    self.doubt_guard(control)
                raise Retake(f"{_STRAYED} Check the SPAD's mode and the delayer. {_CALIBRATE}")
            if not light.ambient:  # Else the edge will soon be found.
                self._tell_once(
                    "strays",
                    f"{_STRAYED} Without ambient light its edges cannot be found, so depths may be "
                    f"sure yet wrong. Check detector.gate_width_ns. {_CALIBRATE}",
                    control,
                )

    def doubt_guard(self, control: Control) -> bool:
        """Wait longer for the delayer from now on. False if no delayer is thought to be slower."""
        operation = self._setup.operation
        if operation.guard_s >= _LONGEST_GUARD_S:
            return False
        operation.guard_s = min(2 * operation.guard_s + _GUARD_STEP_S, _LONGEST_GUARD_S)
        message = (
            "The gate seems to move later than its guard time allows, so the scan waits longer."
        )
        self._tell_once("guard", f"{message} {_CALIBRATE}", control)
        return True

    def _check_beginning(self, tags: TimeTags, whole: Light, gate: Gate, control: Control) -> None:
        """After a move, the first photons may show the old gate, or that there was none."""
        timing, first = self._tallies.timing, slice(_FIRST_PHOTONS)
        head = dataclasses.replace(tags, pulse=tags.pulse[first], code=tags.code[first])
        light = Tallies(timing).add(head, gate, self._setup.assumptions.dead_s)
        front = max(round(_FRONT_S / timing.bin_width_s), 1)
        stretches = np.add.reduceat(light.phases, np.arange(0, timing.bins, front))
        # In dim light, returns take most photons. They fill only a few of the stretches.
        later = _FIRST_PHOTONS * whole.phases[:front].sum() / len(tags.pulse)
        missed = not stretches[0] and max(later, np.quantile(stretches, 0.75) / 2) > _FRONT_PHOTONS
        elsewhere = light.ambient and missed and self._gate_seen
        blank = tags.began_pulse is not None and head.pulse[0] > head.pulse[-1] - head.pulse[0]
        if len(head.pulse) == _FIRST_PHOTONS and (elsewhere or blank) and self.doubt_guard(control):
            raise Retake("The gate was not yet in place. Check the delayer.")

    def _tell_once(self, topic: str, message: str, control: Control) -> None:
        if topic not in self._told:
            self._told.add(topic)
            control.notify(message)

    def drop_blind_gates(
        self, counts: Counts, gate: Gate | None, estimated: bool, control: Control
    ) -> None:
        """From the counts, `[pixel, kind, bin]`, of the photons that were checked last."""
        timing, lit = self._setup.timing, self._ambient and (self._gate_seen or len(counts) == 1)
        blind = drop_blind_gates(counts, timing, gate, lit, estimated) if gate else 0.0
        if blind:
            self._tell_once(
                "blind gates",
                f"{blind:.1%} of the gates stayed empty in light that should have filled them, "
                "and such gates are left out. Check the gate's trigger and width, and the CFD.",
                control,
            )

    def look_for_light(self, control: Control) -> None:
        """After `FellSilent`: wait for light where it was last seen, or raise `DeviceError`."""
        lit, operation = self._lit, self._setup.operation
        assert lit
        for failures in itertools.count(1):
            data = self._look(lit.place, lit.delay_ps, control).data
            if checks.photons_in(data) > _LIGHT_GONE * lit.photons_hz * data.elapsed_s:
                return
            operation.wait_to_retry(FellSilent(checks.LIGHT_STOPPED), failures, control)

    def _check_light(self, data: TimeTags | Histogram, places: Ints, delay_ps: int | None) -> None:
        lit, timing = self._lit, self._setup.timing
        watching = self.expects_light and self._clock.now_s() > self._dark_until_s
        if lit and watching and checks.falls_silent(data, timing, lit.photons_hz):
            silent, earlier = set(map(tuple, places.tolist())), self._silent
            if not silent & earlier:
                self._silent = silent | earlier
                raise FellSilent(checks.LIGHT_STOPPED)
            # Dark again, although there was light elsewhere in between: it is the scene.
            self._silent, self._dark_until_s = set(), self._clock.now_s() + _DARK_SCENE_S
        if self._ambient:
            share = 0.0
            if isinstance(data, TimeTags):  # The pixel of the middle photon is surely a lit one.
                share = data.pulse[len(data.pulse) // 2] * timing.period_s / data.elapsed_s
            row, column = places[min(int(share * len(places)), len(places) - 1)].tolist()
            self._lit = _Lit((row, column), delay_ps, checks.photons_in(data) / data.elapsed_s)

    def _tally(self, data: TimeTags | Histogram, gate: Gate | None) -> Light:
        timing, tallies = checks.edge_timing(self._setup.timing, data.resolution_s), self._tallies
        if tallies.timing != timing or max(tallies.gaps, tallies.phases.sum() / 10) > _MOST_POOLED:
            self._tallies = Tallies(timing)
        return self._tallies.add(data, gate, self._setup.assumptions.dead_s)

    def _doubt_width(self) -> None:
        """A gate that closes early would pass for no return behind it, or make a false one.

        So it counts as open only as far as a photon has come.
        """
        least_s = self._setup.assumptions.ringing_s + _TRUSTED_WIDTH_S
        self._assume(gate_width_s=min(least_s, self._declared_width_s))

    def _widen_gate(self, light: Light) -> None:
        bin_s, declared_s = self._tallies.timing.bin_width_s, self._declared_width_s
        last = np.flatnonzero(light.phases[: int(declared_s / bin_s)]).max(initial=0)
        width_s = float(bin_s * (last + 1) + _SLACK_S)  # A gate's last bins are left out anyway.
        width_s = declared_s if width_s > declared_s - _SLACK_S else width_s
        if width_s > self._setup.assumptions.gate_width_s:
            self._assume(gate_width_s=width_s)

    def _has_strays(self, light: Light) -> bool:
        """Just before the gate opens. One that is merely wider seldom reaches that far."""
        period_s, bin_s = self._tallies.timing.period_s, self._tallies.timing.bin_width_s
        first = math.ceil(max(self._declared_width_s + _SLACK_S, period_s - 3 * _SLACK_S) / bin_s)
        strays = light.phases[first : int((period_s - _SLACK_S) / bin_s)].sum()
        return bool(strays > _STRAYS + _STRAY_SHARE * light.phases.sum())

    def _assume(self, **changes: Any) -> None:
        self._setup.assumptions = dataclasses.replace(self._setup.assumptions, **changes)

    def _corrects_offset(self, light: Light, control: Control) -> bool:
        assumed, phases, timing = (
            self._setup.assumptions,
            self._tallies.phases,
            self._tallies.timing,
        )
        if not light.ambient or phases.sum() < checks.ENOUGH_PHOTONS:
            return False
        checks.check_gated(light.phases, timing, self._declared_width_s)
        if self._edge_seen_in is self._tallies:  # More photons cannot move an edge that is there.
            self._check_width(control)
            return False
        checks.check_gated(phases, timing, self._declared_width_s)
        error_s = checks.opening_error_s(phases, timing)
        if error_s is None:
            return False
        if abs(error_s) <= _SLACK_S:
            self._edge_seen_in = self._tallies
            self._check_width(control)
            return False
        self._assume(gate_offset_s=assumed.gate_offset_s + error_s)
        self._doubt_width()
        way = "later" if error_s > 0 else "earlier"
        control.notify(
            f"The gate opens {abs(error_s) * 1e9:.1f} ns {way} than assumed. The scan allows for "
            f"that, but time zero may be off as well, which shifts every depth. {_CALIBRATE}"
        )
        return True

    def _check_width(self, control: Control) -> None:
        width_s, declared_s = (
            self._setup.assumptions.gate_width_s - _SLACK_S,
            self._declared_width_s,
        )
        short = width_s < declared_s - 2 * _SLACK_S
        if short and checks.is_cut_off(self._tallies.phases, self._tallies.timing, width_s):
            self._tell_once(
                "width",
                f"The gate closes after {width_s * 1e9:.1f} ns, not {declared_s * 1e9:g} ns. The "
                "scan allows for that. Set the SPAD's gate width and detector.gate_width_ns alike.",
                control,
            )

    def _corrects_arming(self, gate: Gate | None, control: Control) -> bool:
        tallies, dead_s = self._tallies, self._setup.assumptions.dead_s
        gap_s = tallies.shortest_s(TO_PHOTON)
        enough = tallies.gaps >= checks.ENOUGH_PHOTONS
        if gate and enough and gap_s < self._setup.assumptions.unseen_below_s:
            raise DeviceError(
                f"Photons come as little as {gap_s * 1e9:.0f} ns apart, so the SPAD's hold-off is "
                "shorter than declared, and the TCSPC misses some avalanches. Set the SPAD's "
                "hold-off as detector.hold_off_ns says."
            )
        if dead_s > max(gap_s + _HOLD_OFF_SLACK_S, self._declared_dead_s):
            # The earlier gaps included a wait for the gate. No photon would now count as armed.
            self._assume(dead_s=max(gap_s, self._declared_dead_s))
            return True
        waits = gate is not None and gate.waits
        skips_gates = gate is not None and tallies.lacks_short_gaps(TO_OPENING)
        if skips_gates and not waits and tallies.shortest_s(TO_OPENING) > dead_s:
            self._assume(rearms_inside=False)
            control.notify(
                "After its hold-off the SPAD waits for the next gate. The scan allows for that. "
                'Set detector.rearm = "next-gate".'
            )
            return True
        at_once = waits and tallies.rearms_at_shortest_gap()
        longer = at_once or tallies.lacks_short_gaps(TO_PHOTON) or (waits and skips_gates)
        if longer and gap_s > dead_s + _HOLD_OFF_SLACK_S:
            rearms_inside = at_once or self._setup.assumptions.rearms_inside
            self._assume(dead_s=gap_s, unseen_s=0.0, rearms_inside=rearms_inside)
            self._tell_once(
                "hold-off",
                f"No photon comes within {gap_s * 1e9:.0f} ns of another, so the SPAD's hold-off "
                f"is longer than the {dead_s * 1e9:.0f} ns assumed. The scan allows for that. "
                f"Check detector.hold_off_ns. {_CALIBRATE}",
                control,
            )
            return True
        return False
