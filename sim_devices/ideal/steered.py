"""The ideal rig under a researcher's own policy: the compiled loop, one cycle at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import PixelsDone
from lidarctl.acquisition.rig import Task
from lidarctl.inference.pixel import start_visit
from lidarctl.inference.policies.custom import ask_for_gate
from lidarctl.inference.posterior.belief import new_belief
from lidarctl.inference.view import view_of
from sim_devices.ideal.loop import ELAPSED_BINS, FINISHED, new_chunk, run_chunk
from sim_devices.ideal.physics import new_light
from sim_devices.ideal.rig import IdealRig

_RUN_FREELY = -1


class SteeredRig(IdealRig):
    def acquire(self, task: Task, control: Control) -> Iterator[PixelsDone]:
        for index in range(len(task.places)):
            yield self._visit(task, index, control)

    def _visit(self, task: Task, index: int, control: Control) -> PixelsDone:
        assert self.gating
        model, policy, places = task.model, task.policy, task.places[index : index + 1]
        row, column = places[0].tolist()
        chunk = new_chunk(places, task.order(index), model.bins)
        if task.earlier_counts is not None:
            chunk.counts[0] = task.earlier_counts
        belief, light = new_belief(model), new_light(model.bins)
        earlier_s, began_s = float(task.pixels["exposure_s"][row, column]), control.active_s()
        # The loop begins the visit again, to the same effect; the first gate needs the prior now.
        where = task.pixels, row, column, chunk.first_order
        start_visit(model, task.priors, belief, *where, policy.seed, chunk.counts[0])
        while not chunk.progress[FINISHED]:
            exposure_s = max(int(chunk.progress[ELAPSED_BINS]), 0) * model.bin_width_s
            speed = self.config.rig.speed
            control.checkpoint(exposure_s / speed - (control.active_s() - began_s) if speed else 0)
            control.offer_view(
                partial(view_of, model, self.timing, belief, row, column, exposure_s)
            )
            gate = ask_for_gate(
                self.gating,
                belief,
                self.timing,
                place=(row, column),
                exposure_s=exposure_s,
                lead_bins=policy.lead_bins,
            )
            policy = policy._replace(fixed_gate=_RUN_FREELY if gate is None else gate)
            run_chunk(
                *(model, task.priors, policy, belief, task.pixels),
                *(self._detector, self._world, light, chunk, 1),
            )
        taken_s = float(np.sum(chunk.results["exposure_s"])) - earlier_s
        return PixelsDone(places, chunk.results, chunk.counts, taken_s)
