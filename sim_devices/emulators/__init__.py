"""Wire-level stand-ins for the instruments, with one world and one clock behind them all."""

from sim_devices.emulators.instruments import build_instruments as build_instruments

__all__: list[str] = []
