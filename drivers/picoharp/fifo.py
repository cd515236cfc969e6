"""Reads the FIFO, one measurement after another, without ever waiting for it to be empty.

PHLib holds a read until it is full or for 80 ms, so a measurement is left with records unread.
A stop or a start may or may not clear them. They are told from new ones by their time stamps.
"""

import math

import numpy as np

from drivers.picoharp import phlib
from drivers.picoharp.unit import Unit
from lidarctl.model.arrays import Counts
from lidarctl.model.clock import Clock
from lidarctl.model.config.scan import LaserSettings
from lidarctl.model.errors import TransientDeviceError
from lidarctl.model.streams import Records
from lidarctl.storage.formats import t3

PACKET_RECORDS = 512
LINK_HZ = 5e6
WATCHDOG_S = 0.08
OVERDUE_S, _DRAIN_S = 2.0, 30.0
_POLL_S = 0.05e-3, 2e-3
# Records can trail the end of a measurement, so PicoQuant's demos read five more times.
_EMPTY_READS, _TRAILING_S = 5, 2e-3
_CLOCK_DOUBT = 1e-3
_MOST_LEFTOVERS = 50_000
_DISORDER_PULSES = 8  # A marker is timed less well than a photon.


def whole_packets(records: float, rounding: int = 1) -> int:
    """A count that a read accepts, rounded up (1) or down (-1)."""
    packets = rounding * math.ceil(rounding * min(records, phlib.READ_RECORDS) / PACKET_RECORDS)
    return max(packets, 1) * PACKET_RECORDS


def surely_to_come(records: int, in_pulses: float, pulses_left: float) -> float:
    """Fewer than a measurement will still deliver, judging by what it has."""
    expected = records / max(in_pulses, 1) * max(pulses_left, 0) * (1 - 2 / math.sqrt(records + 4))
    return expected - 4 * math.sqrt(expected)


