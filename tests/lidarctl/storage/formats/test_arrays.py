"""Arrays as MATLAB and NumPy users save them, and whether they hold times or counts."""

import json

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import lidarctl
from lidarctl import InputError, LidarWarning, MissingOption, info
from lidarctl.storage.formats.arrays.times_or_counts import ValueKind, kind_of_values
from tests.lidarctl.storage.formats.photon_files import RAMP, RAMP_TIMES, cube_from, read

CUBE, TIMES = RAMP[:3, :4], RAMP_TIMES[:3, :4]
MATRIX = sparse.csc_array(CUBE.reshape(12, -1, order="F").astype(float))


def cells(cube, make=np.asarray):
    result = np.empty(cube.shape[:2], object)
    for place in np.ndindex(result.shape):
        result[place] = make(cube[place][None])
    return result


def boxed(*values):
    return np.fromiter(values, object)[None]


def save_73(path, variables):
    """As MATLAB lays out version 7.3."""

    def put(home, name, value):
        if isinstance(value, dict):
            item, kind = home.create_group(name), "struct"
            for field, part in value.items():
                put(item, field, part)
        elif sparse.issparse(value):
            item, kind, value = home.create_group(name), "double", sparse.csc_array(value)
            item.update(
                data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8")
            )
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif (value := np.atleast_2d(value)).dtype == object:
            made = [put(refs, f"{name}-{n}", cell).ref for n, cell in enumerate(value.T.flat)]
            data = np.array(made, h5py.ref_dtype).reshape(value.T.shape)
            item, kind = home.create_dataset(name, data=data), "cell"
        else:
            kind = "logical" if value.dtype == bool else "double"
            item = home.create_dataset(
                name, data=value.T.astype("u1" if kind == "logical" else "f8")
            )
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


LAYOUTS = {
    "struct": ({"scan": {"hist": CUBE, "bin_ps": 64}}, CUBE),
    "nested": ({"a": {"b": {"t": cells(TIMES)}, "axis": np.arange(99)}}, CUBE),
    "sparse": ({"spad": MATRIX, "depth": np.ones((3, 4))}, CUBE),
    "sparse, bins first": ({"spad": MATRIX.T, "depth": np.ones((3, 4))}, CUBE),
    "sparse in a cell": ({"c": boxed(MATRIX), "depth": np.ones((3, 4))}, CUBE),
    "logical": ({"hits": CUBE > 0}, CUBE > 0),
    "logical beside counts": ({"mask": CUBE > 0, "h": CUBE}, CUBE),
    "cube in a cell": ({"c": boxed(CUBE, np.array([[64.0]]))}, CUBE),
    "struct in a cell": ({"c": boxed({"h": CUBE})}, CUBE),
    "cells of sparse": ({"c": cells(CUBE, lambda h: sparse.csc_array(h.astype(float)))}, CUBE),
    "cells of logical": ({"c": cells(CUBE > 0)}, CUBE > 0),
    "cells of histograms": ({"c": cells(CUBE + 1)}, CUBE + 1),
    "cells of structs": ({"c": cells(TIMES, lambda times: {"t": times, "x": 1.0})}, CUBE),
    "cells of times, all as long": ({"c": cells(np.tile(TIMES, 4))}, 4 * CUBE),
}


@pytest.mark.parametrize("save", [savemat, save_73])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_matlab_layouts(tmp_path, save, layout):
    variables, expected = LAYOUTS[layout]
    save(tmp_path / "a.mat", variables)
    assert np.array_equal(read(tmp_path / "a.mat")[0], expected)


@pytest.mark.parametrize("save", [savemat, save_73])
def test_a_struct_names_its_fields_and_their_bin_width(tmp_path, save):
    scans = {"near": {"h": CUBE, "bin_ps": 64}, "far": {"h": 2 * CUBE, "bin_ps": 128}}
    save(tmp_path / "a.mat", scans)
    with pytest.raises(MissingOption) as asked:
        info(tmp_path / "a.mat")
    assert len(asked.value.choices) == 2
    for name in ("far.h", "far/h", "far"):
        facts = info(tmp_path / "a.mat", variable=name)
        assert (facts["photons"], facts["bin_width_s"]) == (192, pytest.approx(128e-12))


def test_an_array_of_structs(tmp_path):
    pixels = np.empty((3, 4), [("times", object), ("x", object)])
    pixels["times"], pixels["x"] = cells(TIMES), 1.0
    savemat(tmp_path / "a.mat", {"pixels": pixels})
    assert np.array_equal(read(tmp_path / "a.mat")[0], CUBE)


def test_a_list_of_pixels_is_given_its_rows(tmp_path):
    save_73(tmp_path / "a.mat", {"spad": MATRIX})
    facts = info(tmp_path / "a.mat")
    assert (facts["variable"], facts["photons"], facts["rows"]) == ("spad", 96, 1)
    assert "--rows" in facts["notices"][0]
    sparse.save_npz(tmp_path / "a.npz", sparse.coo_array(CUBE.reshape(12, -1)))
    np.save(tmp_path / "a.npy", CUBE.reshape(12, -1))
    for name, options in (("a.mat", {}), ("a.npz", {}), ("a.npy", {"time_axis": 1})):
        cube, notices = read(tmp_path / name, rows=3, **options)
        assert (np.array_equal(cube, CUBE), notices) == (True, "")
    with pytest.raises(InputError, match="cannot be made 5 × 2"):
        read(tmp_path / "a.mat", rows=5)


