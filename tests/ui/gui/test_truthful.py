"""What the window shows is true, or is marked as doubtful."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PyQt6.QtWidgets import QLabel

from lidarctl import PixelView, calibrate, configure
from lidarctl.model.durations import duration
from lidarctl.storage.figures import run_figure
from ui.gui.model.transient import CorrectedHistogram
from ui.gui.panels.widgets import Readout
from ui.gui.recording_dialog import RecordingDialog
from ui.gui.theme import current_theme

BLACK = 0xFF000000


def test_align_marks_what_rests_on_no_calibration(sit_down, tmp_path):
    settings = {"emulator.hold_off_ns": 130}
    operator = sit_down(rig="emulated", scene="wall", settings=settings)
    page, amber = operator.window.align, current_theme().warning

    def marked():
        operator.click(page.go)
        operator.wait(lambda: page.figures["Signal"].text[:1].isdigit())
        found = {name for name, figure in page.figures.items() if figure.colour == amber}
        note = page.doubt.text() * page.doubt.isVisible()
        operator.click("stop")
        operator.until_idle()
        operator.wait(lambda: page.figures["Signal"].text == "–")
        return found, note

    operator.choose("Align")
    found, note = marked()
    assert found == {"Peak", "Signal", "Ambient"} and "dead time and time zero" in note
    config = configure(rig="emulated", settings=settings)
    calibrate(config, out=tmp_path / "dead.toml", steps=["dead-time"])
    operator.window.scan_page.settings.editors["rig.calibration"].enter(str(tmp_path / "dead.toml"))
    found, note = marked()
    assert found == {"Peak"} and "dead time" not in note


def test_no_return_is_the_same_on_hover_in_the_inspector_and_in_every_picture(sit_down, tmp_path):
    np.save(tmp_path / "sky.npy", [[np.nan, 3.0, 4.0]])
    operator = sit_down(size=None, scene=tmp_path / "sky.npy")
    run, window = operator.scan(), operator.window
    picture, facts = operator.station.picture, window.scan_page.inspector.facts
    run.table["confidence"][0, 2] = 0.2
    picture.refit_levels()
    operator.move(window.map.plot.viewport(), operator.on_map(*picture.direction_deg(0, 0)))
    operator.click_pixel(0, 0)
    operator.wait(lambda: facts["Depth"].text == "no return" and picture.style)
    assert float(facts["Confidence"].text) == pytest.approx(run.no_return[0, 0], abs=1e-4)
    assert window.map.readout.text.endswith(
        f"no return, with probability {run.no_return[0, 0]:.3f}"
    )
    sky, sure, doubtful = picture.argb[0]
    assert sky == BLACK and len({sky, sure, doubtful}) == 3
    operator.wait(lambda: window.scan_page.runs.run_list.runs)
    assert window.scan_page.runs.run_list.runs[0].argb[0, 0] == BLACK

    figure = run_figure(run)
    (canvas := FigureCanvasAgg(figure)).draw()
    image, (x_deg, y_deg) = np.asarray(canvas.buffer_rgba()), run.grid.angles_deg()
    at = figure.axes[0].transData.transform([(x, y_deg[0]) for x in x_deg]).astype(int)
    sky, sure, doubtful = (tuple(image[-y, x, :3]) for x, y in at)
    assert sky == (0, 0, 0) and len({sky, sure, doubtful}) == 3
    keys = [text.get_text() for text in figure.legends[0].texts]
    assert keys == ["no return", "confidence below 0.5"]


def test_the_inspector_gives_a_second_surface(sit_down):
    operator = sit_down(size=(2, 2), scene="veil", surfaces=2)
    run, inspector = operator.scan(), operator.window.scan_page.inspector
    operator.click_pixel(0, 1)
    operator.wait(lambda: inspector.title.text == "Row 0, column 1")
    assert inspector.second.isVisible()
    assert inspector.second.text.startswith(f"{run.second_depth_m[0, 1]:.3f} m ± ")


def test_the_corrected_histogram_has_a_band_and_its_noise_stays_under_the_return(sit_down):
    operator = sit_down(size=(4, 16), rig="emulated", motion="sweep", scene="wall")
    run, inspector = operator.scan(), operator.window.scan_page.inspector
    operator.wait(
        lambda: inspector.canvas.band.isVisible() and len(inspector.canvas.band.opts["y0"])
    )
    assert (inspector.canvas.band.opts["y1"] > inspector.canvas.band.opts["y0"]).mean() > 0.9

    def noise_over_return(flux, view):
        near = np.abs(view.range_m - view.depth_m) < 0.1
        return np.nanmax(flux[~near]) / np.nanmax(flux[near])

    views = [run.pixel(*place) for place in np.ndindex(4, 16)]
    drawn = [noise_over_return(CorrectedHistogram.of(view, 4).estimate, view) for view in views]
    assert np.median([noise_over_return(view.transient, view) for view in views]) > 2
    assert np.median(drawn) < 1 and max(drawn) < 2


def test_the_band_holds_the_true_flux_in_nineteen_bins_of_twenty():
    rng, armed = np.random.default_rng(0), np.geomspace(3000, 3, 20_000).astype(int)
    detections, unused = rng.binomial(armed, -np.expm1(-0.016)), [np.nan] * 7
    view = PixelView(0, 0, np.arange(20_000.0), None, None, detections, armed, None, *unused)
    band = CorrectedHistogram.of(view, 4)
    assert np.mean((band.low <= 0.016) & (band.high >= 0.016)) == pytest.approx(0.95, abs=0.02)


def test_times_say_which_clock_they_are_by_and_nothing_is_clipped(sit_down):
    operator = sit_down(size=(4, 16), rig="emulated", motion="sweep", scene="wall", surfaces=2)
    window = operator.window
    operator.wait(lambda: "s of rig time" in window.scan_page.settings.summary.time.text())
    operator.scan()
    operator.logged("s of rig time (")
    operator.logged("s by the clock). Saved")
    operator.wait(lambda: window.scan_page.inspector.facts["Signal"].text.endswith("pulse"))
    window.scan_page.inspector.facts["Signal"].show_text("0.00129 / pulse")

    def clipped():
        window.grab()  # It lays the widgets out.
        readouts = [each for each in window.findChildren(Readout) if each.isVisible()]
        readouts = [each for each in readouts if not each.text.startswith("Saving in test_")]
        labels = [each for each in window.findChildren(QLabel) if each.isVisible()]
        return [each.text for each in readouts if each.clipped] + [
            each.text() for each in labels if each.width() < each.minimumSizeHint().width()
        ]

    for dock in window.scan_page.docks.values():
        dock.raise_()
        assert clipped() == []
    for page in ("Set up", "Align", "Compare"):
        operator.choose(page)
        assert clipped() == []


@pytest.mark.filterwarnings("ignore::lidarctl.LidarWarning")
def test_doubts_about_a_recording_are_shown_and_its_plots_claim_no_more(sit_down, tmp_path):
    cube = np.random.default_rng(0).poisson(3, (4, 4, 200))
    cube[..., 99:102] += 15, 30, 15
    cube[..., :60] = 0
    np.save(tmp_path / "gated.npy", cube)
    operator = sit_down()
    dialog = RecordingDialog(operator.window, operator.station, tmp_path / "gated.npy")
    operator.wait(lambda: "bin_ps" in dialog.boxes and dialog.go.isEnabled())
    operator.qtbot.keyClicks(dialog.boxes["bin_ps"], "100")
    operator.click(dialog.go)
    assert "Bins 0 to 59" in operator.banner()
    operator.logged("saved as gated.h5")
    plots = operator.window.scan_page.inspector.canvas.plots
    operator.wait(lambda: "Pile-up" not in plots["transient"].titleLabel.text)
    assert "truth" not in plots["posterior"].titleLabel.text


def test_the_inspector_names_a_false_and_a_missed_surface(sit_down, tmp_path):
    np.save(tmp_path / "sky.npy", [[np.nan, 3.0, 4.0]])
    operator = sit_down(size=None, scene=tmp_path / "sky.npy")
    run, error = operator.scan(), operator.window.scan_page.inspector.facts["Error"]
    run.truth_depth_m[0] = 2.0, 3.0, np.nan
    for column, words in ((0, "missed"), (2, "it is sky")):
        operator.click_pixel(0, column)
        operator.wait(lambda words=words: error.text == words)


def test_the_time_of_a_scan_replaces_its_forecast_until_a_setting_changes(sit_down):
    operator = sit_down(size=(4, 16), rig="emulated", motion="sweep", scene="wall")
    summary = operator.window.scan_page.settings.summary
    assert summary.method.text().endswith("Not calibrated.")
    took = duration(operator.scan().account.rig_time_s, 2)
    operator.wait(lambda: f"took {took}" in summary.time.text())
    operator.enter("scan.rows", "8")
    operator.wait(lambda: "At a guess" in summary.time.text())
