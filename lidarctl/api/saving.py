"""Saves the figure of a comparison or a fit."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from lidarctl.model.errors import InputError
from lidarctl.storage.files import PathLike, replacing, require_new

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_ENDINGS = (".png", ".pdf", ".svg")


def save_figure(draw: Callable[[], "Figure"], out: PathLike, overwrite: bool) -> Path:
    out = Path(out)
    if out.suffix.lower() not in PICTURE_ENDINGS:
        raise InputError(f"{out} is no picture. End it in {', '.join(PICTURE_ENDINGS)}.")
    require_new(out, overwrite)
    try:
        with replacing(out) as scratch:
            draw().savefig(scratch, dpi=110)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another.") from error
    return out
