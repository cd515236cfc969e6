"""A run, as scripts get it."""

import base64
import html
import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lidarctl.api.pinned import Pinned
from lidarctl.inference.counting.counts import COUNT_NAMES
from lidarctl.inference.posterior.results import MAP_NAMES, SECOND_MAP_NAMES
from lidarctl.inference.view import PixelView
from lidarctl.model.errors import InputError
from lidarctl.storage.config_file import to_toml
from lidarctl.storage.files import PathLike
from lidarctl.storage.runs.description import describe
from lidarctl.storage.runs.stored import StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run(StoredRun):
    """Images are `[row, column]`, row 0 on top. Counts are read from the disk on demand."""

    place: Pinned

    @property
    def path(self) -> Path:
        """The run file. It becomes absolute if the working folder changes."""
        return self.place.path

    @path.setter
    def path(self, path: Path) -> None:
        self.place = Pinned(path)

    def __fspath__(self) -> str:
        """So a run can stand wherever its file can, as in `scan(prior=run)`."""
        return str(self.path)

    def __repr__(self) -> str:
        lines = {"Run": str(self.path)} | describe(self)
        return "\n".join(f"{label:<11} {text}" for label, text in lines.items())

    def _repr_html_(self) -> str:
        """For notebooks: the picture, over the summary and the run's notices."""
        from lidarctl.storage.figures import run_figure  # Slow to import.

        picture = io.BytesIO()
        run_figure(self).savefig(picture, format="png", dpi=80)
        lines = [("File", str(self.path)), *describe(self).items()]
        lines += [(note["kind"].capitalize(), note["message"]) for note in self.account.notices]
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(text))}</tr>"
            for label, text in lines
        )
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        return f'<img src="{source}" alt="The maps of the run"><table>{rows}</table>'

    def plot(self, unsure_below: float = 0.5) -> "Figure":
        """The run's picture as a pyplot figure, to show, change or save.

        Args:
            unsure_below: Depths of less confidence are drawn grey.
        """
        from matplotlib import pyplot  # Slow to import.

        from lidarctl.storage.figures import run_figure

        figure = run_figure(self, unsure_below)
        adopt: Any = lambda **_: figure  # noqa: E731
        return pyplot.figure(FigureClass=adopt)

    def to_xarray(self, counts: bool = False) -> Any:
        """The maps as an `xarray.Dataset` over `y_deg` and `x_deg`. Needs the `xarray` extra.

        Args:
            counts: Also load detections, armed and gates, over `range_m` in rising order.
        """
        try:
            import xarray
        except ImportError as error:
            raise InputError("to_xarray needs xarray. Install it: pip install xarray") from error
        x_deg, y_deg = self.grid.angles_deg()
        axes, two = {"y_deg": y_deg, "x_deg": x_deg}, self.config.inference.surfaces > 1
        images = {name: self.map(name) for name in MAP_NAMES if two or name not in SECOND_MAP_NAMES}
        images["reflectance"] = self.reflectance
        if self.truth_depth_m is not None:
            images["truth_depth_m"] = self.truth_depth_m
        variables = {name: (tuple(axes), image) for name, image in images.items()}
        if counts:
            axes["range_m"] = self.timing.bin_ranges_m()
            variables |= {name: (tuple(axes), getattr(self, name)) for name in COUNT_NAMES}
        about = {"rig": self.header.rig, "status": self.status, "created": self.header.created}
        about["provenance"] = json.dumps(self.provenance())
        data = xarray.Dataset(variables, axes, about | {"configuration": to_toml(self.config)})
        return data.sortby("range_m") if counts else data

    def pixel(self, row: int, column: int) -> PixelView:
        """One pixel's counts, prior and posterior.

        Args:
            row: From 0, at the top.
            column: From 0, at the left.
        """
        rows, columns = self.table.shape
        if not (0 <= row < rows and 0 <= column < columns):
            raise InputError(f"There is no pixel ({row}, {column}) in {rows} × {columns}.")
        counts = self.counts(row, slice(column, column + 1))[0]
        if self.header.source:
            from lidarctl.reconstruction.estimation import view  # Slow to import.

            return view(self.header, self.table, row, column, counts)
        codes = self.coded_priors(row)
        coded = codes[column] if codes is not None and codes[column].any() else None
        return self.header.method().view(self.table, row, column, counts, coded)


def open_run(path: PathLike) -> Run:
    """Open a run file, finished or not, with any pixels that are still in its journal.

    Args:
        path: The `.h5` file.
    """
    return Run.open(path)
