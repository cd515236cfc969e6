"""Nothing is lost: stops, kills, torn journals and full disks."""

import errno
import multiprocessing
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lidarctl
from lidarctl import InputError, PixelsDone, RunError, ScanController
from lidarctl.storage.runs import cubes
from lidarctl.storage.runs.contents import Labels
from lidarctl.storage.runs.journal import JournalWriter, journal_path
from lidarctl.storage.runs.writer import RunWriter
from sim_devices.ideal import rig as ideal

SMALL_SLICES = 500 * 2000


def assert_same(run, reference):
    assert run.status == "finished"
    for name in ("depth_m", "confidence", "exposure_s", "detections", "armed"):
        np.testing.assert_array_equal(getattr(run, name), getattr(reference, name))


def scan_until(config, path, batches, then=ScanController.stop):
    controller, seen = ScanController(config, path), []

    def listen(event):
        if isinstance(event, PixelsDone):
            seen.append(event)
            if len(seen) == batches:
                then(controller)

    controller.subscribe(listen)
    return controller.run()


@pytest.fixture
def small_slices(monkeypatch):
    monkeypatch.setattr(ideal, "_SLICE_BIN_CYCLES", SMALL_SLICES)


@pytest.mark.parametrize("batches", [2, 40])
@pytest.mark.parametrize("flags", [{}, {"gating": "thompson"}, {"prior": "guess.npy"}])
def test_a_resumed_scan_equals_an_unbroken_one_without_its_files(
    scan, tmp_path, monkeypatch, small_slices, flags, batches
):
    monkeypatch.chdir(tmp_path)
    depth_m = np.add.outer(np.linspace(1, 3, 20), np.linspace(0, 2, 25))
    np.save("scene.npy", depth_m)
    np.save("guess.npy", 1 / depth_m)
    np.save("pulse.npy", [0, 1, 5, 9, 4, 2, 1, 0])
    settings = {"prior.unit": "inverse", "laser.pulse_file": "pulse.npy", "laser.pulse_bin_ps": 100}
    config = lidarctl.configure(scene="scene.npy", settings=settings, **flags)
    reference = scan(config=config)
    partial = scan_until(config, "r.h5", batches)
    assert partial.status == "stopped"
    assert 0 < partial.scanned.sum() < 500
    assert np.isnan(partial.depth_m[~partial.scanned]).all()
    for name in ("scene.npy", "guess.npy", "pulse.npy"):
        (tmp_path / name).unlink()
    assert_same(lidarctl.resume("r.h5"), reference)


def test_twenty_killed_scans_resume(scan, tmp_path):
    from tests.lidarctl.storage.runs import victim as module

    config, draws = lidarctl.configure(size=(20, 20)), np.random.default_rng(0)
    reference = scan(config=config)
    context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    context.set_forkserver_preload([module.__name__])
    # The victim runs on after the last event read, so the kill lands anywhere. The first comes
    # at the start, and the second while the HDF5 file is written.
    for number, events in enumerate([2, 10**6, *draws.integers(3, 170, 18)]):
        path, (ours, theirs) = tmp_path / f"{number}.h5", context.Pipe()
        victim = context.Process(target=module.scan, args=(config, path, SMALL_SLICES, theirs))
        victim.start()
        theirs.close()
        finished = []
        for count in range(events):
            if (places := ours.recv()) is not None:
                finished += map(tuple, places)
            elif count > 2 and len(finished) == 400:
                break
        victim.kill()
        victim.join()
        partial = lidarctl.open_run(path)
        assert all(partial.scanned[place] for place in finished)
        kept = partial.scanned
        assert np.array_equal(partial.armed[kept], reference.armed[kept])
        assert_same(lidarctl.resume(path), reference)
        assert not journal_path(path).exists()


@pytest.fixture(scope="module")
def crashed(tmp_path_factory):
    """The two files as a crash would leave them, and the unbroken run."""
    folder = tmp_path_factory.mktemp("crashed")

    def copy(controller):
        shutil.copy(controller.path, folder / "crash.h5")
        shutil.copy(journal_path(controller.path), folder / "whole.journal")

    config = lidarctl.configure(rig="emulated", size=(2, 3))
    return folder, scan_until(config, folder / "reference.h5", 5, copy)


