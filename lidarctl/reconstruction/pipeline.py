"""A reconstruction in one call: what the file, the options and the photons each decide."""

import dataclasses
import functools
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import METRES_PER_SECOND
from lidarctl.reconstruction.binned import BinnedRecording, describing, of_recording, of_run
from lidarctl.reconstruction.binning import Histograms, choose_axis
from lidarctl.reconstruction.counted import evenly_exposed
from lidarctl.reconstruction.estimation import estimate_run
from lidarctl.reconstruction.low_flux.estimator import FEWEST_POOLED
from lidarctl.reconstruction.pile_up import doubt_pile_up
from lidarctl.reconstruction.pulse_fit import fit_pulse
from lidarctl.storage.config_file import input_files
from lidarctl.storage.files import bare_name, require_new, unused_path, writing
from lidarctl.storage.flags import PathLike, configure
from lidarctl.storage.formats.reading import format_of, read_recording
from lidarctl.storage.formats.recording import ReadingOptions
from lidarctl.storage.prior_file import read_guide
from lidarctl.storage.pulse_file import configured_pulse
from lidarctl.storage.runs.contents import Account, Header, RecordingSource, notice
from lidarctl.storage.runs.hdf5 import EvenlyArmed, write_run
from lidarctl.storage.runs.journal import journal_path
from lidarctl.storage.runs.stored import StoredRun

