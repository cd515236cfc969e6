"""The generator's raw socket, on loopback, for one connection at a time."""

import contextlib
import socket
import struct
import sys
import threading
from typing import Any

from drivers.galvo.visa import open_resource
from lidarctl.model.config.instruments import ScannerSettings
from sim_devices.emulators.generator import GeneratorUnit
from sim_devices.emulators.world import World

_LOOPBACK = "127.0.0.1"
_DEADLINE_S = 5.0  # On the wall clock. Only a hung connection reaches it.
_RESET_ON_CLOSE = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class ScpiServer:
    """It listens only while a driver connects, and closing waits for its thread to end.

    That thread advances the virtual clock, which stays repeatable because the driver is
    always waiting for a reply meanwhile.
    """

    def __init__(self, unit: GeneratorUnit, world: World) -> None:
        self._unit, self._world, self._faults = unit, world, world.faults

    def connect(self, settings: ScannerSettings) -> Any:
        """A pyvisa-py resource that reaches the emulator, whatever address is configured."""
        with socket.create_server((_LOOPBACK, 0), backlog=1) as listener:
            listener.settimeout(_DEADLINE_S)
            address = f"TCPIP0::{_LOOPBACK}::{listener.getsockname()[1]}::SOCKET"
            resource = open_resource(
                settings.model_copy(update={"address": address, "visa_library": "@py"})
            )
            connection, _ = listener.accept()
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._world.connected.add("scanner")
        thread = threading.Thread(
            target=self._serve, args=(connection,), name="emulated generator", daemon=True
        )
        thread.start()
        hang_up = resource.close

        def close() -> None:
            hang_up()
            thread.join(_DEADLINE_S)

        resource.close = close
        return resource

    def _serve(self, connection: socket.socket) -> None:
        with connection, contextlib.suppress(OSError), connection.makefile("rb") as lines:
            try:
                for line in lines:
                    if self._faults.strikes("scanner-unplugged"):
                        break
                    reply = self._unit.answer(line.decode("latin-1"))
                    # After the command, so that the driver cannot know whether it took effect.
                    if self._faults.strikes("dropped-link"):
                        break
                    if reply is not None:
                        connection.sendall(f"{reply}\n".encode())
            finally:
                self._world.connected.discard("scanner")
                # A reset fails the driver at once; a plain close would cost its timeout for real.
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