@given(place=st.floats(0, 1, exclude_max=True), damage=st.sampled_from(["cut", "flip", "zero"]))
def test_a_damaged_journal_gives_the_pixels_before_the_damage(crashed, place, damage):
    folder, reference = crashed
    data = (folder / "whole.journal").read_bytes()
    at = int(place * len(data))
    rest = {
        "cut": b"",
        "flip": bytes([data[at] ^ 1]) + data[at + 1 :],
        "zero": bytes(len(data) - at),
    }
    journal_path(folder / "crash.h5").write_bytes(data[:at] + rest[damage])
    run = lidarctl.open_run(folder / "crash.h5")
    assert run.status == "interrupted"
    assert int(5 * place) - 1 <= run.scanned.sum() <= 5
    assert np.array_equal(run.depth_m[run.scanned], reference.depth_m[run.scanned])
    assert np.array_equal(run.detections[run.scanned], reference.detections[run.scanned])


def disk_full(*arguments, **keywords):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("also_at_the_end", [False, True])
def test_a_disk_that_fills_leaves_a_resumable_run(
    scan, tmp_path, monkeypatch, small_slices, also_at_the_end
):
    config = lidarctl.configure(size=(10, 10))
    reference = scan(config=config)
    with monkeypatch.context() as patch:

        def fill(controller):
            patch.setattr(JournalWriter, "_write", disk_full)
            if also_at_the_end:
                patch.setattr(cubes, "_deflate", disk_full)

        with pytest.raises(RunError, match=r"No space left.*lidarctl resume"):
            scan_until(config, tmp_path / "r.h5", 3, fill)
    assert 3 <= lidarctl.open_run(tmp_path / "r.h5").scanned.sum() < 100
    assert_same(lidarctl.resume(tmp_path / "r.h5"), reference)


def test_too_little_room_is_found_before_anything_moves(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=20e6))
    monkeypatch.setattr("lidarctl.acquisition.bench.instruments.Instruments.open", pytest.fail)
    with pytest.raises(RunError, match="20 MB free"):
        scan(rig="emulated")
    assert not list(tmp_path.iterdir())


def test_a_run_has_one_writer(tmp_path):
    def try_to_resume(controller):
        with pytest.raises(InputError, match="Another scan is writing"):
            lidarctl.resume(controller.path)
        assert lidarctl.open_run(controller.path).scanned.sum() == 2

    config = lidarctl.configure(rig="emulated", size=(2, 2))
    assert scan_until(config, tmp_path / "r.h5", 2, try_to_resume).status == "finished"


def test_another_rig_is_refused(tmp_path, monkeypatch):
    before = scan_until(lidarctl.configure(rig="emulated", size=(2, 3)), tmp_path / "r.h5", 2)
    with monkeypatch.context() as patch:
        identities = before.account.devices | {"tcspc": "PicoHarp 300 7654321"}
        patch.setattr(
            "lidarctl.acquisition.bench.instruments.Instruments.identities", lambda _: identities
        )
        with pytest.raises(InputError, match=r"another rig: the tcspc is .*7654321"):
            lidarctl.resume(tmp_path / "r.h5")
    after = lidarctl.resume(tmp_path / "r.h5")
    assert after.scanned.all()
    assert np.array_equal(after.depth_m[before.scanned], before.depth_m[before.scanned])


