"""Repeated frames: their names, their times and their pictures."""

import json
from datetime import datetime

import pytest

import lidarctl
from lidarctl.acquisition.control import Control
from lidarctl.api import series


def test_each_frame_names_its_series_and_when_it_began(tmp_path):
    frames = lidarctl.scan(size=2, repeat=3, out=tmp_path / "film.h5")
    labels = [frame.summary()["series"] for frame in frames]
    assert [(each["name"], each["frame"], each["frames"]) for each in labels] == [
        ("film", number, 3) for number in (1, 2, 3)
    ]
    assert len({each["id"] for each in labels}) == 1
    began = [datetime.fromisoformat(frame.summary()["began"]) for frame in frames]
    assert began[0] < began[1] < began[2]
    with pytest.warns(lidarctl.LidarWarning, match="film-003.h5 are left over"):
        again = lidarctl.scan(size=2, repeat=2, out=tmp_path / "film.h5", overwrite=True)
    assert again[0].summary()["series"]["id"] != labels[0]["id"]


def test_independent_frames_do_not_guide_each_other(scan):
    first, second = scan(size=4, repeat=2, independent=True)
    assert second.config.prior.file is None
    assert (first.detections != second.detections).any()


def test_frames_begin_at_their_interval_or_say_that_they_are_late(tmp_path, monkeypatch):
    now_s, notices, began_s = [0.0], [], []
    control = Control(notices.append)
    monkeypatch.setattr(series.time, "perf_counter", lambda: now_s[0])
    control.checkpoint = lambda wait_s: now_s.append(now_s.pop() + max(wait_s, 0))
    frames = series.FrameSeries(tmp_path / "a.h5", 5, False, 10.0)
    for number, frame_s in enumerate((3, 3, 3, 14, 3), 1):
        if number > 1:
            frames.wait_for(number, control)
        now_s[0] += 0.5  # Making the rig ready.
        frames.note_beginning()
        began_s.append(now_s[0])
        now_s[0] += frame_s
    assert began_s == [0.5, 11, 20.5, 30.5, 45]
    assert [notice.message[:25] for notice in notices] == ["Frame 5 begins 4.5 s late"]


def test_a_frame_has_its_picture_before_the_next_begins(command, tmp_path, monkeypatch):
    pictures, wait_for = [], series.FrameSeries.wait_for

    def look(*arguments):
        pictures.append(sorted(path.name for path in tmp_path.glob("*.png")))
        wait_for(*arguments)

    monkeypatch.setattr(series.FrameSeries, "wait_for", look)
    status, out, _ = command("scan", "--size", "2x2", "--repeat", "3", "--out", "f.h5", "--json")
    assert (status, json.loads(out)["series"]["frame"]) == (0, 3)
    assert pictures == [["f-001.png"], ["f-001.png", "f-002.png"]]
    assert len(list(tmp_path.glob("*.png"))) == 3
