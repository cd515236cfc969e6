"""Which layer a map shows, and in which colours."""

from collections.abc import Callable
from dataclasses import replace

from PyQt6.QtWidgets import QWidget

from ui.gui.model.layers import COLOUR_SPANS, LAYERS, Layer
from ui.gui.panels.widgets import across, choice, offer


class LayerChoice(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.layers = choice((layer.name for layer in LAYERS), "The layer, Ctrl+1 to Ctrl+9")
        self.colours = choice(COLOUR_SPANS, "The colours of this layer")
        self._layers = list(LAYERS)
        self.layers.currentIndexChanged.connect(
            lambda: self.colours.setCurrentText(self.layer().colours)
        )
        self.colours.currentTextChanged.connect(self._recolour)
        self.setLayout(across(self.layers, self.colours, spacing=4))

    def layer(self) -> Layer:
        return self._layers[self.layers.currentIndex()]

    def _recolour(self, colours: str) -> None:
        self._layers[self.layers.currentIndex()] = replace(self.layer(), colours=colours)

    def offer(self, present: Callable[[Layer], bool]) -> None:
        """Disable the layers that the run lacks. If the chosen one is among them, show depth."""
        offer(self.layers, map(present, LAYERS))
        if not present(self.layer()):
            self.layers.setCurrentIndex(0)