@pytest.mark.parametrize(
    "array",
    [CUBE[None, :, :, None], CUBE[None], CUBE[..., None], np.moveaxis(CUBE, 2, 0)[None, None]],
    ids=np.shape,
)
def test_axes_of_length_one(tmp_path, array):
    np.savez(tmp_path / "a.npz", hist=array)
    assert np.array_equal(read(tmp_path / "a.npz")[0], CUBE)
    assert np.array_equal(read(tmp_path / "a.npz", time_axis=array.shape.index(1000))[0], CUBE)


def test_ragged_hdf5_that_the_user_has_open(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        lists = file.create_dataset("scan/times", (3, 4), h5py.vlen_dtype(np.int64))
        for place in np.ndindex(3, 4):
            lists[place] = TIMES[place]
        lists.attrs["bin_ps"] = 64
        file.create_dataset("dangling", (2,), h5py.ref_dtype)
    with h5py.File(tmp_path / "a.h5"):
        assert np.array_equal(read(tmp_path / "a.h5")[0], CUBE)
        assert info(tmp_path / "a.h5")["bin_width_s"] == 64e-12


def test_a_json_list_of_captures(tmp_path):
    captures = [{"hists": h.tolist(), "pose": np.eye(4).tolist(), "note": "x"} for h in CUBE]
    (tmp_path / "a.json").write_text(json.dumps(captures), encoding="utf-16")
    assert np.array_equal(read(tmp_path / "a.json")[0], CUBE)
    (tmp_path / "a.json").write_text(json.dumps(captures)[:-9])
    with pytest.raises(InputError, match="damaged JSON"):
        info(tmp_path / "a.json")


def test_rising_times_are_folded_once_the_period_is_known(tmp_path):
    pulses = np.sort(np.random.default_rng(0).choice(10**8, 2000, replace=False))
    codes = np.tile([398, 399, 399, 400, 400, 401, 401, 402], 250)
    savemat(tmp_path / "a.mat", {"tPhoton": (1000.0 * pulses + codes)[:, None]})
    with pytest.raises(MissingOption, match=r"arrival times.*--period-ns"):
        lidarctl.reconstruct(tmp_path / "a.mat", tmp_path / "a.h5", bin_ps=64)
    with pytest.warns(LidarWarning, match="taken for arrival times"):
        run = lidarctl.reconstruct(tmp_path / "a.mat", tmp_path / "a.h5", bin_ps=64, period_ns=64)
    assert np.array_equal(run.detections[0, 0], np.bincount(codes, minlength=1000))


def test_frames_of_times_ask(tmp_path):
    np.save(tmp_path / "a.npy", np.tile(TIMES, 4).astype(np.uint16))
    with pytest.raises(MissingOption, match="look like arrival times") as asked:
        read(tmp_path / "a.npy")
    assert set(asked.value.choices) == {"times", "counts"}
    assert np.array_equal(read(tmp_path / "a.npy", values="times")[0], 4 * CUBE)
    assert read(tmp_path / "a.npy", values="counts")[0].sum() == 4 * TIMES.sum()


@pytest.mark.parametrize("filler", [0, 1023, 65535, np.nan, -1])
def test_frames_without_a_photon(tmp_path, filler):
    np.save(tmp_path / "a.npy", np.concatenate([TIMES, np.full((3, 4, 3), filler)], axis=2))
    cube, notices = read(tmp_path / "a.npy", values="times")
    assert np.array_equal(cube, CUBE)
    assert "96 of 132 values are used" in notices


def test_an_image_of_first_photons(tmp_path):
    np.save(tmp_path / "a.npy", TIMES[..., 0])
    assert np.array_equal(read(tmp_path / "a.npy", values="times")[0], cube_from(TIMES[..., :1]))


def log_uniform(rng, least, most):
    return np.exp(rng.uniform(np.log(least), np.log(most)))


def some_histograms(rng):
    """From starlight to sunlight, with tails, pile-up, gates and uneven bins."""
    bins, pixels = int(log_uniform(rng, 16, 4000)), rng.choice([1, 20])
    late = np.arange(bins) - rng.uniform(0.1, 0.9, (pixels, 1)) * bins
    shape = np.exp(-0.5 * (late / log_uniform(rng, 0.3, bins / 12)) ** 2)
    shape += rng.choice([0, 0.3]) * (late > 0) * np.exp(-np.abs(late) / log_uniform(rng, 1, bins))
    ambient = rng.choice([0, 1, 1, 1]) * log_uniform(rng, 0.01, 1e5)
    rates = ambient + shape * (log_uniform(rng, 1, 1e5) + 0.2 * ambient + 8 * ambient**0.5)
    rates *= np.exp(-rng.choice([0, 0, 4]) * np.arange(bins) / bins)
    rates *= rng.normal(1, rng.choice([0, 0.02]), bins)
    rates[:, : rng.choice([0, 0, bins // 12])] = 0
    return rng.poisson(rates)


def some_times(rng):
    """A return among ambient photons, in the order of arrival or sorted, perhaps with blanks."""
    size = rng.choice([1, 20]), int(log_uniform(rng, 100, 4000))
    period = log_uniform(rng, 300, 1e6)
    returns = rng.normal(rng.uniform(0.1, 0.9, (size[0], 1)), log_uniform(rng, 0.002, 0.01), size)
    times = np.where(rng.random(size) < rng.uniform(0.1, 0.9), returns, rng.random(size))
    times = np.floor(times * period) * (rng.random(size) >= rng.choice([0, 0, 0.7]))
    return np.sort(times) if times.all() and rng.random() < 0.3 else times


@pytest.mark.parametrize(("make", "are_times"), [(some_histograms, False), (some_times, True)])
def test_histograms_and_times_are_told_apart(make, are_times):
    looks = [kind_of_values(make(np.random.default_rng(seed))) for seed in range(300)]
    assert {look in (ValueKind.TIMES, ValueKind.RISING_TIMES) for look in looks} == {are_times}
