"""lidarctl plane"""

from pathlib import Path
from typing import Annotated

import typer

from lidarctl.model.errors import InputError
from ui.cli import options


def plane(
    run: Annotated[Path, typer.Argument(metavar="RUN.h5", help="A run of a flat target.")],
    region: Annotated[
        str | None,
        typer.Option(
            metavar="TOP,LEFT,BOTTOM,RIGHT", help="Fractions of the frame; by default all."
        ),
    ] = None,
    out: options.Picture = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Fit a plane to a region of a run, and report its residuals."""
    try:
        edges = [float(part) for part in region.strip("[]() ").split(",")] if region else None
    except ValueError:
        raise InputError(f"--region {region}: write fractions, as in 0.25,0.25,0.75,1.") from None

    from lidarctl.api.plane import fit_plane

    fit = fit_plane(run, edges)
    saved = {"picture": str(fit.save_picture(out, overwrite=overwrite))} if out else {}
    if as_json:
        options.print_json(fit.summary() | saved)
    else:
        options.print_table([*fit.table(), *(("Saved", picture) for picture in saved.values())])
