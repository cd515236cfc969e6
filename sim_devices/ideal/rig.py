"""Runs the compiled loop in short slices, on all cores where pixels are independent."""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial

import numpy as np

from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import PixelsDone
from lidarctl.acquisition.plan import MOST_PULSES
from lidarctl.acquisition.rig import Rig, RigContext, Task
from lidarctl.inference.model import Model
from lidarctl.inference.policy import Policy
from lidarctl.inference.posterior.belief import new_belief
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.priors.pixel_prior import UNIFORM, Priors
from lidarctl.inference.view import view_of
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config import Config, settled
from lidarctl.model.errors import Cancelled, InputError
from sim_devices.ideal.loop import ELAPSED_BINS, FINISHED, Detector, new_chunk, run_chunk
from sim_devices.ideal.physics import build_world, new_light
from sim_devices.scenes import load_scene, scene_inputs, warn_of_aliasing

_SLICE_BIN_CYCLES = 50_000_000  # About 20 ms of work: how long a pause or stop may take.
_PACED_SLICE_S = 0.02
_PATIENCE_S = 0.2  # How long finished pixels wait for a slower one that began before them.


class IdealRig(Rig):
    label = "ideal rig (simulated; the gate moves every cycle, which no real delayer can)"
    simulated = True

    def __init__(self, config: Config, context: RigContext) -> None:
        self._scene, config = load_scene(config, context)
        super().__init__(config, context)
        config, timing = self.config, self.timing
        if settled(config.acquisition.exposure_us) > (
            most_us := MOST_PULSES * timing.period_s * 1e6
        ):
            raise InputError(
                "acquisition.exposure_us: a pixel's counts would overflow. At this laser rate, "
                f"give at most {int(most_us)}."
            )
        self._world = build_world(self._scene, config.grid(), timing, self.configured_pulse)
        bin_ns = timing.bin_width_s * 1e9
        self._detector = Detector(
            dead_bins=int(np.ceil(settled(config.detector.hold_off_ns) / bin_ns - 1e-6)),
            gate_bins=max(round(settled(config.detector.gate_width_ns) / bin_ns), 1),
        )
        self._cycle_s = timing.period_s + self._detector.dead_bins * timing.bin_width_s

    def warm_up(self, model: Model, priors: Priors, policy: Policy) -> None:
        chunk = new_chunk(np.zeros((0, 2), np.int64), 0, model.bins)
        run_chunk(
            *(model, priors, policy, new_belief(model), unscanned((1, 1))),
            *(self._detector, self._world, new_light(model.bins), chunk, 0),
        )

    def open(self, control: Control) -> None:
        if self.calibration:
            self.calibration.check_devices({})
        if self.config.acquisition.motion == "sweep":
            control.notify("The ideal rig has no mirrors to sweep, so it steps in no time.", "info")
        warn_of_aliasing(self._scene, self.timing, control)

    def close(self) -> list[str]:
        return []

    def inputs(self) -> dict[str, Array]:
        return super().inputs() | scene_inputs(self._scene)

    def truth_depth_m(self) -> Floats | None:
        replayed = self._scene.transients is not None
        return None if replayed else self.config.grid().resample(self._scene.depth_m)

    def acquire(self, task: Task, control: Control) -> Iterator[PixelsDone]:
        cycles = task.policy.exposure_s / self._cycle_s / (10 if task.policy.stop_below else 1)
        size = int(np.clip(4 * self._slice_cycles(task.model) / (cycles + 300), 1, 512))
        starts = range(0, len(task.places), size)
        threads = min(self.config.rig.threads or os.cpu_count() or 1, len(starts))
        if task.priors.kind != UNIFORM or self.config.rig.speed or threads <= 1:
            for start in range(0, len(task.places), size := max(size // 2, 1)):
                yield from self._take(task, start, size, control)
        else:
            yield from self._take_in_parallel(task, starts, threads, control)

    def _slice_cycles(self, model: Model) -> int:
        # The fit between bins costs the square of the pulse's length, and may be tried often.
        most = _SLICE_BIN_CYCLES // max(model.bins, min(len(model.taps), 400) ** 2, 500)
        speed = self.config.rig.speed
        return int(np.clip(speed * _PACED_SLICE_S / self._cycle_s, 1, most)) if speed else most

    def _take_in_parallel(
        self, task: Task, starts: range, threads: int, control: Control
    ) -> Iterator[PixelsDone]:
        pending: deque[tuple[Future[None], deque[PixelsDone]]] = deque()

        def work(start: int, done: deque[PixelsDone]) -> None:
            try:
                for batch in self._take(task, start, starts.step, control):
                    done.append(batch)  # One by one, so that a stop keeps what has finished.
            except Cancelled:
                pass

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
        if control.stopping():
            raise Cancelled("Stopped by the operator.")

    def _take(self, task: Task, start: int, size: int, control: Control) -> Iterator[PixelsDone]:
        model, places = task.model, task.places[start : start + size]
        chunk = new_chunk(places, task.order(start), model.bins)
        counts, progress = chunk.counts, chunk.progress
        if task.earlier_counts is not None:
            counts[0] = task.earlier_counts
        belief, light = new_belief(model), new_light(model.bins)
        earlier_s = task.pixels["exposure_s"][tuple(places.T)]
        sent, lit_s, began_s = 0, 0.0, control.active_s()
        while sent < len(places):
            control.checkpoint()
            run_chunk(
                *(model, task.priors, task.policy, belief, task.pixels),
                *(self._detector, self._world, light, chunk, self._slice_cycles(model)),
            )
            new = slice(sent, int(progress[FINISHED]))
            current_s = max(int(progress[ELAPSED_BINS]), 0) * model.bin_width_s
            if new.stop > sent:
                taken_s = float((chunk.results["exposure_s"][new] - earlier_s[new]).sum())
                sent, lit_s = new.stop, lit_s + taken_s
                yield PixelsDone(places[new], chunk.results[new], counts[new], taken_s)
            # The belief is of the pixel in progress, or still of the last one.
            at = sent if progress[ELAPSED_BINS] >= 0 else sent - 1
            shown_s = current_s if at == sent else float(chunk.results["exposure_s"][at])
            row, column = places[at]
            control.offer_view(partial(view_of, model, self.timing, belief, row, column, shown_s))
            if speed := self.config.rig.speed:
                control.checkpoint((lit_s + current_s) / speed - (control.active_s() - began_s))
