"""Cuts a stream into strokes by its markers, and each stroke into counts by pixel."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from lidarctl.acquisition import costs
from lidarctl.acquisition.sources import Setup
from lidarctl.inference.belief import GATES
from lidarctl.inference.blocks import Counted, Stroke
from lidarctl.inference.counting import Gate, Scratch, arming_for, count_stroke
from lidarctl.inference.marks import Marks
from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.clock import spend
from lidarctl.model.streams import PhotonStream, Records
from lidarctl.storage.formats.t3 import PULSES_PER_OVERFLOW

_NO_WORDS = np.zeros(0, np.uint32)


@dataclass(frozen=True, eq=False)
class Awaited:
    """A stroke that has been sent to the mirrors."""

    stroke: Stroke
    marks: Marks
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
    """For one stream."""

    def __init__(self, setup: Setup, stream: PhotonStream, lag_s: float) -> None:
        self._setup, self.stream, self._lag = setup, stream, lag_s / setup.timing.period_s
        self._held = Records.joined([])
        self._passed_records = 0
        self._scratch = Scratch(setup.stream, np.zeros((3, setup.timing.bins), np.int64))
        self.photons_hz: float | None = None
        if setup.raw:
            setup.raw.begin(stream.resolution_s)

    def has(self, awaited: Awaited) -> bool:
        """Whether the stream has got past this stroke's end."""
        if not self._holds(awaited):
            new = self.stream.take()
            if self._setup.raw and len(new.pulse) + len(new.words):
                self._setup.raw.extend(new.words if len(new.words) else None)
            if new.until_pulse > self._held.until_pulse:
                self._held = Records.joined([self._held, dataclasses.replace(new, words=_NO_WORDS)])
        return self._holds(awaited)

    def _holds(self, awaited: Awaited) -> bool:
        marks, held = awaited.marks, self._held
        found = marks.find_signature(held.marker_pulse)
        return found and held.until_pulse > marks.last_pulse(awaited.number) + self._lag + 1

    def cut(self, awaited: Awaited) -> Counted | str:
        """The stroke's counts, or why there are none."""
        held, setup, last = self._held, self._setup, awaited.marks.last_pulse(awaited.number)
        commanded = awaited.marks.pulses_of(awaited.number, awaited.edges_s, held.marker_pulse)
        counted: Counted | str = awaited.fault or "its markers did not agree with its plan"
        if commanded is not None and not awaited.fault:
            counted = self._count(awaited, np.rint(commanded + self._lag).astype(np.int64))
        photons, markers = (int(np.searchsorted(p, last)) for p in (held.pulse, held.marker_pulse))
        self._passed_records += photons + markers
        self._held = dataclasses.replace(
            held,
            pulse=held.pulse[photons:],
            code=held.code[photons:],
            marker_pulse=held.marker_pulse[markers:],
        )
        spend(setup.operation.instruments.clock, costs.STROKE_S + photons * costs.RECORD_S)
        return counted

    def _count(self, awaited: Awaited, edges: Ints) -> Counted | str:
        held, setup, places = self._held, self._setup, awaited.stroke.places
        arming = arming_for(
            setup.timing, self.stream.resolution_s, setup.assumptions.dead_s, awaited.gate
        )
        low, high = np.searchsorted(held.pulse, edges[[0, -1]])
        counts = np.empty((len(places), 3, setup.timing.bins), np.uint32)
        pulses, codes = held.pulse[low:high], held.code[low:high]
        if not count_stroke(arming, pulses, codes, edges, self._scratch, counts):
            return "its photons did not keep to the gates that the delayer's divider should open"
        exposure_s = np.diff(edges) * setup.timing.period_s
        self.photons_hz = len(pulses) / exposure_s.sum()
        if awaited.gate:
            pace, gates = setup.operation.pace, counts[:, GATES, arming.gate_bin].sum()
            # Quick to rise, as too small a divider is the dearer mistake.
            filled = min(len(pulses) / max(int(gates), 1), 1.0)
            pace.filled += (filled - pace.filled) / (1 if filled > pace.filled else 8)
        if setup.raw:
            before = np.searchsorted(held.pulse, edges) + np.searchsorted(held.marker_pulse, edges)
            before += self._passed_records + edges // PULSES_PER_OVERFLOW
            for i, (row, column) in enumerate(places.tolist()):
                spans = range(before[i], before[i + 1]), range(edges[i], edges[i + 1])
                setup.raw.note((row, column), awaited.gate, awaited.delay_ps, *spans)
        return Counted(places, exposure_s, counts)
