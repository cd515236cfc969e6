"""MPD picosecond delayer (PSD-065-A-MOD), over USB serial."""

from drivers.mpd_delayer.device import MpdDelayer

__all__: list[str] = []
create = MpdDelayer
