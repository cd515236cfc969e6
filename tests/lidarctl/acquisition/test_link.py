"""The estimate of how many records a second can be read from the TCSPC."""

import math

import pytest

from lidarctl.acquisition.sources.link import Link

RATED_HZ, BLOCK_S, FIFO_RECORDS = 5e6, 0.05, 262_144


@pytest.fixture
def link():
    link = Link(RATED_HZ, FIFO_RECORDS)
    link.restart(0.0)
    return link


def stream(link, carried_hz, blocks):
    """Sends photons at the estimated rate down a link. Gives each block's rate and backlog."""
    link.restart(0.0)
    backlog_s, history = 0.0, []
    for number in range(1, blocks + 1):
        sent_hz = link.hz
        backlog_s = max(backlog_s + BLOCK_S * (1 - carried_hz / sent_hz), 0.0)
        link.observe(number * BLOCK_S, backlog_s, sent_hz)
        history.append((sent_hz, backlog_s))
    return history


def test_a_link_that_keeps_up_stays_at_its_rated_speed(link):
    assert set(stream(link, 2 * RATED_HZ, 20)) == {(RATED_HZ, 0.0)}


@pytest.mark.parametrize("carried_hz", [1.5e6, 3e6, 4.5e6])
def test_a_slow_link_is_filled_without_overrunning_the_fifo(link, carried_hz):
    rates_hz, backlogs_s = zip(*stream(link, carried_hz, 200)[20:], strict=True)
    assert sum(rates_hz) / len(rates_hz) == pytest.approx(carried_hz, rel=0.05)
    assert max(backlogs_s) * carried_hz < FIFO_RECORDS / 2


@pytest.mark.parametrize(
    ("backlog_s", "photons_hz", "least_hz", "most_hz"),
    [
        pytest.param(0.003, 4e6, RATED_HZ, RATED_HZ, id="a small backlog means nothing"),
        pytest.param(0.02, 4e6, 3.2e6, 4e6, id="a fifth of the photons were left unread"),
        pytest.param(0.09, 4e6, 2e6, 3e6, id="one stall counts as half at most"),
        pytest.param(0.02, 1e3, 2e6, 3.1e6, id="a dark block is taken for a half-full one"),
        pytest.param(0.02, 9e6, RATED_HZ, RATED_HZ, id="it never passes the rated speed"),
    ],
)
def test_a_backlog_after_a_tenth_of_a_second(link, backlog_s, photons_hz, least_hz, most_hz):
    link.observe(0.1, backlog_s, photons_hz)
    assert least_hz <= link.hz <= most_hz


def test_a_block_that_the_buffer_absorbs_needs_no_bursts(link):
    link.observe(0.1, 0.008, RATED_HZ)
    assert link.hz < RATED_HZ
    assert link.carries(RATED_HZ)
    link.observe(0.2, 0.025, RATED_HZ)
    assert not link.carries(RATED_HZ)


def test_a_new_stream_starts_without_a_backlog(link):
    link.observe(0.1, 0.04, RATED_HZ)
    behind_hz = link.hz
    link.restart(10.0)
    assert link.hz > behind_hz + 0.3e6


def test_an_overrun_lowers_it_unless_reading_had_kept_up(link):
    assert not link.tried
    link.observe(0.1, 0.0, RATED_HZ)
    assert link.tried
    link.overran()
    assert (link.hz, link.tried) == (RATED_HZ, False)
    link.overran()
    assert link.hz == pytest.approx(3e6)


def test_the_buffer_keeps_room_for_stalls(link):
    burst_s = link.longest_s(9e6)
    assert (9e6 - RATED_HZ) * burst_s + 9e6 * 0.015 == pytest.approx(FIFO_RECORDS)
    assert [link.is_full(backlog_s) for backlog_s in (0.02, 0.025)] == [False, True]


def test_it_never_falls_below_a_tenth_and_recovers_from_there(link):
    for _ in range(20):
        link.overran()
    assert link.hz == pytest.approx(RATED_HZ / 10)
    stream(link, RATED_HZ, 21)
    assert link.hz == RATED_HZ


def test_a_tcspc_without_a_rated_speed_is_never_slowed():
    link = Link(math.inf, FIFO_RECORDS)
    link.overran()
    assert link.tried
    link.restart(0.0)
    link.observe(0.1, 0.05, 4e6)
    assert link.hz == math.inf
