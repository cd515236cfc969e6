"""Reads the FIFO, one measurement after another, without ever waiting for it to be empty.

PHLib holds a read until it is full or for 80 ms, so a measurement is left with records unread.
A stop or a start may or may not clear these leftovers. Time stamps tell them from new records.
"""

import math

import numpy as np

from drivers.picoharp.phlib import MOST_READ_RECORDS, Unit
from lidarctl.model.arrays import Counts
from lidarctl.model.clock import Clock
from lidarctl.model.config.scan import LaserSettings
from lidarctl.model.errors import TransientDeviceError
from lidarctl.model.streams import Records
from lidarctl.storage.formats import t3

PACKET_RECORDS = 512  # A read asks for a multiple of this.
LINK_HZ = 5e6  # Records a second that USB sustains, by the manual.
WATCHDOG_S = 0.08  # How long PHLib holds a read that is not filled.
# Time after its end for a measurement to report it, and for records that still come to be read.
OVERDUE_S, _DRAIN_S = 2.0, 30.0
CLOCK_DRIFT = 1e-3  # The unit's clock and the computer's differ by far less than this share.
NEVER_ENDED = "The PicoHarp's measurement did not end. Switch it off and on."
_SHORTEST_POLL_S, _LONGEST_POLL_S = 0.05e-3, 2e-3  # Between empty reads: USB calls against delay.
# Records can trail the end of a measurement, so PicoQuant's demos read five more times.
_EMPTY_READS, _TRAILING_S = 5, 2e-3
_MOST_LEFTOVERS = 50_000  # A fifth of the FIFO. More would leave the next measurement little room.
_DISORDER_PULSES = 8  # A marker is timed less well than a photon.


def whole_packets(records: float, rounding: int = 1) -> int:
    """A count that a read accepts, rounded up (1) or down (-1)."""
    packets = rounding * math.ceil(rounding * min(records, MOST_READ_RECORDS) / PACKET_RECORDS)
    return max(packets, 1) * PACKET_RECORDS


def fewest_to_come(records: int, in_pulses: float, pulses_left: float) -> float:
    """A lower bound on the records in `pulses_left`: the rate so far less 2σ, the count less 4σ."""
    expected = records / max(in_pulses, 1) * max(pulses_left, 0) * (1 - 2 / math.sqrt(records + 4))
    return expected - 4 * math.sqrt(expected)


