"""Thorlabs GVS212 galvos, driven by a two-channel generator or an NI card."""

from drivers.galvo.mirrors import Galvo
from drivers.galvo.ni import NiCard, TaskMaker, new_task
from drivers.galvo.scpi import Generator
from drivers.galvo.visa import Connector, open_resource
from lidarctl.model.config import Config
from lidarctl.model.devices import DeviceContext, Scanner

__all__: list[str] = []


def create_scpi(
    config: Config, context: DeviceContext, connect: Connector = open_resource
) -> Scanner:
    return Galvo(config.scanner, context.clock, Generator(config.scanner, connect))


def create_nidaqmx(
    config: Config, context: DeviceContext, make_task: TaskMaker = new_task
) -> Scanner:
    return Galvo(config.scanner, context.clock, NiCard(config.scanner, make_task))
