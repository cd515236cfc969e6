"""How many records a second this computer gets from the TCSPC, and what its buffer absorbs."""

import math

_BEHIND_S = 0.004  # With this backlog, records are always waiting, so reading shows its limit.
_RECOVERY, _AFTER_OVERRUN = 1.12, 0.6
"""Factors on the estimate: after a block that left no backlog, and after an overrun."""
_MEMORY_S = 0.04  # A shorter observation moves the estimate only part of the way.
_BLOCK_S = 0.15  # The longest, with its turns.
_BACKLOG_SHARE = 0.4  # Of the buffer. The rest is for stalls.
_STALL_S = 0.015  # For so long a busy PC may read nothing.
_LEAST_ROOM = 0.3  # Of the buffer: what a block may fill, however little a stall then has.
_UNTRIED_LOSS = 0.8  # Until a block has been read, the link may carry this much less.
_SLACK = 1.02  # The buffer absorbs a rate this far above the link's.
_LEAST_SHARE = 0.1  # Of the TCSPC's own figure.


class Link:
    """It starts from the TCSPC's own figure, and falls when reading falls behind."""

    def __init__(self, rated_hz: float, buffer_records: float) -> None:
        self._read_hz = self._rated_hz = rated_hz
        self._buffer_records = buffer_records
        self.tried = math.isinf(rated_hz)
        """Whether a block has been read since the start, or the last overrun."""
        self._last: tuple[float, float] | None = None

    @property
    def hz(self) -> float:
        """The rate to plan for. One block is under way while the next is planned."""
        return self._bearable_hz(2 * _BLOCK_S)

    def carries(self, photons_hz: float) -> bool:
        """For the block that begins now."""
        return photons_hz <= _SLACK * self._bearable_hz(_BLOCK_S)

    def _bearable_hz(self, span_s: float) -> float:
        """What is read in that time, and what brings the backlog to its allowed share."""
        if not self.tried or not self._last or math.isinf(self._rated_hz):
            return self._read_hz
        free = _BACKLOG_SHARE * self._buffer_records - self._last[1] * self._read_hz
        return min(max(self._read_hz + free / span_s, self._read_hz / 2), self._rated_hz)

    def is_full(self, backlog_s: float) -> bool:
        """Whether the buffer has no room left for two stalls, so that it had better be emptied."""
        return backlog_s > 0 and backlog_s * self.hz > self._room(2 * self.hz)

    def longest_s(self, photons_hz: float | None) -> float:
        """Of a block that leaves room for a stall. None: a divider fits the rate to the link."""
        if photons_hz is None:
            return math.inf if self.tried else self._room(self.hz) / (_UNTRIED_LOSS * self.hz)
        return self._room(photons_hz) / max(photons_hz - self.hz, 1.0)

    def _room(self, stalled_hz: float) -> float:
        return max(self._buffer_records - stalled_hz * _STALL_S, _LEAST_ROOM * self._buffer_records)

    def restart(self, now_s: float) -> None:
        self._last = now_s, 0.0

    def observe(self, now_s: float, backlog_s: float, photons_hz: float) -> None:
        """After each block, with the rate that it gave."""
        then_s, earlier_s = self._last or (now_s, backlog_s)
        self._last, self.tried, span_s = (now_s, backlog_s), True, now_s - then_s
        if backlog_s < _BEHIND_S:
            self._set(self._read_hz * _RECOVERY)
        elif span_s > 0 and math.isfinite(self._read_hz):
            growth = min((backlog_s - earlier_s) / span_s, 0.5)
            seen_hz = max(photons_hz, self._read_hz / 2) * (1 - growth)
            self._set(self._read_hz + (seen_hz - self._read_hz) * span_s / (span_s + _MEMORY_S))

    def overran(self) -> None:
        """After a block that was read in good time, stalls are the likelier cause."""
        if not (self.tried and self._last and self._last[1] < _STALL_S):
            self._set(self._read_hz * _AFTER_OVERRUN)
        self.tried, self._last = math.isinf(self.hz), None

    def _set(self, read_hz: float) -> None:
        self._read_hz = min(max(read_hz, _LEAST_SHARE * self._rated_hz), self._rated_hz)
