"""Scanning on the fly, through the real drivers and the emulators."""

import h5py
import numpy as np
import ptufile
import pytest

import lidarctl
from drivers.picoharp.device import PicoHarp
from lidarctl.acquisition.rig import create_rig
from lidarctl.inference.policies.sweeps import strokes
from lidarctl.storage.runs.accuracy import is_wrong
from tests.lidarctl.acquisition import mishap_trials
from tests.lidarctl.acquisition.sweep_trials import DEPTH_M, TROUBLES, trial
from tests.sim_devices.emulators.rigs import EVEN, PLAIN

# Two slopes and a box, at the pitch of a frame of 112 columns.
ROOM_M = np.add.outer(0.02 * np.arange(10), 2 + 0.03 * np.abs(np.arange(56) - 30))
ROOM_M[3:8, 10:22] = 4.5


@pytest.fixture
def sweep(scan):
    def run(settings=None, **flags):
        flags = {"rig": "emulated", "motion": "sweep", "scene": ROOM_M} | flags
        return scan({"scan.fov_x_deg": 10} | (settings or {}), **flags)

    return run


# The card for which the targets were set. The default one needs 20 ms for each waveform.
QUICK = {"emulator.card_rewrite": "taken"}


def wrong(run):
    return is_wrong(run.depth_m, run.truth_depth_m).mean()


def pixel_ms(run):
    return 1e3 * run.account.rig_time_s / run.depth_m.size


@pytest.mark.parametrize(
    ("settings", "most_ms"),
    [
        (QUICK, 0.35),
        (QUICK | {"scene.signal_per_pulse": 0.05}, 1.2),
        (QUICK | {"emulator.card": "x-usb"}, 0.52),
        ({}, 0.52),
        (QUICK | EVEN | {"scene.signal_per_pulse": 0.015}, 6.0),
    ],
)
def test_the_strip_meets_its_targets(sweep, data_file, settings, most_ms):
    strip_m = np.load(data_file("scenes/nyu_depth.npy")).squeeze()[::2, ::2][44:68]
    run = sweep(settings | {"scan.fov_x_deg": 20}, scene=strip_m)
    assert pixel_ms(run) <= most_ms
    assert run.summary()["expected_wrong_share"] <= 0.008
    assert wrong(run) <= 0.01


@pytest.mark.parametrize(
    ("settings", "most_ms"),
    [
        (QUICK | EVEN, 0.48),
        (QUICK | {"scene.signal_per_pulse": 0.05}, 1.05),
        ({}, 0.68),
        (
            QUICK | {"scene.signal_per_pulse": 0.015},
            4.4 * 1.15,
        ),  # What allowing for ripples may cost.
    ],
)
def test_rig_time_of_a_sweep_without_measured_data(sweep, settings, most_ms):
    """Each limit is a fifth above what was measured. One seed varies by up to a tenth."""
    runs = [sweep(settings, seed=seed) for seed in range(3)]
    assert np.mean([pixel_ms(run) for run in runs]) <= most_ms
    assert np.mean([wrong(run) for run in runs]) <= 0.005


def test_weak_returns_take_far_less_than_the_raster_and_than_steps(sweep):
    weak = QUICK | {"scene.signal_per_pulse": 0.05}
    adaptive, steps = sweep(weak), sweep(weak, motion="step", scene=ROOM_M[:3])
    raster = sweep(weak, gating="free-running", exposure_us=1300, scene=ROOM_M[:3])
    assert max(wrong(adaptive), adaptive.summary()["faults"]) <= 0.01
    assert pixel_ms(adaptive) < min(0.3 * pixel_ms(raster), 0.185 * pixel_ms(steps))
    assert adaptive.ambient_per_ns.mean() == pytest.approx(0.16, rel=0.01)


@pytest.mark.parametrize("gating", ["free-running", "uniform", "thompson", "search"])
def test_a_raster_gives_every_pixel_its_exposure(sweep, gating):
    run = sweep(gating=gating, exposure_us=800, scene=ROOM_M[2:6])
    assert run.exposure_s == pytest.approx(800e-6, rel=0.011)
    assert max(wrong(run), run.summary()["faults"]) <= 0.01


