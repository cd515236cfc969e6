"""The Compare page: two runs on one scale, their difference, and a table."""

import html
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PyQt6.QtWidgets import QComboBox, QSizePolicy, QWidget

from lidarctl.api.comparison import Comparison, compare
from lidarctl.api.run import open_run
from lidarctl.model.arrays import Array, Floats, Ints
from ui.gui.background import Worker, explain
from ui.gui.figure_dialogs import PICTURE_KINDS, TruthDialog
from ui.gui.file_commands import FileCommands
from ui.gui.model.layers import Layer, MapStyle
from ui.gui.model.picture import Picture, automatic_levels
from ui.gui.model.run_list import ListedRun, RunList
from ui.gui.model.station import Station
from ui.gui.panels.layer_choice import LayerChoice
from ui.gui.panels.map_plot import MapPlot
from ui.gui.panels.runs_panel import thumbnail
from ui.gui.panels.widgets import STRETCH, Readout, across, button, choice, down, label, text_box
from ui.gui.theme import current_theme

_DIFFERENCE = Layer("B − A", "depth_m", "mm", "blue-red", 1e3)


class _Difference(Picture):
    """The depths of run B less those of run A, on A's grid."""

    def __init__(self, comparison: Comparison, first: Picture) -> None:
        super().__init__(first.grid, first.run)
        self._difference_m = comparison.difference_m.reshape(-1)
        self._empty_in_both = (
            comparison.common & np.isnan(comparison.depths_m).all(axis=0)
        ).ravel()

    def values(self, layer: Layer, where: slice | Ints) -> Floats:
        return self._difference_m[where] * layer.scale

    def empty(self, where: slice | Ints) -> Array:
        return np.asarray(self._empty_in_both[where])


def _read(a: Path, b: Path) -> tuple[Comparison, list[Picture], list[tuple[str, ...]]]:
    runs = open_run(a), open_run(b)
    comparison, pictures = compare(*runs), [Picture(run.grid, run) for run in runs]
    table = [*comparison.table(), *(("Caution", caution) for caution in comparison.cautions())]
    return comparison, [*pictures, _Difference(comparison, pictures[0])], table


