"""Ports that expect exact bytes, and know nothing of the emulators."""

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
        assert self.left, f"{data} came after the transcript's end"
        request, reply = self.left.pop(0)
        assert data == request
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
