"""Runs the compiled loop in short slices, on all cores where pixels are independent."""

import contextlib
import dataclasses
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial

import numpy as np

from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import PixelsDone
from lidarctl.acquisition.rig import Rig, RigContext
from lidarctl.inference.counting.counts import MOST_COUNT
from lidarctl.inference.model import Model
from lidarctl.inference.policies.custom import ask_for_gate
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.priors.pixel_prior import UNIFORM_PRIOR
from lidarctl.inference.rules import Rules, Task
from lidarctl.inference.view import view_of
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config import Config, settled
from lidarctl.model.errors import Cancelled, InputError
from sim_devices.ideal.loop import (
    ELAPSED_BINS,
    FINISHED,
    PIXEL_COST_CYCLES,
    Chunk,
    Detector,
    new_chunk,
    run_chunk,
)
from sim_devices.ideal.physics import bin_scene
from sim_devices.scenes import load_scene, scene_inputs, warn_of_aliasing

_SLICE_BIN_CYCLES = 50_000_000  # About 20 ms of work: how long a pause or stop may take.
_PACED_SLICE_S = 0.02
_PATIENCE_S = 0.2  # How long finished pixels wait for a slower one that began before them.
_STOPPING_GAIN = 10  # About how much sooner than its cap a pixel is sure.
_SLICES_PER_CHUNK, _MOST_CHUNK_PIXELS = 4, 512
_RUN_FREELY = -1
_SPOT = 1e-6  # Of the frame.


