"""The map, the inspector, the point cloud and staring."""

import numpy as np
import pytest
from PyQt6.QtCore import QPoint
from PyQt6.QtGui import QColor

from lidarctl import State, reconstruct
from ui.gui.model.layers import LAYERS

# Non-square, different in every pixel, with sky in one corner.
DEPTH_M = 1 + 0.9 * np.arange(3)[:, None] + 0.55 * np.arange(7)
DEPTH_M[0, 6] = np.nan


@pytest.fixture
def scanned(sit_down, tmp_path):
    np.savez(tmp_path / "ramp.npz", depth_m=DEPTH_M, signal_per_pulse=0.5, ambient_per_ns=0.05)
    operator = sit_down(size=None, scene=tmp_path / "ramp.npz", exposure_us=100)
    operator.scan()
    operator.wait(lambda: operator.station.picture.style)
    return operator


def peak_m(curve):
    edges_m, heights = curve.getData()
    return edges_m[np.nanargmax(heights)]


def test_a_click_inspects_that_pixel_of_a_non_square_scene(scanned):
    inspector = scanned.window.scan_page.inspector
    for row, column in ((0, 0), (2, 1), (1, 6)):
        scanned.click_pixel(row, column)
        title = f"Row {row}, column {column}"
        scanned.wait(lambda title=title: inspector.title.text == title)
        truth_m = pytest.approx(DEPTH_M[row, column], abs=0.05)
        assert float(inspector.facts["Depth"].text.split()[0]) == truth_m
        for name in ("posterior", "histogram", "transient"):
            assert peak_m(inspector.canvas.curves[name]) == truth_m
        assert -0.3 < peak_m(inspector.canvas.curves["gates"]) - DEPTH_M[row, column] < 0

    scanned.click_pixel(0, 6)
    scanned.wait(lambda: inspector.facts["Depth"].text == "no return")


def test_the_screen_shows_each_pixel_in_its_place_and_square(scanned):
    picture = scanned.station.picture
    points = {place: scanned.on_map(*picture.direction_deg(*place)) for place in np.ndindex(3, 7)}
    screen = scanned.window.map.plot.viewport().grab().toImage()

    for place, point in points.items():
        assert screen.pixel(point) == picture.argb[place]
    assert screen.pixelColor(points[0, 6]) == QColor("black")
    near, far = screen.pixelColor(points[0, 1]), screen.pixelColor(points[2, 5])
    assert near.blue() > near.red()
    assert far.red() > far.blue()
    step = points[2, 2] - points[0, 0]
    assert step.y() > 0
    assert step.x() == pytest.approx(step.y(), abs=2)


def test_each_layer_reads_out_its_own_value(scanned):
    panel, run = scanned.window.map, scanned.station.picture.run
    point = scanned.on_map(*scanned.station.picture.direction_deg(2, 4))
    scanned.move(panel.plot.viewport(), point)
    expected = {
        "Depth": run.depth_m,
        "Confidence": run.confidence,
        "Entropy": run.entropy_bits,
        "Exposure": run.exposure_s * 1e6,
        "Signal": run.signal_per_pulse,
        "Ambient": run.ambient_per_ns,
        "Error": (run.depth_m - DEPTH_M) * 1e3,
    }
    for layer in LAYERS[:7]:
        scanned.choose(layer.name)
        word = f":  {layer.name} "
        scanned.wait(lambda word=word: word in panel.readout.text)
        assert panel.readout.text.startswith("Row 2, column 4")
        shown = float(panel.readout.text.split(word)[1].split()[0])
        assert shown == pytest.approx(expected[layer.name][2, 4], rel=1e-3)


def test_levels_can_be_set_by_hand(scanned):
    panel, picture = scanned.window.map, scanned.station.picture
    assert picture.levels == pytest.approx((1, 6.1), abs=0.1)
    panel.automatic.setChecked(False)
    scanned.type_number(panel.high, "2")
    scanned.wait(lambda: picture.levels[1] == 2)
    assert len(set(picture.argb[2])) == 1


def test_the_inspector_follows_the_scan_until_a_pixel_is_clicked(sit_down, slow_scan):
    operator = sit_down(**slow_scan)
    inspector = operator.window.scan_page.inspector
    operator.scan_some()
    operator.wait(lambda: inspector.title.text.startswith("Row 0"))
    first = inspector.title.text
    operator.wait(lambda: inspector.title.text != first)

    operator.click_pixel(90, 20)
    operator.wait(lambda: inspector.title.text == "Row 90, column 20: Not scanned")
    operator.click_pixel(0, 0)
    operator.wait(lambda: inspector.title.text == "Row 0, column 0")
    assert operator.station.state is State.RUNNING

    inspector.follow.click()
    operator.wait(lambda: inspector.title.text != "Row 0, column 0")


