"""Windows that show errors: of runs against a long scan, and of a region against a plane."""

import html
import io
from collections.abc import Callable, Sequence
from pathlib import Path

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QPixmap, QResizeEvent
from PyQt6.QtWidgets import QDialog, QLabel, QListWidget, QListWidgetItem, QSizePolicy, QWidget

from lidarctl.api.evaluation import Evaluation, evaluate
from lidarctl.api.plane import PlaneFit, fit_plane
from lidarctl.api.run import Run
from lidarctl.api.saving import PICTURE_ENDINGS
from lidarctl.model.config.scan import Region
from ui.gui.background import Worker, explain
from ui.gui.file_commands import FileCommands
from ui.gui.model.run_list import ListedRun
from ui.gui.panels.widgets import STRETCH, across, button, choice, down, label, text_box
from ui.gui.theme import current_theme

PICTURE_KINDS = {f"Figure (*{ending})": ending for ending in PICTURE_ENDINGS}
_Analysis = Evaluation | PlaneFit


class _FigureView(QLabel):
    """Shows a figure as it would be saved, scaled to fit."""

    def __init__(self) -> None:
        super().__init__()
        self._whole = QPixmap()
        self.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)

    def show_png(self, png: bytes) -> None:
        self._whole.loadFromData(png)
        self.resizeEvent(None)

    def show_text(self, text: str) -> None:
        self._whole = QPixmap()
        self.setText(text)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        if not self._whole.isNull():
            keep, smooth = (
                Qt.AspectRatioMode.KeepAspectRatio,
                Qt.TransformationMode.SmoothTransformation,
            )
            self.setPixmap(self._whole.scaled(self.size(), keep, smooth))


class _FigureDialog(QDialog):
    def __init__(self, parent: QWidget, files: FileCommands, title: str, suggestion: Path) -> None:
        super().__init__(parent)
        self.analysis: _Analysis | None = None
        self._files, self._suggestion, self._asked = files, suggestion, 0
        self._worker, self.figure = Worker(self, "figure"), _FigureView()
        self.save = button("Save picture…", self._save)
        self._foot = across(STRETCH, self.save, button("Close", self.accept))
        self.setWindowTitle(title)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(1200, 660)

    def _work_out(self, analyse: Callable[[], _Analysis]) -> None:
        """Only the latest request is drawn and shown."""
        self._asked = asked = self._asked + 1

        def draw() -> tuple[_Analysis, bytes] | None:
            if asked != self._asked:
                return None
            analysis, png = analyse(), io.BytesIO()
            analysis.plot().savefig(png, format="png", dpi=110)
            return analysis, png.getvalue()

        def show(drawn: tuple[_Analysis, bytes] | None) -> None:
            if drawn and asked == self._asked:
                self._show(drawn[0])
                self.figure.show_png(drawn[1])

        def fail(error: BaseException) -> None:
            if asked == self._asked:
                self.figure.show_text(explain(error))

        self._show(None)
        self.figure.show_text("Working…")
        self._worker.submit(draw, show, fail)

    def _show(self, analysis: _Analysis | None) -> None:
        self.analysis = analysis
        self.save.setEnabled(analysis is not None)

    def _save(self) -> None:
        if analysis := self.analysis:

            def write(path: Path, kind: str) -> str:
                return f"Saved {analysis.save_picture(path, overwrite=True).name}."

            self._files.ask_to_save("Save the picture", self._suggestion, PICTURE_KINDS, write)


class PlaneDialog(_FigureDialog):
    def __init__(self, parent: QWidget, files: FileCommands, run: Run, region: Region) -> None:
        super().__init__(parent, files, "Plane fit", run.path.with_name("plane"))
        self.setLayout(down((self.figure, 1), self._foot, margin=8))
        self._work_out(lambda: fit_plane(run, region))
        self.show()


class TruthDialog(_FigureDialog):
    """It begins with the run that had most light as the truth, and those of its size against it."""

    def __init__(
        self, parent: QWidget, files: FileCommands, listed: Sequence[ListedRun], folder: Path
    ) -> None:
        super().__init__(parent, files, "Errors against a long scan", folder / "errors")
        self._listed = listed
        titles = [f"{each.title}  ({each.facts})" for each in listed]
        self.truth = choice(titles, "A scan of the same scene with far more light")
        self.truth.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        longest = max(listed, key=lambda each: each.mean_exposure_s, default=None)
        self.truth.setCurrentIndex(listed.index(longest) if longest else -1)
        self.runs, self.table = QListWidget(), text_box()
        for title, each in zip(titles, listed, strict=True):
            alike = longest and each is not longest and each.subject == longest.subject
            item = QListWidgetItem(title, self.runs)
            item.setCheckState(Qt.CheckState.Checked if alike else Qt.CheckState.Unchecked)
        self.truth.activated.connect(self._evaluate)
        self.runs.itemChanged.connect(self._evaluate)
        side = down(label("Truth", "heading"), self.truth, label("Runs", "heading"), (self.runs, 1))
        results = down((self.figure, 3), (self.table, 1), self._foot)
        self.setLayout(across((side, 1), (results, 2), margin=8))
        self._evaluate()
        self.show()

    def _evaluate(self) -> None:
        truth = self.truth.currentIndex()
        paths = [
            each.path
            for index, each in enumerate(self._listed)
            if index != truth
            and (item := self.runs.item(index))
            and item.checkState() is Qt.CheckState.Checked
        ]
        if paths:
            self._work_out(lambda: evaluate(paths[::-1], self._listed[truth].path))
        else:
            self._asked += 1
            self._show(None)
            self.figure.show_text("Choose a long scan as the truth, and tick the runs to measure.")

    def _show(self, analysis: _Analysis | None) -> None:
        super()._show(analysis)
        lines = []
        for number, cells in enumerate(analysis.table() if analysis else ()):
            tag = "td" if number else "th"
            lines.append("".join(f"<{tag} align=left>{html.escape(c)}</{tag}>" for c in cells))
        amber = f"<td colspan=8 style='color:{current_theme().warning}'>"
        lines += [
            f"{amber}{html.escape(text)}</td>" for text in (analysis.cautions() if analysis else ())
        ]
        self.table.setHtml(f"<table width=98%><tr>{'</tr><tr>'.join(lines)}</tr></table>")
