"""The few signal levels of the frame's belief, and their shares. Both are learnt from the frame."""

from typing import NamedTuple

import numpy as np

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.prior import FRAME_LEVELS
from lidarctl.inference.posterior.signal_levels import weakest_signals
from lidarctl.model.arrays import Floats

USUAL_SIGNAL, USUAL_AMBIENT_PER_NS = 0.15, 0.16
"""Where nothing is known: those of the paper's simulations. The signal is in photons a pulse."""
_RATIO = 3.0  # Between levels at first, and by which the strongest or the weakest moves.
_DARK_SHARE = 0.03  # Of the usual ambient light. In less, a return says nothing of the ambient.
_STRONGEST = 4.0  # Photons a pulse. Every stronger return is found at once too.
_UNSEEN_PIXELS = np.array([0.5, 5.0, 5.0, 5.0])
"""What each level counts as before any is found. The weakest is the dearest to rule out."""
_LEAST_SHARE, _LEARNING = 0.025, 0.6
_SEARCH_MARGIN = 2.0
_CROWDED, _EMPTY = 0.6, 0.05  # Shares of the surfaces found, at which a level is moved.
_FEWEST_FOUND, _FOUND_SHARE = 4, 0.01  # Pixels, and their share of the frame.


class Ladder(NamedTuple):
    """A level's signal is its contrast times the pixel's ambient level plus `least_ambient`."""

    contrasts: Floats
    """From the weakest up."""
    least_ambient: float


class Remainder(NamedTuple):
    """The lit pixels that have no sure surface, beside those that have one."""

    ambient: float
    """Their usual level, in photons a bin."""
    seems_empty: bool
    signal_elsewhere: float
    """That of the usual sure surface, in photons a pulse."""


class Levels:
    def __init__(self, model: Model) -> None:
        self._model = model
        usual = USUAL_AMBIENT_PER_NS * model.bin_width_s * 1e9
        contrasts = USUAL_SIGNAL / usual * _RATIO ** (np.arange(FRAME_LEVELS) + 2.0 - FRAME_LEVELS)
        self.ladder = Ladder(contrasts, _DARK_SHARE * usual)
        self.shares = np.full(FRAME_LEVELS, 1 / FRAME_LEVELS)
        self.patch_level = 1
        """That of the faint patch which a sky must rule out. In an empty frame, the weakest."""

    def learn(
        self, found: Floats, pixels: int, ambient: float, seems_empty: bool, rest: Remainder | None
    ) -> bool:
        """Returns whether the ladder has moved, so that all likelihoods are out of date.

        Args:
            found: How many of the surfaces that are sure have each level.
            pixels: In the frame.
            ambient: The frame's usual level, in photons a bin.
            seems_empty: Whether surfaces of these levels have been all but ruled out elsewhere.
            rest: None unless some pixels have a sure surface and others do not.
        """
        seen = (found + _UNSEEN_PIXELS) / (found + _UNSEEN_PIXELS).sum()
        shares = _LEAST_SHARE + (1 - FRAME_LEVELS * _LEAST_SHARE) * seen
        self.shares = self.shares + _LEARNING * (shares - self.shares)
        old, least_ambient = self.ladder
        weakest, strongest = old[0], old[-1]
        few = found.sum() < max(_FEWEST_FOUND, _FOUND_SHARE * pixels)
        # Surfaces in shade have a high contrast, which says nothing of the same ones in the sun.
        # If they would be missed there, the sunlit part is searched as an empty frame is.
        in_shade = False
        if rest and not few and (rest.seems_empty or not self.patch_level):
            in_shade = rest.signal_elsewhere * _RATIO < old[1] * (rest.ambient + least_ambient)
            if in_shade:
                few, ambient, seems_empty = True, rest.ambient, rest.seems_empty
        brightness = ambient + least_ambient
        self.patch_level = 0 if few and (seems_empty or not self.patch_level) else 1
        # Neighbours reveal weaker returns than one pixel's cap would, but none below the ripples.
        by_cap, by_ripple = weakest_signals(self._model, ambient, self._model.ripple_variance)
        # With none found, every depth has to be searched, for which the cap must leave room.
        least = max(by_cap * (_SEARCH_MARGIN if few else 1 / _RATIO), by_ripple)
        if (seems_empty if few else seen[0] > _CROWDED) and weakest / _RATIO * brightness > least:
            weakest /= _RATIO
            unused = few or found[-1] < _EMPTY * found.sum()
            strongest /= _RATIO if unused and not in_shade else 1
        elif not few and seen[-1] > _CROWDED and strongest * _RATIO * brightness < _STRONGEST:
            strongest *= _RATIO
        else:
            return False
        contrasts = np.geomspace(weakest, strongest, FRAME_LEVELS)
        shares = np.interp(np.log(contrasts), np.log(old), self.shares, _LEAST_SHARE)
        self.ladder, self.shares = self.ladder._replace(contrasts=contrasts), shares / shares.sum()
        return True
