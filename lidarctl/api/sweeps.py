"""Taking a swept frame into its file, band by band."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from lidarctl.acquisition import costs
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import Event, PictureUpdated, PixelsDone, Progress, StrokesLit
from lidarctl.acquisition.instrument_rig import InstrumentRig
from lidarctl.acquisition.planning import Outlook
from lidarctl.acquisition.rounds import CountedStrokes
from lidarctl.acquisition.sources.source import Recount
from lidarctl.api.run import Run
from lidarctl.api.time_left import TimeLeft
from lidarctl.inference.frame.band import Band, bands_of
from lidarctl.inference.method import Method
from lidarctl.inference.policies.sweeps.goals import BELIEF_DOUBT_RATIO
from lidarctl.inference.policies.sweeps.raster import Raster
from lidarctl.inference.policies.sweeps.rounds import FirstLook, Rounds
from lidarctl.inference.policies.sweeps.sweeping import Sweeping
from lidarctl.inference.rules import are_done
from lidarctl.model.config.model import CAPS_US, Config
from lidarctl.model.errors import InputError
from lidarctl.storage.runs.accuracy import doubt_of
from lidarctl.storage.runs.bands import finish_band, load_band
from lidarctl.storage.runs.writer import RunWriter

_FIRST_LOOK_SHARE = 0.7  # Of a set time: the most that the first look at all bands may take.
_BETWEEN_BANDS_S = costs.POSTERIOR_S / 2 + costs.BELIEF_S + costs.LIKELIHOOD_S + costs.GAINS_S
"""For each pixel: finishing one band, and planning the next."""
_NEARLY_MET = 1.1  # The belief ends a band, so its results meet the goal only roughly.


def require_time_can_be_kept(config: Config, time_s: float | None) -> None:
    if time_s is None:
        return
    config.updated({"acquisition.time_s": time_s})  # Checks its range.
    if not config.sweeps:
        cause, fix = "Stepping finishes one pixel before the next", "--motion sweep"
        if config.rig.kind == "ideal":
            cause, fix = "The ideal rig finishes one pixel before the next", "--rig emulated " + fix
        elif config.acquisition.gating == "function":
            cause, fix = "A gating function chooses for one pixel at a time", "a named gating"
        raise InputError(
            f"time_s: only a sweep can give a whole frame in a set time. {cause}. Scan with {fix}, "
            "or limit the light with --max-exposure-us."
        )


class SweptFrame:
    def __init__(
        self,
        rig: InstrumentRig,
        method: Method,
        writer: RunWriter[Run],
        control: Control,
        more_s: float | None,
    ) -> None:
        """With `more_s` it sweeps in rounds for that rig time, whatever the run's own rules."""
        self._rig, self._method, self._writer, self._control = rig, method, writer, control
        self._run = run = writer.run
        acquisition, self._policy = run.config.acquisition, method.policy
        self._in_rounds = run.config.sweeps_in_rounds or more_s is not None
        self._time_s = (acquisition.time_s or math.inf) - run.account.rig_time_s
        if more_s is not None:
            self._time_s = more_s
            self._policy = self._policy._replace(stop_below=0.0, stop_wrong_share=0.0)
            if not run.config.sweeps_in_rounds:  # Its exposure was no cap.
                cap_s = (acquisition.max_exposure_us or CAPS_US["sweep"]) / 1e6
                self._policy = self._policy._replace(exposure_s=max(cap_s, self._policy.exposure_s))
        self._policy = rig.within_counters(self._policy, control)
        self._loop = rig.sweep_loop(self._policy, control)
        goal = BELIEF_DOUBT_RATIO * self._policy.stop_wrong_share
        if self._policy.stop_below and not goal:  # Most pixels end well inside their rule.
            goal = method.model.doubt / 2
        self._resumed = bool(run.scanned.any())
        self._time_left = TimeLeft(run.account.rig_time_s, self._time_s, goal)
        self._earlier_s, self._began_s = run.account.acquire_s, control.active_s()
        self._unreported_s = 0.0
        self._ruled_out: float | None = None

    def take(self) -> Iterator[Event]:
        """What is left of the run. Everything is saved before it is yielded."""
        bands = bands_of(self._method.model, self._run.table.shape)
        bands = [rows for rows in bands if not self._is_done(rows)]
        if len(bands) > 1 and self._in_rounds:  # So that the picture is whole early.
            for rows in bands:
                if not self._run.scanned[rows].any():
                    until_s = _FIRST_LOOK_SHARE * self._time_s * rows.stop / bands[-1].stop
                    yield from self._sweep(rows, FirstLook, until_s)
        for number, rows in enumerate(bands):
            rows_left, now_s = sum(map(len, bands[number:])), self._loop.elapsed_s
            between_s = (rows_left - len(bands[-1])) * self._run.table.shape[1] * _BETWEEN_BANDS_S
            until_s = now_s + (self._time_s - now_s - between_s) * len(rows) / rows_left
            kind = Rounds if self._in_rounds else Raster
            band = yield from self._sweep(rows, kind, until_s)
            yield from self._finish(band)
            self._loop.charge(band.sums.exposure_s.size * (rows != bands[-1]))
            del band  # Or two would be in memory at once.
        if not self._run.scanned.all():
            self._control.notify(
                f"The time was too short to light {(~self._run.scanned).sum():,} of the pixels, or "
                "any near them. Add more with lidarctl resume --time-s N."
            )
        self._rig.end_sweep(self._control)
        yield self._progress(done=True)

    def _is_done(self, rows: range) -> bool:
        """Of a run that is resumed."""
        pixels, policy = self._run.table[rows], self._policy
        if not pixels["visits"].all():
            return False
        capped = pixels["exposure_s"] >= Raster.EXPOSED_SHARE * policy.exposure_s
        if policy.stop_wrong_share and policy.stop_sigma_m == math.inf:
            doubt = np.mean(doubt_of(pixels) * ~capped)
            return bool(
                doubt < _NEARLY_MET * policy.stop_wrong_share and pixels["exposure_s"].all()
            )
        return bool((capped | (are_done(policy, pixels) & bool(policy.stop_below))).all())

    def _sweep(
        self, rows: range, kind: type[Sweeping], until_s: float
    ) -> Generator[Event, None, Band]:
        run = self._run
        while True:
            band = load_band(self._method, rows, run.table.shape[1], run.light_of_row)
            if self._resumed and self._in_rounds and band.sums.exposure_s.any():
                band.settle()
            try:
                for news in self._loop.run(
                    self._rig.policy_maker(kind, band, self._policy), until_s
                ):
                    if isinstance(news, CountedStrokes):
                        self._save(news)
                        if self._control.send_views:
                            yield StrokesLit(news.visits.places)
                    else:
                        yield from self._show(news)
            except Recount:
                self._writer.void_strokes()
                del band
            else:
                return band

    def _save(self, lit: CountedStrokes) -> None:
        changes = {"rig_time_s": self._run.account.rig_time_s + lit.rig_time_s} | self._clocked()
        self._unreported_s += lit.rig_time_s
        self._writer.record_strokes(
            changes | ({"blocks": lit.blocks} if lit.blocks else {}), lit.visits
        )

    def _clocked(self) -> dict[str, float]:
        return {"acquire_s": self._earlier_s + self._control.active_s() - self._began_s}

    def _show(self, outlook: Outlook) -> Iterator[Event]:
        picture = outlook.picture
        if not self._in_rounds:
            picture["visits"] = picture["exposure_s"] > 0
        self._run.show(outlook.rows, picture)
        self._ruled_out = outlook.ruled_out_per_pulse
        yield PictureUpdated(outlook.rows.start, picture, self._run.account.rig_time_s)
        yield self._progress()
        if outlook.view:
            yield outlook.view

    def _progress(self, done: bool = False) -> Progress:
        table, rig_s = self._run.table, self._run.account.rig_time_s
        scanned, doubt = table["visits"] > 0, doubt_of(table)
        expected = float(
            doubt.mean() if self._in_rounds or not scanned.any() else doubt[scanned].mean()
        )
        if self._in_rounds:
            self._time_left.note_expected(rig_s, expected)
        else:
            exposed = np.minimum(table["exposure_s"] / self._policy.exposure_s, 1.0)
            self._time_left.note_share_done(rig_s, float(exposed.mean()))
        lit = int(scanned.sum() if done else (table["exposure_s"] > 0).sum())
        fraction, left_s = (
            (1.0, 0.0) if done else (self._time_left.fraction, self._time_left.left_s)
        )
        return Progress(lit, table.size, fraction, left_s, expected, self._ruled_out)

    def _finish(self, band: Band) -> Iterator[PixelsDone]:
        if band.sums.exposure_s.any():
            band.settle()
        if band.unused_map:
            self._control.notify(
                "Too few sure depths agree with prior.file, so it is not used. Check the map and "
                "prior.covers."
            )
        for finished in finish_band(band, unlit_too=self._in_rounds):
            self._writer.record(self._clocked(), *finished)
            taken_s, self._unreported_s = self._unreported_s, 0.0
            yield PixelsDone(finished.places, finished.results, finished.counts, taken_s)
