import pytest

import calibration
import lidarctl
from calibration.api import Job
from calibration.options import Options
from lidarctl.acquisition.control import Control
from lidarctl.storage.calibration_file import Calibration
from tests.calibration.benches import as_real, is_safe, watch_instruments
from tests.calibration.trials import NO_MAP, emulated, opened

QUICK = ["dead-time", "overheads"]


@pytest.fixture
def built(monkeypatch):
    return watch_instruments(monkeypatch)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """The command's tests draw the report."""
    monkeypatch.setattr("calibration.report.report_figure", lambda *_: _Blank())


class _Blank:
    def savefig(self, path, dpi):
        path.write_bytes(b"picture")


def test_an_update_renews_one_step_and_the_advice_and_keeps_the_rest(tmp_path):
    path, steps = tmp_path / "rig.toml", [*QUICK, "ambient", "advice"]
    options = {"map_side": 0, "signal_per_pulse": 0.003}
    dusk = calibration.calibrate(emulated(0, 0.01), out=path, steps=steps, **options)
    calibration.calibrate(emulated(0, 0.03), update=path, steps="ambient", **options)
    morning = Calibration.load(path)
    assert morning.ambient_per_ns == pytest.approx(0.03, rel=0.03)
    assert morning.dead_time_ns == dusk.dead_time_ns
    assert morning.steps["overheads"] == dusk.steps["overheads"]
    assert morning.steps["advice"]["search_pixel_ms"] > dusk.steps["advice"]["search_pixel_ms"]
    assert sorted(p.name for p in tmp_path.iterdir()) == ["rig-2.png", "rig.png", "rig.toml"]


def test_a_scan_embeds_the_file_and_its_pixels_override_the_ambient_level(tmp_path):
    path, steps = tmp_path / "rig.toml", ["dead-time", "ambient", "pulse"]
    made = calibration.calibrate(emulated(0, 0.01), out=path, steps=steps, map_side=0)
    flags = {"size": (2, 2), "gating": "free-running", "exposure_us": 2000}
    run = lidarctl.scan(emulated(0, 0.05), out=tmp_path / "run.h5", calibration=path, **flags)
    assert lidarctl.open_run(run.path).header.calibration == made
    assert run.ambient_per_ns == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"bin_ps": 50.0}, "bin width"), ({"devices": {"tcspc": "PicoHarp 7"}}, "PicoHarp 7")],
)
def test_another_rigs_file_is_not_updated_but_is_no_obstacle(tmp_path, built, change, message):
    path = tmp_path / "other.toml"
    Calibration(created="then", period_ns=50, bin_ps=100).model_copy(update=change).save(path)
    before, config = path.read_bytes(), emulated(0, 0.01, rig__calibration=path)
    with pytest.raises(lidarctl.InputError, match=message):
        calibration.calibrate(config, update=path, steps=QUICK)
    assert path.read_bytes() == before
    assert is_safe(built[0].world)
    assert calibration.calibrate(config, out=tmp_path / "new.toml", steps=QUICK).dead_time_ns


def test_a_failed_step_spares_the_others_and_the_file_that_was_there(tmp_path):
    (path := tmp_path / "rig.toml").write_text("precious")
    config = emulated(0, 0.003, emulator__target_signal_per_pulse=0)
    with pytest.raises(lidarctl.RunError, match=r"\[pulse\] No return found.*rig-2.toml"):
        calibration.calibrate(config, out=path, steps=["pulse", *QUICK], overwrite=True)
    assert path.read_text() == "precious"
    saved = Calibration.load(tmp_path / "rig-2.toml")
    assert (list(saved.steps), saved.pulse) == (QUICK, None)


@pytest.mark.parametrize(
    "fault", ["usb-error", "fifo-overrun", "lost-sync", "garbled-reply", "missing-reply"]
)
def test_a_passing_fault_retakes_the_measurement(fault):
    notices = []
    with opened(emulated(0, 0.1)) as (session, world):
        faults = session.setup.instruments.faults
        faults.inject(fault, after_calls=5)
        session.run("gate", control=Control(notices.append))
    assert faults.struck[fault] == 1
    assert session.calibration.gate_offset_ps == pytest.approx(world.truth.gate_offset_ps, abs=100)


def test_a_lasting_fault_keeps_the_finished_steps_and_leaves_the_rest_safe(tmp_path, built):
    job = Job(emulated(0, 0.01, scan__centre_x_deg=3), tmp_path / "rig.toml", QUICK)
    with pytest.raises(lidarctl.DeviceError):
        job.run(on_step_end=lambda _: built[0].faults.inject("tcspc-unplugged", 30, None))
    assert list(Calibration.load(job.path).steps) == ["dead-time"]
    world = built[0].world
    assert (world.mirrors.volts, world.gate_output) == ([0, 0], False)
    assert world.connected <= {"tcspc"}


def test_the_operator_shuts_light_out_first_and_leaves_the_bench_ready(monkeypatch, tmp_path):
    asked, config = [], as_real(monkeypatch, emulated(0, 0.02, detector__mode="gated"))
    calibration.calibrate(
        config,
        out=tmp_path / "rig.toml",
        steps="dark,ambient,pulse",
        operator=lambda request: asked.append(request.action),
        block_laser=True,
        map_side=0,
    )
    assert asked == [
        "cover-detector", "free-running", "block-laser", "uncover-detector", "dump-beam",
        "unblock-laser", "remove-target", "place-target", "remove-target", "gated",
    ]  # fmt: skip


def test_unattended_real_instruments_do_only_what_needs_nobody(monkeypatch, tmp_path, built):
    config = as_real(monkeypatch, emulated(0, 0.05, detector__mode="gated"))
    job = Job(config, tmp_path / "rig.toml", options=NO_MAP)
    job.run()
    assert list(job.skipped) == ["dark", "dead-time", "pulse", "background", "lag", "angles"]
    assert "--target-m" in job.skipped["pulse"]
    assert {request.action for request in built[0].world.requests} <= {"gated"}
    saved = Calibration.load(job.path)
    assert list(saved.steps) == ["gate", "ambient", "overheads", "advice"]
    assert saved.ambient_per_ns == pytest.approx(0.05, rel=0.03)


def test_a_distance_tells_an_unattended_run_that_the_target_is_there(monkeypatch, tmp_path, built):
    config = as_real(monkeypatch, emulated(0, 0.02, detector__mode="free-running"))
    job = Job(
        config, tmp_path / "rig.toml", ["pulse", "overheads"], options=Options(target_m=1.234)
    )
    job.run()
    assert job.skipped == {}
    zero_ps = built[0].world.truth.time_zero_ps
    assert job.session.calibration.time_zero_ps == pytest.approx(zero_ps, abs=20)