class IdealRig(Rig):
    label = "ideal rig (simulated; the gate moves every cycle, which no real delayer can)"
    simulated = True

    def __init__(self, config: Config, context: RigContext) -> None:
        self._scene, config = load_scene(config, context)
        super().__init__(config, context)
        config, timing = self.config, self.timing
        most_us = MOST_COUNT * timing.period_s * 1e6
        if settled(config.acquisition.exposure_us) > most_us:
            raise InputError(
                "acquisition.exposure_us: a pixel's counts would overflow. At this laser rate, "
                f"give at most {int(most_us)}."
            )
        self.aim(None)
        bin_ns = timing.bin_width_s * 1e9
        self._detector = Detector(
            dead_bins=int(np.ceil(settled(config.detector.hold_off_ns) / bin_ns - 1e-6)),
            gate_bins=max(round(settled(config.detector.gate_width_ns) / bin_ns), 1),
        )
        self._cycle_s = timing.period_s + self._detector.dead_bins * timing.bin_width_s

    def warm_up(self, rules: Rules) -> None:
        chunk = new_chunk(np.zeros((0, 2), np.int64), 0, rules.model)
        run_chunk(rules, unscanned((1, 1)), self._detector, self._binned, chunk, 0)

    def open(self, control: Control) -> None:
        if self.calibration and self.calibration.devices:
            raise InputError(
                "The calibration was measured on instruments, and the ideal rig has none. Leave it "
                "out, or choose the rig that it was made on."
            )
        if self.config.acquisition.motion == "sweep":
            control.notify("The ideal rig has no mirrors to sweep, so it steps in no time.", "info")
        warn_of_aliasing(self._scene, self.timing, control)

    def aim(self, angles_deg: tuple[float, float] | None) -> None:
        grid = self.config.grid()
        if angles_deg:  # Pixel (0, 0) sees the spot of the scene that lies there.
            down, across = grid.place(*angles_deg)
            spot = np.clip([down - _SPOT, across - _SPOT, down + _SPOT, across + _SPOT], 0, 1)
            grid = dataclasses.replace(grid, rows=1, columns=1, region=tuple(spot))
        self._binned = bin_scene(self._scene, grid, self.timing, self.configured_pulse)

    def inputs(self) -> dict[str, Array]:
        return super().inputs() | scene_inputs(self._scene)

    def truth_depth_m(self) -> Floats | None:
        replayed = self._scene.transients is not None
        return None if replayed else self.config.grid().resample(self._scene.depth_m)

    def acquire(self, task: Task, pixels: Array, control: Control) -> Iterator[PixelsDone]:
        model, priors, policy = task.rules
        cycles = policy.exposure_s / self._cycle_s / (_STOPPING_GAIN if policy.stop_below else 1)
        size = _SLICES_PER_CHUNK * self._slice_cycles(model) / (cycles + PIXEL_COST_CYCLES)
        size = int(np.clip(size, 1, _MOST_CHUNK_PIXELS))
        starts, take = range(0, len(task.places), size), partial(self._take, task, pixels, control)
        threads = min(self.config.rig.threads or os.cpu_count() or 1, len(starts))
        if priors.kind != UNIFORM_PRIOR or self.config.rig.speed or self.gating or threads <= 1:
            for start in range(0, len(task.places), size := max(size // 2, 1)):
                yield from take(start, size)
        else:
            yield from self._take_in_parallel(take, starts, threads, control)

    def _slice_cycles(self, model: Model) -> int:
        # The fit between bins costs the square of the pulse's length, and may be tried often.
        most = _SLICE_BIN_CYCLES // max(model.bins, min(len(model.taps), 400) ** 2, 500)
        speed = self.config.rig.speed
        return int(np.clip(speed * _PACED_SLICE_S / self._cycle_s, 1, most)) if speed else most

    def _take_in_parallel(
        self,
        take: Callable[[int, int], Iterator[PixelsDone]],
        starts: range,
        threads: int,
        control: Control,
    ) -> Iterator[PixelsDone]:
        pending: deque[tuple[Future[None], deque[PixelsDone]]] = deque()

        def work(start: int, done: deque[PixelsDone]) -> None:
            with contextlib.suppress(Cancelled):
                for batch in take(start, starts.step):
                    done.append(batch)  # One by one, so that a stop keeps what has finished.

        def collect_oldest() -> Iterator[PixelsDone]:
            while not wait([pending[0][0]], _PATIENCE_S).done:
                for _, done in pending:
                    while done:
                        yield done.popleft()
            future, done = pending.popleft()
            yield from done
            future.result()

        with ThreadPoolExecutor(threads, "ideal-rig") as pool:
            try:
                for start in starts:
                    if control.stopping():
                        break
                    done: deque[PixelsDone] = deque()
                    pending.append((pool.submit(work, start, done), done))
                    if len(pending) >= 2 * threads:
                        yield from collect_oldest()
                while pending:
                    yield from collect_oldest()
            except BaseException:
                control.request_stop()  # Or leaving the pool would wait for whole exposures.
                raise
        control.raise_if_stopping()

    def _take(
        self, task: Task, pixels: Array, control: Control, start: int, size: int
    ) -> Iterator[PixelsDone]:
        model, places = task.rules.model, task.places[start : start + size]
        chunk = new_chunk(places, task.order(start), model)
        counts, progress, belief = chunk.counts, chunk.progress, chunk.belief
        if task.earlier_counts is not None:
            counts[0] = task.earlier_counts
        earlier_s = pixels["exposure_s"][tuple(places.T)]
        sent, lit_s, began_s = 0, 0.0, control.active_s()
        while sent < len(places):
            control.checkpoint()
            self._run_slice(task.rules, pixels, chunk)
            new = slice(sent, int(progress[FINISHED]))
            current_s = max(int(progress[ELAPSED_BINS]), 0) * model.bin_width_s
            if new.stop > sent:
                taken_s = float((chunk.results["exposure_s"][new] - earlier_s[new]).sum())
                sent, lit_s = new.stop, lit_s + taken_s
                yield PixelsDone(places[new], chunk.results[new], counts[new], taken_s)
            # The belief is of the pixel in progress, or still of the last one.
            at = sent if progress[ELAPSED_BINS] >= 0 else sent - 1
            shown_s = current_s if at == sent else float(chunk.results["exposure_s"][at])
            view = partial(view_of, model, self.timing, belief.counts, belief.prior)
            control.offer_view(partial(view, place=tuple(places[at]), exposure_s=shown_s))
            if speed := self.config.rig.speed:
                control.checkpoint((lit_s + current_s) / speed - (control.active_s() - began_s))

    def _run_slice(self, rules: Rules, pixels: Array, chunk: Chunk) -> None:
        """Under a researcher's own policy, a slice is one cycle, at the gate that it returns."""
        rest = pixels, self._detector, self._binned, chunk
        if not self.gating:
            run_chunk(rules, *rest, self._slice_cycles(rules.model))
            return
        if chunk.progress[ELAPSED_BINS] < 0:
            run_chunk(rules, *rest, 0)
        gate = ask_for_gate(
            self.gating,
            chunk.belief,
            self.timing,
            place=tuple(chunk.places[chunk.progress[FINISHED]].tolist()),
            exposure_s=int(chunk.progress[ELAPSED_BINS]) * rules.model.bin_width_s,
            lead_bins=rules.policy.lead_bins,
        )
        policy = rules.policy._replace(fixed_gate=_RUN_FREELY if gate is None else gate)
        run_chunk(rules._replace(policy=policy), *rest, 1)
