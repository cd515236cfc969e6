"""Validation errors and limits, in words."""

import difflib
import re
from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from lidarctl.model.config.section import alternatives, choices


def walk(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every key of a model, in dotted form, with its field."""
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from walk(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, field


def limits(field: FieldInfo) -> dict[str, float]:
    """The field's bounds under the names `ge`, `gt`, `le` and `lt`."""
    return {
        name: getattr(rule, name)
        for rule in field.metadata
        for name in ("ge", "gt", "le", "lt")
        if hasattr(rule, name)
    }


def allowed(field: FieldInfo) -> str:
    """What a key takes, such as '1 to 4096'; empty if there is nothing to say."""
    if options := choices(field.annotation):
        return ", ".join(map(str, options))
    if bool in alternatives(field.annotation):
        return "true, false"
    words = {"ge": "{}", "gt": "above {}", "le": "{}", "lt": "below {}"}
    bounds = limits(field)
    if len(bounds) == 1:
        words |= {"ge": "at least {}", "le": "at most {}"}
    return " to ".join(words[name].format(f"{bound:.10g}") for name, bound in bounds.items())


def did_you_mean(word: str, options: Iterable[str], cutoff: float = 0.6, prefix: str = "") -> str:
    """' Did you mean ...?' for the option most like a misspelt word; empty if none is close."""
    matches = difflib.get_close_matches(word.lower(), list(options), n=1, cutoff=cutoff)
    return f" Did you mean {prefix}{matches[0]}?" if matches else ""


def comma_advice(typed: str, assignment: str = "") -> str:
    """How to write a number that was typed with commas; empty for any other text."""
    typed = typed.strip()
    readings = []
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", typed):
        readings.append(typed.replace(",", ""))
    if re.fullmatch(r"[-+]?(\d+|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][-+]?\d+)?", typed):
        readings.append(typed.replace(".", "").replace(",", "."))
    readings = [assignment + reading for reading in readings]
    if len(readings) == 2:
        return f"write {readings[0]} if the comma in {typed} marks thousands, or else {readings[1]}"
    return f"write {readings[0]}, not {typed}" if readings else ""


def _unknown(key: str, value: Any, known: list[str]) -> str:
    parent, _, name = key.rpartition(".")
    if not parent and isinstance(value, dict):
        sections = dict.fromkeys(k.split(".")[0] for k in known if "." in k)
        hint = did_you_mean(name, sections) or f" The sections are {', '.join(sections)}."
        return f"[{key}]: unknown section.{hint}"
    siblings = [k.rpartition(".")[2] for k in known if k.rpartition(".")[0] == parent]
    if elsewhere := [k for k in known if k.endswith(f".{name.lower()}")]:
        return f"{key}: unknown key. Did you mean {' or '.join(elsewhere)}?"
    hint = did_you_mean(name, siblings, prefix=key.removesuffix(name))
    return f"{key}: unknown key." + (hint or f" Known here: {', '.join(siblings)}.")


def explain(model: type[BaseModel], error: ValidationError) -> str:
    """One line for each fault, starting with its key."""
    fields = dict(walk(model))
    lines = []
    for fault in error.errors():
        key = ".".join(part for part in fault["loc"] if isinstance(part, str))
        value, field = fault["input"], fields.get(key)
        reason = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            lines.append(_unknown(key, value, list(fields)))
        elif not key:
            lines.append(f"{reason}.")
        elif fault["type"] == "missing":
            lines.append(f"{key}: a value is missing.")
        elif isinstance(value, str) and (advice := comma_advice(value)):
            lines.append(f"{key}: {advice}.")
        elif field and fault["type"] == "literal_error":
            hint = did_you_mean(str(value), map(str, choices(field.annotation)))
            lines.append(f"{key}: {value!r} is not one of {allowed(field)}.{hint}")
        elif field and fault["type"].startswith(("greater_than", "less_than")):
            lines.append(f"{key}: {value} is out of range. Allowed: {allowed(field)}.")
        else:
            hint = f" Allowed: {allowed(field)}." if field and allowed(field) else ""
            lines.append(f"{key}: {value!r} will not do: {reason[0].lower()}{reason[1:]}.{hint}")
    return "\n".join(dict.fromkeys(lines))