@pytest.mark.parametrize(
    "settings",
    [
        {"acquisition.gating": "free-running", "acquisition.stop_below": 0.005},
        {"acquisition.gating": "thompson", "acquisition.stop_below": 0.005},
        {"acquisition.stop_rule": "entropy", "acquisition.stop_below": 0.8},
        {"prior.kind": "uniform"},
        {"scene.ambient_per_ns": 0, "scene.signal_per_pulse": 0.002},
        {"scene.ambient_per_ns": 0.003},
        {"scene.ambient_per_ns": 1, "scene.signal_per_pulse": 1},
        {"emulator.short_reads": "early", "emulator.leftovers": "cleared-by-start"},
        {"emulator.blind_start_us": 300, "emulator.rate_error_ppm": 300},
        {"emulator.serial_latency_ms": 16},
        {"emulator.rearm": "at-once", "detector.rearm": "at-once"},
        {"emulator.mirror_damping": 0.5},
        {"emulator.mirror_damping": 1},
        {"detector.gate_width_ns": 12},
        {"detector.hold_off_ns": 81},
        {"inference.range_m": (1.5, 5), "acquisition.second_pass_ms": 30},
        {"scan.region": (0.2, 0.125, 0.8, 0.625), "scan.rows": 6, "scan.columns": 28},
        {"scanner.limit_v": 1.3},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The SPAD's hold-off .81 ns. is shorter")
def test_other_rigs_and_rules(sweep, settings):
    run = sweep(settings, scene=ROOM_M if "scan.region" in settings else ROOM_M[1:6])
    assert wrong(run) <= 0.011
    assert run.summary()["faults"] == 0


@pytest.mark.parametrize("flags", [{}, {"gating": "free-running", "exposure_us": 400}], ids=str)
@pytest.mark.filterwarnings("ignore:.*FIFO overran")
def test_a_sweep_slows_its_photons_to_what_the_link_carries(sweep, flags):
    run = sweep({"emulator.usb_records_per_s": 1.5e6}, **flags)
    assert run.summary()["faults"] <= 2
    assert wrong(run) <= 0.01


def test_a_plan_that_promises_nothing_still_ends(sweep, monkeypatch):
    monkeypatch.setattr(strokes, "row_profits", lambda *_: None)
    run = sweep(scene=ROOM_M[:2, :4])
    assert wrong(run) == 0


@pytest.mark.parametrize("lag_us", [100, 300])
@pytest.mark.parametrize("flags", [{}, {"gating": "free-running", "exposure_us": 150}], ids=str)
@pytest.mark.warns("trail by about (9.|1[01].|29.|3[01].) µs, not 200")
def test_a_wrong_lag_is_corrected_from_the_sweeps_own_photons(sweep, lag_us, flags):
    steep_m = np.tile(1.5 + 0.08 * np.arange(56), (5, 1))
    bench = {"emulator.mirror_lag_us": lag_us, "scene.signal_per_pulse": 0.4}
    assert wrong(sweep(bench, scene=steep_m, **flags)) <= 0.02


@pytest.mark.filterwarnings("ignore:.*show a second surface")
@pytest.mark.warns("trail by about 2[567]. µs")
def test_a_pattern_that_repeats_does_not_hide_a_wrong_lag(sweep):
    flags = {"scene": DEPTH_M, "gating": "fixed", "exposure_us": 60}
    bench = {"scan.fov_x_deg": 4, "scene.signal_per_pulse": 2, "acquisition.fixed_gate_ns": 10}
    assert wrong(sweep(bench | {"emulator.mirror_lag_us": 260}, **flags)) == 0


@pytest.mark.filterwarnings("ignore:.*show a second surface")
@pytest.mark.warns("do not trail by the 200 µs assumed")
def test_a_lag_that_cannot_be_found_is_told_of(sweep):
    sweep({"emulator.mirror_lag_us": 750}, scene=ROOM_M[3:6])


def test_adaptive_gates_at_a_fixed_exposure_differ_and_beat_uniform_ones(sweep):
    flags = {"scene": "office", "size": (24, 32), "exposure_us": 400}
    uniform, thompson, search = (
        sweep({"scan.fov_x_deg": 20}, gating=name, **flags)
        for name in ("uniform", "thompson", "search")
    )
    assert max(wrong(thompson), wrong(search)) < wrong(uniform)
    gates = [set(np.flatnonzero(run.gates.sum(axis=(0, 1)))) for run in (thompson, search)]
    assert gates[0] != gates[1]
    assert min(map(len, gates)) > 8


def test_poles_are_found_in_their_own_columns_once_the_lag_is_calibrated(sweep, tmp_path):
    hidden = {"emulator.mirror_lag_us": 240, "scan.fov_x_deg": 20}
    config = lidarctl.configure(rig="emulated", motion="sweep", size=(12, 112), settings=hidden)
    lidarctl.calibrate(config, steps="lag", out=tmp_path / "lag.toml")
    depth_m, poles = np.full((12, 112), 4.0), np.s_[:, 5::11]
    depth_m[poles] = np.linspace(1, 3.5, 10)
    run = sweep(hidden, scene=depth_m, calibration=tmp_path / "lag.toml")
    assert is_wrong(run.depth_m, depth_m)[poles].mean() <= 0.1
    assert wrong(run) <= 0.01


def test_an_edge_of_shadow_inside_a_pixel_is_not_taken_for_a_surface(sweep, tmp_path):
    """Sun and shade alternate off the pixels' edges, on a far wall."""
    ambient_per_ns = np.tile(np.where((np.arange(224) + 1) // 8 % 2, 1.0, 0.01), (4, 1))
    scene = {"depth_m": np.full((4, 224), 5.0), "signal_per_pulse": 0.02 + ambient_per_ns}
    np.savez(tmp_path / "shade.npz", **scene, ambient_per_ns=ambient_per_ns)
    assert wrong(sweep(scene=tmp_path / "shade.npz", size=(4, 56))) <= 0.01


def test_an_earlier_frame_and_a_map_guide_a_sweep(sweep):
    pairs = [sweep(repeat=2, seed=seed) for seed in range(6)]
    fitted = sweep({"prior.unit": "relative", "prior.first_pass_pixels": 16}, prior=ROOM_M * 3)
    assert max(map(wrong, (*pairs[0], fitted))) <= 0.011
    assert np.mean([pixel_ms(second) / pixel_ms(first) for first, second in pairs]) < 0.8


def test_a_named_stopping_rule_holds_for_every_pixel(sweep):
    run = sweep(stop_below=0.005, prior="neighbours")
    assert run.confidence.min() >= 0.995
    pixel = run.pixel(4, 30)
    assert pixel.range_m[pixel.posterior.argmax()] == pytest.approx(run.depth_m[4, 30], abs=0.02)


def test_sky_beside_sky_ends_before_the_cap(sweep):
    run = sweep(
        {"acquisition.stop_below": 0.005},
        scene=np.full((8, 16), np.nan),
        exposure_us=2e4,
        prior="neighbours",
    )
    assert (run.no_return > 0.5).all()
    assert np.median(run.exposure_s) < 0.6 * 0.02


def test_a_delayer_without_a_divider_sweeps_in_bursts(tmp_path):
    np.save(scene := tmp_path / "scene.npy", ROOM_M[:4])
    flags = {"scene": scene, "motion": "sweep", "settings": {"scan.fov_x_deg": 10}}
    rig = create_rig(lidarctl.configure(rig="emulated", **flags))
    rig.instruments.delayer.most_divider = 1
    run = lidarctl.ScanController(rig, tmp_path / "r.h5").run()
    assert max(wrong(run), run.summary()["faults"]) <= 0.01


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"emulator.generator": "keysight"}, "generator"),
        ({"emulator.card": "no-markers"}, "marker"),
        ({"tcspc.mode": "histogram"}, "no markers"),
    ],
)
def test_a_rig_that_can_only_step_is_refused_before_anything_moves(
    sweep, tmp_path, settings, reason
):
    with pytest.raises(lidarctl.InputError, match=f"cannot sweep.*{reason}.*--motion step"):
        sweep(settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.warns("markers do not reach the TCSPC")
def test_a_missing_marker_wire_is_named_with_its_pin(sweep):
    with pytest.raises(lidarctl.DeviceError, match="port0/line0"):
        sweep({"emulator.marker_wired": False, "rig.retries": 1, "scene.ambient_per_ns": 0.001})


def test_raw_records_keep_their_markers_and_each_pixels_place(sweep):
    dark = {"acquisition.keep_raw": True, "scene.ambient_per_ns": 0, "emulator.dark_counts_hz": 0}
    dark |= EVEN | {"emulator.afterpulse_probability": 0}
    run = sweep(dark, scene=DEPTH_M, gating="free-running", exposure_us=500)
    with h5py.File(run.path) as file, ptufile.PtuFile(run.path.with_suffix(".ptu")) as ptu:
        blocks, records = file["blocks"][()], ptu.decode_records()
    assert np.count_nonzero(records["marker"]) >= 2 * len(DEPTH_M)
    assert len(blocks) == DEPTH_M.size
    for block in blocks:
        mine = records[block["first_record"] :][: block["record_count"]]
        assert 0 <= (mine["time"] - block["first_pulse"]).max() < block["duration_s"] * 20e6
        depth_m = np.median(mine["dtime"][mine["channel"] >= 0]) * 16e-12 * 1.499e8
        assert depth_m == pytest.approx(DEPTH_M[block["row"], block["column"]], abs=0.02)


@pytest.mark.parametrize("seed", range(2 * len(TROUBLES)))
@pytest.mark.filterwarnings("ignore:.*(Trying again|Check the instrument by hand)")
def test_a_fault_or_stop_in_mid_stroke(seed, tmp_path):
    struck, _ = trial(seed, tmp_path)
    assert struck == TROUBLES[seed % len(TROUBLES)]


@pytest.mark.parametrize("seed", range(2 * len(mishap_trials.MISHAPS)))
@pytest.mark.filterwarnings("ignore:.*(Trying again|later than its guard time)")
def test_a_mishap_of_a_labs_pc(seed, tmp_path):
    mishap, _, wrong_pixels, faults = mishap_trials.trial(seed, tmp_path, PLAIN)
    assert wrong_pixels <= 1
    assert faults == 0 or mishap in ("an overrun", "a slower delayer than declared")


@pytest.mark.warns("FIFO overran")
def test_one_overrun_does_not_reopen_the_picoharp(sweep, monkeypatch):
    monkeypatch.setattr(PicoHarp, "recover", lambda _: pytest.fail("It was reopened."))
    run = sweep({"emulator.fault": "fifo-overrun", "emulator.fault_after_calls": 2}, scene=DEPTH_M)
    assert run.summary()["faults"] == 1
    assert wrong(run) <= 0.01


@pytest.mark.parametrize(("times", "faults"), [(1, 0), (26, 1)])
@pytest.mark.filterwarnings("ignore:.*(Taking them|Trying) again")
def test_a_stroke_taken_again_is_a_fault_only_if_frequent(sweep, times, faults):
    lost = {"emulator.fault": "doubled-marker", "emulator.fault_after_calls": 4}
    run = sweep(lost | {"emulator.fault_times": times})
    assert min(run.summary()["faults"], 1) == faults
    assert any("strokes were taken again" in notice for notice in run.summary()["notices"])


def test_init_writes_sweeping_where_the_scanner_can(command, tmp_path):
    for number, (arguments, motion) in enumerate(
        [
            (["--rig", "emulated"], "sweep"),
            (["--rig", "real", "--set", "scanner.backend=nidaqmx"], "sweep"),
            (["--rig", "real"], "step"),
            (["--rig", "emulated", "--set", "acquisition.motion=step"], "step"),
        ]
    ):
        assert command("init", f"{number}.toml", *arguments)[0] == 0
        assert lidarctl.load_config(tmp_path / f"{number}.toml").acquisition.motion == motion
