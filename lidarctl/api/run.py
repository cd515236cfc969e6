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
from lidarctl.storage.runs.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run(StoredRun):
    """A scan or a reconstruction, finished or not. It can stand wherever its file can.

    Images are `[row, column]`, with row 0 on top. Counts are read from the disk on demand.

    Attributes:
        depth_m: The range along each ray, finer than a bin. It is NaN only where the pixel was not
            scanned or no photon came. **Sky has a depth too,** so filter by `confidence`.
        confidence: The probability that a surface lies within the tolerance of `depth_m`. That is
            45 mm by default.
        no_return: The probability that there is no surface.
        depth_sigma_m: The depth's standard error, given that the right peak was found.
        entropy_bits: Of the posterior over the bins and "no return".
        signal_per_pulse: The return, in photons that an always armed detector would count.
        signal_sigma_per_pulse: Its standard error.
        ambient_per_ns: The ambient light, likewise.
        exposure_s: The time that the pixel was lit, dead time included.
        second_depth_m: With `surfaces=2`, the weaker surface. NaN where there is none.
        second_confidence: Its confidence. 0 where there is none.
        scanned: Whether each pixel has a result.
        config: The `Config` of the scan, with "auto" filled in.
    """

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
        return "\n".join(f"{label:<13} {text}" for label, text in lines.items())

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

    def summary(self) -> dict[str, Any]:
        """What `--json` prints.

        Keys:
            file, name, notes, parent: The run file and its labels.
            status: "finished", "stopped", "failed", or "interrupted" if killed or still running.
            rig, simulated: The kind of rig, and whether it is a simulation.
            motion: "step" or "sweep", as it ran.
            gating: The gate policy.
            prior: All that guided the run, as in "neighbours and before.h5".
            prior_kind, prior_file: The same in parts. The file may be None.
            switched_off: Defaults that a flag has switched off, in words.
            scene: A simulated scene's `name`, and its median `signal_per_pulse` and
                `ambient_per_ns`. Otherwise None.
            rows, columns, fov_x_deg, fov_y_deg, region: The frame, and the part that was scanned.
            pixels: How many have a result.
            confident_pixels: How many have a depth of confidence 0.99 or more.
            no_return_pixels: How many more likely than not have no surface.
            expected_wrong_share: The pixels' mean doubt.
            cycles, mean_exposure_s: All armings of the detector, and the mean light of a pixel.
            rig_time_s: Exposure and all overhead, from the first pixel to the last.
            acquire_s: The same span by this computer's clock.
            began, series: When the first light was taken. With `repeat`, the series' `name`, `id`
                and `frames`, and this `frame`.
            notices, faults: Every notice's text, and the number of faults that passed.
            provenance: As `provenance()` gives it.
            errors: Only for a simulated scene: `wrong_share`; `precision_m`, the RMS error of the
                pixels that are right; `rmse_m`, that of all surfaces; and `median_error_m`.
            stray_per_pulse, time_zero_drift_s: Only on instruments: the bench's own light, and how
                far its reflection has moved since the calibration.
            source, source_kind, photons: Only for a reconstruction, as are the following: the
                recording, and the photons that were used.
            bins, bin_width_s, period_s, pulse_fwhm_s, tolerance_m: What it was estimated with.
            origins: For each of those, whether it is from the file or an option, or was estimated
                or assumed.
            likelihood, pile_up_corrected: "first-photon" and True, or "low-flux" and False.
            picture, frames, on_instruments_s: Only from the command line: the saved picture, the
                runs of a series, and after a scan of the ideal rig the forecast for a sweep.
        """
        return summarise(self)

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
