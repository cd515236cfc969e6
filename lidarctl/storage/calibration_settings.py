"""Which settings each calibrated value depends on, and what becomes of it when one changes."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from lidarctl.model.config import Config
from lidarctl.storage.calibration_file import Calibration, RecordedSetting
from lidarctl.storage.calibration_reflection import delayed


class Dependence(NamedTuple):
    step: str
    """The step that measures the value."""
    keys: tuple[str, ...]


_SYNC_OFFSET, _HOLD_OFF = "tcspc.sync_offset_ps", "detector.hold_off_ns"
_SYNC_INPUT = ("tcspc.sync_level_mv", "tcspc.sync_zero_cross_mv", "tcspc.sync_divider")
_COUNTER = ("detector.backend", "tcspc.backend")
_COUNTING = (*_COUNTER, "tcspc.photon_level_mv")  # Which avalanches are counted.
_TIMING = (*_COUNTING, "tcspc.photon_zero_cross_mv", *_SYNC_INPUT)  # The times that they get.
_TRIGGER = ("delayer.backend", "delayer.threshold_mv", "delayer.edge", "delayer.pulse_width_ns")
_DELAYER_SPEED = ("delayer.backend", "delayer.high_speed")
_READ_OUT = ("tcspc.backend", "tcspc.mode")
_SERVO = ("scanner.backend", "scanner.x_channel", "scanner.volts_per_degree")
_ANGLES = (
    *_SERVO, "scanner.y_channel", "scanner.invert_x", "scanner.invert_y",
    "scanner.mirror_spacing_mm",
)  # fmt: skip
_SETTLING = ("scanner.settle_ms", "scanner.settle_ms_per_deg")
_RAMPS = ("scanner.backend", "scanner.max_step_deg", "scanner.max_rate_hz")

DEPENDENCES = {
    "dark_counts_hz": Dependence("dark", (*_COUNTING, _HOLD_OFF)),  # They include afterpulses.
    "dead_time_ns": Dependence("dead-time", (*_COUNTER, _HOLD_OFF)),
    "ambient_per_ns": Dependence("ambient", _COUNTING),
    "time_zero_ps": Dependence("pulse", (*_TIMING, _SYNC_OFFSET)),
    "pulse": Dependence("pulse", (*_TIMING, "tcspc.binning")),
    "stray_per_pulse": Dependence("background", (*_TIMING, "tcspc.binning", _SYNC_OFFSET)),
    # The pattern belongs to the TCSPC's codes, wherever the sync puts the light among them.
    "sensitivity": Dependence("background", ("tcspc.backend", "tcspc.binning")),
    "mirror_lag_us": Dependence("lag", _SERVO),
    "mirror_damping": Dependence("lag", _SERVO),
    "mirror_gain_x": Dependence("angles", _ANGLES),
    "mirror_gain_y": Dependence("angles", _ANGLES),
    "mirror_skew_deg": Dependence("angles", _ANGLES),
    "gate_offset_ps": Dependence("gate", (*_TIMING, *_TRIGGER, _SYNC_OFFSET)),
    # The edge that closes one gate may still ring when the next opens.
    "ringing_ps": Dependence("gate", (*_COUNTING, *_TRIGGER, "detector.gate_width_ns")),
    "gate_guard_ms": Dependence("gate", _DELAYER_SPEED),
    "gate_change_ms": Dependence("overheads", _DELAYER_SPEED),
    "measurement_overhead_ms": Dependence("overheads", _READ_OUT),
    "blind_start_us": Dependence("overheads", _READ_OUT),
    "mirror_move_ms": Dependence("overheads", (*_RAMPS, *_SETTLING)),
}
"""By field of `Calibration`. Besides, the file as a whole is for one period and bin width.

