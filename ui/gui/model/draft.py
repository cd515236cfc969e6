"""Settings as the operator types them, over the last configuration that was valid."""

import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lidarctl.model.config import Config
from lidarctl.model.config.messages import walk
from lidarctl.model.config.section import alternatives
from lidarctl.model.errors import InputError
from lidarctl.storage.config_file import anchored, parse_assignments

FIELDS = {key: field for key, field in walk(Config) if "." in key}
RANGE_KEY = "inference.range_m"
_AMBIGUOUS = re.compile(r"-?[1-9]\d{0,2},\d{3}")  # Such as 20,000, which is refused.


def _with_point(text: str) -> str:
    text = text.strip()
    return text if _AMBIGUOUS.fullmatch(text) else text.replace(",", ".")


def parse(key: str, text: str) -> Any:
    """What `--set` would make of the text, except that words and paths are taken as typed.

    A number may have a decimal comma, and the range window is NEAR:FAR.
    """
    if key == RANGE_KEY and ":" in text:
        return [_with_point(part) for part in text.split(":")]
    if float in alternatives(FIELDS[key].annotation):
        return _with_point(text)
    value = parse_assignments([f"{key}={text}"])[key]
    return value if isinstance(value, list | dict | bool) else text.strip()


class Draft:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.errors: dict[str, str] = {}
        """Why an entry is refused, by its key."""
        self.version, self.edited_s = 0, 0.0
        self._refused: dict[str, Any] = {}

    def replace(self, config: Config) -> None:
        self.config, self.errors, self._refused = config, {}, {}
        self.version += 1

    def edit(self, changes: Mapping[str, Any]) -> None:
        """Apply the valid changes. Refused ones are retried at each edit, as keys interact."""
        self.version, self.edited_s = self.version + 1, time.perf_counter()
        pending, self._refused, self.errors = {**self._refused, **changes}, {}, {}
        if self._try(pending) is None:
            return
        for key, value in pending.items():
            if (error := self._try({key: value})) is not None:
                if isinstance(value, str) and _AMBIGUOUS.fullmatch(value):
                    readings = value.replace(",", "."), value.replace(",", "")
                    error = "this could be {} or {}. Write one of those.".format(*readings)
                self._refused[key] = value
                self.errors[key] = error.removeprefix(f"{key}: ")

    def _try(self, changes: Mapping[str, Any]) -> str | None:
        try:
            self.config = anchored(self.config.updated(changes), Path.cwd())
        except InputError as error:
            return str(error)
        return None

    def checked(self) -> Config:
        """The configuration. Raises `InputError` while any entry in the form is refused."""
        if self.errors:
            faults = " ".join(f"{key}: {error}" for key, error in self.errors.items())
            raise InputError(f"Correct the settings first. {faults}")
        return self.config
