"""Where a run's numbers came from, as its summary and its exports state it."""

import contextlib
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.inference.posterior.results import LIKELY
from lidarctl.model.arrays import Array
from lidarctl.model.durations import duration
from lidarctl.storage.runs.contents import Account, Header

_HOUR_S, _DAY_S = 3600, 86_400


def provenance(path: Path, header: Header, account: Account, pixels: Array) -> dict[str, Any]:
    return {
        "program": header.software,
        "run": path.name,
        "created": header.created,
        "rig": header.rig,
        "devices": account.devices,
        "calibration": _calibration(header),
        "laser_rate_hz": header.laser_rate_hz,
        "automatic": header.automatic,
        "lacks": _lacks(header, pixels),
    }


def _calibration(header: Header) -> dict[str, Any] | None:
    if not (calibration := header.calibration):
        return None
    file = header.config.rig.calibration
    measured = {name: str(step.get("measured", "")) for name, step in calibration.steps.items()}
    ages_s = [age_s for when in measured.values() if (age_s := _age_s(when, header)) is not None]
    return {
        "file": file.name if file else None,
        "created": calibration.created,
        "age_s": _age_s(calibration.created, header),
        "oldest_step_age_s": max(ages_s, default=None),
        "steps": measured,
    }


def _age_s(when: str, header: Header) -> float | None:
    """When the run began. None if a date has been edited beyond reading."""
    with contextlib.suppress(ValueError, OverflowError, OSError):
        then, now = (datetime.fromisoformat(text).astimezone() for text in (when, header.created))
        return (now - then).total_seconds()
    return None


def _lacks(header: Header, pixels: Array) -> list[str]:
    """What an earlier version of the program did not record."""
    if header.automatic is not None:
        return []
    on_instruments = header.config.rig.kind not in ("ideal", "recording")
    lacking = {
        "the signal's error bar": _is_missing(pixels, "", "signal_sigma_per_pulse"),
        "the second surface's σ": _is_missing(pixels, "second_", "depth_sigma_m"),
        "which settings were auto": not header.source,
        "the laser's measured rate": on_instruments,
    }
    return [what for what, lacks in lacking.items() if lacks]


def _is_missing(pixels: Array, prefix: str, name: str) -> bool:
    return bool(np.isnan(pixels[prefix + name][pixels[prefix + "confidence"] > LIKELY]).any())


def lacks_in_words(facts: dict[str, Any]) -> str:
    """Of a `provenance`. Empty if it lacks nothing."""
    if not (lacks := facts["lacks"]):
        return ""
    return f"{facts['run']} is from an earlier version, and lacks {', '.join(lacks)}."


def calibration_in_words(facts: dict[str, Any]) -> str:
    """Of a `provenance`."""
    if not (calibration := facts["calibration"]):
        return "none"
    text = f"{calibration['file'] or 'one'} of {calibration['created'][:10]}"
    if (age_s := calibration["age_s"]) is None:
        return text
    oldest_s = calibration["oldest_step_age_s"] or 0
    in_part = f", in part {_age_in_words(oldest_s)}" if oldest_s > age_s + _DAY_S else ""
    return f"{text}, {_age_in_words(age_s)} old at the scan{in_part}"


def _age_in_words(age_s: float) -> str:
    if age_s >= 2 * _DAY_S:
        return f"{age_s / _DAY_S:.0f} days"
    return f"{age_s / _HOUR_S:.0f} h" if age_s >= 2 * _HOUR_S else duration(max(age_s, 1), 2)
