"""MPD picosecond delayer (PSD-065-A-MOD), over USB serial."""

from drivers.mpd_delayer.device import create as create

__all__: list[str] = []
