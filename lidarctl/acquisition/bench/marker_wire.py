"""One short waveform with its photons and markers, and the check of the marker wire."""

import math

import numpy as np

from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.acquisition.bench.operation import Operation
from lidarctl.model.arrays import Ints
from lidarctl.model.config import Config
from lidarctl.model.errors import DeviceError, TransientDeviceError
from lidarctl.model.streams import Overrun, Records
from lidarctl.model.sweeps import Waveform

_POLL_S = 1e-3
_TRIES = 8  # Each allows as long for the starts as the last ones took.
_TEST_MARKS = np.array([10, 30, 60, 100, 150, 210])  # Uneven, so that no other source fits them.
_SLACK_S, _CLOCK_TOLERANCE = 2e-6, 3e-4  # A marker's jitter, and the card's relative clock error.


def sends_markers(config: Config) -> bool:
    """On a real rig that only steps, the marker line may be wired to something else."""
    return config.acquisition.motion == "sweep" or config.rig.kind == "emulated"


def record(operation: Operation, config: Config, waveform: Waveform) -> Records:
    """Play a waveform that ends where it begins, during a measurement that is hardly longer.

    Keep it short: bright light fills a TCSPC in 30 ms, and what is left unread fills the next.
    """
    instruments = operation.instruments
    sweeper, clock = instruments.scanner.sweeper(), instruments.clock
    playing_s = len(waveform.x_deg) * sweeper.limits.sample_s
    for tries_left in reversed(range(_TRIES)):
        with operation.addressing("scanner"):
            sweeper.load(waveform)
        operation.wait_for_gate()
        # The measurement may begin long before the call that starts it returns.
        began_s, parts = clock.now_s(), list[Records]()
        stream = instruments.tcspc.stream(
            math.ceil((operation.start_s + playing_s + _POLL_S) * 1e3)
        )
        try:
            clock.sleep(_POLL_S)  # Past the blind start.
            with operation.addressing("scanner"):
                sweeper.start()
                in_time = operation.note_start(clock.now_s() - max(began_s, stream.began_s))
                while not sweeper.finished():
                    clock.sleep(_POLL_S)
            while sum(len(p.marker_pulse) for p in parts) < len(waveform.marks):
                clock.sleep(_POLL_S)
                parts.append(stream.take())
                if stream.ended:  # In the dark, a few records may come out only then.
                    break
        except Overrun:  # A busy computer stalled, which says nothing of the wire.
            if tries_left:
                continue
            raise
        finally:
            stream.close()
        if in_time or sum(len(p.marker_pulse) for p in parts) >= len(waveform.marks):
            return Records.joined(parts)
    raise TransientDeviceError("The instruments take ever longer to start. Close other programs.")


def marker_fault(
    instruments: Instruments, config: Config, marks: Ints, marker_pulse: Ints
) -> str | None:
    """What is wrong, if these recorded markers are not those of these marks."""
    sweeper = instruments.scanner.sweeper()
    wire = f"{sweeper.marker_pin} to the TCSPC's marker input {config.tcspc.marker_input}"
    if not len(marker_pulse):
        return (
            f"No marker arrives. Wire {wire}, with its ground, or set scanner.marker_line and "
            "tcspc.marker_input to the pins that are wired."
        )
    if len(marker_pulse) == len(marks):
        sent_s = np.diff(marks) * sweeper.limits.sample_s
        seen_s = np.diff(marker_pulse) * config.timing().period_s
        tolerance = _CLOCK_TOLERANCE + config.laser.rate_tolerance_ppm / 1e6
        if (np.abs(seen_s - sent_s) <= _SLACK_S + tolerance * sent_s).all():
            return None
    return (
        f"{len(marks)} markers were sent, and the {len(marker_pulse)} that arrived do not match "
        f"them. Use a short, shielded cable from {wire}, and check its ground."
    )


def check_marker_wire(instruments: Instruments, config: Config) -> str:
    """Send markers with the mirrors still, and say that they arrived, or raise `DeviceError`.

    Scanner and TCSPC must be open. Raises `InputError` with the reason if they cannot sweep.
    """
    instruments.tcspc.check_streams()
    sweeper = instruments.scanner.sweeper()
    x_deg, y_deg = (np.full(_TEST_MARKS[-1] + 10, angle) for angle in sweeper.position_deg)
    records = record(Operation(instruments, retries=0), config, Waveform(x_deg, y_deg, _TEST_MARKS))
    if fault := marker_fault(instruments, config, _TEST_MARKS, records.marker_pulse):
        raise DeviceError(fault)
    return f"{sweeper.marker_pin} reaches marker input {config.tcspc.marker_input}"
