"""How many records a second this computer really gets from the TCSPC."""

import math

_BEHIND_S = 0.018  # A backlog above this, and growing, shows that the link is slower than thought.
_RECOVERY, _AFTER_OVERRUN = 1.12, 0.6
"""Factors on the estimate: after a block that was read in good time, and after an overrun."""
_LEAST_SHARE = 0.1  # Of the TCSPC's own figure.


class Link:
    """It starts from the TCSPC's own figure, and falls when reading falls behind."""

    def __init__(self, rated_hz: float) -> None:
        self.hz = self._rated_hz = rated_hz
        self.tried = math.isinf(rated_hz)
        """Whether a block has been read since the start, or the last overrun."""
        self._last: tuple[float, float] | None = None

    def restart(self, now_s: float) -> None:
        self._last = now_s, 0.0

    def observe(self, now_s: float, backlog_s: float, photons_hz: float) -> None:
        """After each block, with the rate that it gave."""
        then_s, earlier_s = self._last or (now_s, backlog_s)
        self._last, self.tried = (now_s, backlog_s), True
        if backlog_s < _BEHIND_S / 2:
            self._set(self.hz * _RECOVERY)
        elif backlog_s > max(_BEHIND_S, earlier_s) and now_s > then_s:
            growth = min((backlog_s - earlier_s) / (now_s - then_s), 0.5)
            self._set(min(self.hz, max(photons_hz, self.hz / 2) * (1 - growth)))

    def overran(self) -> None:
        self._set(self.hz * _AFTER_OVERRUN)
        self.tried = math.isinf(self.hz)

    def _set(self, hz: float) -> None:
        self.hz = min(max(hz, _LEAST_SHARE * self._rated_hz), self._rated_hz)
