"""Settings as the operator types them, over the last configuration that was valid."""

import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

from lidarctl.model.config import Config
from lidarctl.model.config.messages import limits
from lidarctl.model.config.section import alternatives
from lidarctl.model.errors import InputError
from lidarctl.storage.config_file import anchored, parse_assignments
from ui.gui.model.setting_names import FIELDS, RANGE_KEY, SHARE_KEY, full_name, in_window_words

_AMBIGUOUS = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_SWEEPING = {"rig.kind": "emulated", "acquisition.motion": "sweep"}
STATED_KEYS = ("acquisition.gating", "prior.kind", "acquisition.stop_below", SHARE_KEY)
"""On the command line their "auto" depends on which others are named. The window states all."""


def first_settings() -> Config:
    """Of the window's first start: the paper's instruments, emulated, sweeping outdoors."""
    return Config().updated(_SWEEPING | {"scene.source": "stairs"})


def _stated(config: Config) -> dict[str, Any]:
    swept = config.updated(_SWEEPING).resolved()  # Only a sweep has a use for all of them.
    return {key: swept.value(key) for key in STATED_KEYS}


USUAL = _stated(Config())
"""What a blank among the `STATED_KEYS` stands for."""


@dataclass(frozen=True)
class BadEntry:
    """In place of a value that is not even tried."""

    reason: str


def two_readings(text: str) -> tuple[str, ...]:
    """Of a number such as 20,000, whose comma may or may not be a decimal one; else none."""
    return (text.replace(",", "."), text.replace(",", "")) if _AMBIGUOUS.fullmatch(text) else ()


def _with_point(text: str) -> str:
    text = text.strip()
    return text if two_readings(text) else text.replace(",", ".")


def _share(percent: str) -> float | BadEntry | None:
    most = 100 * limits(FIELDS[SHARE_KEY])["le"]
    if percent.lower() in ("", "auto"):
        return None
    try:
        if 0 <= (value := float(percent.removesuffix("%"))) <= most:
            return round(value / 100, 12)
    except ValueError:
        pass
    return BadEntry(f"give a percentage of up to {most:g}.")


def _range(text: str) -> list[str] | BadEntry | None:
    if text.lower() in ("", "auto", "none"):
        return None
    # A comma parts the ends only before a space or within brackets. Otherwise it is a decimal one.
    ends = re.split(r"\s*(?::|to|–|(?<=[\d ])-|,\s)\s*", text.strip("[]() "))
    ends = ends[0].split(",") if len(ends) == 1 and text[0] in "[(" else ends
    if len(ends) != 2:
        return BadEntry("give the nearest and the farthest range, as in 8:15.")
    return [_with_point(end) for end in ends]


def parse(key: str, text: str) -> Any:
    """What `--set` would make of the text, except that words and paths are taken as typed.

    A number may have a decimal comma, the range window is NEAR:FAR, and wrong pixels are in %.
    """
    if key == RANGE_KEY:
        return _range(text.strip())
    if key == SHARE_KEY:
        return _share(_with_point(text))
    if float in alternatives(FIELDS[key].annotation):
        return _with_point(text)
    value = parse_assignments([f"{key}={text}"])[key]
    return value if isinstance(value, list | dict | bool) else text.strip()


def spell(key: str, value: Any) -> str:
    """A setting's value as the operator would type it."""
    if isinstance(value, tuple | list):
        parts = [repr(part) if isinstance(part, str) else spell("", part) for part in value]
        return ":".join(parts) if key == RANGE_KEY else f"[{', '.join(parts)}]"
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update(value)
        return table.as_string()
    if isinstance(value, float):
        return f"{value * (100 if key == SHARE_KEY else 1):.12g}"
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


class Draft:
    def __init__(self, config: Config) -> None:
        self.errors: dict[str, str] = {}
        """Why an entry is refused, by its key."""
        self.version, self.edited_s = -1, 0.0
        self._refused: dict[str, Any] = {}
        self.replace(config)

    def replace(self, config: Config) -> None:
        self.config, self.errors, self._refused = config.updated(_stated(config)), {}, {}
        self.version += 1

    def edit(self, changes: Mapping[str, Any]) -> None:
        """Apply the valid changes. Refused ones are retried at each edit, as keys interact."""
        self.version, self.edited_s = self.version + 1, time.perf_counter()
        pending, self._refused, self.errors = {**self._refused, **changes}, {}, {}
        if self._try(pending) is None:
            return
        for key, value in pending.items():
            if (error := self._try({key: value})) is not None:
                if isinstance(value, str) and (readings := two_readings(value)):
                    error = "this could be {} or {}. Write one of those.".format(*readings)
                self._refused[key] = value
                self.errors[key] = in_window_words(error.removeprefix(f"{key}: "))

    def _try(self, changes: Mapping[str, Any]) -> str | None:
        for value in changes.values():
            if isinstance(value, BadEntry):
                return value.reason
        try:
            config = self.config.updated(changes)
            blanks = {key: value for key, value in USUAL.items() if config.value(key) is None}
            self.config = anchored(config.updated(blanks) if blanks else config, Path.cwd())
        except InputError as error:
            return str(error)
        return None

    def checked(self) -> Config:
        """The configuration. Raises `InputError` while any entry in the form is refused."""
        if self.errors:
            faults = " ".join(f"{full_name(key)}: {error}" for key, error in self.errors.items())
            raise InputError(f"Correct the settings first. {faults}")
        return self.config
