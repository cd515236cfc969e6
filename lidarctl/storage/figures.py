"""The picture that is saved beside a run, and the one that compares two runs."""

import contextlib
import textwrap
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import colormaps, font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, FuncNorm, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from lidarctl.inference.posterior.results import LIKELY
from lidarctl.model.arrays import Array
from lidarctl.storage.files import replacing, writing
from lidarctl.storage.runs.accuracy import shows_no_return
from lidarctl.storage.runs.description import (
    depth_in_words,
    gating_in_words,
    knows_angles,
    prior_in_words,
)
from lidarctl.storage.runs.hdf5 import run_id
from lidarctl.storage.runs.provenance import calibration_in_words
from lidarctl.storage.runs.side_files import PICTURE_KEY
from lidarctl.storage.runs.stored import StoredRun
from lidarctl.storage.scales import (
    DEPTH_COLOUR_SPAN,
    MOST_NINES,
    NINES_TICKS,
    NO_RETURN_COLOUR,
    nines,
    robust_limits,
)

# In inches, and fixed, since a layout engine would draw everything twice.
_MAP_WIDTH, _MAP_HEIGHT, _BAR_GAP, _BAR_WIDTH, _BAR_LABELS = 3.2, 5.0, 0.1, 0.15, 1.05
_LEFT, _BELOW, _ABOVE, _LEAST_BAR_HEIGHT = 0.85, 0.85, 1.1, 1.3
_MOST_ASPECT = 12.0  # A thinner strip is stretched, or nothing would show in it.
_LINE_INCHES, _CELL_LETTERS = 0.2, 80  # A comparison's table: a line's height, a cell's width,
_COLUMNS_AT = (0.03, 0.12, 0.5, 0.88)  # and where its columns begin, as shares of the figure.
_UNSURE_COLOUR, _UNSCANNED_COLOUR, _ONLY_ONE_COLOUR = "#b4b4b4", "#ffffff", "#e040e0"
_Pair = tuple[Array, Array]


def depth_colours() -> Colormap:
    return ListedColormap(colormaps["turbo"](np.linspace(*DEPTH_COLOUR_SPAN, 256)))


def _without_black(name: str) -> Colormap:
    """Black stands for no return."""
    return ListedColormap(colormaps[name](np.linspace(0.15, 1, 256)))


def _depth_norm(depth_m: Array) -> Normalize:
    """Linear, unless most of the range is empty, as between a face and a far wall."""
    finite = depth_m[np.isfinite(depth_m)]
    low, high = robust_limits(finite, 0.01)
    if finite.size < 1000:
        return Normalize(low, high)
    knots = np.quantile(finite, np.linspace(0.01, 0.99, 50))
    gaps = np.diff(knots)
    if np.sort(gaps)[-3:].sum() <= (high - low) / 2 or np.median(gaps) <= 0:
        return Normalize(low, high)
    shares = np.cumsum([0, *np.clip(gaps, 1e-3 * np.median(gaps), 6 * np.median(gaps))])
    knots = knots + 1e-9 * shares  # Strictly rising, so that it can be inverted.
    forward, back = partial(np.interp, xp=knots, fp=shares), partial(np.interp, xp=shares, fp=knots)
    return FuncNorm((forward, back), knots[0], knots[-1])


