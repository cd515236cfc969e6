"""The emulated rig: the real drivers and the real loop, over emulators that share one world."""

import dataclasses
from collections.abc import Mapping

from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.instrument_rig import InstrumentRig
from lidarctl.acquisition.rig import RigContext
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.model.pulse import Pulse
from lidarctl.storage.pulse_file import configured_pulse
from sim_devices.emulators import build_instruments
from sim_devices.emulators.instruments import EmulatedInstruments
from sim_devices.scenes import load_scene, scene_inputs, warn_of_aliasing


def _pulse(config: Config, stored: Mapping[str, Array] | None = None) -> Pulse:
    """Any guess about its file is told by the rig, which reads it too."""
    return configured_pulse(config, stored, lambda _: None)


class EmulatedRig(InstrumentRig):
    label = "emulated rig (simulated; the real drivers over emulators, with all overheads)"
    simulated = True

    @classmethod
    def create_instruments(cls, config: Config, operator: Operator) -> Instruments:
        """The emulated world has an operator of its own, who does at once what is asked."""
        scene, config = load_scene(config, RigContext())
        return build_instruments(config.resolved(), scene, _pulse(config))

    def __init__(self, config: Config, context: RigContext) -> None:
        self._scene, config = load_scene(config, context)
        if isinstance(context.instruments, EmulatedInstruments):
            context.instruments.world.show(self._scene, config.resolved().grid())
        pulse = _pulse(config, context.stored)
        seeded = config.updated({"scan.seed": (config.scan.seed + context.sitting) % 2**63})
        instruments = context.instruments or build_instruments(
            seeded.resolved(), self._scene, pulse
        )
        super().__init__(config, dataclasses.replace(context, instruments=instruments))
        self.doubts = context.doubts

    def open(self, control: Control) -> None:
        super().open(control)
        warn_of_aliasing(self._scene, self.timing, control)

    def inputs(self) -> dict[str, Array]:
        return super().inputs() | scene_inputs(self._scene)

    def truth_depth_m(self) -> Floats:
        return self.config.grid().resample(self._scene.depth_m)


create_rig = EmulatedRig
