"""A run in a few lines."""

import typer

from lidarctl.api.run import Run
from lidarctl.storage.files import unused_path
from lidarctl.storage.runs.contents import Source
from ui.cli import options

_ORIGINS = {
    "file": "from the file",
    "option": "from an option",
    "estimated": "estimated from the data",
    "merged": "the file's, merged",
    "assumed": "assumed",
    "unknown": "unknown",
}


def duration(seconds: float) -> str:
    for least, unit_s, unit in (
        (5400, 3600, "h"),
        (120, 60, "min"),
        (1, 1, "s"),
        (1e-3, 1e-3, "ms"),
        (1e-6, 1e-6, "µs"),
        (1e-9, 1e-9, "ns"),
    ):
        if seconds >= least * 0.9995:  # Or 999.9 would be printed as 1e+03.
            return f"{seconds / unit_s:.3g} {unit}"
    return f"{seconds * 1e12:.3g} ps" if seconds else "0 s"


def describe(run: Run) -> dict[str, str]:
    """Labelled lines for people."""
    summary, config = run.summary(), run.config
    acquisition, pixels = config.acquisition, summary["pixels"]
    exposure = duration((acquisition.exposure_us or 0) / 1e6)
    stopping = f"stop below {acquisition.stop_below:g}, cap" if acquisition.stop_below else "fixed"
    prior = f"{config.prior.kind} prior"
    if config.prior.file:
        kind = "prior" if config.prior.kind == "uniform" else f"{prior} and"
        prior = f"{kind} {config.prior.file.name}"
    lines = {
        "Rig": run.header.rig,
        "Method": f"{acquisition.gating} gating, {prior}, {stopping} {exposure}",
        "Pixels": f"{pixels:,} of {summary['rows']} × {summary['columns']} ({run.status}); "
        f"{summary['confident_pixels']:,} at confidence 0.99 or more, "
        f"{summary['no_return_pixels']:,} with no return",
    }
    if run.header.source:
        lines = _reconstruction(run, run.header.source) | {"Pixels": lines["Pixels"]}
    elif pixels:
        lines["Exposure"] = (
            f"{duration(summary['mean_exposure_s'])} a pixel, {summary['cycles']:,} cycles"
        )
        lines["Time"] = (
            f"{duration(summary['rig_time_s'])} on the rig, "
            f"{duration(summary['acquire_s'])} by the clock"
        )
    if run.table.size == 1 and run.confidence.any():
        lines["Depth"] = f"{run.depth_m.item():.4f} m, confidence {run.confidence.item():.3f}"
    errors = summary.get("errors", {})
    if errors.get("wrong_share") is not None:
        lines["Errors"] = f"{errors['wrong_share']:.2%} of surface pixels off by over 45 mm"
        if errors["precision_m"] is not None:
            lines["Errors"] += f", the rest {errors['precision_m'] * 1e3:.1f} mm RMS"
    if summary["faults"]:
        lines["Faults"] = f"{summary['faults']} passed, and their blocks were taken again"
    return lines


def _reconstruction(run: Run, source: Source) -> dict[str, str]:
    """What was known, and from where."""
    timing, config = run.timing, run.config
    origin = {name: _ORIGINS[word] for name, word in source.origins.items()}
    prior = f"{source.prior} prior" + (
        f" and {config.prior.file.name}" if config.prior.file else ""
    )
    ranges_m = timing.bin_ranges_m()
    lines = {
        "Source": f"{source.photons:,} photons, {run.header.rig}",
        "Bin width": f"{timing.bin_width_s * 1e12:.5g} ps ({origin['bin_width']}); "
        f"{timing.bins:,} bins, from {ranges_m.min():.2f} to {ranges_m.max():.2f} m",
        "Period": f"{duration(timing.period_s)} ({origin['period']})",
        "Cycles": f"up to {source.cycles:,} a pixel ({origin['cycles']})",
        "Pulse": f"{duration(run.header.pulse.fwhm_s)} wide at half height ({origin['pulse']})",
        "Field": f"{config.scan.fov_x_deg:g}° wide ({origin['field_of_view']})",
        "Method": f"{config.inference.estimator} estimator, {prior}, confidence within "
        f"{config.inference.tolerance_mm:g} mm",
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
    if source.prior == "pooled" and (run.confidence >= 0.99).mean() < 0.5:
        lines["Hint"] = "most pixels have too few photons on their own; try --prior spatial"
    return lines


def print_lines(lines: dict[str, str]) -> None:
    width = max(map(len, lines)) + 2
    for label, text in lines.items():
        typer.echo(f"{label:<{width}}{text}")


def report(run: Run, as_json: bool, replace_picture: bool | None = None) -> None:
    """Print the summary. Unless `replace_picture` is None, save the picture first."""
    summary, lines = run.summary(), describe(run) | {"Saved": str(run.path)}
    if replace_picture is not None:
        from lidarctl.storage.figures import save_picture

        picture = run.path.with_suffix(".png")
        if not replace_picture or picture == run.path:
            picture = unused_path(picture)
        save_picture(run, picture)
        summary["picture"] = str(picture)
        lines["Saved"] += f" and {picture}"
    if as_json:
        options.print_json(summary)
    else:
        print_lines(lines)
