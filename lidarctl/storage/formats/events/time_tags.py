"""T2 time tags, timed from the laser pulses on one of their channels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lidarctl.model.arrays import Ints
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.events.lines import SLACK, usual
from lidarctl.storage.formats.events.records import RecordFile
from lidarctl.storage.formats.events.stream import Events, Stream

_FEWEST_SYNCS = 8  # Fewer gaps between tags may be alike by chance.
_STEADY_SHARE = 0.7  # At least this share of a laser's gaps are alike. Others lost a tag.
_DIVIDERS = (1, 2, 4, 8, 16)  # The settings of a sync divider.
_MOST_SYNCS_LOST = 16  # A photon later than this after a sync is not timed: the phase may drift.


def _steady_gap(ticks: Ints) -> float | None:
    """The time from one tag to the next, if it is nearly always the same."""
    if len(gaps := np.diff(ticks)) < _FEWEST_SYNCS:
        return None
    gap = usual(gaps)
    steady = np.abs(gaps - gap) <= SLACK * gap
    return float(gaps[steady].mean()) if gap > 0 and steady.mean() >= _STEADY_SHARE else None


def timed_from_sync(
    tags: Stream, records: RecordFile, rate_hz: float, channel: int | None
) -> Stream | None:
    """The photons as T3 would have them; None if it is not evident which channel is the laser.

    `tags` are the events as they stand, and `rate_hz` is the header's laser rate, or 0.
    """
    assert tags.unit_s
    sample = next(records.events(), None)
    if sample is None:
        return None
    ticks = {int(n): sample.pulse[sample.channel == n] for n in np.unique(sample.channel)}
    notices = list(tags.notices)
    if channel is None:
        gaps = {n: steady for n in ticks if (steady := _steady_gap(ticks[n]))}
        if not gaps:
            return None
        # In strong light a detector is steady too, and faster than a sync behind its divider.
        fastest = min(gaps, key=gaps.__getitem__)
        channel = 0 if round(gaps.get(0, 0) / gaps[fastest]) in _DIVIDERS else fastest
        if channel or fastest:
            notices.append(
                f"Channel {channel} is taken for the laser, as its tags come steadily. "
                "If it is not, pass --sync-channel."
            )
    if len(syncs := np.unique(ticks.get(channel, []))) < 2:
        raise InputError(f"--sync-channel {channel}: {records.path} has tags on {list(ticks)}.")
    if (gap := _steady_gap(syncs)) is None:
        gap = float(np.median(np.diff(syncs)))
        notices.append(
            f"The tags on channel {channel} do not come steadily, as a laser's would. Photons are "
            "timed from the last of them, and the period is a guess."
        )
    # Behind a divider only every n-th pulse has a tag.
    divider = gap * tags.unit_s * rate_hz
    is_divided = divider > 1.5 and abs(divider - round(divider)) < SLACK
    period = gap / round(divider) if is_divided else gap
    if not 1 <= period < 2**31:
        raise InputError(
            f"The tags on channel {channel} of {records.path} are {period * tags.unit_s:.3g} s "
            "apart, which is no laser's period. Choose another --sync-channel."
        )
    sync_channel, patience = channel, _MOST_SYNCS_LOST * gap
    return replace(
        tags,
        events=lambda: _timed(records, sync_channel, period, patience),
        codes=int(period) + 1,
        period_s=period * tags.unit_s,
        facts=tags.facts | {"sync_channel": channel},
        notices=notices,
    )


def _timed(records: RecordFile, channel: int, period: float, patience: float) -> Iterator[Events]:
    """`period` and `patience`, how long after a sync a photon can still be timed, are in ticks."""
    syncs, numbers = np.empty(0, np.int64), np.zeros(1, np.int64)

    def since_pulse(ticks: Ints) -> tuple[Ints, Ints, Ints]:
        last = np.maximum(np.searchsorted(syncs, ticks, "right") - 1, 0)
        delay = ticks - syncs[last]
        pulses, code = np.divmod(delay, period)
        return numbers[last] + pulses.astype(np.int64), code.astype(np.int64), delay

    for part in records.events():
        is_sync = part.channel == channel
        syncs = np.append(syncs[-1:], part.pulse[is_sync])
        steps = np.rint(np.diff(syncs) / period).astype(np.int64)
        numbers = np.cumsum(np.append(numbers[-1], steps))
        if not len(syncs):
            yield Events(syncs, syncs, syncs, untimed=len(part.pulse))
            continue
        pulse, code, delay = since_pulse(part.pulse[~is_sync])
        timed = (delay >= 0) & (delay < patience)
        yield Events(
            pulse[timed],
            code[timed],
            part.channel[~is_sync][timed],
            since_pulse(part.marker_pulse)[0],
            part.marker_mask,
            last_pulse=int(max(numbers[-1], pulse[timed].max(initial=0))),
            untimed=int((~timed).sum()),
        )
