"""A reconstruction from start to end: read and bin the photons, estimate, and write the run.

The input is another program's recording, or an earlier run. A run keeps its own time axis, pulse
and prior unless an option changes them.
"""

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
from lidarctl.reconstruction.background.measured import measured_background
from lidarctl.reconstruction.background.notices import closed_notice, stray_notice
from lidarctl.reconstruction.background.patches import Patches
from lidarctl.reconstruction.background_shape import BackgroundShape
from lidarctl.reconstruction.binned import BinnedRecording, bin_recording, binned_run
from lidarctl.reconstruction.binning import SAME_TIME_SHARE, TimingOptions
from lidarctl.reconstruction.estimation import estimate_run
from lidarctl.reconstruction.low_flux.estimator import FEWEST_POOLED
from lidarctl.reconstruction.pile_up import check_pile_up
from lidarctl.reconstruction.pulse_and_background import Separation
from lidarctl.reconstruction.range_window import PULSE_TAIL_SHARE, crop_for, with_usable_window
from lidarctl.storage.config_file import input_files
from lidarctl.storage.files import PathLike, bare_name, require_new, unused_path, writing
from lidarctl.storage.flags import configure
from lidarctl.storage.formats.options import ReadingOptions
from lidarctl.storage.formats.reading import format_of, read_recording
from lidarctl.storage.prior_file import read_depth_map
from lidarctl.storage.pulse_file import configured_pulse
from lidarctl.storage.runs.contents import Account, Header, RecordingSource, notice
from lidarctl.storage.runs.cubes import EvenlyArmed
from lidarctl.storage.runs.hdf5 import RUN_FORMAT, write_run
from lidarctl.storage.runs.journal import journal_path
from lidarctl.storage.runs.stored import StoredRun

STAGES = (
    "Reading the photons",
    "Finding the pulse and the background",
    "Finding the depths",
    "Saving the run",
)
_RECORDING_PRIORS = ("pooled", "spatial")  # A scan has neither, so no setting names them.
_READING_NOTICE = "reading"
"""The kind of notice that is about the photons, so holds for any later estimate from them."""
_OPEN_SETTINGS = (
    "inference.", "prior.", "laser.pulse_", "rig.time_zero_ps", "scan.fov_", "scan.centre_",
    "scan.seed", "scanner.mirror_spacing_mm",
)  # fmt: skip
_BACKGROUND = "background/"  # The names of the inputs that hold it begin so.
_PRIOR_FILE_SETTINGS = {"prior.file", "prior.sigma_file", "prior.sigma_m", "prior.unit"}
_LEAST_SIGMAS_OBSERVED = 25  # An assumed pulse is narrowed until the recording is this much longer.
_MOST_TOLERANCE_MM = 1e5  # The limit of inference.tolerance_mm.


