"""Finds rigs and devices by name, through entry points."""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from lidarctl.errors import InputError


def load_backend(role: str, name: str) -> Callable[..., Any]:
    """The factory registered as `name` in the group `lidarctl.<role>`."""
    found = {point.name.lower(): point for point in entry_points(group=f"lidarctl.{role}")}
    if not found:
        raise InputError(f"No {role} backend is registered. Install lidarctl with pip.")
    if name.lower() not in found:
        key = "rig.kind" if role == "rig" else f"{role}.backend"
        raise InputError(f"{key}: there is no '{name}'. Choose from {', '.join(sorted(found))}.")
    factory: Callable[..., Any] = found[name.lower()].load()
    return factory
