"""lidarctl compare"""

from pathlib import Path
from typing import Annotated

import typer

from ui.cli import options


def compare(
    a: Annotated[Path, typer.Argument(metavar="A.h5", help="A run; differences use its pixels.")],
    b: Annotated[Path, typer.Argument(metavar="B.h5", help="Another, of the same directions.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="PICTURE.png", help="Save the maps and the table; also .pdf or .svg."),
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Compare two runs: light, rig time, agreement and error."""
    from lidarctl.api import comparison

    compared = comparison.compare(a, b)
    saved = {"picture": str(compared.save_picture(out, overwrite=overwrite))} if out else {}
    if as_json:
        options.print_json(compared.summary() | saved)
        return
    rows = [
        *compared.table(),
        *(("Caution", caution) for caution in compared.cautions()),
        *(("Saved", picture) for picture in saved.values()),
    ]
    options.print_table(rows)