@dataclasses.dataclass(frozen=True)
class Reconstruction:
    """What `lidarctl.reconstruct` was asked to do. `changes` are to the settings, by key."""

    path: Path
    reading: ReadingOptions
    timing: TimingOptions
    prior: PathLike | None
    changes: dict[str, Any]
    background: Path | None = None
    progress: Callable[[str], object] = lambda stage: None
    """Called with each of `STAGES` as it begins."""

    @functools.cached_property
    def _earlier(self) -> StoredRun | None:
        return StoredRun.open(self.path) if format_of(self.path) == "run" else None

    @functools.cached_property
    def _input_notices(self) -> list[str]:
        """Collects what is guessed about the pulse's and the prior's files."""
        return []

    def write(self, out: PathLike | None, overwrite: bool) -> Path:
        """Carry it out, and return the path of the new run."""
        began_s, earlier = time.perf_counter(), self._earlier
        self.progress(STAGES[0])
        config, prior = self._settings()
        out = self._output(out, overwrite, config)
        rng = np.random.default_rng(config.scan.seed)
        time_zero_s = config.rig.time_zero_ps / 1e12
        if earlier:
            binned = self._of_earlier_run(earlier, time_zero_s, rng)
            read = [n["message"] for n in earlier.account.notices if n["kind"] == _READING_NOTICE]
        else:
            recording = read_recording(self.path, self.reading)
            binned = bin_recording(recording, self.timing, time_zero_s, rng)
            read, config = list(binned.notices), binned.described_in(config)
        if not binned.total_photons:
            fault = f"{self.path} holds no photons to reconstruct from."
            raise InputError(" ".join([fault, *read]))
        config, prior = _with_usable_prior(config, prior, binned)
        self.progress(STAGES[1])
        header, found = self._header_with_background(config, prior, binned, rng)
        shape = BackgroundShape.of(header.inputs, binned.timing.bins)
        usable = binned.on_background(shape, rng)
        self.progress(STAGES[2])
        header, pixels, doubts = estimate_run(header, usable)
        # Pile-up looks like stray light, and is allowed for as such, but has its own remedy.
        uneven = check_pile_up(usable, header.pulse, shape, pixels)
        uneven = uneven or stray_notice(shape, header, binned)
        doubts = [*uneven, *found, *closed_notice(shape), *doubts]

        elapsed_s = time.perf_counter() - began_s
        account = Account("finished", float(pixels["exposure_s"].sum()), elapsed_s)
        account.notices = [notice(_READING_NOTICE, message) for message in read]
        account.notices += [notice("warning", message) for message in self._input_notices + doubts]
        if earlier:
            account.rig_time_s = earlier.account.rig_time_s
            account.devices = earlier.account.devices
            account.status = "finished" if earlier.scanned.all() else "stopped"
        armed = np.where(np.arange(binned.timing.bins) < binned.timing.first_bin, 0, binned.cycles)
        self.progress(STAGES[3])
        with writing(out):
            counts = binned.counts or EvenlyArmed(binned.photons(), armed)
            write_run(out, header, account, pixels, counts)
        return out

    def _settings(self) -> tuple[Config, str | None]:
        """The settings, and the kind of prior if one is named or kept from an earlier run."""
        changes, earlier = self.changes, self._earlier
        for key in changes:
            if not key.startswith(_OPEN_SETTINGS):
                raise InputError(
                    f"{key} has no bearing on a reconstruction. These have: "
                    f"{', '.join(key + '*' * key.endswith(('.', '_')) for key in _OPEN_SETTINGS)}."
                )
        base = earlier.config if earlier else Config()
        if "inference.estimator" in changes:
            base = base.updated({"inference.refinement": None})
        kind = None if self.prior is None else os.fspath(self.prior).lower()
        prior = "uniform" if kind in _RECORDING_PRIORS else self.prior
        config = configure(base, rig="recording", prior=prior, settings=changes)
        if kind not in _RECORDING_PRIORS:
            source = earlier.header.source if earlier else None
            unchanged = prior is None and not {"prior.kind", "prior.file"} & set(changes)
            kind = source.prior if source and unchanged else config.prior.kind
        refinement = config.resolved().inference.refinement
        filled = {"inference.refinement": refinement, "prior.kind": config.prior.kind or "uniform"}
        return config.updated(filled), kind

    def _output(self, given: PathLike | None, overwrite: bool, config: Config) -> Path:
        """The new run's path. By default in the current folder, as the data's may be read-only."""
        default = Path(f"{bare_name(self.path)}-reconstructed.h5")
        out = Path(given) if given is not None else default if overwrite else unused_path(default)
        earlier_files = self._earlier.files() if self._earlier else []
        require_new(
            out, overwrite, [self.path, self.background, *input_files(config), *earlier_files]
        )
        if out.exists() and journal_path(out).exists():
            raise InputError(
                f"{out} is a scan in progress, or waits to be resumed. Choose another name."
            )
        return out

    def _of_earlier_run(
        self, run: StoredRun, time_zero_s: float, rng: np.random.Generator
    ) -> BinnedRecording:
        bin_ps, width_ps = self.timing.bin_ps, run.timing.bin_width_s * 1e12
        rebins = bin_ps and abs(bin_ps / width_ps - 1) > SAME_TIME_SHARE
        if rebins or self.timing != TimingOptions(bin_ps) or self.reading.given():
            raise InputError(
                f"{self.path} is a run, with its own time axis and cycles. Change only its "
                "estimator, prior, pulse or settings."
            )
        run.require_pixels()
        binned = binned_run(run, rng)
        if "rig.time_zero_ps" not in self.changes:
            return binned
        if not binned.timing.wraps:  # Keep the delay of a recording that begins late.
            time_zero_s += run.timing.time_zero_s - run.config.rig.time_zero_ps / 1e12
        timing = dataclasses.replace(binned.timing, time_zero_s=time_zero_s)
        return dataclasses.replace(binned, timing=timing)

    def _header_with_background(
        self, config: Config, prior: str, binned: BinnedRecording, rng: np.random.Generator
    ) -> tuple[Header, list[str]]:
        """The header, with the pulse and the background that were given or found, and notices."""
        old, timing = self._earlier.header if self._earlier else None, binned.timing
        if old and not self.background and _keeps_background(old, self.changes):
            header = self._header(config, prior, binned, *self._pulse(config, binned, None)[:2])
            kept = {name: old.inputs[name] for name in old.inputs if name.startswith(_BACKGROUND)}
            return dataclasses.replace(header, inputs=header.inputs | kept), []
        patches, given = Patches.of(binned), None
        if self.background:
            measured = self._read_background(self.background, binned, rng)
            given = measured_background(self.background, measured, timing, patches)
        separation = Separation(binned, patches, given, rng)
        pulse, origin, notices = self._pulse(config, binned, separation)
        header = self._header(config, prior, binned, pulse, origin)
        shape = separation.background(pulse, crop_for(with_usable_window(header)))
        return dataclasses.replace(header, inputs=header.inputs | shape.inputs()), notices

    def _read_background(
        self, path: Path, binned: BinnedRecording, rng: np.random.Generator
    ) -> BinnedRecording:
        """A run, or a recording that is read with the same options as far as they apply to it."""
        if format_of(path) == "run":
            return binned_run(StoredRun.open(path), rng)
        options, time_zero_s = self.timing, self._settings()[0].rig.time_zero_ps / 1e12
        if self._earlier:
            options = TimingOptions(binned.timing.bin_width_s * 1e12)
        try:
            try:
                recording = read_recording(path, self.reading)
            except InputError:  # It may be one histogram, where the options describe a picture.
                recording = read_recording(path, ReadingOptions())
            return bin_recording(recording, options, time_zero_s, rng)
        except InputError as error:
            raise InputError(f"The background {path} cannot be used. {error}") from error

    def _pulse(
        self, config: Config, binned: BinnedRecording, separation: Separation | None
    ) -> tuple[Pulse, str, list[str]]:
        """The pulse, its origin (an option, the earlier run, the photons or none), and notices."""
        timing = binned.timing
        observed_s = timing.observed_bins * timing.bin_width_s
        if any(key.startswith("laser.pulse_") for key in self.changes):
            pulse = configured_pulse(config, notify=self._input_notices.append)
            first_s, last_s = pulse.span_s(PULSE_TAIL_SHARE)
            if last_s - first_s > observed_s / 2:
                raise InputError(
                    f"The pulse lasts {(last_s - first_s) * 1e9:.3g} ns, over half of the "
                    f"{observed_s * 1e9:.3g} ns recorded. Check it, and --bin-ps."
                )
            return pulse, "option", []
        was_fitted = binned.origins.get("pulse") in ("estimated", "assumed")
        if self._earlier and not (self.background and was_fitted):
            return self._earlier.header.pulse, binned.origins.get("pulse", "file"), []
        fitted, notices = separation.pulse() if separation else (None, [])
        if fitted:
            return fitted, "estimated", notices
        sigma_s = max(config.laser.pulse_sigma_ps / 1e12, timing.bin_width_s / 2)
        return Pulse.gaussian(min(sigma_s, observed_s / _LEAST_SIGMAS_OBSERVED)), "assumed", notices

    def _header(
        self, config: Config, prior: str, binned: BinnedRecording, pulse: Pulse, pulse_origin: str
    ) -> Header:
        old = self._earlier.header if self._earlier else None
        if not old and "inference.tolerance_mm" not in self.changes:
            # With a long pulse or wide bins, no depth would be confident within the usual one.
            least_mm = max(pulse.fwhm_s / 2, binned.timing.bin_width_s) * METRES_PER_SECOND * 1e3
            least_mm = min(math.ceil(least_mm), _MOST_TOLERANCE_MM)
            tolerance_mm = max(config.inference.tolerance_mm, least_mm)
            config = config.updated({"inference.tolerance_mm": tolerance_mm})
        origins = binned.origins | {"pulse": pulse_origin}
        if "scan.fov_x_deg" in self.changes:
            origins["field_of_view"] = "option"
        origins.setdefault("field_of_view", "file" if old else "assumed")
        same_file = old and config.prior.file and config.prior.file == old.config.prior.file
        if old and same_file and not _PRIOR_FILE_SETTINGS & set(self.changes):
            inputs = {name: old.inputs[name] for name in old.inputs if name.startswith("prior/")}
        else:
            inputs = read_depth_map(config.prior, notify=self._input_notices.append)
        source = RecordingSource(
            file=str(self.path.absolute()),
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
            f"reconstructed from {self.path.name} ({old.rig if old else binned.kind})",
            simulated=bool(old and old.simulated),
            calibration=old.calibration if old else None,
            inputs=inputs,
            truth_depth_m=old.truth_depth_m if old else None,
            source=source,
        )


