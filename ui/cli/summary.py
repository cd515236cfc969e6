"""A run in a few lines."""

import typer

from lidarctl.files import unused_path
from lidarctl.runs.run import Run
from ui.cli import options


def duration(seconds: float) -> str:
    for least, unit_s, unit in (
        (5400, 3600, "h"),
        (120, 60, "min"),
        (1, 1, "s"),
        (1e-3, 1e-3, "ms"),
    ):
        if seconds >= least:
            return f"{seconds / unit_s:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs" if seconds else "0 s"


def describe(run: Run) -> dict[str, str]:
    """Labelled lines for people."""
    summary, config = run.summary(), run.config
    acquisition, pixels = config.acquisition, summary["pixels"]
    exposure = duration((acquisition.exposure_us or 0) / 1e6)
    stopping = f"stop below {acquisition.stop_below:g}, cap" if acquisition.stop_below else "fixed"
    prior = f"{config.prior.kind} prior"
    if config.prior.file:
        prior = f"{'prior' if config.prior.kind == 'uniform' else prior + ' and'} {config.prior.file.name}"
    lines = {
        "Rig": run.header.rig,
        "Method": f"{acquisition.gating} gating, {prior}, {stopping} {exposure}",
        "Pixels": f"{pixels:,} of {summary['rows']} × {summary['columns']} ({run.status}); "
        f"{summary['confident_pixels']:,} at confidence 0.99 or more, "
        f"{summary['no_return_pixels']:,} with no return",
    }
    if pixels:
        lines["Exposure"] = (
            f"{duration(summary['mean_exposure_s'])} a pixel, {summary['cycles']:,} cycles"
        )
        lines["Time"] = (
            f"{duration(summary['rig_time_s'])} on the rig, {duration(summary['acquire_s'])} by the clock"
        )
    errors = summary.get("errors", {})
    if errors.get("wrong_share") is not None:
        lines["Errors"] = f"{errors['wrong_share']:.2%} of surface pixels off by over 45 mm"
        if errors["precision_m"] is not None:
            lines["Errors"] += f", the rest {errors['precision_m'] * 1e3:.1f} mm RMS"
    if summary["faults"]:
        lines["Faults"] = f"{summary['faults']} passed, and their blocks were taken again"
    return lines


def print_lines(lines: dict[str, str]) -> None:
    width = max(map(len, lines)) + 2
    for label, text in lines.items():
        typer.echo(f"{label:<{width}}{text}")


def report(run: Run, as_json: bool, replace_picture: bool | None = None) -> None:
    """Print the summary. Unless `replace_picture` is None, save the picture first."""
    summary, lines = run.summary(), describe(run) | {"Saved": str(run.path)}
    if replace_picture is not None:
        from lidarctl.figures import save_picture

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
