import io
import pickle
import struct

import h5py
import numpy as np
import ptufile
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import lidarctl
from lidarctl import InputError, info
from lidarctl.storage.formats.options import ReadingOptions
from lidarctl.storage.formats.reading import read_recording
from tests.lidarctl.storage.formats.photon_files import NO_IMAGE_TAGS, read, save_ptu

CUBE = np.random.default_rng(0).poisson(1, (3, 4, 40)).astype(np.uint16)
RECORDS = ((1 << 28) + (np.arange(300) % 7 << 16) + 100 * np.arange(300)).astype("<u4")


def cube_of(path, bins=40, **options):
    return read(path, bins, **options)[0]


def cells_of(cube):
    cells = np.empty(cube.shape[:2], object)
    for place in np.ndindex(cells.shape):
        cells[place] = np.repeat(np.arange(cube.shape[2], dtype=np.uint16), cube[place])[:, None]
    return cells


def save_mat73(path, array):
    """MATLAB's layout: a text header, reversed axes, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        data = array.T
        if array.dtype == object:
            data = np.empty(data.shape, h5py.ref_dtype)
            for place, cell in np.ndenumerate(array.T):
                item = file.create_dataset(f"#refs#/{place}", data=cell.T if cell.size else [0, 0])
                if not cell.size:
                    item.attrs["MATLAB_empty"] = 1
                data[place] = item.ref
        file["data"] = data
        file["data"].attrs["MATLAB_class"] = np.bytes_(
            "cell" if array.dtype == object else "uint16"
        )
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, cube):
    with h5py.File(path, "w") as file:
        file["scan/counts"], file["axis"], file.attrs["bin_width_s"] = cube, np.arange(40), 8e-12


def save_pt3(path, _):
    header = bytearray(728)
    header[:19] = b"PicoHarp 300\0\0\0\x002.0"
    struct.pack_into("<i", header, 348, 3)
    struct.pack_into("<f", header, 584, 0.016)
    struct.pack_into("<i12xi", header, 704, 20_000_000, len(RECORDS))
    path.write_bytes(header + RECORDS.tobytes())


IMAGES = {
    "cube.npy": np.save,
    "cube.npz": lambda path, cube: np.savez(path, counts=cube, depth=np.ones((30, 40))),
    "cube.h5": save_hdf5,
    "cube.mat": lambda path, cube: savemat(path, {"h": cube.astype(float), "name": "text"}),
    "cells.mat": lambda path, cube: savemat(path, {"t": cells_of(cube)}, do_compression=True),
    "plain-cells.mat": lambda path, cube: savemat(path, {"t": cells_of(cube), "s": {"a": ""}}),
    "cube73.mat": save_mat73,
    "cells73.mat": lambda path, cube: save_mat73(path, cells_of(cube)),
    "image.ptu": lambda path, cube: ptufile.imwrite(path, cube, 4e-9, 1e-10, 1e-6),
}
POINTS = {
    "point.ptu": lambda path, _: save_ptu(path, RECORDS, **NO_IMAGE_TAGS),
    "point.pt3": save_pt3,
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name, save in (IMAGES | POINTS).items():
        save(folder / name, CUBE)
    return folder


@pytest.mark.parametrize("name", IMAGES)
def test_every_container_gives_the_same_photons(tmp_path, name):
    cube = CUBE.copy()
    cube[0, 0] = 0
    IMAGES[name](tmp_path / name, cube)
    assert np.array_equal(cube_of(tmp_path / name), cube)
    facts = info(tmp_path / name)
    assert (facts["rows"], facts["columns"], facts["photons"]) == (3, 4, cube.sum())


def test_one_channel_can_be_chosen(tmp_path):
    both = np.stack([CUBE * 0, CUBE, CUBE[::-1]], axis=2)
    ptufile.imwrite(tmp_path / "two.ptu", both[None], 4e-9, 1e-10, 1e-6)
    assert np.array_equal(cube_of(tmp_path / "two.ptu", channel=3), CUBE[::-1])
    with pytest.raises(InputError, match=r"only on channels \[2, 3\]"):
        cube_of(tmp_path / "two.ptu", channel=1)


def test_t3_points_agree(samples, tmp_path):
    RECORDS.tofile(tmp_path / "stream.out")
    for path in (samples / "point.ptu", samples / "point.pt3", tmp_path / "stream.out"):
        assert cube_of(path, 7).ravel().tolist() == [43] * 6 + [42]
    assert info(samples / "point.pt3")["bin_width_s"] == 16e-12


@pytest.mark.parametrize(
    ("name", "photons", "markers"),
    [
        ("Point_1.pt3", 191_790, 2 * 14_257),
        ("tttr_data.out", 80_086, 0),
        ("ptu_stack_FLIM_z2.ptu", 348_947, 2 * 1280 + 5),
        ("v30_t2.ptu", 531_477 + 388_700, 0),
        ("hydraharp_cdse.phu", 168_816, 0),
    ],
)
def test_instrument_files_have_their_reference_counts(data_file, name, photons, markers):
    facts = info(data_file(f"picoquant/{name}"))
    assert (facts["photons"], facts["markers"]) == (photons, markers)


@pytest.mark.parametrize(("name", "option"), [("v30_t2.ptu", "sync_channel"), ("v20.phd", "curve")])
def test_instrument_files_that_leave_a_choice_ask(data_file, tmp_path, name, option):
    with pytest.raises(lidarctl.MissingOption) as asked:
        lidarctl.reconstruct(data_file(f"picoquant/{name}"), tmp_path / "out.h5")
    assert asked.value.option == option


@pytest.mark.parametrize(
    ("shape", "pixels"),
    [((40, 3, 4), (3, 4)), ((32, 32, 20), (32, 32)), ((1, 40), (1, 1)), ((40,), (1, 1))],
)
def test_the_time_axis_is_found(tmp_path, shape, pixels):
    np.save(tmp_path / "a.npy", np.ones(shape, int))
    assert read_recording(tmp_path / "a.npy", ReadingOptions()).shape == pixels


@pytest.mark.parametrize("shape", [(20, 20, 20), (20, 40, 30), (20, 40)])
def test_an_ambiguous_shape_asks_for_the_axis(tmp_path, shape):
    np.save(tmp_path / "a.npy", np.ones(shape, int))
    with pytest.raises(InputError, match=r"ambiguous shape.*--time-axis"):
        info(tmp_path / "a.npy")
    assert info(tmp_path / "a.npy", time_axis=1)["bins"] == shape[1]


def test_two_plausible_variables_ask_for_a_name(tmp_path):
    np.savez(tmp_path / "a.npz", one=CUBE, two=2 * CUBE)
    with pytest.raises(InputError, match=r"one and two.*--variable"):
        info(tmp_path / "a.npz")
    assert np.array_equal(cube_of(tmp_path / "a.npz", variable="two"), 2 * CUBE)


@pytest.mark.parametrize("value", [-1, 0.5, np.nan, np.inf, 2.0**40])
def test_counts_must_be_counts(tmp_path, value):
    np.save(tmp_path / "a.npy", np.where(CUBE == 3, value, CUBE.astype(int)))
    with pytest.raises(InputError, match="Save raw counts"):
        info(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("a.mat", b"", "empty"),
        ("a.ptu", b"hello, world", "does not begin as"),
        ("a.txt", b"Dear diary,\nit rained.", "no table of numbers"),
        ("a.sdt", bytes(4096), "unsupported format.*sdtfile.*numpy.save"),
        ("a.bin", np.arange(900, dtype="<u4").tobytes(), "unsupported"),
        ("a.thd", b"TimeHarp 200".ljust(16, b"\0") + b"6.0" + bytes(999), "save it as .ptu"),
    ],
)
def test_unusable_files_are_named(tmp_path, name, contents, message):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(InputError, match=message):
        info(tmp_path / name)


@given(st.sampled_from([*IMAGES, *POINTS]), st.floats(0.01, 0.999))
def test_a_truncated_file_is_said_to_be(samples, name, share):
    whole, cut = (samples / name).read_bytes(), samples / f"cut-{name}"
    cut.write_bytes(whole[: max(int(share * len(whole)), 1)])
    try:
        said = info(cut)["notices"][0]
    except InputError as error:
        said = str(error)
    assert "truncated" in said


@given(
    st.sampled_from(["cube.npy", "cube.npz", "cells.mat", "plain-cells.mat", "image.ptu", *POINTS]),
    st.lists(st.tuples(st.integers(0, 1500), st.integers(0, 255)), min_size=1, max_size=6),
)
def test_a_damaged_file_is_read_or_refused(samples, name, damage):
    contents, damaged = bytearray((samples / name).read_bytes()), samples / f"damaged-{name}"
    for place, value in damage:
        contents[place % len(contents)] = value
    damaged.write_bytes(contents)
    try:
        assert info(damaged)["photons"] >= 0
    except InputError as error:
        assert damaged.name in str(error)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", np.array([trap]))
    np.savez(tmp_path / "a.npz", counts=np.array([trap]))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(InputError, match=r"pickled|does not begin as"):
            info(tmp_path / name)
    assert not trap.path.exists()


def test_absurd_sizes_are_refused_before_reading(samples, tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<u2", "fortran_order": False, "shape": (4000, 4000, 60_000)}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("counts", claim["shape"], "u2", chunks=(1, 1, 100))
    for name, tag in (("records.ptu", b"TTResult_NumberOfRecords"), ("wide.ptu", b"ImgHdr_PixX")):
        contents = bytearray((samples / "image.ptu").read_bytes())
        struct.pack_into("<q", contents, contents.index(tag) + 40, 10**12)
        (tmp_path / name).write_bytes(contents)
    contents = bytearray((samples / "cube.mat").read_bytes())
    struct.pack_into("<3i", contents, contents.index(struct.pack("<3i", 3, 4, 40)), *claim["shape"])
    (tmp_path / "a.mat").write_bytes(contents)
    for name in ("a.npy", "a.h5", "a.mat", "records.ptu", "wide.ptu"):
        with pytest.raises(InputError, match="limit"):
            info(tmp_path / name)