def _keeps_background(old: Header, changes: dict[str, Any]) -> bool:
    """A scan's background holds, as does a measured one. A learnt one depends on these settings."""
    is_of_a_scan = not old.source or old.source.kind == RUN_FORMAT
    if is_of_a_scan or BackgroundShape.of(old.inputs, old.timing.bins).measured:
        return True
    return not any(key.startswith(("laser.pulse_", "inference.range_m")) for key in changes)


def _with_usable_prior(
    config: Config, kind: str | None, binned: BinnedRecording
) -> tuple[Config, str]:
    """Choose the prior, and refuse one or an estimator that does not suit the recording."""
    if binned.counts:
        if kind == "pooled":
            raise InputError("--prior pooled is for an unknown number of cycles. Try spatial.")
        return config, kind or "uniform"
    if config.inference.estimator != "map" or config.inference.refinement != "likelihood":
        raise InputError(
            "Coates' estimate and the other refinements need the number of cycles. Pass --cycles N "
            "(for T3 records, --dead-time-ns N), or keep to the map estimator."
        )
    if config.prior.kind != "uniform":  # Flatness and neighbours follow a scan's order of pixels.
        return config.updated({"prior.kind": "uniform", "prior.file": None}), "spatial"
    return config, kind or ("pooled" if binned.pixels.size >= FEWEST_POOLED else "uniform")
