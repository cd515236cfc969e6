import pyqtgraph
import pytest
from PyQt6.QtCore import QEvent, QPointF, Qt
from PyQt6.QtGui import QMouseEvent
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication, QComboBox, QFileDialog

from lidarctl import State, configure
from ui.gui.questions import open_question
from ui.gui.window import MainWindow

LEFT = Qt.MouseButton.LeftButton
PATIENCE_MS = 200_000  # The first scan may have to compile.


class Operator:
    """Works a window with the mouse and the keyboard."""

    def __init__(self, qtbot, window):
        self.qtbot, self.window, self.station = qtbot, window, window.station

    def wait(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)

    def click(self, button):
        button = self.window.commands.buttons.get(button, button)
        self.wait(lambda: button.isEnabled() and button.isVisible())
        self.qtbot.mouseClick(button, LEFT)

    def choose(self, name):
        """A command from a menu."""
        action = self.window.commands.actions[name]
        self.wait(action.isEnabled)
        action.trigger()

    def press(self, key, widget=None):
        """As the system delivers a key: to a window, which passes it on."""
        ticks = self.window.ticks
        self.wait(lambda: self.window.ticks > ticks + 5)
        QTest.keyClick((widget or self.window).window().windowHandle(), key)

    def type_number(self, box, text):
        box.selectAll()
        self.qtbot.keyClicks(box, text)
        self.qtbot.keyClick(box, Qt.Key.Key_Return)

    def answer(self, words, asker=None):
        """Returns the question."""
        self.wait(lambda: open_question(asker or self.window))
        box = open_question(asker or self.window)
        text = box.text()
        self.click(next(each for each in box.buttons() if words in each.text()))
        return text

    def wizard(self, command="calibrate"):
        self.choose(command)
        self.wait(lambda: self.window.wizard_launcher.wizard)
        self.wait(self.window.wizard_launcher.wizard.first.isComplete)
        return self.window.wizard_launcher.wizard

    def enter(self, key, text, page=None):
        box = (page or self.window.scan_page.settings).editors[key].input
        if isinstance(box, QComboBox):
            index = 0 if text == "none" else box.findText(text)
            assert index >= 0
            box.setCurrentIndex(index)
            box.activated.emit(index)
        else:
            box.setFocus()
            box.selectAll()
            self.qtbot.keyClick(box, Qt.Key.Key_Delete)
            self.qtbot.keyClicks(box, text)

    def pick_from(self, box, text):
        index = box.findText(text)
        assert box.model().item(index).isEnabled()
        box.setCurrentIndex(index)
        box.activated.emit(index)

    def until_idle(self):
        self.wait(lambda: self.station.state is State.IDLE)
        return self.station.picture.run

    def scan(self):
        self.click("start")
        return self.until_idle()

    def scan_some(self):
        self.click("start")
        self.wait(lambda: self.station.activity.progress)

    def on_map(self, x_deg, y_deg, plot=None):
        plot = plot or self.window.map.plot
        self.wait(lambda: self.window.map.plot.picture is self.station.picture)
        plot.grab()  # Painting brings the plot's transform up to date.
        return plot.mapFromScene(plot.getViewBox().mapViewToScene(QPointF(x_deg, y_deg)))

    def click_pixel(self, row, column):
        point = self.on_map(*self.station.picture.direction_deg(row, column))
        self.qtbot.mouseClick(self.window.map.plot.viewport(), LEFT, pos=point)

    def move(self, widget, point, buttons=Qt.MouseButton.NoButton):
        pyqtgraph.setConfigOption("mouseRateLimit", 0)  # Or it drops moves that come too fast.
        places = QPointF(point), QPointF(widget.mapToGlobal(point))
        keys = Qt.KeyboardModifier.NoModifier
        event = QMouseEvent(QEvent.Type.MouseMove, *places, Qt.MouseButton.NoButton, buttons, keys)
        QApplication.sendEvent(widget, event)

    def drag(self, widget, start, end):
        self.qtbot.mousePress(widget, LEFT, pos=start)
        self.move(widget, (start + end) / 2, LEFT)
        self.move(widget, end, LEFT)
        self.qtbot.mouseRelease(widget, LEFT, pos=end)

    def banner(self):
        self.wait(self.window.banner.isVisible)
        return self.window.banner.text.text()

    def logged(self, words):
        self.wait(lambda: words in self.window.scan_page.log.toPlainText())

    def quit(self):
        self.window.shutdown.begin(regardless=True)
        self.wait(self.window.isHidden)


@pytest.fixture(autouse=True)
def compile_here(monkeypatch):
    """A test can wait for the compiler, and a second process would only repeat the imports."""
    monkeypatch.setattr("ui.gui.warm_up._fill_cache", lambda kind, folder: None)


@pytest.fixture(autouse=True)
def preferences(tmp_path_factory, monkeypatch):
    """Never the user's own."""
    path = tmp_path_factory.mktemp("user") / "gui.ini"
    monkeypatch.setattr("ui.gui.user_files.default_path", lambda: path)
    return path


@pytest.fixture
def pick(monkeypatch):
    """Decides what the next file dialog answers."""

    def answer(path, kind=""):
        for dialog in ("getOpenFileName", "getSaveFileName"):
            monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), kind))

    return answer


@pytest.fixture
def sit_down(qtbot, tmp_path, preferences):
    """Opens a window on a small scan. Keywords are those of `configure`."""
    operators = []

    def open_window(config=None, size=(6, 10), **flags):
        window = MainWindow(configure(config, size=size, **flags), preferences, tmp_path)
        window.resize(1366, 700)  # Qt's stand-in for a screen is smaller.
        window.show()
        operators.append(Operator(qtbot, window))
        return operators[-1]

    yield open_window
    for operator in operators:
        operator.quit()
        operator.window.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def slow_scan():
    """Flags for a scan of the ideal rig that lasts minutes, at 50 pixels a second."""
    return {"size": (100, 100), "exposure_us": 100, "settings": {"rig.speed": 5e-3}}