def test_overwriting_keeps_the_old_run_until_the_rig_has_opened(tmp_path):
    old = lidarctl.scan(size=(2, 2), out=tmp_path / "r.h5").path.read_bytes()
    unplugged = {"emulator.fault": "tcspc-unplugged", "emulator.fault_times": 0}
    with pytest.raises(lidarctl.DeviceError):
        lidarctl.scan(rig="emulated", settings=unplugged, out=tmp_path / "r.h5", overwrite=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [old]


def copy_of_crash(crashed, path):
    shutil.copy(crashed[0] / "crash.h5", path)
    shutil.copy(crashed[0] / "whole.journal", journal_path(path))
    return path


def test_overwriting_keeps_a_killed_runs_journal_until_the_rig_has_opened(crashed, tmp_path):
    path = copy_of_crash(crashed, tmp_path / "r.h5")
    unplugged = {"emulator.fault": "tcspc-unplugged", "emulator.fault_times": 0}
    with pytest.raises(lidarctl.DeviceError):
        lidarctl.scan(rig="emulated", settings=unplugged, out=path, overwrite=True)
    assert lidarctl.open_run(path).scanned.sum() == 5
    lidarctl.scan(size=(2, 2), out=path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


def test_an_open_run_never_reads_the_journal_of_a_later_sitting(crashed, tmp_path):
    path = copy_of_crash(crashed, tmp_path / "r.h5")
    stale, seen = lidarctl.open_run(path), []
    before = stale.detections
    first = ScanController.resuming(path)
    first.subscribe(lambda _: first.state is lidarctl.State.RUNNING and first.stop())
    first.run()
    second = ScanController.resuming(path)
    second.subscribe(lambda event: isinstance(event, PixelsDone) and seen.append(stale.detections))
    second.run()
    assert np.array_equal(seen[0][stale.scanned], before[stale.scanned])


def test_an_open_run_never_gives_the_counts_of_the_run_that_replaced_it(tmp_path):
    old = lidarctl.scan(size=(2, 2), out=tmp_path / "r.h5")
    lidarctl.scan(size=(2, 2), seed=1, out=tmp_path / "r.h5", overwrite=True)
    for read in (lambda: old.detections, old.photons):
        with pytest.raises(InputError, match="replaced by another run"):
            read()


def test_a_slow_pixel_keeps_no_finished_one_from_the_journal(tmp_path):
    np.save(tmp_path / "s.npy", [[np.nan, 2.0]])
    settings = {"rig.threads": 2, "inference.no_return_prior": 0}  # So that sky takes the cap.
    flags = {"gating": "thompson", "stop_below": 1e-6, "exposure_us": 1e8}
    config = lidarctl.configure(scene=tmp_path / "s.npy", settings=settings, **flags)
    assert scan_until(config, tmp_path / "r.h5", 1).scanned.tolist() == [[False, True]]


def test_a_replaced_run_stays_until_its_successor_has_a_pixel(scan, tmp_path):
    config, path = lidarctl.configure(rig="emulated", size=(2, 2)), tmp_path / "r.h5"
    old = lidarctl.scan(size=(1, 3), out=path).path.read_bytes()
    stopped = ScanController(config, path, overwrite=True)
    stopped.subscribe(lambda _: stopped.state is lidarctl.State.RUNNING and stopped.stop())
    with pytest.raises(lidarctl.Cancelled):
        stopped.run()
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [old]

    writer = RunWriter(lidarctl.Run, path, (new := scan(config=config)).header, overwrite=True)
    writer.begin_scanning({})
    assert path.read_bytes() == old
    for row in (1, 0):
        writer.record({}, np.array([[row, 0], [row, 1]]), new.table[row], new.counts(row))
        assert np.array_equal(lidarctl.open_run(path).armed[row:], new.armed[row:])
    writer.close("finished")
    assert_same(lidarctl.open_run(path), new)


def test_a_run_that_was_copied_without_its_journal_says_so(crashed, tmp_path, command):
    journal_path(copy_of_crash(crashed, tmp_path / "r.h5")).unlink()
    assert "r.h5.journal, which holds this run's pixels, is missing" in command("info", "r.h5")[1]
    status, _, error = command("export", "r.h5", "a.csv")
    assert (status, "r.h5.journal" in error, (tmp_path / "a.csv").exists()) == (2, True, False)
    notices = " ".join(lidarctl.resume("r.h5").summary()["notices"])
    assert "resumed without its journal" in notices
    assert "is missing" not in notices


def test_labels_change_without_harm_to_an_unfinished_run(crashed, tmp_path, monkeypatch):
    run = lidarctl.open_run(copy_of_crash(crashed, tmp_path / "r.h5"))
    run.relabel(name="Würfel 測定", notes="one\ntwo", parent="whole.h5")
    run.relabel(notes="three")
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", disk_full)
        with pytest.raises(RunError, match="Free some space"):
            run.relabel(name="lost")
    assert len(list(tmp_path.iterdir())) == 2
    assert lidarctl.open_run(run.path).scanned.sum() == 5
    writer = RunWriter(lidarctl.Run, run.path)
    with pytest.raises(InputError, match="Another scan is writing"):
        run.relabel(name="lost")
    writer.close("stopped")
    labels = Labels("Würfel 測定", "three", "whole.h5")
    assert lidarctl.open_run(run.path).labels == run.labels == labels
