"""The adaptive loop through the real drivers and the emulators."""

import h5py
import numpy as np
import ptufile
import pytest

import lidarctl
from lidarctl.acquisition.rig import create_rig
from lidarctl.inference.counting.counts import coates
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.runs.accuracy import is_wrong
from tests.sim_devices.emulators.rigs import PLAIN

CLEAN = {"emulator.afterpulse_probability": 0, "emulator.ringing_depth": 0}
WEAK = {"scene.signal_per_pulse": 0.02}


@pytest.fixture
def emulate(scan):
    return lambda settings=None, **flags: scan(
        PLAIN | (settings or {}), **{"rig": "emulated", "scene": "random", "size": (4, 6)} | flags
    )


def wrong(run):
    return is_wrong(run.depth_m, run.truth_depth_m).mean()


def notices(run):
    return " ".join(run.summary()["notices"])


@pytest.mark.parametrize("mode", ["t3", "histogram"])
@pytest.mark.parametrize("gating", ["free-running", "uniform", "fixed"])
def test_ambient_light_comes_out_flat(emulate, gating, mode):
    settings = CLEAN | {
        "scene.signal_per_pulse": 0,
        "tcspc.mode": mode,
        "emulator.rate_error_ppm": -400,
    }
    run = emulate(settings, size=(1, 1), gating=gating, exposure_us=2e6)
    photons, armed = run.detections[0, 0].astype(float), run.armed[0, 0].astype(float)
    lit = photons > 16_000  # Where 3 % is about four standard errors.
    assert lit.sum() == 500 or (gating == "fixed" and lit.sum() > 100)
    ratio = coates(photons, armed)[lit] / 0.016
    assert np.abs(ratio - 1).max() < 0.03
    assert abs(ratio[: lit.sum() // 2].mean() - ratio[lit.sum() // 2 :].mean()) < 0.005
    comb = [ratio[np.flatnonzero(lit) % 4 == phase].mean() for phase in range(4)]
    assert np.ptp(comb) < 0.005


@pytest.mark.warns("sure yet wrong")
def test_thompson_finds_weak_returns(emulate):
    settings = {"scene.signal_per_pulse": 0.01}
    run = emulate(settings, size=(16, 16), gating="thompson", stop_below=0.01, exposure_us=300_000)
    assert wrong(run) <= 0.03
    assert abs(run.summary()["errors"]["median_error_m"]) < 0.005


@pytest.mark.warns("sure yet wrong")
def test_search_with_neighbours_beats_free_running_with_all_overhead(emulate):
    settings, flags = (
        {"scene.signal_per_pulse": 0.006},
        {"scene": "bust", "size": (16, 16), "stop_below": 0.01},
    )
    best = emulate(settings, gating="search", prior="neighbours", **flags)
    helped = emulate(settings, gating="free-running", prior="neighbours", **flags)
    # With no prior each pixel stands alone, so a quarter of them tells the time of all.
    quarter = emulate(settings, gating="free-running", prior="uniform", **flags | {"size": (8, 8)})
    assert best.account.rig_time_s <= 4 * quarter.account.rig_time_s / 5
    assert best.account.rig_time_s < 0.45 * helped.account.rig_time_s
    assert wrong(best) <= 0.03


@pytest.mark.parametrize("prior", ["uniform", "flatness", "neighbours"])
@pytest.mark.parametrize("gating", ["uniform", "free-running", "thompson", "search"])
def test_every_policy_and_prior(emulate, gating, prior):
    run = emulate(WEAK, gating=gating, prior=prior, stop_below=0.001)
    assert wrong(run) < 0.05
    assert run.account.rig_time_s > run.exposure_s.sum() + 24 * 1e-3


@pytest.mark.parametrize(
    "settings",
    [
        {"tcspc.mode": "histogram"},
        {"acquisition.stop_rule": "entropy", "acquisition.stop_below": 1.5},
        {"emulator.rearm": "at-once", "detector.rearm": "at-once"},
        {"emulator.short_reads": "blocking"},
        {"scanner.backend": "nidaqmx", "detector.backend": "mpd-serial"},
        {"detector.gate_width_ns": 12},
        {"scene.ambient_per_ns": 0},
        {"acquisition.second_pass_ms": 100},
        {
            "acquisition.gating": "free-running",
            "acquisition.exposure_us": 1000,
            "scene.signal_per_pulse": 4,
            "scene.ambient_per_ns": 0.001,
            "emulator.hold_off_ns": 104.6,
            "detector.hold_off_ns": 104.6,
        },
    ],
)
@pytest.mark.filterwarnings("ignore:This driver is experimental")
def test_other_rigs_and_rules(scan, settings):
    behind_the_reflection_m = np.random.default_rng(0).uniform(0.6, 7.2, (4, 6))
    run = scan(WEAK | settings, rig="emulated", scene=behind_the_reflection_m)
    assert wrong(run) < 0.05
    assert run.summary()["faults"] == 0


def test_no_photon_is_credited_to_a_neighbour(emulate, tmp_path):
    depth_m = np.where(np.indices((4, 6)).sum(axis=0) % 2, 2.0, 5.0)
    np.savez(tmp_path / "chequers.npz", depth_m=depth_m, ambient_per_ns=0, signal_per_pulse=0.2)
    settings = CLEAN | {"emulator.dark_counts_hz": 0, "scan.order": "raster"}
    run = emulate(
        settings, scene=tmp_path / "chequers.npz", gating="free-running", exposure_us=2000
    )
    elsewhere = np.abs(run.timing.bin_ranges_m() - depth_m[..., None]) > 0.3
    assert run.detections.sum(axis=2).min() > 1000
    assert run.detections[elsewhere].sum() == 0


def test_a_gate_in_place_is_not_sent_again_and_all_time_is_charged(tmp_path, monkeypatch):
    config = lidarctl.configure(rig="emulated", size=(2, 3), gating="fixed", exposure_us=50_000)
    rig, sent = create_rig(config.updated(PLAIN | {"acquisition.fixed_gate_ns": 14.6})), []
    delayer, clock, times_s = rig.instruments.delayer, rig.instruments.clock, []
    set_delay = delayer.set_delay
    monkeypatch.setattr(delayer, "set_delay", lambda ps: sent.append(ps) or set_delay(ps))
    controller = lidarctl.ScanController(rig, tmp_path / "r.h5")
    controller.subscribe(
        lambda e: isinstance(e, lidarctl.StateChanged) and times_s.append(clock.now_s())
    )
    run = controller.run()
    # The first look, then the latest gate that the delayer can reach before the one asked for.
    assert sent == [0, 49_090]
    assert run.account.rig_time_s == pytest.approx(times_s[2] - times_s[1])


def test_blocks_grow_with_the_overhead(emulate):
    def mean_block_s(start_stop_ms):
        settings = WEAK | {"emulator.start_stop_ms": start_stop_ms, "acquisition.keep_raw": True}
        with h5py.File(emulate(settings, size=(3, 3)).path) as file:
            return file["blocks"]["duration_s"].mean()

    assert mean_block_s(40) > 2 * mean_block_s(0.5)


def test_raw_records_are_kept_with_their_gates_and_pixels(emulate):
    run = emulate(
        WEAK | {"acquisition.keep_raw": True}, size=(1, 3), gating="thompson", exposure_us=6000
    )
    with h5py.File(run.path) as file, ptufile.PtuFile(run.path.with_suffix(".ptu")) as ptu:
        blocks, records = file["blocks"][()], ptu.decode_records()
    assert (records["channel"] >= 0).sum() == pytest.approx(blocks["record_count"].sum(), abs=10)
    assert np.bincount(blocks["column"], blocks["duration_s"]) == pytest.approx([6e-3] * 3)
    for block in blocks:
        mine = records[block["first_record"] :][: block["record_count"]]
        delays_ps = (mine["dtime"][mine["channel"] >= 0] * 16.0 - block["gate_ps"] + 200) % 50_000
        assert delays_ps.max() < 48_500


@pytest.mark.warns("shorter than the TCSPC's dead time")
def test_the_papers_short_hold_off_warns_and_still_gives_right_depths(emulate):
    run = emulate(WEAK | {"detector.hold_off_ns": 81})
    assert "shorter than the TCSPC's dead time" in notices(run)
    assert wrong(run) < 0.05
    assert run.ambient_per_ns.mean() == pytest.approx(0.16, rel=0.01)
    with pytest.raises(lidarctl.InputError, match="Histogram mode"):
        emulate({"detector.hold_off_ns": 81, "tcspc.mode": "histogram"})


@pytest.mark.parametrize(
    "settings",
    [{"tcspc.bin_ps": 2000}, {"detector.gate_width_ns": 50, "scene.ambient_per_ns": 0.05}],
)
@pytest.mark.filterwarnings("ignore:The bins are too wide")
def test_a_gate_with_no_empty_bin_before_it_is_not_misplaced(emulate, settings):
    sky = {"scene.signal_per_pulse": 0}
    run = emulate(sky | settings, size=(2, 3), gating="search", exposure_us=50_000)
    assert "than assumed" not in notices(run)
    assert np.sort(run.confidence, axis=None)[-2] < 0.8  # One may pass that by chance.
    assert run.confidence.max() < 0.99


def test_another_laser_rate_is_refused_with_the_right_one(emulate):
    with pytest.raises(lidarctl.DeviceError, match=r"laser\.rate_mhz = 20\.018"):
        emulate({"emulator.rate_error_ppm": 900})


def test_a_field_out_of_reach_is_refused_before_anything_is_made(emulate, tmp_path):
    with pytest.raises(lidarctl.InputError):
        emulate({"scan.fov_x_deg": 120})
    assert not list(tmp_path.iterdir())


def test_search_spends_a_fixed_exposure_on_precision(scan):
    """The two are equally precise. Over 100 pixels their errors' ratio varies by a tenth."""
    flags = {"rig": "emulated", "scene": "random", "size": (10, 10), "exposure_us": 15_000}
    search, thompson = (scan(gating=name, **flags) for name in ("search", "thompson"))
    precision_m = [run.summary()["errors"]["precision_m"] for run in (search, thompson)]
    assert precision_m[0] < 1.15 * precision_m[1]
    bins = np.abs(search.timing.bin_ranges_m() - search.truth_depth_m[..., None]).argmin(axis=2)
    passes = [np.take_along_axis(run.armed, bins[..., None], 2) for run in (search, thompson)]
    assert (passes[0] ** -0.5).mean() < 1.05 * (passes[1] ** -0.5).mean()


@pytest.mark.parametrize("gating", ["free-running", "uniform", "thompson", "search"])
@pytest.mark.warns("each pixel gets 2000 µs, not 1500 µs")
def test_steps_give_every_policy_the_same_whole_milliseconds(emulate, gating):
    run = emulate(size=(1, 3), gating=gating, exposure_us=1500)
    assert run.exposure_s == pytest.approx(2e-3)


def test_histogram_mode_takes_a_calibrated_dead_time(emulate, tmp_path):
    Calibration(created="", period_ns=50, bin_ps=100, dead_time_ns=107).save(tmp_path / "c.toml")
    settings = WEAK | {"tcspc.mode": "histogram", "emulator.hold_off_ns": 107}
    assert wrong(emulate(settings, calibration=tmp_path / "c.toml")) < 0.05


@pytest.mark.parametrize(
    ("settings", "warns"),
    [
        ({"detector.rearm": "at-once", "tcspc.mode": "histogram"}, True),
        (
            {"emulator.hold_off_ns": 200, "scene.ambient_per_ns": 0.03, "tcspc.mode": "histogram"},
            True,
        ),
        ({"scene.ambient_per_ns": 0.05}, False),
        ({"scene.ambient_per_ns": 0.03, "tcspc.mode": "histogram"}, False),
        ({"scene.source": "corner"}, False),
    ],
)
@pytest.mark.parametrize("bench", [PLAIN, {}], ids=["plain", "with a reflection"])
@pytest.mark.filterwarnings("ignore::lidarctl.LidarWarning")
def test_wrong_armed_counts_are_noticed_at_the_start(scan, bench, settings, warns):
    run = scan(bench | settings, rig="emulated", size=(1, 1), exposure_us=5000)
    assert ("not come out flat" in notices(run)) == warns


@pytest.mark.warns("bins are too wide")
def test_coarse_histograms_invent_no_surface(emulate):
    settings = {"tcspc.mode": "histogram", "tcspc.bin_ps": 2000, "scene.sky_share": 1}
    assert emulate(settings, size=(2, 3)).confidence.max() < 0.99


@pytest.mark.parametrize("mode", ["t3", "histogram"])
@pytest.mark.parametrize("blind_us", [0, 100, 300])
def test_a_blind_start_makes_no_false_surface(emulate, blind_us, mode):
    light = {"scene.ambient_per_ns": 0.06, "scene.signal_per_pulse": 0.01}
    hidden = {"emulator.blind_start_us": blind_us, "tcspc.mode": mode}
    run = emulate(light | hidden, size=(6, 6), stop_below=1e-4)  # So that none is wrong by chance.
    assert (run.confidence > 0.99).all()
    assert wrong(run) == 0
    assert run.ambient_per_ns == pytest.approx(0.06, rel=0.06)


def test_a_step_takes_a_few_milliseconds_although_reads_are_held(emulate):
    run = emulate({"scan.fov_x_deg": 2}, scene="wall", size=(8, 12))
    assert run.config.emulator.short_reads == "blocking"
    assert run.account.rig_time_s / 96 < 5.8e-3


@pytest.mark.warns("FIFO overran")
def test_blocks_are_shortened_after_an_overrun_from_shade_into_sun(emulate, tmp_path):
    ambient_per_ns = np.array([[0.0005, 0.0005, 0.16, 0.16]] * 3)
    scene = {"depth_m": np.full((3, 4), 3.0), "ambient_per_ns": ambient_per_ns}
    np.savez(tmp_path / "sun.npz", **scene, signal_per_pulse=0.02)
    flags = {"scene": tmp_path / "sun.npz", "size": (3, 4), "gating": "free-running"}
    run = emulate(**flags, exposure_us=140_000)
    assert (run.summary()["faults"], wrong(run)) == (1, 0)
    assert run.exposure_s == pytest.approx(0.14)


@pytest.mark.parametrize("command", ["pause", "stop"])
@pytest.mark.parametrize("motion", ["step", "sweep"])
@pytest.mark.parametrize("ambient_per_ns", [0, 0.16])
def test_pause_and_stop_answer_in_a_fifth_of_a_second(tmp_path, command, motion, ambient_per_ns):
    sky = {"scene.signal_per_pulse": 0, "scene.ambient_per_ns": ambient_per_ns}
    flags = {"gating": "fixed", "exposure_us": 5e6, "motion": motion, "size": (1, 2)}
    rig = create_rig(lidarctl.configure(rig="emulated", settings=sky, **flags))
    controller, clock = lidarctl.ScanController(rig, tmp_path / "r.h5"), rig.instruments.clock
    sleep, times_s = clock.sleep, {}

    def sleep_and_ask(duration_s):
        sleep(duration_s)
        if controller.state is lidarctl.State.RUNNING and clock.now_s() > 1.234:
            times_s["asked"] = clock.now_s()
            getattr(controller, command)()

    def checkpoint(wait_s=0.0, wait=controller._control.checkpoint):
        if controller.state is lidarctl.State.PAUSED:
            assert not rig.instruments.world.measuring
            times_s.setdefault("answered", clock.now_s())
            controller.stop()
        wait(wait_s)

    clock.sleep, controller._control.checkpoint = sleep_and_ask, checkpoint
    make_safe = rig.instruments.make_safe
    rig.instruments.make_safe = lambda: (
        times_s.setdefault("answered", clock.now_s()) and make_safe()
    )
    assert controller.run().status == "stopped"
    assert times_s["answered"] - times_s["asked"] < 0.2


@pytest.mark.warns("delayer reaches 49 ns")
def test_a_window_that_the_delayer_cannot_reach_is_warned_of(emulate):
    slow = {"laser.rate_mhz": 4, "tcspc.bin_ps": 500, "detector.gate_width_ns": 100}
    far, near = (emulate(slow, size=(1, 1), exposure_us=1e3, range_m=r) for r in ((25, 35), (3, 8)))
    assert "reaches 49 ns of a 250 ns period" in notices(far)
    assert "delayer reaches" not in notices(near)


@pytest.mark.warns("counters are full")
def test_counters_never_overflow(emulate, monkeypatch):
    monkeypatch.setattr("lidarctl.acquisition.instrument_rig.MOST_COUNT", 20_400_000)
    dim = {"scene.ambient_per_ns": 0, "scene.signal_per_pulse": 0.01}
    run = emulate(dim, size=(1, 1), gating="fixed", exposure_us=1e8)
    assert "counters are full" in notices(run)
    assert 0 < run.armed.max() < 400_000


def test_a_steps_search_opens_where_the_ideal_rigs_does(emulate):
    """The two are written for different time scales, but seek the same thing."""
    run = emulate(
        {"scene.signal_per_pulse": 0.02},
        scene="wall",
        size=(1, 1),
        gating="search",
        exposure_us=40_000,
    )
    ideal = emulate(rig="ideal", scene="wall", size=(1, 1), gating="search")
    before_m = [
        r.depth_m.item() - r.timing.bin_ranges_m()[r.gates[0, 0].argmax()] for r in (run, ideal)
    ]
    assert before_m[0] - before_m[1] == pytest.approx(0.225, abs=0.06)  # The ringing's 1.5 ns.
