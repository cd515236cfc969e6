"""Opens another program's recording, asking for what the file does not say."""

import re
import time
from pathlib import Path
from typing import Any

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDialog,
    QFileDialog,
    QFormLayout,
    QLineEdit,
    QProgressBar,
    QWidget,
)

from lidarctl.api.recordings import reconstruct
from lidarctl.api.run import Run
from lidarctl.model.errors import InputError
from lidarctl.reconstruction.pipeline import STAGES
from lidarctl.storage.files import side_file, unused_path
from lidarctl.storage.formats.options import MissingOption
from lidarctl.storage.formats.reading import info
from lidarctl.storage.runs.description import knows_angles
from ui.gui.background import Worker, explain
from ui.gui.model.station import Station
from ui.gui.panels.editors import Choice
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.widgets import STRETCH, across, button, choice, down, label

_OPTIONAL = {
    "bin_ps": ("Bin width (ps)", "The time that one step in the file stands for"),
    "period_ns": ("Laser period (ns)", "Without it, the period is taken to end with the data"),
    "cycles": ("Cycles a pixel", "Without them, pile-up is not corrected"),
    "dead_time_ns": ("Dead time (ns)", "Without it, pile-up may not be corrected"),
}
_PRIORS = {
    "automatic": "Pooled where the laser cycles are unknown and pixels are many; else uniform.",
    "uniform": "Each pixel on its own: every depth is as likely as any other.",
    "pooled": "Depths that are common in the whole picture are likelier.",
    "spatial": "A pixel probably continues a surface round it. Best when photons are few.",
}
_WHOLE = ("cycles", "rows", "columns", "line_pulses")
_CLOCK_MS = 200
_FLAG = re.compile(r"--([a-z][a-z-]+)(?: (?:N|NAME|FILE)\b)?")


def _caption(option: str) -> str:
    others = {"pulse_sigma_ps": "Pulse σ (ps)", "range_m": "Range (m)"}
    other = others.get(option, option.replace("_", " ").capitalize())
    return _OPTIONAL[option][0] if option in _OPTIONAL else other


def _without_flags(message: str) -> str:
    """Reword a message that names command-line flags, so that it names this dialog's boxes."""
    named = _FLAG.sub(lambda flag: f"“{_caption(flag[1].replace('-', '_'))}”", message)
    return re.sub(r"\b([Pp])ass “", lambda p: "Give “" if p[1] == "P" else "give “", named)