class ComparePage(QWidget):
    def __init__(self, station: Station, files: FileCommands, run_list: RunList) -> None:
        super().__init__()
        self._station, self._files, self._run_list = station, files, run_list
        self._worker = Worker(self, "comparison")
        self.comparison: Comparison | None = None
        self._listed: list[ListedRun] = []
        self._read_for: object = None
        self._chosen_by_hand = False
        self._style: tuple[object, MapStyle] | None = None
        self.runs = [choice((), f"Run {name}") for name in "AB"]
        self.choice = LayerChoice()
        self.plots = [MapPlot(Picture(station.picture.grid)) for _ in range(3)]
        self.readouts = [Readout() for _ in self.plots]
        self.table = text_box("Scan twice, or choose two runs with the … buttons.")
        self.save = button("Save picture…", self._save)
        heads = []
        for name, box in zip("AB", self.runs, strict=True):
            box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            box.activated.connect(lambda: setattr(self, "_chosen_by_hand", True))
            browse = button("…", partial(self._browse, box), "Choose a run in another folder")
            heads.append(across(label(name, "heading"), (box, 1), browse))
        heads.append(across(self.choice, STRETCH, button("Fit", self.fit), self.save))
        columns = across()
        for head, plot, readout in zip(heads, self.plots, self.readouts, strict=True):
            plot.tool = ""
            plot.getViewBox().sigRangeChangedManually.connect(partial(self._link, plot))
            columns.addLayout(down(head, plot, readout, spacing=4), 1)
        tip = "Wrong pixels and RMS errors of any number of runs, with a long scan as the truth"
        self.against_truth = button("Against a long scan…", self._measure_errors, tip)
        below = across((self.table, 1), down(self.against_truth, STRETCH))
        self.setLayout(down((columns, 7), (below, 3), margin=6))

    def _measure_errors(self) -> None:
        TruthDialog(self, self._files, self._run_list.runs, self._station.folder)

    def choose(self, a: Path, b: Path) -> None:
        for box, path in zip(self.runs, (a, b), strict=True):
            self._select(box, path)

    def _browse(self, box: QComboBox) -> None:
        if path := self._files.ask_to_open("Choose a run", "Runs (*.h5)"):
            self._select(box, path)

    def _select(self, box: QComboBox, path: Path) -> None:
        self._chosen_by_hand = True
        if box.findData(str(path)) < 0:
            box.addItem(path.name, str(path))
        box.setCurrentIndex(box.findData(str(path)))

    def _list(self) -> None:
        """Until the operator chooses, the two newest are compared."""
        self._listed = self._run_list.runs
        for box, newest in zip(self.runs, (1, 0), strict=True):
            chosen = box.currentData() if self._chosen_by_hand else None
            box.clear()
            for listed in self._listed:
                box.addItem(
                    thumbnail(listed), f"{listed.title}  ({listed.facts})", str(listed.path)
                )
            box.setCurrentIndex(newest if newest < box.count() else -1)
            if chosen:
                self._select(box, Path(chosen))

    def refresh(self) -> None:
        if self._run_list.runs is not self._listed:
            self._list()
        a, b = (box.currentData() for box in self.runs)
        if a and b and (a, b, self._listed) != self._read_for and not self._worker.busy:
            self._read_for = a, b, self._listed
            self._worker.submit(lambda: _read(Path(a), Path(b)), self._show, self._fail)
        self.save.setEnabled(self.comparison is not None)
        self.choice.offer(lambda layer: all(plot.picture.has(layer) for plot in self.plots[:2]))
        for plot in self.plots:
            plot.bar.show_scale(plot.picture)

    def _show(self, found: tuple[Comparison, list[Picture], list[tuple[str, ...]]]) -> None:
        self.comparison, pictures, (head, *rows) = found
        for plot, picture in zip(self.plots, pictures, strict=True):
            plot.show_picture(picture)
        self.fit()
        lines = ["".join(f"<th align=left>{html.escape(cell)}</th>" for cell in head)]
        for name, *cells in rows:
            span = " colspan=3" * (len(cells) == 1)
            style = f" style='color:{current_theme().warning}'" * (name == "Caution")
            others = "".join(f"<td{span}{style}>{html.escape(cell)}</td>" for cell in cells)
            lines.append(f"<th align=left{style}>{name}</th>{others}")
        self.table.setHtml(f"<table width=98%><tr>{'</tr><tr>'.join(lines)}</tr></table>")

    def _fail(self, error: BaseException) -> None:
        self.comparison = None
        for plot in self.plots:
            plot.show_picture(Picture(plot.picture.grid))
        self.table.setPlainText(explain(error))

    def fit(self) -> None:
        for plot in self.plots:
            plot.fit()

    def _link(self, leader: MapPlot) -> None:
        for plot in self.plots:
            if plot is not leader:
                plot.zoomed = True
                plot.getViewBox().setRange(leader.getViewBox().viewRect(), padding=0)

    def _shared_style(self) -> MapStyle:
        style = MapStyle(self.choice.layer(), unsure_colour=current_theme().unsure)
        if not self._style or self._style[0] != (self.comparison, style):
            pictures = [plot.picture for plot in self.plots[:2] if plot.picture.run]
            values = np.concatenate([np.zeros(0), *(picture.sample(style) for picture in pictures)])
            levels = automatic_levels(style.layer, values)
            self._style = (self.comparison, style), replace(style, levels=levels)
        return self._style[1]

    def redraw(self) -> None:
        shared = self._shared_style()
        styles = shared, shared, replace(shared, layer=_DIFFERENCE, levels=None)
        pointer = next((plot.pointer_deg for plot in self.plots if plot.pointer_deg), None)
        for plot, style, readout in zip(self.plots, styles, self.readouts, strict=True):
            plot.repaint_stale(style)
            plot.mark(pointer)
            place = plot.picture.pixel_at(*pointer) if pointer else None
            readout.show_text(plot.picture.reading(style.layer, place) if place else "")

    def _save(self) -> None:
        if not (comparison := self.comparison):
            return

        def write(path: Path, kind: str) -> str:
            return f"Saved {comparison.save_picture(path, overwrite=True).name}."

        suggestion = self._station.folder / "compared"
        self._files.ask_to_save("Save the picture", suggestion, PICTURE_KINDS, write)
