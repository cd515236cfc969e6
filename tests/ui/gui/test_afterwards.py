"""After a scan: comparing, measuring, naming, and other programs' recordings."""

import numpy as np
import pytest
from PyQt6.QtCore import QMimeData, QPointF, Qt, QUrl
from PyQt6.QtGui import QDropEvent

from lidarctl import open_run
from ui.gui.recording_dialog import RecordingDialog
from ui.gui.text_dialogs import HelpDialog

DEPTH_M = 1 + 0.9 * np.arange(4)[:, None] + 0.4 * np.arange(8)


@pytest.fixture
def ramp(tmp_path):
    def save(depth_m=DEPTH_M):
        np.savez(tmp_path / "ramp.npz", depth_m=depth_m, signal_per_pulse=0.5, ambient_per_ns=0.02)
        return {"scene": tmp_path / "ramp.npz", "exposure_us": 100, "size": None}

    return save


def drop(window, *paths):
    data = QMimeData()
    data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
    buttons = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    window.dropEvent(QDropEvent(QPointF(), Qt.DropAction.CopyAction, data, *buttons))


def test_two_runs_share_scale_zoom_and_cursor(sit_down, scan, ramp, pick, tmp_path):
    moved_m = DEPTH_M.copy()
    moved_m[3, 7] = 7.2
    paths = scan(**ramp()).path, scan(**ramp(moved_m)).path
    operator = sit_down()
    page = operator.window.compare
    drop(operator.window, *paths)
    operator.wait(lambda: "96.88% of 32 pixels" in page.table.toPlainText())
    first, second, _ = page.plots
    operator.wait(lambda: second.picture.argb.all())
    assert first.picture.levels == second.picture.levels == pytest.approx((1, 7), abs=0.2)

    operator.move(first.viewport(), operator.on_map(*first.picture.direction_deg(3, 7), first))
    operator.wait(lambda: page.readouts[2].text)
    values = [float(each.text.split(" m")[0].split()[-1]) for each in page.readouts]
    assert values == pytest.approx([6.5, 7.2, 700], rel=0.03)

    first.getViewBox().scaleBy((0.2, 0.2), QPointF(8, 4))
    first.getViewBox().sigRangeChangedManually.emit([True, True])
    for plot in page.plots:
        assert plot.getViewBox().viewRect().center().x() == pytest.approx(6.4, abs=0.1)

    pick(tmp_path / "both", "Figure (*.svg)")
    operator.click(page.save)
    operator.logged("Saved both.svg")


def test_the_ruler_measures_in_space_and_draws_the_profile(sit_down, ramp):
    operator = sit_down(**ramp())
    run, maps = operator.scan(), operator.window.map
    operator.click(maps.ruler_button)
    operator.qtbot.wait(20)
    ends = [operator.on_map(*operator.station.picture.direction_deg(1, c)) for c in (1, 6)]
    operator.drag(maps.plot.viewport(), *ends)
    maps.refresh()

    points_m = run.grid.points_m(DEPTH_M)
    apart_m = float(maps.profile.measures.text.split()[3])
    assert apart_m == pytest.approx(np.linalg.norm(points_m[1, 6] - points_m[1, 1]), abs=0.02)
    assert np.unique(maps.profile.curve.getData()[1]) == pytest.approx(DEPTH_M[1, 1:7], abs=0.02)
    assert maps.plot.region() is None


def test_a_named_region_reopens_over_its_parent(sit_down, ramp):
    operator = sit_down(**ramp())
    station, runs = operator.station, operator.window.scan_page.runs
    whole = operator.scan()
    operator.window.station.carry_out(lambda: station.rescan((0, 0.5, 0.5, 1), 4, 8))
    part = operator.until_idle()
    operator.wait(runs.name.isEnabled)
    operator.qtbot.keyClicks(runs.name, "Corner")
    operator.qtbot.keyClicks(runs.notes, "Blinds down")
    station.open_run(whole.path)  # Without Enter.
    operator.wait(lambda: runs.names.count() and runs.names.item(0).text().startswith("Corner"))
    assert (open_run(part.path).labels.notes, open_run(whole.path).labels.notes) == (
        "Blinds down",
        "",
    )
    assert not runs.names.item(0).icon().isNull()

    runs.names.itemClicked.emit(runs.names.item(0))
    operator.wait(lambda: station.picture.parent and station.picture.parent.argb.all())
    picture = station.picture
    points = operator.on_map(*picture.direction_deg(0, 7)), operator.on_map(-8.75, -3.75)
    screen = operator.window.map.plot.viewport().grab().toImage()
    assert list(map(screen.pixel, points)) == [picture.argb[0, 7], picture.parent.argb[3, 0]]
    assert picture.levels == picture.parent.levels


def test_a_dropped_recording_asks_for_what_it_does_not_say(sit_down, tmp_path):
    cube = np.zeros((2, 3, 64), np.uint16)
    cube[..., 29:32] = 10, 20, 10
    np.savez(tmp_path / "cubes.npz", morning=cube * 0, evening=cube)
    operator = sit_down()
    drop(operator.window, tmp_path / "cubes.npz")
    operator.wait(lambda: operator.window.findChild(RecordingDialog))
    dialog = operator.window.findChild(RecordingDialog)
    operator.wait(lambda: "variable" in dialog.boxes)
    assert "--" not in dialog.problem.text()
    operator.wait(dialog.go.isEnabled)
    dialog.boxes["variable"].setCurrentText("evening")
    operator.click(dialog.go)
    operator.wait(lambda: "bin_ps" in dialog.boxes)
    operator.qtbot.keyClicks(dialog.boxes["bin_ps"], "62,5")
    assert dialog.boxes["bin_ps"].text() == "62,5"
    operator.pick_from(dialog.prior, "spatial")
    operator.click(dialog.go)
    assert dialog.progress.isVisible() and "Reading" in dialog.doing.text()

    operator.wait(lambda: operator.station.picture.run)
    assert operator.station.picture.run.header.source.prior == "spatial"
    assert operator.station.picture.run.depth_m == pytest.approx(30.5 * 62.5e-12 * 1.5e8, abs=0.01)


def test_colours_tell_sure_pixels_apart_and_a_new_pixel_is_seen_whole(sit_down, ramp):
    operator = sit_down(**ramp())
    run, maps = operator.scan(), operator.window.map
    picture, inspector = operator.station.picture, operator.window.scan_page.inspector
    run.table["confidence"][0, :3] = 0.99, 0.999, 0.9999
    operator.choose("Confidence")
    maps.choice.colours.setCurrentText("grey")
    operator.wait(lambda: picture.style.layer.colours == "grey")
    assert np.diff(picture.argb[0, :3].astype(int) & 0xFF).min() > 40

    operator.wait(lambda: operator.station.inspection.view)
    posterior = inspector.canvas.plots["posterior"]
    posterior.setXRange(1, 1.1)
    operator.click_pixel(3, 7)
    operator.wait(lambda: np.ptp(posterior.viewRange()[0]) > 7)

    operator.choose("help")
    assert "F12" in operator.window.findChild(HelpDialog).text.toPlainText()
