"""Questions in non-modal boxes, so that redrawing, Stop and Park work while one is open."""

from collections.abc import Callable, Mapping

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QMessageBox, QWidget


def open_question(parent: QWidget) -> QMessageBox | None:
    boxes = parent.findChildren(QMessageBox, options=Qt.FindChildOption.FindDirectChildrenOnly)
    return next((box for box in boxes if box.isVisible()), None)


def ask(parent: QWidget, text: str, answers: Mapping[str, Callable[[], object]]) -> None:
    """`answers` are the buttons besides Cancel. A new question takes an unanswered one's place."""
    if earlier := open_question(parent):
        earlier.reject()
    box = QMessageBox(QMessageBox.Icon.NoIcon, "lidarctl", text, parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    role = QMessageBox.ButtonRole.AcceptRole
    commands = {box.addButton(words, role): command for words, command in answers.items()}
    box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))

    def answered() -> None:
        box.deleteLater()
        for button, command in commands.items():
            if button is box.clickedButton():
                command()

    box.finished.connect(answered)
    box.setModal(False)
    box.show()
