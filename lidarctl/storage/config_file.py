"""Configurations as TOML text."""

import os
import textwrap
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomlkit

from lidarctl.model.config.messages import allowed, walk
from lidarctl.model.config.model import Config
from lidarctl.model.errors import InputError
from lidarctl.storage.files import replacing
from lidarctl.storage.toml_text import read_toml


def _files_by_key(config: Config) -> dict[str, Path]:
    values = {key: config.value(key) for key, _ in walk(Config) if key.count(".") == 1}
    scene = Path(config.scene.source)
    if scene.suffix or scene.is_absolute():  # A built-in scene's name is a bare word.
        values["scene.source"] = scene
    return {key: value for key, value in values.items() if isinstance(value, Path)}


def input_files(config: Config) -> list[Path]:
    """Every file that a configuration names."""
    return list(_files_by_key(config).values())


def anchored(config: Config, folder: Path) -> Config:
    """Make every path absolute, taking relative ones from `folder`."""

    def anchor(path: Path) -> str:
        text = str(path) if os.name == "nt" else str(path).replace("\\", "/")
        return str((folder / Path(text).expanduser()).absolute())

    return config.updated({key: anchor(path) for key, path in _files_by_key(config).items()})


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read a TOML file. Paths in it are relative to it.

    Args:
        path: The TOML file.
    """
    path = Path(path)
    tables = read_toml(path)
    try:
        return anchored(Config.from_mapping(tables), path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Turn `section.key=value` texts into changes. Words and paths need no quotes."""
    changes = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or "." not in key:
            raise InputError(f"--set {assignment}: write section.key=value, such as scan.rows=64.")
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            changes[key] = text
    return changes


def _spell(value: Any) -> str:
    if isinstance(value, str) and "\\" in value and "'" not in value:
        return f"'{value}'"
    if isinstance(value, dict):
        pairs = (f"{tomlkit.key(k).as_string()} = {_spell(v)}" for k, v in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_spell, value)) + "]"
    return str(tomlkit.item("auto" if value is None else value).as_string())


def to_toml(config: Config, comments: bool = False) -> str:
    """Every key of a configuration, with its description and limits if asked."""
    tables = config.model_dump(mode="json")
    lines = [f"format_version = {tables.pop('format_version')}"]
    for name, table in tables.items():
        section = type(getattr(config, name))
        lines += ["", *([f"# {section.__doc__}"] if comments else []), f"[{name}]"]
        for key, value in table.items():
            if value == {}:
                continue
            if comments:
                field = section.model_fields[key]
                note = f"{field.description} ({allowed(field)})".removesuffix(" ()")
                lines += [f"# {line}" for line in textwrap.wrap(note, 96)]
            lines.append(f"{key} = {_spell(value)}")
    return "\n".join(lines) + "\n"


def from_toml(text: str) -> Config:
    """The inverse of `to_toml`."""
    return Config.from_mapping(tomllib.loads(text))


def save_config(config: Config, path: str | os.PathLike[str]) -> None:
    """Write a commented TOML file, replacing any that is there.

    Args:
        config: The settings.
        path: The TOML file to write.
    """
    try:
        with replacing(Path(path)) as scratch:
            scratch.write_text(to_toml(anchored(config, Path.cwd()), True), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
