import itertools
import warnings

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from lidarctl.storage.figures import depth_colours, run_figure
from lidarctl.storage.scales import nines


def drawn(run):
    figure = run_figure(run)
    FigureCanvasAgg(figure).draw()
    return figure


@pytest.mark.parametrize(
    ("size", "settings", "aspect"),
    [
        ((2, 8), {"scan.fov_y_deg": 20}, 1),
        ((2, 12), {}, 1 / 6),
        ((4, 4), {"scan.region": [0, 0.4, 1, 0.5], "inference.surfaces": 2}, 10),
    ],
)
def test_maps_have_their_true_shape_and_nothing_is_covered(scan, size, settings, aspect):
    figure = drawn(scan(settings, size=size))
    depth = figure.axes[0].bbox
    assert depth.height / depth.width == pytest.approx(aspect)
    bars = [axes.get_tightbbox() for axes in figure.axes[1::2]]
    for bar, axes in itertools.product(bars, figure.axes[::2]):
        parts = axes.bbox, axes.yaxis.get_tightbbox(), axes.title.get_window_extent()
        assert not any(part and bar.overlaps(part) for part in parts)
    assert bars[-1].x1 < figure.bbox.x1


def test_sure_pixels_differ_in_colour(scan):
    run = scan(size=(4, 4))
    shown = drawn(run).axes[2].images[0]
    assert run.confidence.min() > 0.99
    assert np.ptp(shown.norm(shown.get_array())) > 0.1
    assert nines(np.array([0, 0.9, 0.999, 1])) == pytest.approx([0, 1, 3, 4])


def test_a_fixed_exposure_shows_no_pattern(scan):
    run = scan(size=(4, 4), gating="free-running", exposure_us=50)
    run.table["exposure_s"][::2] *= 1.001
    shown = drawn(run).axes[6].images[0]
    assert np.ptp(shown.norm(shown.get_array())) < 0.05


def test_the_title_names_the_run_that_guided_this_one(scan):
    first = scan(size=(2, 2))
    assert first.path.name in drawn(scan(size=(2, 2), prior=first)).texts[0].get_text()


def test_no_depth_is_nearly_black():
    assert depth_colours()(np.linspace(0, 1, 50))[:, :3].max(axis=1).min() > 0.6


def test_a_title_in_any_alphabet_and_of_any_length_fits(scan):
    run = scan(size=(2, 2))
    run.path = run.path.with_name(f"測定-\U0010fffd-$x$-{'a' * 200}.h5")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure = drawn(run)
    assert figure.texts[0].get_window_extent().width < figure.bbox.width
