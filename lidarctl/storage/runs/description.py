"""A run in a few labelled lines, for the command line, the window and notebooks."""

import math
from typing import Any

import numpy as np

from lidarctl.inference.posterior.results import LIKELY
from lidarctl.model.digits import rounded
from lidarctl.model.durations import duration
from lidarctl.model.geometry import WHOLE_FRAME
from lidarctl.storage.runs.accuracy import SURE
from lidarctl.storage.runs.choices import prior_facts, switched_off
from lidarctl.storage.runs.contents import RecordingSource
from lidarctl.storage.runs.provenance import calibration_in_words
from lidarctl.storage.runs.stored import StoredRun
from lidarctl.storage.runs.summary import summarise

_MOST_LISTED = 8  # Up to this many pixels have their depths printed.
_SAME_EXPOSURE = 0.05  # Less is the rounding to whole cycles or samples.
_SWEEP, _STEP = "sweep: the mirrors glide along each row", "step: the mirrors stop at each pixel"
_ORIGINS = {
    "file": "from the file",
    "option": "from an option",
    "estimated": "estimated from the data",
    "merged": "the file's, merged",
    "assumed": "assumed",
    "unknown": "unknown",
}


def describe(run: StoredRun, summary: dict[str, Any] | None = None) -> dict[str, str]:
    """What was done in a run and what came of it, as text by label.

    Give its `summary` if that is at hand, since it takes a pass over all pixels.
    """
    summary, source = summary or summarise(run), run.header.source
    labels = {"Name": run.labels.name, "Notes": run.labels.notes, "Part of": run.labels.parent}
    lines = {label: text for label, text in labels.items() if text}
    lines |= _reconstruction(run, source) if source else _scan(run, summary["scene"])
    lines["Pixels"] = (
        f"{summary['pixels']:,} of {summary['rows']} × {summary['columns']} ({run.status}); "
        f"{summary['confident_pixels']:,} at confidence 0.99 or more, "
        f"{summary['no_return_pixels']:,} with no return"
    )
    lines |= {"Field": _field(run)} | _goals(run)
    if summary["pixels"] and not source:
        lines |= _light_and_time_spent(run, summary)
    if series := run.account.series:
        lines["Series"] = "frame {frame} of {frames} of {name}".format(**series)
        lines["Series"] += f", begun {run.account.began}"
    lines |= _depths(run) | _errors(summary.get("errors", {}))
    if summary["faults"]:
        lines["Faults"] = f"{summary['faults']} passed, and their blocks were taken again"
    return lines | _origin(run, summary["provenance"])


def method_in_words(run: StoredRun) -> str:
    """A scan's gating, prior and stopping rule; or what a recording was estimated with."""
    config, acquisition = run.config, run.config.acquisition
    if source := run.header.source:
        with_file = f" and {config.prior.file.name}" if config.prior.file else ""
        return (
            f"{config.inference.estimator} estimator, {source.prior} prior{with_file}, "
            f"confidence within {config.inference.tolerance_mm:g} mm"
        )
    stopping = f"stop below {acquisition.stop_below:g}, cap" if acquisition.stop_below else "fixed"
    if config.sweeps and acquisition.stop_wrong_share:
        stopping = f"stop at {acquisition.stop_wrong_share:.1%} expected wrong, cap"
    if acquisition.time_s:
        stopping = f"{acquisition.time_s:g} s, {stopping.replace('fixed', 'cap')}"
    exposure = _exposure_in_words(run, fixed=stopping == "fixed")
    return f"{gating_in_words(acquisition.gating)}, {prior_in_words(run)}, {stopping} {exposure}"


def _exposure_in_words(run: StoredRun, fixed: bool) -> str:
    """The exposure or cap that was asked for, and any other that the instruments have given."""
    asked_s = (run.config.acquisition.exposure_us or 0) / 1e6
    got_s = float(np.median(run.exposure_s)) if run.scanned.all() else asked_s
    if math.isclose(got_s, asked_s, rel_tol=_SAME_EXPOSURE) or (got_s < asked_s and not fixed):
        return duration(asked_s)
    return f"{duration(asked_s)} (pixels got {duration(got_s)})"


