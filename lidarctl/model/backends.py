"""Finds rigs and devices by name, through entry points."""

from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from lidarctl.model.errors import InputError


def require_backend(role: str, name: str) -> EntryPoint:
    """The entry point `name` in the group `lidarctl.<role>`."""
    found = {point.name.lower(): point for point in entry_points(group=f"lidarctl.{role}")}
    if not found:
        raise InputError(f"No {role} backend is registered. Install lidarctl with pip.")
    if name.lower() not in found:
        key = "rig.kind" if role == "rig" else f"{role}.backend"
        raise InputError(f"{key}: there is no '{name}'. Choose from {', '.join(sorted(found))}.")
    return found[name.lower()]


def load_backend(role: str, name: str) -> Callable[..., Any]:
    factory: Callable[..., Any] = require_backend(role, name).load()
    return factory