The other keys change no such value. They say how a device is reached, where the mirrors point,
what they may be asked to do, or what is assumed of the rig, as `detector.rearm` does.
"""

DEAD_TIME_SLACK = 0.2
"""The share by which a dead time may differ from the declared one, if the settings are right."""
_SAME_DEAD_TIME = 0.02  # Within this share, a new declaration only repeats what was measured.
_DECLARED = re.compile(r"\(declared: ([0-9]+(\.[0-9]+)?) ns\)")


class Stale(NamedTuple):
    """A value that was measured with other settings."""

    name: str
    reasons: list[str]
    """Each names a setting, as it is and as it was."""


def settings_for(names: Iterable[str], config: Config) -> dict[str, dict[str, RecordedSetting]]:
    """The entries of `Calibration.settings` for values that were measured with `config`."""
    config = config.resolved()
    return {name: {key: _setting(config, key) for key in DEPENDENCES[name].keys} for name in names}


def stale_values(calibration: Calibration, config: Config) -> list[Stale]:
    """The values that do not hold with `config`, and that `shifted` cannot put right."""
    found = []
    for name, now in settings_for(_recorded(calibration), config).items():
        then = calibration.settings[name]
        changed = [
            key for key in now if key != _SYNC_OFFSET and then.get(key, now[key]) != now[key]
        ]
        if changed:
            found.append(Stale(name, [_difference(key, now[key], then[key]) for key in changed]))
    return found


def stale_without_record(calibration: Calibration, config: Config) -> list[Stale]:
    """Formats 1 and 2 record no settings, but their dead time shows another hold-off."""
    measured_ns, hold_off_ns = calibration.dead_time_ns, config.resolved().detector.hold_off_ns
    if measured_ns is None or hold_off_ns is None or "dead_time_ns" in calibration.settings:
        return []
    now_ns = max(hold_off_ns, config.tcspc.dead_time_ns)
    reason = f"{_HOLD_OFF} is {hold_off_ns:g} but a dead time of {measured_ns:.4g} ns was measured"
    slack = DEAD_TIME_SLACK
    if declared := _DECLARED.search(str(calibration.steps.get("dead-time", {}).get("summary"))):
        if declared[1] == f"{now_ns:g}":
            return []
        reason, slack = f"{reason}, with {declared[1]} ns declared", _SAME_DEAD_TIME
    return [Stale("dead_time_ns", [reason])] if abs(measured_ns - now_ns) > slack * now_ns else []


def shifted(calibration: Calibration, config: Config) -> tuple[Calibration, list[str]]:
    """The calibration for the sync offset of `config`, and a notice if that differs.

    A later sync shortens every time that is counted from it by as much.
    """
    now_ps, values = config.tcspc.sync_offset_ps, dict[str, Any]()
    settings, steps, notices = dict(calibration.settings), dict(calibration.steps), list[str]()
    for name in _recorded(calibration):
        then_ps = settings[name].get(_SYNC_OFFSET, now_ps)
        if _SYNC_OFFSET not in DEPENDENCES[name].keys or then_ps == now_ps:
            continue
        shift_ps = float(then_ps) - now_ps
        if isinstance(value := getattr(calibration, name), list):
            values[name] = delayed(value, shift_ps / calibration.bin_ps)
        else:
            values[name] = round(value + shift_ps, 1)
        settings[name] = settings[name] | {_SYNC_OFFSET: now_ps}
        notices.append(
            f"{_difference(_SYNC_OFFSET, now_ps, then_ps)}, so the calibration's time zero, "
            f"gate offset and stray light are shifted by {shift_ps:+.0f} ps."
        )
        if record := steps.get(step := DEPENDENCES[name].step):
            steps[step] = record | {"summary": [*record.get("summary", []), notices[-1]]}
    values |= {"settings": settings, "steps": steps}
    return calibration.model_copy(update=values), list(dict.fromkeys(notices))


def without(calibration: Calibration, stale: list[Stale]) -> Calibration:
    """The calibration less these values, their steps' details, and the advice that used them."""
    if not stale:
        return calibration
    names, outdated = [each.name for each in stale], [*steps_for(stale), "advice"]
    rest = {
        "settings": {k: v for k, v in calibration.settings.items() if k not in names},
        "steps": {k: v for k, v in calibration.steps.items() if k not in outdated},
    }
    return calibration.model_copy(update=dict.fromkeys(names) | rest)


def steps_for(stale: list[Stale]) -> list[str]:
    return list(dict.fromkeys(DEPENDENCES[each.name].step for each in stale))


def reasons_for(stale: list[Stale]) -> str:
    return "; ".join(dict.fromkeys(reason for each in stale for reason in each.reasons))


def dropped_notices(stale: list[Stale]) -> list[str]:
    if not stale:
        return []
    return [
        f"{reasons_for(stale)}, so the calibration's {', '.join(each.name for each in stale)} "
        f"{'is' if len(stale) == 1 else 'are'} left out until measured again "
        f"(--steps {','.join(steps_for(stale))})."
    ]


def _recorded(calibration: Calibration) -> list[str]:
    measured = (name for name in DEPENDENCES if getattr(calibration, name) is not None)
    return [name for name in measured if name in calibration.settings]


def _setting(config: Config, key: str) -> RecordedSetting:
    value: RecordedSetting | None = config.value(key)
    return "auto" if value is None else value


def _difference(key: str, now: RecordedSetting, then: RecordedSetting) -> str:
    def spelt(value: RecordedSetting) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    return f"{key} is {spelt(now)} but was {spelt(then)}"
