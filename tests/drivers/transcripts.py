"""Ports that expect exact bytes, and know nothing of the emulators."""

import pytest

from lidarctl.model.clock import VirtualClock
from lidarctl.model.devices import DeviceContext


class Transcript:
    """A serial port or a VISA resource. Each exchange is the request and all that comes back."""

    def __init__(self, exchanges):
        self.left, self.unread, self.clock = list(exchanges), b"", VirtualClock()
        self.context = DeviceContext(self.clock, operator=None)
        self.is_open = False

    def open(self):
        self.is_open = True

    def close(self):
        self.is_open = False

    def write(self, data):
        if isinstance(data, str):
            data = (data + self.write_termination).encode()
        request, reply = self.left.pop(0) if self.left else ("the transcript's end", b"")
        if data != request:  # No assert: a driver would take that for a fault of the link.
            pytest.fail(f"{data} came in place of {request}")
        self.unread += reply

    @property
    def in_waiting(self):
        return len(self.unread)

    def read(self, size):
        data, self.unread = self.unread[:size], self.unread[size:]
        if not data:
            self.clock.sleep(self.timeout)
        return data

    def query(self, text):
        self.write(text)
        reply, _, self.unread = self.unread.partition(self.read_termination.encode())
        return reply.decode()
