"""A running scan or stare, with its latest progress, pixel view and count rate."""

import time
from collections import deque

import numpy as np

from lidarctl.acquisition.events import (
    Event,
    FrameDone,
    Notice,
    PictureUpdated,
    PixelsDone,
    Progress,
    StrokesLit,
)
from lidarctl.acquisition.lifecycle import Lifecycle
from lidarctl.acquisition.stare import Stare
from lidarctl.api.controller import ScanController
from lidarctl.api.run import Run
from lidarctl.inference.counting.counts import DETECTIONS
from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Ints
from lidarctl.model.config import Config
from ui.gui.model.messages import Messages
from ui.gui.model.picture import Picture
from ui.gui.model.pixel_views import continues

_VIEW_LIFE_S = 0.5  # An older view gives way to the last finished pixel: a sweep sends few views.
_MOST_UNREAD = 64  # Batches of strokes. Older ones would have faded from the map anyway.
_STEADY_PHOTONS = 2500  # Shot noise of 2 %.
_SHORTEST_WINDOW_S, _LONGEST_WINDOW_S = 0.3, 3.0  # Longer is steadier, but slower to respond.


class RateMeter:
    """Photons a second of exposure, over the shortest recent window that reads steadily."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int, float]] = deque(maxlen=512)

    def add(self, photons: int, exposure_s: float) -> None:
        self._samples.append((time.perf_counter(), photons, exposure_s))

    def rate_hz(self) -> float | None:
        samples, photons, exposure_s = list(self._samples), 0, 0.0
        for time_s, more_photons, more_s in reversed(samples):
            age_s = samples[-1][0] - time_s
            if age_s > (_SHORTEST_WINDOW_S if photons >= _STEADY_PHOTONS else _LONGEST_WINDOW_S):
                break
            photons, exposure_s = photons + more_photons, exposure_s + more_s
        return photons / exposure_s if exposure_s > 0 else None


class Activity:
    """Events arrive on the scan's thread, so they are only stored here, for the panels to read."""

    def __init__(
        self, lifecycle: Lifecycle, config: Config, messages: Messages, frames: int = 1
    ) -> None:
        self.lifecycle, self.config = lifecycle, config
        self.staring = isinstance(lifecycle, Stare)
        self.progress: Progress | None = None
        self.view: PixelView | None = None
        self.finished_places: deque[Ints] = deque()
        self.lit_places: deque[Ints] = deque(maxlen=_MOST_UNREAD)
        self.expected_wrong: deque[tuple[Run, float, float]] = deque()
        """From a sweep: the run, its rig time in s, and the share that it expects to be wrong."""
        self.newest_place: tuple[int, int] | None = None
        """The pixel that was finished last; None while `view` is recent."""
        self.batches = 0
        self.frames, self.frames_done = frames, 0
        self.meter = RateMeter()
        self._viewed_s = 0.0
        self._messages = messages
        lifecycle.subscribe(self._on_event, pixel_views=True)

    @property
    def run(self) -> Run | None:
        """The frame being taken."""
        return self.lifecycle.result if isinstance(self.lifecycle, ScanController) else None

    def pass_news_to(self, picture: Picture) -> None:
        """On the GUI thread: tell the run's picture what has happened since the last call."""
        while self.finished_places:
            picture.mark_changed(self.finished_places.popleft())
        while self.lit_places:
            picture.light.add(self.lit_places.popleft())
        while self.expected_wrong:
            run, rig_time_s, share = self.expected_wrong.popleft()
            if run is picture.run:
                picture.expected_wrong.append((rig_time_s, share))

    def _on_event(self, event: Event) -> None:
        if isinstance(event, PixelsDone):
            self.finished_places.append(event.places)
            self.batches += 1
            if time.perf_counter() - self._viewed_s > _VIEW_LIFE_S:
                row, column = event.places[-1].tolist()
                self.view, self.newest_place = None, (row, column)
            exposure_s = float(event.results["exposure_s"][-1])
            self.meter.add(int(event.counts[-1, DETECTIONS].sum()), exposure_s)
        elif isinstance(event, PictureUpdated):
            rows = event.first_row + np.arange(len(event.results))
            self.finished_places.append(np.stack([rows, 0 * rows], axis=1))
            self.batches += 1
        elif isinstance(event, Progress):
            self.progress = event
            if self.config.sweeps and self.run and event.expected_wrong_share is not None:
                share = event.expected_wrong_share
                self.expected_wrong.append((self.run, self.run.account.rig_time_s, share))
        elif isinstance(event, StrokesLit):
            self.lit_places.append(event.places)
        elif isinstance(event, PixelView):
            if self.staring:
                self._meter_stare(event)
            elif self.config.sweeps:  # No pixel is finished before the end.
                self.meter.add(int(event.detections.sum()), event.exposure_s)
            self.view, self.newest_place, self._viewed_s = event, None, time.perf_counter()
        elif isinstance(event, FrameDone):
            self.frames_done = event.number
            self._messages.tell(f"Frame {event.number} of {event.frames} is in {event.path.name}.")
        elif isinstance(event, Notice):
            self._messages.tell(event.message, event.kind)

    def _meter_stare(self, view: PixelView) -> None:
        photons, exposure_s = int(view.detections.sum()), view.exposure_s
        if self.view and continues(view, self.view):
            photons -= int(self.view.detections.sum())
            exposure_s -= self.view.exposure_s
        else:
            self.meter = RateMeter()
        self.meter.add(photons, exposure_s)
