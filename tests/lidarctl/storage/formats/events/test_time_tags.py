import numpy as np
import pytest

import lidarctl
from tests.lidarctl.storage.formats.photon_files import (
    HYDRAHARP_T2,
    NO_IMAGE_TAGS,
    PICOHARP_T2,
    RAMP,
    Scanner,
    read,
    save_ptu,
    t2_words,
)

PERIOD = 250_000
DELAYS = np.tile([49_968, 49_984, 49_984, 50_000, 50_000, 50_016, 50_016, 50_032], 25)
PHOTON_TICKS = (PERIOD * 10 * np.arange(200) + DELAYS).tolist()


def save(folder, syncs, kind=PICOHARP_T2, channels=(0, 1)):
    tags = [(tick, channels[0]) for tick in syncs] + [(t, channels[1]) for t in PHOTON_TICKS]
    header = NO_IMAGE_TAGS | {"MeasDesc_GlobalResolution": 4e-12, "TTResult_SyncRate": 10**6}
    return save_ptu(folder / "tags.ptu", t2_words(tags, kind), kind, **header)


@pytest.mark.parametrize("kind", [PICOHARP_T2, HYDRAHARP_T2])
@pytest.mark.parametrize("divider", [1, 8])
def test_photons_are_timed_from_the_sync(tmp_path, monkeypatch, kind, divider):
    monkeypatch.setattr("lidarctl.storage.formats.events.stream.EVENTS_AT_ONCE", 101)
    path = save(tmp_path, range(0, 2000 * PERIOD, divider * PERIOD), kind)
    cube, notices = read(path, PERIOD)
    assert (np.array_equal(cube[0, 0], np.bincount(DELAYS, minlength=PERIOD)), notices) == (
        True,
        "",
    )
    facts = lidarctl.info(path)
    assert (facts["photons"], facts["period_s"]) == (200, pytest.approx(1e-6))


def test_the_range_of_a_t2_point(tmp_path):
    run = lidarctl.reconstruct(save(tmp_path, range(0, 2000 * PERIOD, PERIOD)), tmp_path / "a.h5")
    assert run.depth_m.item() == pytest.approx(29.979, abs=0.005)


def test_a_sync_on_another_channel_that_begins_late_and_drops_out(tmp_path):
    syncs = [PERIOD * n for n in range(15, 2000) if n % 10 and not 1000 < n < 1035]
    cube, notices = read(save(tmp_path, syncs, channels=(1, 0)), PERIOD)
    assert set(np.flatnonzero(cube)) == set(DELAYS)
    assert "Channel 1 is taken for the laser" in notices
    assert "196 of 200 photons are used. Left out: 4 with no laser pulse" in notices


def test_tags_without_a_steady_channel_are_described_and_ask(tmp_path):
    ticks = np.random.default_rng(0).integers(0, 10**9, (2, 50)).tolist()
    words = t2_words([(tick, channel) for channel in (0, 1) for tick in ticks[channel]])
    path = save_ptu(tmp_path / "a.ptu", words, PICOHARP_T2, **NO_IMAGE_TAGS)
    assert lidarctl.info(path)["photons_by_channel"] == [50, 50]
    with pytest.raises(lidarctl.MissingOption) as asked:
        read(path)
    assert (asked.value.option, asked.value.choices) == ("sync_channel", (0, 1))
    assert "do not come steadily" in lidarctl.info(path, sync_channel=0)["notices"][0]


def test_a_scan_in_t2(tmp_path):
    events = Scanner(dwell=20, fly_back=70).events()
    tags = [(1000 * pulse + code, -mask if mask else 1) for pulse, mask, code, _ in events]
    words = t2_words(tags + [(1000 * pulse, 0) for pulse in range(0, 6400, 4)], HYDRAHARP_T2)
    path = save_ptu(tmp_path / "a.ptu", words, HYDRAHARP_T2, MeasDesc_GlobalResolution=64e-12)
    cube, notices = read(path)
    assert np.array_equal(cube, RAMP)
    assert notices.startswith("Channel 0 is taken for the laser")  # The photons are steady too.
