import numpy as np
import pytest

from lidarctl import InputError, configure
from lidarctl.acquisition.rig import RigContext
from sim_devices.scenes import load_scene
from sim_devices.scenes.builtin import BUILT_IN


def load(source, **flags):
    return load_scene(configure(scene=source, **flags), RigContext())


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_scenes_lie_within_the_range(name):
    scene, _ = load(name, size=(31, 45))
    assert scene.depth_m.shape == (31, 45)
    assert 0.3 <= np.nanmin(scene.depth_m) < np.nanmax(scene.depth_m) < 7.45
    assert np.isnan(scene.depth_m).any() == (name in ("leaves", "stairs"))
    assert np.isfinite(scene.signal_per_pulse).all()


def test_a_file_is_used_as_given_at_its_own_shape(tmp_path):
    signal = np.arange(6.0).reshape(2, 3)
    np.savez(tmp_path / "s.npz", depth_m=[[1, 2, np.inf], [4, 5, 6]], signal_per_pulse=signal)
    scene, config = load(tmp_path / "s.npz")
    assert config.grid().shape == (2, 3)
    assert np.isnan(scene.depth_m[0, 2])
    assert np.array_equal(scene.signal_per_pulse, signal)
    assert (scene.ambient_per_ns == 0.16).all()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"depth": np.ones((2, 2))}, "depth_m"),
        ({"depth_m": np.ones(4)}, "rows and columns"),
        ({"depth_m": -np.ones((2, 2))}, "negative"),
        ({"depth_m": np.ones((2, 2)), "ambient_per_ns": np.ones((3, 2))}, r"shape \(2, 2\)"),
        ({"depth_m": np.ones((2, 2)), "signal_per_puls": 1.0}, "signal_per_pulse"),
        ({"depth_m": np.array([[None]])}, "pickled"),
    ],
)
def test_a_bad_file_names_its_fault(tmp_path, arrays, message):
    np.savez(tmp_path / "s.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "s.npz")


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean office"):
        load("ofice")


def test_a_region_is_a_closer_look_at_the_same_scene(scan):
    whole = scan(scene="stairs", size=(40, 40))
    part = scan({"scan.region": [0.5, 0.0, 1.0, 0.25]}, scene="stairs", size=(60, 30))
    np.testing.assert_allclose(part.truth_depth_m[1::3, 1::3], whole.truth_depth_m[20:, :10])