class Fifo:
    """Starts, reads and stops T3 measurements."""

    def __init__(self, unit: Unit, clock: Clock, laser: LaserSettings) -> None:
        self.unit, self.clock = unit, clock
        self.period_s, self.rate_tolerance = 1e-6 / laser.rate_mhz, laser.rate_tolerance_ppm / 1e6
        self._pulses_hz = laser.rate_mhz * 1e6
        self._decoder = t3.T3Decoder()
        self._leftovers_until: float | None = math.inf
        """The latest pulse that a leftover can have: inf if unknown, None if none remains."""
        self._doubtful: list[Counts] | None = None
        """In a marked measurement: the records that may be leftovers, or new."""
        self.began_s = self._due_s = 0.0
        self._empty_reads = self._records = 0
        self._running = self._ended = False
        self.holds_reads = True
        """Whether the library holds a read that is not filled, as last seen."""
        self.drained = False
        """The measurement has ended, and all of it has been read."""
        self.until_pulse = 0
        """The pulse of the last record read. Nothing earlier is still to come."""
        self.kept_from_pulse: int | None = None
        """Set if the measurement's beginning could not be told from leftovers, and was dropped.
        Pulses are then too low by a whole number of overflows."""

    @property
    def past_leftovers(self) -> bool:
        return self._leftovers_until is None

    def pulses_in(self, duration_ms: int) -> int:
        """The fewest laser pulses that a measurement of this length has."""
        return int(duration_ms / 1e3 * (self._pulses_hz * (1 - self.rate_tolerance))) - 1

    def start(self, duration_ms: int, marked: bool = False) -> None:
        """A `marked` measurement may begin with leftovers, as its markers say what counts."""
        if self._leftovers_until == math.inf:
            self.empty()
        self._doubtful = [] if marked else None
        self._start(duration_ms)

    def _start(self, duration_ms: int) -> None:
        if self.past_leftovers:
            self._decoder, self.until_pulse = t3.T3Decoder(), 0
        self._running, self._ended, self.drained, self.kept_from_pulse = True, False, False, None
        self._empty_reads = self._records = 0
        self.began_s = self.clock.now_s()
        self.unit.call("StartMeas", duration_ms)
        self._due_s = self.clock.now_s() + duration_ms / 1e3 * (1 + CLOCK_DRIFT)

    def empty(self) -> None:
        """Discard all that the FIFO holds. Only a measurement read to its end is sure to do so."""
        self._start(1)
        while not self.drained:
            self._read_raw(MOST_READ_RECORDS)
        self.stop()

    def stop(self) -> None:
        if not self._running:
            return
        passed_leftovers, self._leftovers_until = self.past_leftovers, math.inf
        self.unit.call("StopMeas")
        self._running = False
        if self.drained:
            self._leftovers_until = None
        elif passed_leftovers:
            ran_s = min(self.clock.now_s(), self._due_s) - self.began_s
            end_pulse = ran_s * (self._pulses_hz * (1 + self.rate_tolerance)) + 1
            unread = (end_pulse - self.until_pulse) * self._records / max(self.until_pulse, 1)
            self._leftovers_until = end_pulse if unread < _MOST_LEFTOVERS else math.inf

    def mark_unknown(self) -> None:
        """Have the next start empty the FIFO first, as after a fault that may have lost records."""
        self._leftovers_until, self.drained = math.inf, False

    def read(self, count: int) -> Records:
        """Up to this many records, less any that an earlier measurement left."""
        words = self._without_leftovers(self._read_raw(count))
        events = self._decoder.decode(words)
        pulse = events.pulse
        in_order = not len(pulse) or pulse[0] >= self.until_pulse - _DISORDER_PULSES
        bad_channel = (events.channel - 1).max(initial=0) > 3  # Not 1 to 4: as uint8, 0 wraps.
        if not in_order or bad_channel or (pulse[1:] < pulse[:-1]).any():
            raise TransientDeviceError(
                "The PicoHarp's records are corrupt or out of order. Check its USB cable."
            )
        self._records += len(words)
        if len(words):
            base = self._decoder.overflows * t3.PULSES_PER_OVERFLOW
            self.until_pulse = base + int(words[-1] & 0xFFFF)
        return Records(pulse, events.code, events.marker_pulse, self.until_pulse, words)

    def _without_leftovers(self, words: Counts) -> Counts:
        """A record is new if time steps back to it, or if it is later than the old one's end."""
        if self._leftovers_until is None or not len(words):
            return words
        pulses = t3.pulses_of(words, self._decoder.overflows)
        stepped_back = np.diff(pulses, prepend=self.until_pulse) < -_DISORDER_PULSES
        new = stepped_back | (pulses > self._leftovers_until)
        if not new.any():
            if self._doubtful is not None:
                self._doubtful.append(words)
            self.until_pulse = int(pulses[-1])
            self._decoder.overflows = self.until_pulse // t3.PULSES_PER_OVERFLOW
            return words[:0]
        first = int(new.argmax())
        self._leftovers_until, self._decoder, self.until_pulse = None, t3.T3Decoder(), 0
        if stepped_back[first]:
            return words[first:]
        if self._doubtful is not None:  # In the dark, the first new records are markers.
            first += sum(map(len, self._doubtful))
            words = np.concatenate([*self._doubtful, words])
            first = int(np.append(t3.is_marker(words[:first]), True).argmax())
        self.kept_from_pulse = int(t3.pulses_of(words[first : first + 1], 0)[0])
        return words[first:]

    def _has_ended(self) -> bool:
        self._ended = self._ended or bool(self.unit.integer("CTCStatus"))
        return self._ended

    def _read_raw(self, count: int) -> Counts:
        clock = self.clock
        began_s = clock.now_s()
        words = self.unit.read_records(count)
        now_s = clock.now_s()
        held = now_s - began_s > WATCHDOG_S / 2
        if len(words) >= (PACKET_RECORDS if held else 1):
            self._empty_reads = 0
        elif now_s > self._due_s + held * _TRAILING_S and self._has_ended():
            self._empty_reads += 1
            self.holds_reads = held
            self.drained = held or self._empty_reads > _EMPTY_READS
        elif not held:
            # Poll less often as the measurement goes on, but not beyond its end.
            wait_s = min((now_s - self.began_s) / 8, self._due_s - now_s, _LONGEST_POLL_S)
            clock.sleep(max(wait_s, _SHORTEST_POLL_S))
        if not self.drained and now_s > self._due_s + (_DRAIN_S if len(words) else OVERDUE_S):
            raise TransientDeviceError(NEVER_ENDED)
        return words