class MapRow:
    """Maps side by side at their true shape, each with room of its own for a colour bar."""

    def __init__(self, run: StoredRun, count: int) -> None:
        rows, columns = run.table.shape
        self._labels, self._extent = ("column", "row"), (-0.5, columns - 0.5, rows - 0.5, -0.5)
        if knows_angles(run):
            left, top, right, bottom = run.grid.edges_deg()
            self._labels, self._extent = ("right (°)", "up (°)"), (left, right, bottom, top)
        left, right, bottom, top = self._extent
        aspect = min(max(abs(top - bottom) / (right - left), 1 / _MOST_ASPECT), _MOST_ASPECT)
        self._width = min(_MAP_WIDTH, _MAP_HEIGHT / aspect)
        self._height, self._count = self._width * aspect, 0
        self._bar_height = max(self._height, _LEAST_BAR_HEIGHT)
        self._pitch = _MAP_WIDTH + _BAR_GAP + _BAR_WIDTH + _BAR_LABELS
        size = _LEFT + count * self._pitch, _BELOW + self._bar_height + _ABOVE
        self.figure = Figure(figsize=size)
        self._covers: set[str] = set()

    def add_key(self, unsure_below: float) -> None:
        """Name the colours that cover any pixels."""
        meanings = {
            NO_RETURN_COLOUR: "no return",
            _UNSURE_COLOUR: f"confidence below {unsure_below:g}",
            _ONLY_ONE_COLOUR: "no return in only one of the two",
        }
        if keys := [
            Patch(color=c, label=text) for c, text in meanings.items() if c in self._covers
        ]:
            self.figure.legend(
                handles=keys, loc="lower left", ncols=3, frameon=False, borderaxespad=0.1
            )

    def _axes(self, left: float, width: float, height: float) -> Axes:
        inches = np.array([left, _BELOW + (self._bar_height - height) / 2, width, height])
        return self.figure.add_axes(tuple(inches / np.tile(self.figure.get_size_inches(), 2)))

    def add(
        self,
        image: Array,
        title: str,
        colours: Colormap,
        norm: Normalize,
        covers: Mapping[str, Array] | None = None,
    ) -> Colorbar:
        """The next map. `covers` has, by colour, the pixels that are painted over."""
        left = _LEFT + self._count * self._pitch + (_MAP_WIDTH - self._width) / 2
        axes = self._axes(left, self._width, self._height)
        draw = partial(axes.imshow, extent=self._extent, aspect="auto", interpolation="nearest")
        shown = draw(image, colours.with_extremes(bad=_UNSCANNED_COLOUR), norm)
        for colour, covered in (covers or {}).items():
            if covered.any():
                draw(np.where(covered, 1, np.nan), ListedColormap([colour]))
                self._covers.add(colour)
        place = self._axes(left + self._width + _BAR_GAP, _BAR_WIDTH, self._bar_height)
        bar = self.figure.colorbar(shown, cax=place)
        if isinstance(norm, LogNorm):
            bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            bar.ax.yaxis.set_minor_formatter(NullFormatter())
        elif isinstance(norm, FuncNorm):
            ticks = norm.inverse(np.linspace(0, 1, 7))
            bar.set_ticks(list(ticks), labels=[f"{tick:.3f}" for tick in ticks])
            title += ", gaps shortened"
        else:
            bar.ax.ticklabel_format(useOffset=False)
        axes.set_title(title, pad=10 + 36 * (self._bar_height - self._height))
        axes.set(xlabel=self._labels[0], ylabel="" if self._count else self._labels[1])
        axes.tick_params(labelleft=not self._count)
        for axis, inches in ((axes.xaxis, self._width), (axes.yaxis, self._height)):
            most = min(int(2 * inches) + 1, 5)
            axis.set_major_locator(MaxNLocator(most, integer="row" in self._labels, min_n_ticks=1))
        self._count += 1
        return bar


def fonts_for(text: str) -> tuple[str, list[str]]:
    """Installed fonts that have a text's letters, and the text with "?" for any that none has."""

    def covered(path: str) -> set[str]:
        font = font_manager.get_font(path)
        return {letter for letter in missing if font.get_char_index(ord(letter))}

    families, missing = list(rcParams["font.family"]), set(text) - {"\n"}
    missing -= covered(font_manager.findfont(font_manager.FontProperties()))
    for entry in font_manager.fontManager.ttflist:
        plain = entry.style == "normal" and entry.weight == 400 and "Last Resort" not in entry.name
        if missing and plain:
            with contextlib.suppress(OSError, RuntimeError, ValueError):  # Gone, or unreadable.
                wanted = font_manager.FontProperties(family=[entry.name])
                if found := covered(font_manager.findfont(wanted, fallback_to_default=False)):
                    families.append(entry.name)
                    missing -= found
    return "".join("?" if letter in missing else letter for letter in text), families