def gating_in_words(gating: str | None) -> str:
    return "free-running" if gating == "free-running" else f"{gating} gating"


def prior_in_words(run: StoredRun) -> str:
    facts = prior_facts(run.header)
    guided = facts["prior"] != facts["prior_kind"]
    return f"prior from {facts['prior']}" if guided else f"{facts['prior']} prior"


def _scan(run: StoredRun, scene: dict[str, Any] | None) -> dict[str, str]:
    """The lines on how a scan was set up."""
    lines = {"Rig": run.header.rig, **_scene_and_light(run, scene), "Method": method_in_words(run)}
    if off := switched_off(run.header):
        lines["Switched off"] = (
            f"{' and '.join(off)}, by the choices above. To undo that, add {' '.join(off.values())}"
        )
    return lines


def _scene_and_light(run: StoredRun, scene: dict[str, Any] | None) -> dict[str, str]:
    """A simulated scene's own light, or else the light that was measured."""
    lines = {"Scene": scene["name"]} if scene else {}
    if scene and scene["ambient_per_ns"] is not None:
        signal, ambient, origin = scene["signal_per_pulse"], scene["ambient_per_ns"], "the scene's"
    elif (lit := run.exposure_s > 0).any():
        signals = run.signal_per_pulse[lit & (run.confidence >= LIKELY)]
        signal = np.median(signals) if signals.size else 0.0
        ambient, origin = np.median(run.ambient_per_ns[lit]), "measured"
    else:
        return lines
    light = f"signal {signal:.2g} photons a pulse, ambient {ambient:.2g} per ns ({origin} medians)"
    return lines | {"Light": light}


def _light_and_time_spent(run: StoredRun, summary: dict[str, Any]) -> dict[str, str]:
    """And the share of wrong pixels that the scan expects for them."""
    expected = f"{summary['expected_wrong_share']:.2%} of the pixels wrong"
    if unlit := int((run.exposure_s[run.scanned] == 0).sum()):
        expected += f"; {unlit:,} had no light, and show what their neighbours suggest"
    if summary["provenance"]["devices"] and not summary["provenance"]["calibration"]:
        expected += "; but without a calibration, all depths may be wrong"
    return {
        "Exposure": f"{duration(summary['mean_exposure_s'])} a pixel, {summary['cycles']:,} cycles",
        "Time": f"{duration(summary['rig_time_s'])} on the rig, "
        f"{duration(summary['acquire_s'])} by the clock",
        "Expected": expected,
    }


def _depths(run: StoredRun) -> dict[str, str]:
    """Of a few pixels, each depth. Of more, the typical error bar."""
    lines = {}
    if run.table.size <= _MOST_LISTED:
        for label, prefix in (("Depth", ""), ("Second", "second_")):
            names = [prefix + name for name in ("depth_m", "depth_sigma_m", "confidence")]
            if (depths := run.table[names].ravel())[names[-1]].any():
                lines[label] = "; ".join(
                    f"{depth_in_words(m, sigma_m, 4)}, confidence {sure:.3f}"
                    if math.isfinite(m)
                    else "none"
                    for m, sigma_m, sure in depths.tolist()
                )
    elif (sigma_m := run.depth_sigma_m[run.confidence >= SURE]).size and np.isfinite(sigma_m).all():
        lines["Depth σ"] = f"{np.median(sigma_m) * 1e3:.2g} mm, the median of the sure pixels"
    return lines


def _errors(errors: dict[str, Any]) -> dict[str, str]:
    if errors.get("wrong_share") is None:
        return {}
    text = f"{errors['wrong_share']:.2%} of the pixels wrong (off by over 45 mm, missed or false)"
    if errors["precision_m"] is not None:
        text += f", the rest {errors['precision_m'] * 1e3:.1f} mm RMS"
    return {"Errors": text}


def depth_in_words(depth_m: float, sigma_m: float, decimals: int = 3) -> str:
    """With its error bar, where that is known."""
    error = f" ± {rounded(sigma_m * 1e3, 2):g} mm" if math.isfinite(sigma_m) else ""
    return f"{depth_m:.{decimals}f} m{error}"


