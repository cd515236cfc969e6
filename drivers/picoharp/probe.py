"""Measures on the unit what no document settles: held reads, leftovers and the blind start."""

import statistics

import numpy as np

from drivers.picoharp.fifo import WATCHDOG_S, Fifo
from drivers.picoharp.phlib import MOST_READ_RECORDS
from lidarctl.model.errors import DeviceError
from lidarctl.model.photons import LONGEST_BLIND_START_S
from lidarctl.storage.formats.t3 import PULSES_PER_OVERFLOW, pulses_of

_STARTS, _DURATION_MS = 8, 2  # The blind start varies, so several are timed.
_FEWEST_PHOTONS = 100  # In a measurement. With fewer, chance gaps would blur the blind start.


def probe(fifo: Fifo) -> dict[str, str]:
    """Findings by name. Raises if one is beyond what scans allow for."""
    clock, waits_s, blind_s = fifo.clock, [], []
    for _ in range(_STARTS):
        fifo.mark_unknown()
        fifo.start(_DURATION_MS)
        pulses = []
        while not fifo.drained:
            began_s = clock.now_s()
            pulses.append(fifo.read(MOST_READ_RECORDS).pulse)
        waits_s.append(clock.now_s() - began_s)
        fifo.stop()
        if len(pulse := np.concatenate(pulses)) >= _FEWEST_PHOTONS:
            mean_gap = (pulse[-1] - pulse[0]) / (len(pulse) - 1)
            blind_s.append(max(float(pulse[0] - mean_gap), 0.0) * fifo.period_s)
    wait_s = statistics.median(waits_s)
    way = "is held" if wait_s > WATCHDOG_S / 2 else "returns early"
    findings = {
        "read latency": f"a read that is not filled {way}, taking {wait_s * 1e3:.3g} ms",
        "leftovers": _leftovers(fifo),
        "blind start": "too little light to tell",
    }
    if blind_s:
        span = f"{min(blind_s) * 1e6:.0f} to {max(blind_s) * 1e6:.0f} µs"
        if max(blind_s) > LONGEST_BLIND_START_S:
            raise DeviceError(
                f"The PicoHarp is blind for {span} after a start, and scans allow for "
                f"{LONGEST_BLIND_START_S * 1e6:.0f} µs. Use --motion sweep, which does not restart "
                "it for each pixel, and report this."
            )
        findings["blind start"] = f"{span} over {len(blind_s)} starts"
    return findings


def _leftovers(fifo: Fifo) -> str:
    """Leave a measurement of 2.5 overflows unread. Their records show it, even in the dark."""
    unit, clock = fifo.unit, fifo.clock
    unread_ms = int(2.5e3 * PULSES_PER_OVERFLOW * fifo.period_s) + 1
    fifo.start(unread_ms)
    clock.sleep(unread_ms / 1e3 + 2e-3)
    unit.call("StopMeas")
    unit.call("StartMeas", 1)
    clock.sleep(2e-3)
    words = np.concatenate([unit.read_records(MOST_READ_RECORDS) for _ in range(2)])
    fifo.mark_unknown()
    fifo.stop()
    kept = len(words) and pulses_of(words, 0).max() >= 2 * PULSES_PER_OVERFLOW
    return f"unread records are {'kept' if kept else 'cleared'} by a stop and a start"
