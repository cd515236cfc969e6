"""Finds rigs and devices by name, through entry points."""

from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from lidarctl.model.errors import InputError
from lidarctl.model.packages import our_packages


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
    point = require_backend(role, name)
    ours = point.dist is not None and point.dist.name == "lidarctl"
    with our_packages(point.module if ours else ""):
        factory: Callable[..., Any] = point.load()
    return factory
