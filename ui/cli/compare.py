"""lidarctl compare"""

from pathlib import Path
from typing import Annotated

import typer

from lidarctl.model.errors import InputError
from ui.cli import options


def compare(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN.h5...", help="Two runs of the same directions; with --truth, any number."
        ),
    ],
    truth: Annotated[
        Path | None,
        typer.Option(metavar="LONG.h5", help="A long scan, against which errors are measured."),
    ] = None,
    out: options.Picture = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Compare two runs, or measure the errors of runs against a long scan."""
    if not truth and len(runs) != 2:
        raise InputError(f"Name two runs, not {len(runs)}, or a long scan as --truth LONG.h5.")

    from lidarctl.api import comparison, evaluation

    compared = evaluation.evaluate(runs, truth) if truth else comparison.compare(*runs)
    saved = {"picture": str(compared.save_picture(out, overwrite=overwrite))} if out else {}
    if as_json:
        options.print_json(compared.summary() | saved)
        return
    notes = [
        *(("Caution", caution) for caution in compared.cautions()),
        *(("Saved", picture) for picture in saved.values()),
    ]
    options.print_table([*compared.table(), *notes])