def _origin(run: StoredRun, facts: dict[str, Any]) -> dict[str, str]:
    lines = {}
    if rate_hz := facts["laser_rate_hz"]:
        error_ppm = (rate_hz / 1e6 / run.config.laser.rate_mhz - 1) * 1e6
        lines["Laser"] = f"{rate_hz / 1e6:.7g} MHz as measured, {error_ppm:+z.0f} ppm from declared"
    if facts["calibration"] or facts["devices"]:
        lines["Calibration"] = calibration_in_words(facts)
    lines["Program"] = facts["program"]
    return lines | ({"Lacks": ", ".join(facts["lacks"])} if facts["lacks"] else {})


def _reconstruction(run: StoredRun, source: RecordingSource) -> dict[str, str]:
    """The lines on a reconstruction: what was known of the recording, and from where."""
    timing = run.timing
    origin = {name: _ORIGINS[word] for name, word in source.origins.items()}
    ranges_m = timing.bin_ranges_m()
    lines = {
        "Source": f"{source.photons:,} photons, {run.header.rig}",
        "Bin width": f"{timing.bin_width_s * 1e12:.5g} ps ({origin['bin_width']}); "
        f"{timing.bins:,} bins, from {ranges_m.min():.2f} to {ranges_m.max():.2f} m",
        "Period": f"{duration(timing.period_s)} ({origin['period']})",
        "Cycles": f"up to {source.cycles:,} a pixel ({origin['cycles']})",
        "Pulse": f"{duration(run.header.pulse.fwhm_s)} wide at half height ({origin['pulse']})",
        "Method": method_in_words(run),
        "Pile-up": "corrected",
    }
    if source.origins["period"] == "assumed":
        lines["Period"] = (
            f"not in the file; assumed to end with the data, at {duration(timing.period_s)}"
        )
    if source.origins["cycles"] == "unknown":
        lines["Cycles"] = f"not in the file; signal and ambient are for a nominal {source.cycles:,}"
    if not source.pile_up_corrected:
        needed = "--cycles" if source.origins["cycles"] == "unknown" else "--dead-time-ns"
        lines["Pile-up"] = f"not corrected: the low-flux likelihood was used, for want of {needed}"
    if source.prior == "pooled" and (run.confidence >= SURE).mean() < 0.5:
        lines["Hint"] = "most pixels have too few photons on their own; try --prior spatial"
    return lines


def knows_angles(run: StoredRun) -> bool:
    """False for a recording whose field of view nobody has stated."""
    source = run.header.source
    return not source or source.origins["field_of_view"] != "assumed"


def _field(run: StoredRun) -> str:
    grid = run.grid
    left, top, right, bottom = grid.edges_deg()
    frame = f"{grid.fov_x_deg:.4g}° × {grid.fov_y_deg:.4g}°"
    if not knows_angles(run):
        return f"{frame} (assumed)"
    text = f"{left:.4g}° to {right:.4g}° rightwards, {bottom:.4g}° to {top:.4g}° upwards"
    return f"{frame}: {text}" if grid.region == WHOLE_FRAME else f"{text}, in a frame of {frame}"


def _goals(run: StoredRun) -> dict[str, str]:
    """The motion, and the settings that are off by default with what came of them."""
    acquisition, inference, lines = run.config.acquisition, run.config.inference, {}
    if run.config.rig.kind != "ideal" and not run.header.source:
        lines["Motion"] = _SWEEP if run.config.sweeps else _STEP
    if inference.range_m:
        lines["Range"] = "only surfaces from {:g} to {:g} m".format(*inference.range_m)
    if inference.surfaces > 1:
        lines["Surfaces"] = (
            f"{(run.second_confidence >= LIKELY).sum():,} pixels have a second, "
            f"{(run.second_confidence >= SURE).sum():,} at confidence 0.99 or more"
        )
    if (goal_mm := acquisition.stop_sigma_mm) and not run.header.source:
        sigma_mm = run.depth_sigma_m[run.confidence >= LIKELY] * 1e3
        lines["Precision"] = (
            f"goal {goal_mm:g} mm, reached by {(sigma_mm <= goal_mm).sum():,} of the "
            f"{len(sigma_mm):,} pixels with a surface"
        )
    return lines
