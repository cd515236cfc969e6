"""What a run was given: its priors, the defaults that its flags switched off, and its scene."""

from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.config.model import STOP_BELOW, STOP_WRONG_SHARE
from lidarctl.storage.runs.contents import Header


def prior_facts(header: Header) -> dict[str, str | None]:
    """`prior` names all that guided the run, as in "neighbours and before.h5"."""
    prior = header.config.prior
    kind = header.source.prior if header.source else prior.kind
    guide = prior.file.name if prior.file else "a depth map" * ("prior/depth" in header.inputs)
    parts = [guide] if guide and kind == "uniform" else [kind, guide]
    return {
        "prior": " and ".join(filter(None, parts)),
        "prior_kind": kind,
        "prior_file": str(prior.file) if prior.file else None,
    }


def switched_off(header: Header) -> dict[str, str]:
    """Each default that another choice has switched off, with the flag that keeps it."""
    config, automatic, off = header.config, header.automatic or {}, {}
    acquisition = config.acquisition
    if header.source:
        return {}
    by_gating, by_map = "prior.kind" in automatic, "prior/depth" in header.inputs
    if config.prior.kind == "uniform" and (by_gating or by_map):
        off["the neighbours prior"] = "--prior neighbours"
    if config.sweeps:
        if automatic.get("acquisition.stop_wrong_share") == 0 and not acquisition.time_s:
            off["the frame's stopping rule"] = (
                f"--set acquisition.stop_wrong_share={STOP_WRONG_SHARE}"
            )
    elif automatic.get("acquisition.stop_below") == 0:
        off["the stopping rule"] = f"--stop-below {STOP_BELOW}"
    return off


def scene_facts(header: Header) -> dict[str, Any] | None:
    """A simulated scene's name and median light. A replay's light is in its transients."""
    inputs = header.inputs
    if "scene/depth_m" not in inputs:
        return None
    facts = dict.fromkeys(("signal_per_pulse", "ambient_per_ns"))
    if "scene/transients" not in inputs:
        signals = inputs["scene/signal_per_pulse"][np.isfinite(inputs["scene/depth_m"])]
        facts["signal_per_pulse"] = float(np.median(signals)) if signals.size else 0.0
        facts["ambient_per_ns"] = float(np.median(inputs["scene/ambient_per_ns"]))
    return {"name": Path(header.config.scene.source).name, **facts}