_OWN_PRIORS = ("pooled", "spatial")
_OF_THE_FILE = "reading"
"""The kind of notice that is about the photons, so holds for any later estimate from them."""
_OPEN_SETTINGS = (
    "inference.", "prior.", "laser.pulse_", "rig.time_zero_ps", "scan.fov_", "scan.centre_",
    "scan.seed", "scanner.mirror_spacing_mm",
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class TimingOptions:
    """What the user says about a recording; `lidarctl.reconstruct` describes each."""

    bin_ps: float | None = None
    unit_ps: float | None = None
    period_ns: float | None = None
    cycles: int | None = None
    dead_time_ns: float | None = None
    prior: PathLike | None = None
    selection: ReadingOptions = dataclasses.field(default_factory=ReadingOptions)


def reconstruct_into(
    path: PathLike,
    out: PathLike | None,
    options: TimingOptions,
    changes: dict[str, Any],
    overwrite: bool,
) -> Path:
    """Write the run and return its path. `changes` are to the settings."""
    bin_ps, unit_ps, period_ns = options.bin_ps, options.unit_ps, options.period_ns
    cycles, dead_time_ns, selection = options.cycles, options.dead_time_ns, options.selection
    path, began_s = Path(path), time.perf_counter()
    _require_positive(bin_ps=bin_ps, unit_ps=unit_ps, period_ns=period_ns, cycles=cycles)
    _require_positive(dead_time_ns=dead_time_ns or None)
    earlier = StoredRun.open(path) if format_of(path) == "run" else None
    config, kind = _configured(earlier, changes, options.prior)
    out = _output(
        path, out, overwrite, [*input_files(config), *(earlier.files() if earlier else [])]
    )
    rng, time_zero_s = np.random.default_rng(config.scan.seed), config.rig.time_zero_ps / 1e12

    if earlier:
        fixed = unit_ps, period_ns, cycles, dead_time_ns, *dataclasses.astuple(selection)
        width_ps = earlier.timing.bin_width_s * 1e12
        if any(v is not None for v in fixed) or abs((bin_ps or width_ps) / width_ps - 1) > 1e-3:
            raise InputError(
                f"{path} is a run, with its own time axis and cycles. Change only its estimator, "
                "prior, pulse or settings."
            )
        earlier.require_pixels()
        binned = of_run(earlier)
        notices = [n["message"] for n in earlier.account.notices if n["kind"] == _OF_THE_FILE]
        if "rig.time_zero_ps" in changes:
            cropped_s = earlier.timing.time_zero_s - earlier.config.rig.time_zero_ps / 1e12
            time_zero_s += 0 if binned.timing.wraps else cropped_s
            timing = dataclasses.replace(binned.timing, time_zero_s=time_zero_s)
            binned = dataclasses.replace(binned, timing=timing)
    else:
        recording = read_recording(path, selection)
        notices = recording.notices
        times_s = (
            unit_ps and unit_ps / 1e12,
            bin_ps and bin_ps / 1e12,
            period_ns and period_ns / 1e9,
        )
        axis = choose_axis(recording, *times_s, time_zero_s)
        dead_time_s = None if dead_time_ns is None else dead_time_ns / 1e9
        binned = of_recording(recording, axis, cycles, dead_time_s, rng)
        config = describing(config, binned)
    if not binned.total_photons:
        raise InputError(" ".join([f"{path} holds no photons to reconstruct from.", *notices]))
    config, kind = _with_usable_prior(config, kind, binned)

    @functools.cache
    def photons() -> Histograms:
        if not binned.counts:
            return binned.photons
        return evenly_exposed(binned.counts, len(binned.taken), binned.timing.window[0], rng)

    pulse, pulse_origin = _pulse(config, changes, earlier, binned, photons, rng)
    if not earlier and "inference.tolerance_mm" not in changes:
        config = _with_reachable_tolerance(config, pulse, binned)
    header = _header(path, config, changes, earlier, binned, pulse, pulse_origin, kind)
    header, pixels, doubts = estimate_run(header, binned, photons)
    doubts = [*doubt_pile_up(binned, pulse, pixels), *doubts]

    account = Account("finished", float(pixels["exposure_s"].sum()), time.perf_counter() - began_s)
    account.notices = [notice(_OF_THE_FILE, message) for message in notices]
    account.notices += [notice("warning", message) for message in doubts]
    if earlier:
        account.rig_time_s, account.devices = earlier.account.rig_time_s, earlier.account.devices
        account.status = "finished" if earlier.scanned.all() else "stopped"
    armed = np.where(np.arange(binned.timing.bins) < binned.timing.window[0], 0, binned.cycles)
    with writing(out):
        write_run(out, header, account, pixels, binned.counts or EvenlyArmed(photons(), armed))
    return out


def _require_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not 0 < value < 1e18:
            raise InputError(f"--{name.replace('_', '-')} must be a positive number, not {value}.")


def _output(path: Path, out: PathLike | None, overwrite: bool, inputs: list[Path]) -> Path:
    """By default in the current folder, as data often lies in a read-only one."""
    default = Path(f"{bare_name(path)}-reconstructed.h5")
    out = Path(out) if out is not None else default if overwrite else unused_path(default)
    require_new(out, overwrite, [path, *inputs])
    if out.exists() and journal_path(out).exists():
        raise InputError(
            f"{out} is a scan in progress, or waits to be resumed. Choose another name."
        )
    return out


def _configured(
    earlier: StoredRun | None, changes: dict[str, Any], prior: PathLike | None
) -> tuple[Config, str | None]:
    """The settings, and the kind of prior if one is named or kept from an earlier run."""
    for key in changes:
        if not key.startswith(_OPEN_SETTINGS):
            raise InputError(
                f"{key} has no bearing on a reconstruction. These have: "
                f"{', '.join(key + '*' * key.endswith(('.', '_')) for key in _OPEN_SETTINGS)}."
            )
    base = earlier.config if earlier else Config()
    if "inference.estimator" in changes:
        base = base.updated({"inference.refinement": None})
    kind = None if prior is None else os.fspath(prior).lower()
    prior = "uniform" if kind in _OWN_PRIORS else prior
    config = configure(base, rig="recording", prior=prior, settings=changes)
    if kind not in _OWN_PRIORS:
        source = earlier.header.source if earlier else None
        unchanged = prior is None and not {"prior.kind", "prior.file"} & set(changes)
        kind = source.prior if source and unchanged else config.prior.kind
    if config.prior.file != base.prior.file:
        changes["prior.file"] = config.prior.file
    refinement = config.resolved().inference.refinement
    filled = {"inference.refinement": refinement, "prior.kind": config.prior.kind or "uniform"}
    return config.updated(filled), kind


def _with_usable_prior(
    config: Config, kind: str | None, binned: BinnedRecording
) -> tuple[Config, str]:
    """Settle the prior, and refuse what the evidence cannot give."""
    if binned.counts:
        if kind == "pooled":
            raise InputError("--prior pooled is for an unknown number of cycles. Try spatial.")
        return config, kind or "uniform"
    if config.inference.estimator != "map" or config.inference.refinement != "likelihood":
        raise InputError(
            "Coates' estimate and the other refinements need the number of cycles. Pass --cycles N "
            "(for T3 records, --dead-time-ns N), or keep to the map estimator."
        )
    if config.prior.kind != "uniform":  # There is no scan order for those to follow.
        return config.updated({"prior.kind": "uniform", "prior.file": None}), "spatial"
    return config, kind or ("pooled" if binned.taken.size >= FEWEST_POOLED else "uniform")


def _pulse(
    config: Config,
    changes: dict[str, Any],
    earlier: StoredRun | None,
    binned: BinnedRecording,
    photons: Callable[[], Histograms],
    rng: np.random.Generator,
) -> tuple[Pulse, str]:
    """The pulse, and where it comes from."""
    timing = binned.timing
    observed_s = (timing.bins - timing.window[0]) * timing.bin_width_s
    if any(key.startswith("laser.pulse_") for key in changes):
        pulse = configured_pulse(config)
        first_s, last_s = pulse.span_s(1e-3)
        if last_s - first_s > observed_s / 2:
            raise InputError(
                f"The pulse lasts {(last_s - first_s) * 1e9:.3g} ns, over half of the "
                f"{observed_s * 1e9:.3g} ns recorded. Check it, and --bin-ps."
            )
        return pulse, "option"
    if earlier:
        return earlier.header.pulse, binned.origins.get("pulse", "file")
    if fitted := fit_pulse(photons(), binned.taken.shape, timing, rng):
        return fitted, "estimated"
    sigma_s = max(config.laser.pulse_sigma_ps / 1e12, timing.bin_width_s / 2)
    return Pulse.gaussian(min(sigma_s, observed_s / 25)), "assumed"


def _with_reachable_tolerance(config: Config, pulse: Pulse, binned: BinnedRecording) -> Config:
    """With a long pulse or wide bins, no depth would be confident within the usual tolerance."""
    least_mm = max(pulse.fwhm_s / 2, binned.timing.bin_width_s) * METRES_PER_SECOND * 1e3
    tolerance_mm = max(config.inference.tolerance_mm, min(math.ceil(least_mm), 1e5))
    return config.updated({"inference.tolerance_mm": tolerance_mm})


def _header(
    path: Path,
    config: Config,
    changes: dict[str, Any],
    earlier: StoredRun | None,
    binned: BinnedRecording,
    pulse: Pulse,
    pulse_origin: str,
    prior: str,
) -> Header:
    old = earlier.header if earlier else None
    stored = {k: v for k, v in old.inputs.items() if k.startswith("prior/")} if old else {}
    reread = {"prior.file", "prior.sigma_file", "prior.sigma_m", "prior.unit"} & set(changes)
    origins = binned.origins | {"pulse": pulse_origin}
    if "scan.fov_x_deg" in changes:
        origins["field_of_view"] = "option"
    origins.setdefault("field_of_view", "file" if old else "assumed")
    source = RecordingSource(
        file=str(path.absolute()),
        kind=binned.kind,
        photons=binned.total_photons,
        cycles=binned.cycles,
        pile_up_corrected=binned.counts is not None,
        prior=prior,
        origins=origins,
    )
    return Header(
        config,
        binned.timing,
        pulse,
        f"reconstructed from {path.name} ({old.rig if old else binned.kind})",
        simulated=bool(old and old.simulated),
        calibration=old.calibration if old else None,
        inputs=stored if config.prior.file and not reread else read_guide(config.prior),
        truth_depth_m=old.truth_depth_m if old else None,
        source=source,
    )
