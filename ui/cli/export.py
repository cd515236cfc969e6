"""lidarctl export"""

from pathlib import Path
from typing import Annotated

import typer

from ui.cli import options


def export(
    run: Annotated[Path, typer.Argument(metavar="RUN.h5", help="A run, finished or not.")],
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[OUT]...",
            help="Ending in .ply, .las, .tif, .csv, .npz, .mat, .png, .pdf or .svg. By default "
            "RUN.ply.",
        ),
    ] = None,
    out: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="The same as OUT; repeatable.")
    ] = None,
    min_confidence: Annotated[
        float | None,
        typer.Option(
            metavar="P",
            help="Leave out less certain depths. By default 0.5 for clouds and figures, else 0.",
        ),
    ] = None,
    axes: Annotated[
        str | None,
        typer.Option(
            metavar="y-down|y-up|z-up",
            help="With x right and z forward, y-down is right-handed. With z-up, y is forward. "
            "By default y-down for PLY, z-up for LAS, and else y-up.",
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Write a run as a point cloud, image, table, arrays or figure."""
    from lidarctl.api.run import open_run
    from lidarctl.storage.files import require_new, side_file
    from lidarctl.storage.formats import exports
    from lidarctl.storage.runs.provenance import lacks_in_words

    opened = open_run(run)
    paths = list(dict.fromkeys([*(files or []), *(out or [])])) or [side_file(run, ".ply")]
    for path in paths:  # Refuse before any is written.
        exports.ending_of(path)
        require_new(path, overwrite, opened.files())
    for path in paths:
        exports.export(opened, path, min_confidence=min_confidence, axes=axes, overwrite=overwrite)
        if not as_json:
            typer.echo(f"Wrote {path}")
    if lacks := lacks_in_words(opened.provenance()):
        options.say(f"Info: {lacks}")
    if as_json:
        options.print_json({"files": [str(path) for path in paths]})
