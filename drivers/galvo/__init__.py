"""Thorlabs GVS212 galvos, driven by a two-channel generator or an NI card."""

from typing import Any

from drivers.galvo.mirrors import Galvo
from drivers.galvo.ni import NiCard
from drivers.galvo.scpi import Generator
from drivers.galvo.sweeping import CardGalvo
from drivers.galvo.visa import Connector, open_resource
from lidarctl.acquisition.bench.instruments import require_settings
from lidarctl.model.config import Config
from lidarctl.model.devices import DeviceContext, Scanner

__all__: list[str] = []


def create_scpi(
    config: Config, context: DeviceContext, connect: Connector = open_resource
) -> Scanner:
    require_settings(config, scanner="scpi")
    return Galvo(config.scanner, context.clock, Generator(config.scanner, connect))


def create_nidaqmx(config: Config, context: DeviceContext, *, package: Any = None) -> Scanner:
    """`package` stands in for the nidaqmx package."""
    require_settings(config, scanner="nidaqmx")
    return CardGalvo(config.scanner, context.clock, NiCard(config.scanner, package))
