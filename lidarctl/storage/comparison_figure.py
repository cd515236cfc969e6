"""The picture of two runs: their depths on one scale, the difference, and a table."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from lidarctl.storage.figures import Panels, depth_colours, fonts_for
from lidarctl.storage.runs.comparison import RunPair
from lidarctl.storage.scales import robust_limits

_LINE_INCHES, _CELL_LETTERS = 0.2, 80
_COLUMNS_AT = (0.03, 0.12, 0.5, 0.88)


def comparison_figure(pair: RunPair, table: Sequence[Sequence[str]], notes: list[str]) -> Figure:
    """`table` has a row of up to four cells for each line, and `notes` follow it."""
    panels = Panels(pair.a, 3)
    figure, lines = panels.figure, [*table, *([note] for note in notes)]
    height = figure.get_figheight() + _LINE_INCHES * (len(lines) - 1)
    figure.set_figheight(height)
    norm = Normalize(*robust_limits(np.stack(pair.depths_m)))
    for name, depth_m, scanned in zip("AB", pair.depths_m, pair.scanned, strict=True):
        grey = scanned & np.isnan(depth_m)
        panels.add(depth_m, f"{name}: depth (m)", depth_colours(), norm, grey)
    difference_mm = pair.difference_m * 1e3
    reach_mm = robust_limits(np.abs(difference_mm), 0.05)[1]
    around_zero, grey = Normalize(-reach_mm, reach_mm), pair.common & np.isnan(difference_mm)
    panels.add(difference_mm, "B − A (mm)", colormaps["RdBu_r"], around_zero, grey)
    for index, cells in enumerate(lines):
        for across, cell in zip(_COLUMNS_AT, cells, strict=False):
            if cells[2:] and len(cell) > _CELL_LETTERS:
                cell = textwrap.wrap(cell, _CELL_LETTERS - 1)[0] + "…"
            text, fonts = fonts_for(cell)
            up = 1 - _LINE_INCHES * (index + 1.5) / height
            weight = "normal" if index else "bold"
            figure.text(across, up, text, size=9, weight=weight, family=fonts, parse_math=False)
    return figure
