"""PicoQuant PicoHarp 300, through PHLib 3.0."""

from drivers.picoharp.device import create as create

__all__: list[str] = []