class RecordingDialog(QDialog):
    """Opens as it is made. It saves a new run in the run folder, and only reads the recording."""

    def __init__(self, parent: QWidget, station: Station, path: Path) -> None:
        super().__init__(parent)
        self._station, self._path = station, path
        self.boxes: dict[str, QComboBox | NumberBox] = {}
        self.facts, self.problem = label(path.name, wrap=True), label("", "warning", wrap=True)
        self._form, self._worker = QFormLayout(), Worker(self, "recording")
        self.surfaces = choice(("1", "2"), "How many surfaces a pixel may hold")
        self.near_m, self.far_m = (
            NumberBox(
                f"{end} range", 0, 1e6, 8, f"Where the {end.lower()} surface can be", empty="any"
            )
            for end in ("Nearest", "Farthest")
        )
        self.prior = Choice(_PRIORS)
        self.prior.setToolTip("What other pixels say of each one's depth")
        tip = "The width of a Gaussian return, if you know it"
        self.pulse_sigma_ps = NumberBox(
            _caption("pulse_sigma_ps"), 1, 1e5, 8, tip, empty="estimated"
        )
        self.two_way = QCheckBox("Every second row was scanned backwards")
        self._form.addRow("Range (m)", across(self.near_m, label("to"), self.far_m, STRETCH))
        self._form.addRow("Surfaces", across(self.surfaces, STRETCH))
        self._form.addRow("Prior", self.prior)
        self._form.addRow(_caption("pulse_sigma_ps"), self.pulse_sigma_ps)
        self._form.addRow("Two way", self.two_way)
        self.background = QLineEdit()
        self.background.setPlaceholderText("learnt from the recording")
        self.background.setToolTip("A recording of the same bench with no target in the beam")
        self.background.setAccessibleName("Background")
        browse = button("Choose…", self._choose_background)
        self._form.addRow("Background", across(self.background, browse))
        self.go = button("Open", self._open, role="primary")
        self.go.setDefault(True)
        self.progress, self._clock = QProgressBar(), QTimer(self)
        self.progress.setRange(0, 0)  # A stage does not know how long it will take.
        self.progress.setFixedSize(100, 8)
        self.doing, self._stage, self._began_s = label(), "", 0.0
        self._clock.timeout.connect(self._show_stage)
        foot = across(self.progress, self.doing, STRETCH, self.go, button("Cancel", self.reject))
        self.setLayout(down(self.facts, self._form, self.problem, STRETCH, foot, margin=12))
        self.setWindowTitle("Open a recording")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(640, 360)
        self._described = False
        self._describe()
        self.show()

    def _answers(self) -> dict[str, Any]:
        answers: dict[str, Any] = {}
        for option, box in self.boxes.items():
            if isinstance(box, QComboBox):
                answers[option] = box.currentData()
            elif value := box.checked():
                answers[option] = int(value) if value.is_integer() else value
        return answers

    def _choose_background(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self, "Background", str(self._path.parent))
        self.background.setText(name or self.background.text())

    def _wait(self, doing: str) -> None:
        self._stage, self._began_s = doing, time.perf_counter()
        self._clock.start(_CLOCK_MS) if doing else self._clock.stop()
        self._show_stage()
        self.problem.clear()
        self.progress.setVisible(bool(doing))
        self.go.setEnabled(not doing)

    def _begin_stage(self, stage: str) -> None:
        """Called on the worker's thread."""
        self._stage = f"{STAGES.index(stage) + 1} of {len(STAGES)}: {stage}"

    def _show_stage(self) -> None:
        taken_s = time.perf_counter() - self._began_s
        self.doing.setText(f"{self._stage}, {taken_s:.0f} s" if self._stage else "")

    def _describe(self) -> None:
        def show(facts: dict[str, Any]) -> None:
            self._described = True
            shape = f", {facts['rows']} × {facts['columns']} pixels" if "rows" in facts else ""
            unstated = [option for option in _OPTIONAL if option in facts.get("unstated", ())]
            rest = " It leaves some things open: give those that you know." * bool(unstated)
            self.facts.setText(f"{self._path.name}: {facts['kind']}{shape}.{rest}")
            for option in unstated:
                self._add(option, ())
            self._wait("")
            (self.boxes[unstated[0]] if unstated else self.go).setFocus()

        path, answers = self._path, self._answers()
        self._wait("Reading")
        self._worker.submit(lambda: info(path, **answers), show, self._refused)

    def _open(self) -> None:
        try:
            self._choices()
            self._reconstruct() if self._described else self._describe()
        except InputError as error:
            self._refused(error)

    def _choices(self) -> dict[str, Any]:
        near_m, far_m = self.near_m.checked(), self.far_m.checked()
        if (near_m or far_m) and far_m <= near_m:
            raise InputError("Range: give a farthest range beyond the nearest, or neither.")
        return {
            "range_m": (near_m, far_m) if far_m else None,
            "surfaces": int(self.surfaces.currentText()),
            "prior": self.prior.currentText() if self.prior.currentIndex() else None,
            "pulse_sigma_ps": self.pulse_sigma_ps.checked() or None,
            "two_way": self.two_way.isChecked() or None,
            "background": self.background.text().strip() or None,
            "progress": self._begin_stage,
        }

    def _reconstruct(self) -> None:
        station, path, answers = self._station, self._path, self._answers() | self._choices()
        out = unused_path(station.folder / side_file(path, ".h5").name)

        def show(run: Run) -> None:
            station.runs_saved += 1
            station.messages.tell(f"The depths of {path.name} are saved as {out.name}.")
            if not knows_angles(run):
                station.messages.tell(f"{path.name} has no angles, so those on show are assumed.")
            doubts = _without_flags(" ".join(notice["message"] for notice in run.account.notices))
            if station.activity is None:
                station.open_run(out, doubts=doubts)
            elif doubts:
                station.messages.tell(doubts, "warning")
            self.accept()

        self._wait(STAGES[0])
        self._worker.submit(lambda: reconstruct(path, out, **answers), show, self._refused)

    def _refused(self, error: BaseException) -> None:
        self._wait("")
        self.problem.setText(_without_flags(explain(error)))
        if isinstance(error, MissingOption) and error.option:
            self._add(error.option, error.choices)
            self.boxes[error.option].setFocus()

    def _add(self, option: str, choices: tuple[str | int, ...]) -> None:
        if option in self.boxes:
            return
        tip = _OPTIONAL[option][1] if option in _OPTIONAL else _caption(option)
        box: QComboBox | NumberBox
        if choices:
            box = choice((), tip)
            for each in choices:
                box.addItem(str(each), each)
        else:
            whole = option in _WHOLE
            box = NumberBox(_caption(option), 0, 1e12, 12, tip, whole=whole, empty="not known")
        self.boxes[option] = box
        self._form.insertRow(len(self.boxes) - 1, _caption(option), box)
