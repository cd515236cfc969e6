"""How long a sweep will still take."""

import math

_FIT_SINCE = 0.6  # The fall is fitted from this share of the time so far on.
_SLOWEST_FALL = 0.8  # In factors of e, over as long again as the sweep has taken.


class TimeLeft:
    """In rig time. The expected share of wrong pixels falls about exponentially."""

    def __init__(self, began_s: float, time_s: float, goal: float) -> None:
        """The sweep ends `time_s` after `began_s`, or once it expects the share `goal`."""
        self._began_s, self._end_s, self._goal = began_s, began_s + time_s, goal
        self._history: list[tuple[float, float]] = []
        self.left_s: float | None = None
        self.fraction = 0.0
        """Of the work. It never falls."""

    def note_expected(self, now_s: float, expected: float) -> None:
        end_s = self._end_s
        if self._goal and now_s > 0 and expected > 0:
            self._history.append((now_s, expected))
            earlier = [each for each in self._history if each[0] <= _FIT_SINCE * now_s]
            then_s, was = earlier[-1] if earlier else self._history[0]
            rate = math.log(was / expected) / (now_s - then_s) if now_s > then_s else 0.0
            rate = max(rate, _SLOWEST_FALL / now_s)
            end_s = min(now_s + math.log(expected / self._goal) / rate, end_s)
        self._note_end(now_s, end_s)

    def note_share_done(self, now_s: float, share: float) -> None:
        """For a raster."""
        self._note_end(now_s, now_s / share if share else math.inf)

    def _note_end(self, now_s: float, end_s: float) -> None:
        if math.isfinite(end_s) and end_s > self._began_s:
            self.left_s, spent_s = max(end_s - now_s, 0.0), now_s - self._began_s
            self.fraction = max(min(spent_s / (end_s - self._began_s), 1.0), self.fraction)
