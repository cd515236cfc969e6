"""A stand-in for `nidaqmx.Task`, on a card whose outputs are wired to the mirrors."""

from typing import Any

from sim_devices.emulators.faults import Faults
from sim_devices.emulators.world import World

DEVICE = "Emulated"
OUTPUTS = (f"{DEVICE}/ao0", f"{DEVICE}/ao1")
_LOOPED_BACK = (f"{DEVICE}/_ao0_vs_aognd", f"{DEVICE}/_ao1_vs_aognd")
_NO_DEVICE, _NO_CHANNEL, _BAD_VALUE, _CHANNEL_COUNT = -200220, -200170, -200561, -200524
_RESERVED, _INVALID_TASK, _TRANSFER_ABORTED = -50103, -200088, -50405


def _require(condition: object, code: int) -> None:
    if not condition:
        from nidaqmx.errors import DaqError  # An optional extra.

        raise DaqError("The emulated card refused.", code)


class NiUnit:
    """Its outputs keep their voltages when a task closes."""

    def __init__(self, world: World, faults: Faults) -> None:
        self.world, self.faults = world, faults
        self.reads_back = True
        self.owner: Task | None = None

    def new_task(self) -> "Task":
        return Task(self)


class Task:
    def __init__(self, card: NiUnit) -> None:
        self._card, self._world = card, card.world
        self.ao_channels = self.ai_channels = self
        self._outputs: list[tuple[int, float, float]] = []
        self._inputs: list[int] = []
        self._closed = self._pulled = False

    def add_ao_voltage_chan(self, name: str, min_val: float = -10.0, max_val: float = 10.0) -> None:
        axis = self._find(name, OUTPUTS)
        _require(-10 <= min_val < max_val <= 10, _BAD_VALUE)
        self._outputs.append((axis, min_val, max_val))

    def add_ai_voltage_chan(self, name: str, min_val: float = -5.0, max_val: float = 5.0) -> None:
        self._inputs.append(self._find(name, _LOOPED_BACK if self._card.reads_back else ()))

    def start(self) -> None:
        _require(not self._closed, _INVALID_TASK)
        _require(self._card.owner in (None, self), _RESERVED)
        self._card.owner = self
        self._world.connected.add("scanner")

    def read(self, timeout: float = 10.0) -> list[float]:
        self._transfer()
        return [self._world.mirrors.volts[axis] for axis in self._inputs]

    def write(self, data: Any, timeout: float = 10.0) -> int:
        _require(not isinstance(data, tuple) and len(data) == len(self._outputs), _CHANNEL_COUNT)
        self.start()
        self._transfer()
        pairs = list(zip(self._outputs, data, strict=True))
        _require(all(low <= volts <= high for (_, low, high), volts in pairs), _BAD_VALUE)
        for (axis, _, _), volts in pairs:
            self._world.drive_mirror(axis, volts)
        _require(not self._card.faults.strikes("dropped-link"), _TRANSFER_ABORTED)
        return 1

    def stop(self) -> None:
        if self._card.owner is self:
            self._card.owner = None
            self._world.connected.discard("scanner")

    def close(self) -> None:
        self.stop()
        self._closed = True

    def _find(self, name: str, known: tuple[str, ...]) -> int:
        _require(not self._closed, _INVALID_TASK)
        present = not self._card.faults.strikes("scanner-unplugged")
        _require(present and name.startswith(f"{DEVICE}/"), _NO_DEVICE)
        _require(name in known, _NO_CHANNEL)
        return known.index(name)

    def _transfer(self) -> None:
        self._world.clock.sleep(self._world.truth.scanner_latency_ms / 1e3)
        self._pulled = self._pulled or self._card.faults.strikes("scanner-unplugged")
        _require(not self._pulled, _TRANSFER_ABORTED)
