"""PicoQuant PicoHarp 300, through PHLib 3.0."""

from drivers.picoharp.device import PicoHarp

__all__: list[str] = []
create = PicoHarp
