"""Settings as the operator types them, over the last configuration that was valid."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lidarctl.model.config import Config
from lidarctl.model.config.messages import walk
from lidarctl.model.errors import InputError
from lidarctl.storage.config_file import anchored, parse_assignments

FIELDS = {key: field for key, field in walk(Config) if "." in key}


def value_of(config: Config, key: str) -> Any:
    return functools.reduce(getattr, key.split("."), config)


def parse(key: str, text: str) -> Any:
    """What `--set` would make of the text, except that words and paths are taken as typed."""
    value = parse_assignments([f"{key}={text}"])[key]
    return value if isinstance(value, list | dict | bool) else text.strip()


class Draft:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.errors: dict[str, str] = {}
        """Why an entry is refused, by its key."""
        self.version = 0
        self._refused: dict[str, Any] = {}

    def replace(self, config: Config) -> None:
        self.config, self.errors, self._refused = config, {}, {}
        self.version += 1

    def edit(self, changes: Mapping[str, Any]) -> None:
        """Take what is valid. The rest is tried again with each edit, as keys depend on others."""
        self.version += 1
        pending, self._refused, self.errors = {**self._refused, **changes}, {}, {}
        if self._try(pending) is None:
            return
        for key, value in pending.items():
            if (error := self._try({key: value})) is not None:
                self._refused[key] = value
                self.errors[key] = error.removeprefix(f"{key}: ")

    def _try(self, changes: Mapping[str, Any]) -> str | None:
        try:
            self.config = anchored(self.config.updated(changes), Path.cwd())
        except InputError as error:
            return str(error)
        return None

    def checked(self) -> Config:
        """The configuration, unless the form shows something else."""
        if self.errors:
            faults = " ".join(f"{key}: {error}" for key, error in self.errors.items())
            raise InputError(f"Correct the settings first. {faults}")
        return self.config
