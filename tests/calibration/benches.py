"""Emulated instruments that pass for real ones, so that requests reach a real operator."""

from drivers.manual_spad import ManualSpad
from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.acquisition.rig import create_rig
from lidarctl.model.devices import DeviceContext
from sim_devices import emulated as emulated_rig


def watch_instruments(monkeypatch):
    """A list that gains each set of emulated instruments as it is built."""
    built, build = [], emulated_rig.build_instruments

    def spy(*arguments):
        built.append(build(*arguments))
        return built[-1]

    monkeypatch.setattr(emulated_rig, "build_instruments", spy)
    return built


def as_real(monkeypatch, config):
    """The same rig as kind "real". The world follows a request only once it has been granted."""

    def from_config(real_config, operator):
        instruments = create_rig(real_config.updated({"rig.kind": "emulated"})).instruments

        def by_hand(request):
            operator(request)
            instruments.world.operate(request)

        instruments.operator = by_hand
        instruments.detector = ManualSpad(real_config, DeviceContext(instruments.clock, by_hand))
        return instruments

    monkeypatch.setattr(Instruments, "from_config", from_config)
    return config.resolved().updated({"rig.kind": "real"})


def is_at_rest(world):
    return world.mirrors.volts == [0, 0] and not world.gate_output and not world.measuring


def is_safe(world):
    return is_at_rest(world) and not world.connected
