"""Cuts a stream into strokes by its markers, and each stroke into counts by pixel."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from lidarctl.acquisition import costs
from lidarctl.acquisition.sources.markers import Markers
from lidarctl.acquisition.sources.source import Setup
from lidarctl.inference.counting.counts import GATES, Counted
from lidarctl.inference.counting.strokes import count_stroke
from lidarctl.inference.counting.time_tags import Gate, arming_for, new_scratch
from lidarctl.inference.policies.blocks import Stroke
from lidarctl.inference.policies.pace import Report
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.clock import spend
from lidarctl.model.streams import PhotonStream
from lidarctl.storage.formats.t3 import PULSES_PER_OVERFLOW


@dataclass(frozen=True, eq=False)
class AwaitedStroke:
    """A stroke that has been sent to the mirrors."""

    stroke: Stroke
    marks: Markers
    number: int
    """Among its waveform's strokes."""
    edges_s: Floats
    due_s: float
    """By the computer's clock: when its last photon will have come."""
    gate: Gate | None
    delay_ps: int | None
    fault: str = ""
    """Why it is known to be spoilt."""


class Cutter:
    """Reads one stream, and keeps its photons and markers until their strokes have been cut."""

    def __init__(self, setup: Setup, stream: PhotonStream, lag_s: float) -> None:
        self._setup, self.stream, self._lag = setup, stream, lag_s / setup.timing.period_s
        self._parts: deque[tuple[Ints, Array]] = deque()
        self._markers = np.zeros(0, np.int64)
        self._passed_records = self._until_pulse = 0
        self.photons_hz: float | None = None
        if setup.raw:
            setup.raw.begin(stream.resolution_s)

    def has(self, awaited: AwaitedStroke) -> bool:
        """Whether the stream has got past this stroke's end."""
        if not self._holds(awaited):
            new = self.stream.take()
            if self._setup.raw and len(new.pulse) + len(new.words):
                self._setup.raw.extend(new.words if len(new.words) else None)
            if new.until_pulse > self._until_pulse:
                self._parts.append((new.pulse, new.code))
                self._markers = np.concatenate([self._markers, new.marker_pulse])
                self._until_pulse = new.until_pulse
        return self._holds(awaited)

    def _holds(self, awaited: AwaitedStroke) -> bool:
        marks = awaited.marks
        found = marks.find_signature(self._markers)
        return found and self._until_pulse > marks.last_pulse(awaited.number) + self._lag + 1

    def cut(self, awaited: AwaitedStroke) -> Counted | str:
        """The stroke's counts, or why there are none."""
        last = int(awaited.marks.last_pulse(awaited.number))
        commanded = awaited.marks.pulses_of(awaited.number, awaited.edges_s, self._markers)
        counted: Counted | str = awaited.fault or "its markers did not agree with its plan"
        passed = self._passed_records
        if commanded is not None and not awaited.fault:
            edges = np.rint(commanded + self._lag).astype(np.int64)
            self._pass(int(edges[0]))
            counted = self._count(awaited, edges)
        markers = int(self._markers.searchsorted(last))
        self._markers, self._passed_records = (
            self._markers[markers:],
            self._passed_records + markers,
        )
        self._pass(last)
        records = self._passed_records - passed
        spend(self._setup.operation.instruments.clock, costs.STROKE_S + records * costs.RECORD_S)
        return counted

    def _pass(self, until_pulse: int) -> None:
        """Forget the photons before a pulse."""
        while self._parts:
            pulses, codes = self._parts.popleft()
            before = int(pulses.searchsorted(until_pulse))
            self._passed_records += before
            if before < len(pulses):
                self._parts.appendleft((pulses[before:], codes[before:]))
                return

    def _photons_until(self, until_pulse: int) -> tuple[Ints, Array]:
        """Copied only if they came in several parts."""
        taken = [(np.zeros(0, np.int64), np.zeros(0, np.uint16))]
        for pulses, codes in self._parts:
            before = int(pulses.searchsorted(until_pulse))
            taken.append((pulses[:before], codes[:before]))
            if before < len(pulses):
                break
        if len(taken) <= 2:
            return taken[-1]
        return np.concatenate([p for p, _ in taken]), np.concatenate([c for _, c in taken])

    def _count(self, awaited: AwaitedStroke, edges: Ints) -> Counted | str:
        setup, places = self._setup, awaited.stroke.places
        arming = arming_for(
            setup.timing, self.stream.resolution_s, setup.assumptions.dead_s, awaited.gate
        )
        counts = np.empty((len(places), 3, setup.timing.bins), np.uint32)
        pulses, codes = self._photons_until(int(edges[-1]))
        scratch = new_scratch(setup.timing.bins, setup.rng, len(pulses))
        if not count_stroke(arming, pulses, codes, edges, scratch, counts):
            return "its photons did not keep to the gates that the delayer's divider should open"
        exposure_s = np.diff(edges) * setup.timing.period_s
        self.photons_hz = len(pulses) / exposure_s.sum()
        if awaited.gate:
            gates = int(counts[:, GATES, arming.gate_bin].sum())
            setup.operation.report(Report(filled=min(len(pulses) / max(gates, 1), 1.0)))
        if setup.raw:
            before = pulses.searchsorted(edges) + self._markers.searchsorted(edges)
            before += self._passed_records + edges // PULSES_PER_OVERFLOW
            for i, (row, column) in enumerate(places.tolist()):
                spans = range(before[i], before[i + 1]), range(edges[i], edges[i + 1])
                setup.raw.note((row, column), awaited.gate, awaited.delay_ps, *spans)
        return Counted(places, exposure_s, counts)