def test_the_point_cloud_holds_the_sure_pixels_and_turns(scanned):
    cloud = scanned.window.map.cloud
    scanned.click(scanned.window.map.cloud_button)
    scanned.wait(lambda: cloud.frame)
    points, camera, before = cloud.frame
    ranges_m = np.linalg.norm(points.points_m, axis=1)
    assert ranges_m == pytest.approx(DEPTH_M[np.isfinite(DEPTH_M)], abs=0.05)
    assert set(np.unique(before)) - {0} <= set(scanned.station.picture.argb.ravel())

    scanned.drag(cloud, QPoint(100, 100), QPoint(220, 100))
    scanned.wait(lambda: cloud.frame[1].turn_deg < camera.turn_deg - 40)
    assert cloud.frame[2].any()
    assert not np.array_equal(cloud.frame[2], before)


def test_staring_converges_where_the_mirrors_are_aimed(scanned, tmp_path):
    station, panel = scanned.station, scanned.window.scan_page.stare
    scanned.click("stare")
    scanned.wait(panel.isVisible)
    panel.speed.setValue(6)
    assert station.stare_speeds["ideal"] == 1e-3
    scanned.click_pixel(2, 5)

    def settled():
        view = panel.history.latest
        return view and (view.row, view.column) == (2, 5) and view.exposure_s > 3e-4

    scanned.wait(settled)
    history = panel.history
    assert station.activity.config.rig.speed == 1e-3
    metres_a_row = history.range_m / len(history.gates)
    for image in (history.posterior, history.gates):
        newest_m = image[:, history.filled - 1].argmax() * metres_a_row
        assert newest_m == pytest.approx(DEPTH_M[2, 5], abs=0.3)
    view = history.latest
    assert station.activity.meter.rate_hz() == pytest.approx(
        view.detections.sum() / view.exposure_s, rel=0.2
    )
    scanned.wait(lambda: panel.rate.text.endswith("MHz"))

    scanned.click("stare")
    scanned.until_idle()
    assert station.messages.alert is None
    assert len(list(tmp_path.glob("*.h5"))) == 1


@pytest.mark.parametrize("rig", ["ideal", "emulated"])
def test_start_takes_over_from_a_stare(sit_down, rig):
    operator = sit_down(size=(2, 3), rig=rig)
    operator.click("stare")
    operator.click_pixel(0, 2)
    operator.wait(lambda: operator.window.scan_page.inspector.title.text == "Row 0, column 2")
    assert operator.scan().status == "finished"
    operator.wait(operator.window.scan_page.stare.isHidden)


@pytest.mark.parametrize(
    ("cycles", "signal", "fact_unit", "layer_unit"),
    [(None, 40, "photons", "photons"), (4000, 0.01, "/ pulse", "photons per pulse")],
)
def test_a_recordings_signal_is_per_pulse_only_if_its_cycles_are_known(
    sit_down, tmp_path, cycles, signal, fact_unit, layer_unit
):
    cube = np.zeros((2, 3, 64), np.uint16)
    cube[..., 29:32] = 10, 20, 10
    np.save(tmp_path / "cube.npy", cube)
    options = {"bin_ps": 100, "pulse_sigma_ps": 80, "cycles": cycles}
    run = reconstruct(tmp_path / "cube.npy", out=tmp_path / "cube.h5", **options)
    operator = sit_down()
    window, station = operator.window, operator.station
    station.open_run(run.path)
    operator.wait(lambda: station.picture.run)
    operator.click_pixel(1, 2)
    fact = window.scan_page.inspector.facts["Signal"]
    operator.wait(lambda: " " in fact.text)
    shown, unit = fact.text.split(" ", 1)
    assert (float(shown), unit) == (pytest.approx(signal, rel=0.3), fact_unit)
    window.map.choice.layers.setCurrentIndex([layer.name for layer in LAYERS].index("Signal"))
    layer = window.map.map_style().layer
    assert layer.unit == layer_unit
    assert station.picture.values(layer, slice(None)) == pytest.approx(signal, rel=0.3)
