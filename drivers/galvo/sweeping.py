"""Galvos on an NI card, which step on demand and, where the card allows, play waveforms."""

import contextlib
import math
import statistics

import numpy as np

from drivers.galvo import ni_rewrite, waveforms
from drivers.galvo.mirrors import REST_V, Angles, Galvo, Volts
from drivers.galvo.ni import NiCard, WriteRefused
from drivers.galvo.ni_clocked import TASK_SAMPLES, ClockedOutput
from lidarctl.model.arrays import Floats
from lidarctl.model.clock import Clock
from lidarctl.model.config.instruments import ScannerSettings
from lidarctl.model.errors import DeviceError, StateError, TransientDeviceError
from lidarctl.model.sweeps import Sweeper, SweepLimits, Waveform

_POLL_S = 1e-4  # For the end of a move: calls to the card against delay.
_CLOCK_MARGIN_S = 1e-3  # Far more than the card's clock and the computer's drift in one waveform.
_EARLY_STOP_SAMPLES = 30_000  # Of TASK_SAMPLES. Later, the card's FIFO may hold the task's end.
_TIMED_RESTARTS = 3


class CardGalvo(Galvo, Sweeper):
    """After a waveform the clocked tasks keep the outputs, until the mirrors are parked."""

    def __init__(self, settings: ScannerSettings, clock: Clock, card: NiCard) -> None:
        super().__init__(settings, clock, card)
        self._card = card
        self._clocked: ClockedOutput | None = None
        self._loaded: Floats | None = None
        self._playing: Floats | None = None
        """Volts in `[axis, sample]`, kept until it is known where they have left the mirrors."""
        self._started_s = self._ends_s = 0.0
        self._rewrite: ni_rewrite.Rewrite | None = None
        """Found before the first waveform, and kept through faults and reopening."""

    def sweeper(self) -> Sweeper:
        self._output()
        return self

    @property
    def limits(self) -> SweepLimits:
        return SweepLimits(
            sample_s=self._output().sample_s,
            speed_deg_per_s=self._settings.max_speed_deg_per_ms * 1e3,
            acceleration_deg_per_s2=self._settings.max_acceleration_deg_per_ms2 * 1e6,
            turns_per_s=self._settings.max_turns_per_s,
            most_samples=TASK_SAMPLES,
        )

    @property
    def marker_pin(self) -> str:
        return self._output().marker_pin

    @property
    def position_deg(self) -> Angles:
        return self._to_degrees(self._volts or REST_V)

    def open(self) -> None:
        if self._card.was_unplugged and not self._is_open:
            self._volts = None
        super().open()

    def park(self) -> None:
        self._require_open()
        if self._clocked and self._clocked.committed:
            self._confirmed = False  # A write on demand then keeps the outputs reserved.
        self.halt()
        self._end_clocking()
        super().park()

    def load(self, waveform: Waveform) -> None:
        self._require_open()
        if not self.finished():
            raise StateError("A waveform is still in play. Wait for its end, or halt it.")
        waveforms.check(waveform, self.limits, self.position_deg)
        for extreme in (np.min, np.max):
            self.check_reach(float(extreme(waveform.x_deg)), float(extreme(waveform.y_deg)))
        self.halt()
        rewrite = self._find_rewrite()
        self._confirm()
        volts, output = self._waveform_volts(waveform), self._output()
        # The probe has tried only a task that was stopped early.
        early = self._clock.now_s() < self._started_s + _EARLY_STOP_SAMPLES * output.sample_s
        try:
            output.load(volts, waveform.marks, stay_committed=rewrite.is_safe and early)
        except WriteRefused:
            self._rewrite = ni_rewrite.REFUSED
            raise
        self._loaded = volts
        self.wait_settled()

    def start(self) -> None:
        if self._loaded is None:
            raise StateError("There is no waveform to start. Load one first.")
        volts, output = self._loaded, self._output()
        self._loaded, self._playing, self._volts = None, volts, tuple(volts[:, -1].tolist())
        self._started_s = self._clock.now_s()
        try:
            output.start()
        finally:
            self._ends_s = self._clock.now_s() + volts.shape[1] * output.sample_s

    def finished(self) -> bool:
        if self._playing is None:
            return True
        output = self._output()
        overdue = self._clock.now_s() > self._ends_s + self._card.timeout_s
        if output.committed:
            if output.samples_sent() >= self._playing.shape[1]:
                self._playing = None
                self._note_point(self._ends_s)
                return True
            output.check()
        if overdue or not output.committed:
            raise TransientDeviceError(
                f"{self._card.identity} stopped in a sweep. Check its cable."
            )
        return False

    def halt(self) -> None:
        if self._loaded is not None:
            self._end_clocking()  # Only a task that has run takes a new waveform.
        if self._playing is None:
            return
        if self._opened_blind:
            # Without read-back, the end is the only point where the mirrors' place is certain.
            self._clock.sleep(self._ends_s + _CLOCK_MARGIN_S - self._clock.now_s())
        volts, output, sent = self._playing, self._output(), None
        with contextlib.suppress(TransientDeviceError):
            if self.finished():
                return
        if self._opened_blind and output.committed:
            with contextlib.suppress(TransientDeviceError):
                sent = output.samples_sent()
        output.close()
        self._note_point(self._clock.now_s())
        if held := self._card.read_back():
            # The reading has noise, which must not take it past the limit.
            self._volts = tuple(np.clip(held, -self._limit_v, self._limit_v).tolist())
        elif sent is not None:
            self._volts = tuple(volts[:, min(max(sent, 1), volts.shape[1]) - 1].tolist())
        else:
            self._jump_to_rest()
        self._playing, self._settled_s = None, self._next_point_s

    def prepare(self) -> None:
        self._require_open()
        self.halt()
        self._find_rewrite()

    def examine(self) -> dict[str, str]:
        self.prepare()
        rewrite, taken_s = self._find_rewrite(), []
        still = waveforms.cosine_move(self.position_deg, self.position_deg, self.limits)
        self._play(still)  # The first also creates the tasks.
        for _ in range(_TIMED_RESTARTS):
            self.wait_settled()
            began_s = self._clock.now_s()
            self._play(still)
            taken_s.append(self._ends_s - began_s)
        remedy = "" if rewrite.is_safe else ", so they are unreserved before each waveform"
        cost = f"{statistics.median(taken_s) * 1e3:.0f} ms each"
        return {"NI card restarts": f"{cost}; {rewrite.finding}{remedy}"}

    def _find_rewrite(self) -> ni_rewrite.Rewrite:
        if self._rewrite is None:
            self._confirm()
            x_v, y_v = self._volts or REST_V
            largest_step_v = self._settings.max_step_deg * self._volts_per_optical_deg
            size_v = min(ni_rewrite.PROBE_V, largest_step_v, self._limit_v)
            beside = self._to_degrees((x_v - math.copysign(size_v, x_v), y_v))  # Towards 0 V.
            move = waveforms.cosine_move(self.position_deg, beside, self.limits)
            self._confirmed = False
            try:
                volts = self._waveform_volts(move)
                self._rewrite = ni_rewrite.probe(self._card, self._output(), volts)
            finally:
                self._note_point(self._clock.now_s())
        return self._rewrite

    def _waveform_volts(self, waveform: Waveform) -> Floats:
        volts = np.array([waveform.x_deg, waveform.y_deg], float)
        for axis_v, sign, offset_v in zip(volts, self._signs, self._offsets_v, strict=True):
            axis_v *= sign * self._volts_per_optical_deg
            axis_v += offset_v
        return volts

    def _output(self) -> ClockedOutput:
        if self._clocked is None:
            self._clocked = ClockedOutput(self._card, self._settings.marker_line)
        return self._clocked

    def _end_clocking(self) -> None:
        self._loaded = None
        if self._clocked:
            self._clocked.close()

    def _disconnect(self) -> None:
        try:
            self.halt()
        except DeviceError:
            self._playing = self._volts = None
        finally:
            self._end_clocking()
            super()._disconnect()

    def _move(self, target: Volts) -> None:
        self._require_open()
        self.halt()
        output = self._clocked
        # Where a restart is slow, so is a move as a waveform, and steps on demand are quicker.
        restarts_quickly = self._rewrite is ni_rewrite.TAKEN and output and not output.on_usb
        if output and output.committed and restarts_quickly:
            move = waveforms.cosine_move(self.position_deg, self._to_degrees(target), self.limits)
            if len(move.x_deg) <= TASK_SAMPLES:
                if target != self._volts:
                    self._play(move)
                return
        self._end_clocking()
        self._ramp(target)

    def _play(self, waveform: Waveform) -> None:
        self.load(waveform)
        self.start()
        self._clock.sleep(self._ends_s - self._clock.now_s())
        while not self.finished():
            self._clock.sleep(_POLL_S)
        self._settled_s = self._ends_s + self._settings.settle_ms / 1e3

    def _to_degrees(self, volts: Volts) -> Angles:
        x_deg, y_deg = (
            sign * (axis_v - offset_v) / self._volts_per_optical_deg
            for axis_v, sign, offset_v in zip(volts, self._signs, self._offsets_v, strict=True)
        )
        return x_deg, y_deg
