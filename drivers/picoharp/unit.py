"""Calls to one open PicoHarp, and what its flags mean."""

import ctypes
from typing import Any

import numpy as np

from drivers.common import log
from drivers.picoharp import phlib
from drivers.picoharp.phlib import Phlib, text
from lidarctl.model.arrays import Counts
from lidarctl.model.errors import TransientDeviceError
from lidarctl.model.streams import Overrun


class Unit:
    def __init__(self, library: Phlib, index: int) -> None:
        self._library, self._index = library, index
        self._buffer = np.zeros(phlib.READ_RECORDS, np.uint32)
        self._pointer = self._buffer.ctypes.data_as(ctypes.POINTER(ctypes.c_uint))

    def call(self, name: str, *arguments: Any) -> None:
        self._library.call(name, self._index, *arguments)

    def integer(self, name: str, *arguments: Any) -> int:
        return self._library.integer(name, self._index, *arguments)

    def release(self) -> None:
        self._library.status("CloseDevice", self._index)

    def read_records(self, count: int) -> Counts:
        # Never retried: a lost block may hold overflow records.
        return self._buffer[: self.integer("ReadFiFo", self._pointer, count)].copy()

    def read_histogram(self, codes: int) -> Counts:
        self.call("GetHistogram", self._pointer, 0)
        return self._buffer[:codes].copy()

    def checked_flags(self) -> int:
        flags = self.integer("GetFlags")
        if flags & phlib.FLAG_SYSTEM_ERROR:
            details = ctypes.create_string_buffer(phlib.DEBUG_TEXT_BYTES)
            self._library.status("GetHardwareDebugInfo", self._index, details)
            log.warning("The PicoHarp's debug text, for PicoQuant's support: %s", text(details))
            raise TransientDeviceError(
                "The PicoHarp reports a system error. Switch it off and on; PHLib 3.0.0.3 cures "
                "occasional ones."
            )
        return flags

    def check_fifo(self) -> None:
        if self.checked_flags() & phlib.FLAG_FIFO_FULL:
            raise Overrun(
                "The PicoHarp's FIFO overran, so photons were lost. If this recurs, attenuate the "
                "light, or give it a USB port of its own."
            )
