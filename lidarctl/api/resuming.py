"""Which settings may differ when a run is resumed: those that shape none of its data."""

from collections.abc import Mapping
from typing import Any

from lidarctl.acquisition.bench.instruments import ROLES
from lidarctl.model.config import Config
from lidarctl.model.config.model import differences
from lidarctl.model.errors import InputError

_FAULT_KEYS = (
    "emulator.fault",
    "emulator.fault_after_calls",
    "emulator.fault_times",
    "emulator.late_reply_ms",
    "emulator.late_start_ms",
    "emulator.stalls_per_s",
    "emulator.stall_ms",
    "emulator.delayer_local_mode",
    "emulator.generator_load_locked",
)
CONNECTION_KEYS = (
    "rig.retries",
    "rig.threads",
    "rig.speed",
    "tcspc.library",
    "tcspc.serial_number",
    "delayer.port",
    "delayer.timeout_ms",
    "detector.port",
    "detector.timeout_ms",
    "detector.mode",
    "scanner.address",
    "scanner.visa_library",
    "scanner.timeout_ms",
    *(f"{role}.options" for role in ROLES),  # A lab's own driver keeps its port there.
    *_FAULT_KEYS,
)


def config_to_resume(stored: Config, lab: Config | None, settings: Mapping[str, Any]) -> Config:
    """A run's configuration, without its injected fault, and with other ways to its instruments.

    Of `lab`, a whole configuration, only what is not at its default counts: flags will have
    changed the rest for the run.
    """
    wanted = stored.updated({"emulator.fault": None})
    wanted = wanted.updated({**(differences(Config(), lab) if lab else {}), **settings})
    changed = differences(stored, wanted)
    if fixed := [key for key in changed if key not in CONNECTION_KEYS]:
        lines = [
            f"{key}: the run was taken with {_spelt(stored.value(key))}, so it cannot go on with "
            f"{_spelt(changed[key])}."
            for key in fixed
        ]
        advice = "Only ports, addresses, libraries, timeouts and retries can change on resuming."
        raise InputError("\n".join([*lines, f"{advice} Leave the rest out, or start a new scan."]))
    return wanted


def describe(changes: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {_spelt(value)}" for key, value in changes.items())


def _spelt(value: Any) -> str:
    return "auto" if value is None else str(value)