def _add_title(figure: Figure, run: StoredRun) -> None:
    source, gating = run.header.source, run.config.acquisition.gating
    settings = f"{gating_in_words(gating)}, " if gating else ""
    settings += _shortened(prior_in_words(run), 60)
    if source and not source.pile_up_corrected:
        settings += ", pile-up not corrected"
    state = "" if run.status == "finished" else f", {run.status}"
    name, rig = _shortened(run.path.name, 50), _shortened(run.header.rig, 100)
    facts = run.provenance()
    origin = _shortened(f"{facts['program']}; calibration: {calibration_in_words(facts)}", 140)
    text, families = fonts_for(f"{name}: {settings}{state}\n{rig}\n{origin}")
    figure.suptitle(text, fontsize=10, fontfamily=families, parse_math=False)


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _point_figure(run: StoredRun, unsure_below: float) -> Figure:
    """A single pixel makes no image, so show its histogram."""
    range_m = run.timing.bin_ranges_m()
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes, order = figure.subplots(), np.argsort(range_m)
    axes.step(range_m[order], run.detections[0, 0, order], where="mid", linewidth=0.8)
    surfaces = [("depth", "", "C3")]
    if run.second_confidence.item() >= unsure_below:
        surfaces.append(("second", "second_", "C2"))
    if shows_no_return(run.table).item():
        surfaces = []
        axes.set_title(f"no return, with probability {run.no_return.item():.3f}", size=10)
    for name, prefix, colour in surfaces:
        fields = [prefix + each for each in ("depth_m", "depth_sigma_m", "confidence")]
        depth_m, sigma_m, confidence = run.table[fields].item()
        if np.isfinite(depth_m):
            label = f"{name} {depth_in_words(depth_m, sigma_m)}, confidence {confidence:.3f}"
            axes.axvline(depth_m, color=colour, linestyle="--", linewidth=1, label=label)
            axes.legend(frameon=False)
    axes.set(xlabel="Range (m)", ylabel="Photons a bin", ylim=(0, None))
    return figure


def _add_depths(panels: MapRow, run: StoredRun, unsure_below: float) -> None:
    """Each surface, on one scale, and the error bar of the first."""
    count = run.config.inference.surfaces
    unsure = run.scanned & (np.stack([run.confidence, run.second_confidence]) < unsure_below)
    unsure &= ~(empty := shows_no_return(run.table))
    if unsure[0].sum() == run.scanned.sum():  # Grey all over would show nothing.
        unsure[0] = False
    depths_m = np.where(unsure | empty, np.nan, [run.depth_m, run.second_depth_m])[:count]
    norm = _depth_norm(depths_m) if run.header.source else Normalize(*robust_limits(depths_m))
    for index, title in enumerate(("Depth (m)", "Second depth (m)")[:count]):
        covers = {_UNSURE_COLOUR: unsure[index], NO_RETURN_COLOUR: empty}
        panels.add(depths_m[index], title, depth_colours(), norm, covers)
    sigma_mm = np.where(unsure[0] | empty, np.nan, run.depth_sigma_m * 1e3)
    covers = {_UNSURE_COLOUR: unsure[0], NO_RETURN_COLOUR: empty}
    scale = Normalize(0, robust_limits(sigma_mm)[1])
    panels.add(sigma_mm, "Depth σ (mm)", _without_black("cividis"), scale, covers)
    panels.add_key(unsure_below)