class Fifo:
    def __init__(self, unit: Unit, clock: Clock, laser: LaserSettings) -> None:
        self._unit, self._clock = unit, clock
        self._most_pulses_hz = laser.rate_mhz * 1e6 * (1 + laser.rate_tolerance_ppm / 1e6)
        self._least_pulses_hz = laser.rate_mhz * 1e6 * (1 - laser.rate_tolerance_ppm / 1e6)
        self._decoder = t3.T3Decoder()
        self._old_until: float | None = math.inf
        """Leftovers are no later than this pulse. None once they have all been passed."""
        self._began_s = self._due_s = 0.0
        self._empty_reads, self._records, self._ended = 0, 0, False
        self.running = False
        self.holds = True
        """Whether the library holds a read that is not filled, as last seen."""
        self.drained = False
        """The measurement has ended, and all of it has been read."""
        self.until_pulse = 0
        """Of the last record read. Nothing earlier is still to come."""
        self.whole = True
        """False if the measurement's beginning could not be told from leftovers, and was dropped.
        Pulses are then too low by a whole number of overflows."""
        self.from_pulse = 0
        """Nothing was dropped after this one."""

    @property
    def fresh(self) -> bool:
        """Whether reading has got past the leftovers."""
        return self._old_until is None

    def pulses_in(self, duration_ms: int) -> int:
        """At least."""
        return int(duration_ms / 1e3 * self._least_pulses_hz) - 1

    def start(self, duration_ms: int) -> None:
        if self._old_until == math.inf:
            self.empty()
        self._start(duration_ms)

    def _start(self, duration_ms: int) -> None:
        if self.fresh:
            self._decoder, self.until_pulse = t3.T3Decoder(), 0
        self.running, self._ended, self.drained, self.whole = True, False, False, True
        self._empty_reads = self._records = self.from_pulse = 0
        self._began_s = self._clock.now_s()
        self._unit.call("StartMeas", duration_ms)
        self._due_s = self._clock.now_s() + duration_ms / 1e3 * (1 + _CLOCK_DOUBT)

    def empty(self) -> None:
        """Nothing is known of the FIFO. Only a measurement is sure to let all of it out."""
        self._start(1)
        while not self.drained:
            self._read_raw(phlib.READ_RECORDS)
        self.stop()

    def stop(self) -> None:
        if not self.running:
            return
        passed_leftovers, self._old_until = self.fresh, math.inf
        self._unit.call("StopMeas")
        self.running = False
        if self.drained:
            self._old_until = None
        elif passed_leftovers:
            ran_s = min(self._clock.now_s(), self._due_s) - self._began_s
            end_pulse = ran_s * self._most_pulses_hz + 1
            unread = (end_pulse - self.until_pulse) * self._records / max(self.until_pulse, 1)
            # So many would leave the next measurement too little room.
            self._old_until = end_pulse if unread < _MOST_LEFTOVERS else math.inf

    def distrust(self) -> None:
        """After a fault, which may have lost records. The next start empties the FIFO first."""
        self._old_until, self.drained = math.inf, False

    def read(self, count: int) -> Records:
        """Up to this many records, less any that an earlier measurement left."""
        words = self._raw_after_leftovers(self._read_raw(count))
        events = self._decoder.decode(words)
        pulse = events.pulse
        in_order = not len(pulse) or pulse[0] >= self.until_pulse - _DISORDER_PULSES
        if (
            not in_order
            or (pulse[1:] < pulse[:-1]).any()
            or (events.channel - 1).max(initial=0) > 3
        ):
            raise TransientDeviceError(
                "The PicoHarp's records are corrupt or out of order. Check its USB cable."
            )
        self._records += len(words)
        if len(words):
            base = self._decoder.overflows * t3.PULSES_PER_OVERFLOW
            self.until_pulse = base + int(words[-1] & 0xFFFF)
        return Records(pulse, events.code, events.marker_pulse, self.until_pulse, words)

    def _raw_after_leftovers(self, words: Counts) -> Counts:
        """A record is new if time steps back to it, or if it is later than the old one's end."""
        if self._old_until is None or not len(words):
            return words
        pulses = t3.pulses_of(words, self._decoder.overflows)
        stepped_back = np.diff(pulses, prepend=self.until_pulse) < -_DISORDER_PULSES
        new = stepped_back | (pulses > self._old_until)
        if not new.any():
            self.until_pulse = int(pulses[-1])
            self._decoder.overflows = self.until_pulse // t3.PULSES_PER_OVERFLOW
            return words[:0]
        first = int(new.argmax())
        self._old_until, self._decoder, self.until_pulse = None, t3.T3Decoder(), 0
        if not stepped_back[first]:
            self.whole, self.from_pulse = False, int(t3.pulses_of(words[first : first + 1], 0)[0])
        return words[first:]

    def _has_ended(self) -> bool:
        self._ended = self._ended or bool(self._unit.integer("CTCStatus"))
        return self._ended

    def _read_raw(self, count: int) -> Counts:
        clock = self._clock
        began_s = clock.now_s()
        words = self._unit.read_records(count)
        now_s = clock.now_s()
        held = now_s - began_s > WATCHDOG_S / 2
        if len(words) >= (PACKET_RECORDS if held else 1):
            self._empty_reads = 0
        elif now_s > self._due_s + held * _TRAILING_S and self._has_ended():
            self._empty_reads += 1
            self.holds = held
            self.drained = held or self._empty_reads > _EMPTY_READS
        elif not held:
            wait_s = min((now_s - self._began_s) / 8, self._due_s - now_s, _POLL_S[1])
            clock.sleep(max(wait_s, _POLL_S[0]))
        if not self.drained and now_s > self._due_s + (_DRAIN_S if len(words) else OVERDUE_S):
            raise TransientDeviceError(
                "The PicoHarp's measurement did not end. Switch it off and on."
            )
        return words