def _add_light(panels: MapRow, run: StoredRun) -> None:
    """The exposure; or the signal, as another program's recording says little of time."""
    source = run.header.source
    times, unit = np.where(run.exposure_s > 0, run.exposure_s * 1e6, np.nan), "µs"
    if np.isnan(times).all() or not run.config.acquisition.gating:
        signal, label = run.signal_per_pulse, "Signal (photons a pulse)"
        if source and not source.pile_up_corrected:
            signal, label = signal * source.cycles, "Signal (photons)"
        panels.add(signal, label, _without_black("gray"), Normalize(*robust_limits(signal)))
        return
    if robust_limits(times)[0] >= 1000:
        times, unit = times / 1e3, "ms"
    low, high = robust_limits(times)
    # From 0, or the rounding of a fixed exposure would look like a pattern.
    norm = LogNorm(low, high) if high > 5 * low else Normalize(0, high)
    panels.add(times, f"Exposure ({unit})", _without_black("magma"), norm)


def run_figure(run: StoredRun, unsure_below: float = LIKELY) -> Figure:
    """Depth, its σ, confidence and exposure. Depths of less than `unsure_below` are grey."""
    if run.table.size == 1:
        figure = _point_figure(run, unsure_below)
    else:
        panels = MapRow(run, 3 + run.config.inference.surfaces)
        _add_depths(panels, run, unsure_below)
        sure = np.where(run.scanned, nines(run.confidence), np.nan)
        scale, covers = Normalize(0, MOST_NINES), {NO_RETURN_COLOUR: shows_no_return(run.table)}
        bar = panels.add(sure, "Confidence", colormaps["viridis"], scale, covers)
        bar.set_ticks([at for at, _ in NINES_TICKS], labels=[label for _, label in NINES_TICKS])
        _add_light(panels, run)
        figure = panels.figure
    _add_title(figure, run)
    return figure


def save_picture(run: StoredRun, path: Path) -> None:
    with writing(path), replacing(path) as scratch:
        run_figure(run).savefig(scratch, dpi=110, metadata={PICTURE_KEY: run_id(run.token)})


def comparison_figure(
    run: StoredRun,
    depths_m: _Pair,
    confidences: _Pair,
    table: list[tuple[str, ...]],
    notes: list[str],
) -> Figure:
    """Two depth maps on the pixels of `run`, and their difference, under `table` and `notes`.

    A confidence is NaN where its run did not scan. The table's rows have up to four cells.
    """
    panels = MapRow(run, 3)
    figure, lines = panels.figure, [*table, *([note] for note in notes)]
    height = figure.get_figheight() + _LINE_INCHES * (len(lines) - 1)
    figure.set_figheight(height)
    scanned, unsure = np.isfinite(confidences), np.isfinite(depths_m) & np.less(confidences, LIKELY)
    norm = Normalize(*robust_limits(np.stack(depths_m)[~unsure]))
    for index, name in enumerate("AB"):
        empty = scanned[index] & np.isnan(depths_m[index])
        covers = {_UNSURE_COLOUR: unsure[index], NO_RETURN_COLOUR: empty}
        panels.add(depths_m[index], f"{name}: depth (m)", depth_colours(), norm, covers)
    difference_mm = (depths_m[1] - depths_m[0]) * 1e3
    reach_mm = robust_limits(np.abs(difference_mm), 0.05)[1]
    around_zero = Normalize(-reach_mm, reach_mm)
    surfaces, both = np.isfinite(depths_m).sum(axis=0), scanned[0] & scanned[1]
    covers = {_ONLY_ONE_COLOUR: both & (surfaces == 1), NO_RETURN_COLOUR: both & (surfaces == 0)}
    panels.add(difference_mm, "B − A (mm)", colormaps["RdBu_r"], around_zero, covers)
    panels.add_key(LIKELY)
    for index, cells in enumerate(lines):
        for across, cell in zip(_COLUMNS_AT, cells, strict=False):
            if cells[2:] and len(cell) > _CELL_LETTERS:
                cell = textwrap.wrap(cell, _CELL_LETTERS - 1)[0] + "…"
            text, fonts = fonts_for(cell)
            up = 1 - _LINE_INCHES * (index + 1.5) / height
            weight = "normal" if index else "bold"
            figure.text(across, up, text, size=9, weight=weight, family=fonts, parse_math=False)
    return figure
