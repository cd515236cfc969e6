"""What comes out of the real drivers, against formulas worked out here."""

import contextlib
import dataclasses

import numpy as np
import pytest

from lidarctl.model.devices import Request
from lidarctl.model.errors import InputError
from lidarctl.model.pulse import Pulse
from sim_devices.scenes.scene import Scene
from tests.sim_devices.emulators.rigs import CLEAN, EVEN, NI, emulated_config, wall

PS_PER_M, PERIOD_PS = 2e12 / 299_792_458, 50_000
FREE = CLEAN | {"detector.mode": "free-running"}
FAINT = {"ambient_per_ns": 0, "signal_per_pulse": 0.02}


def times_ps(rig, duration_ms):
    tags = rig.tcspc.measure(duration_ms)
    return tags.pulse * (1e12 / rig.world.rate_hz) + (tags.code + 0.5) * 16


def phases_ps(rig, duration_ms):
    return (rig.tcspc.measure(duration_ms).code + 0.5) * 16


def gate_at(rig, delay_ps):
    rig.delayer.set_delay(delay_ps)
    rig.delayer.set_output(True)
    rig.clock.sleep(rig.world.truth.delayer_settle_ms / 1e3)


@pytest.mark.parametrize(("settling", "early_ns"), [("old-gate", 15), ("no-gate", None)])
def test_the_delayer_acts_some_time_after_its_reply(bench, settling, early_ns):
    hidden = {"emulator.delayer_settle_ms": 5, "emulator.delayer_settling": settling}
    rig = bench(CLEAN | hidden | {"detector.gate_width_ns": 5}, wall(signal_per_pulse=0))
    gate_at(rig, 0)
    rig.delayer.set_delay(20_000)
    early = phases_ps(rig, 2)
    assert (round(early.min() / 1e3) if len(early) else None) == early_ns
    rig.clock.sleep(3e-3)
    assert round(phases_ps(rig, 2).min() / 1e3) == 35


@pytest.mark.parametrize("depth_m", [0.3, 4.0, 9.0])
def test_a_return_has_its_time_width_and_strength(bench, depth_m):
    hidden = {"emulator.time_zero_ps": 2500, "emulator.pulse_stretch": 1.5}
    phases = phases_ps(
        bench(FREE | hidden | {"emulator.hold_off_ns": 90}, wall(depth_m, **FAINT)), 100
    )
    assert phases.mean() == pytest.approx((depth_m * PS_PER_M + 2500) % PERIOD_PS, abs=6)
    assert phases.std() == pytest.approx(270, rel=0.02)
    hit = 1 - np.exp(-0.02)  # Each costs the next pulse too.
    assert len(phases) == pytest.approx(2e6 * hit / (1 + hit), rel=0.02)


def test_a_return_wraps_round_the_period(bench):
    phases = phases_ps(bench(FREE, wall(0.0, **FAINT)), 20)
    assert np.mean(phases > 49_000) == pytest.approx(0.5, abs=0.03)
    assert np.mean(phases < 1000) == pytest.approx(0.5, abs=0.03)


def test_a_second_surface_and_a_tail(bench):
    extras = {"second_signal_per_pulse": 0.005, "tail_per_pulse": 0.01, "tail_decay_ns": 2.0}
    scene = wall(1.0, ambient_per_ns=0, signal_per_pulse=0.005, second_depth_m=6.0, **extras)
    after_ps = phases_ps(bench(FREE, scene), 100) - PS_PER_M
    assert np.mean(abs(after_ps - 5 * PS_PER_M) < 1000) == pytest.approx(0.25, abs=0.015)
    tail_ps = after_ps[(after_ps > 1000) & (after_ps < 25_000)] - 1000
    assert tail_ps.mean() == pytest.approx(2000, rel=0.04)
    assert len(tail_ps) / len(after_ps) == pytest.approx(0.5 * np.exp(-0.5), abs=0.015)


def test_a_measured_pulse_keeps_its_second_peak(bench):
    shape = np.zeros(300)
    shape[20:25], shape[200:205] = 3, 1
    phases = phases_ps(bench(FREE, wall(**FAINT), Pulse.measured(shape, 8e-12)), 50)
    assert np.mean(phases > 3 * PS_PER_M + 700) == pytest.approx(0.25, abs=0.015)


@pytest.mark.parametrize("ambient_per_ns", [0.002, 0.16])
def test_free_running_gaps_are_the_hold_off_plus_an_exponential_wait(bench, ambient_per_ns):
    rig = bench(FREE, wall(ambient_per_ns=ambient_per_ns, signal_per_pulse=0))
    waits_ns = np.diff(times_ps(rig, 20)) / 1e3 - 100
    assert waits_ns.min() == pytest.approx(0, abs=0.15)
    assert (waits_ns.mean(), waits_ns.std()) == pytest.approx([1 / ambient_per_ns] * 2, rel=0.025)


def test_avalanches_in_the_tcspc_dead_time_go_unseen(bench):
    rig = bench(FREE | {"emulator.hold_off_ns": 60}, wall(ambient_per_ns=0.5, signal_per_pulse=0))
    gaps_ns = np.diff(times_ps(rig, 10)) / 1e3
    assert gaps_ns.min() > 86.8
    assert gaps_ns.mean() == pytest.approx(2 * 62, rel=0.005)


@pytest.mark.parametrize("delay_ps", [0, 40_000])
def test_gated_photons_pile_up_behind_the_gates_edge(bench, delay_ps):
    changes = CLEAN | {"detector.gate_width_ns": 20, "emulator.delay_nonlinearity_ps": 0}
    rig = bench(changes, wall(ambient_per_ns=0.16, signal_per_pulse=0))
    assert len(phases_ps(rig, 1)) == 0  # No trigger, no counts.
    gate_at(rig, delay_ps)
    since_ns = ((phases_ps(rig, 20) - delay_ps - 15_000 + 100) % PERIOD_PS - 100) / 1e3
    counts, _ = np.histogram(since_ns, np.arange(0, 21, 2))
    assert counts / len(since_ns) == pytest.approx(
        -np.diff(np.exp(-0.16 * np.arange(0, 21, 2))) / (1 - np.exp(-3.2)), rel=0.07
    )
    assert (since_ns.min(), since_ns.max()) == pytest.approx((0, 20), abs=0.08)
    hit = 1 - np.exp(-3.2)  # Each costs two more gates.
    assert len(since_ns) == pytest.approx(4e5 * hit / (1 + 2 * hit), rel=0.003)


@pytest.mark.parametrize(("rearm", "shortest_ns"), [("next-gate", 102), ("at-once", 100)])
def test_rearming(bench, rearm, shortest_ns):
    rig = bench(CLEAN | {"emulator.rearm": rearm}, wall(ambient_per_ns=0.05))
    gate_at(rig, 0)
    assert np.diff(times_ps(rig, 20)).min() / 1e3 == pytest.approx(shortest_ns, abs=0.9)


def test_ringing_takes_from_the_start_of_the_gate_alone(bench):
    counts = []
    for depth in (0, 1):
        changes = CLEAN | {"emulator.ringing_ps": 1200, "emulator.ringing_depth": depth}
        rig = bench(changes, wall(ambient_per_ns=0.002, signal_per_pulse=0))
        gate_at(rig, 0)
        counts.append(np.histogram(phases_ps(rig, 200), [15_000, 16_200, 19_000])[0])
    assert counts[1] / counts[0] == pytest.approx([0.75, 1], abs=0.04)


def test_dark_counts_and_afterpulses(bench):
    changes = {"emulator.dark_counts_hz": 1e4, "emulator.afterpulse_probability": 0.1}
    rig = bench(FREE | changes)
    rig.operator(Request("cover-detector", ""))
    gaps_ns = np.diff(times_ps(rig, 1000)) / 1e3
    assert len(gaps_ns) == pytest.approx(1e4 / 0.9, rel=0.04)
    assert np.mean(gaps_ns < 400) == pytest.approx(0.1, abs=0.015)


def test_a_laser_off_its_nominal_rate(bench):
    rig = bench(FREE | {"emulator.rate_error_ppm": -400})
    assert rig.tcspc.rates().sync_hz == 19_992_000
    with contextlib.closing(rig.tcspc.stream(20)) as stream:
        rig.clock.sleep(0.2)
        assert 399_840 - 0.25e-3 * 20e6 < stream.take().until_pulse <= 399_840


@pytest.mark.parametrize("shape", [(2, 3), (4, 6), (5, 7), (16, 12)])
def test_each_pixel_sees_the_element_that_the_grid_names(bench, shape):
    depth_m = np.random.default_rng(0).permutation(np.linspace(1, 7, np.prod(shape))).reshape(shape)
    rig, grid = bench(FREE, Scene.of(depth_m, **FAINT)), emulated_config().grid()
    x_deg, y_deg = grid.angles_deg()
    for row, column in [*np.ndindex(2, 3), *reversed(list(np.ndindex(2, 3)))]:
        rig.scanner.move_to(x_deg[column], y_deg[row])
        rig.scanner.wait_settled()
        seen_m = phases_ps(rig, 2).mean() / PS_PER_M
        assert seen_m == pytest.approx(grid.resample(depth_m)[row, column], abs=0.005)


def test_outside_the_frame_there_is_only_the_edges_ambient_light(bench):
    rig = bench(FREE, wall(ambient_per_ns=np.array([0.0, 0.0, 0.001])))
    rig.scanner.move_to(-15, 0)
    rig.scanner.wait_settled()
    assert len(phases_ps(rig, 1)) == 0
    rig.scanner.move_to(15, 0)
    rig.scanner.wait_settled()
    assert len(phases_ps(rig, 10)) == pytest.approx(1e7 / 1100, rel=0.04)


@pytest.mark.parametrize(("waits", "least", "most"), [(False, 0.2, 0.8), (True, 0, 0)])
def test_mirror_lag_smears_a_caller_who_does_not_wait(bench, waits, least, most):
    slow = {"emulator.mirror_lag_us": 1000, "scanner.settle_ms": 5}
    rig = bench(FREE | NI | slow, Scene.of(np.array([[2.0, 5.0]]), **FAINT))
    rig.scanner.move_to(-1.4, 0)
    rig.scanner.wait_settled()
    rig.scanner.move_to(0.5, 0)
    if waits:
        rig.scanner.wait_settled()
    assert least <= np.mean(phases_ps(rig, 2) < 3 * PS_PER_M) <= most


def test_a_gate_moved_during_a_measurement_takes_effect_when_it_arrives(bench):
    rig = bench(CLEAN | {"detector.gate_width_ns": 5}, wall(ambient_per_ns=0.01))
    gate_at(rig, 0)
    move_at_s, moved = rig.clock.now_s() + 0.004, []

    def move_once():
        if rig.clock.now_s() > move_at_s and not moved:
            moved.append(rig.delayer.set_delay(20_000))
        return False

    late = rig.tcspc.measure(30, move_once).code * 16 > 30_000  # A read takes up to 10 ms.
    assert 0 < late.sum() < len(late)
    assert (np.diff(late.astype(int)) >= 0).all()


def test_ambient_light_can_jump_within_a_measurement(bench):
    rig = bench(FREE, wall(ambient_per_ns=1e-4, signal_per_pulse=0))
    jump_s = rig.clock.now_s() + 0.05
    rig.world.ambient_scale = lambda time_s: 1 if time_s < jump_s else 3
    halves, _ = np.histogram(times_ps(rig, 100), [0, 5e10, 1e11])
    assert halves == pytest.approx([4950, 14_560], rel=0.06)
    assert rig.world.ambient_per_ns == pytest.approx(3e-4)


def test_the_operator_acts_on_the_world(bench):
    rig = bench(FREE | {"emulator.target_signal_per_pulse": 0.02}, wall(**FAINT))

    def depth_after(action, distance_m=None):
        rig.operator(Request(action, "", distance_m))
        phases = phases_ps(rig, 2)
        return round(phases.mean() / PS_PER_M, 2) if len(phases) else None

    assert depth_after("place-target", 1.25) == 1.25
    assert depth_after("block-laser") is None
    assert depth_after("unblock-laser") == 1.25
    assert depth_after("cover-detector") is None
    assert depth_after("uncover-detector") == 1.25
    rig.scanner.move_to(30, 0)
    rig.scanner.wait_settled()
    assert depth_after("place-target", 2.0) == 2.31  # It is flat.
    rig.scanner.park()
    assert depth_after("remove-target") == 3.0
    assert depth_after("gated") is None


def test_the_scan_seed_fixes_the_photons_and_the_emulator_seed_the_rig(bench):
    def take(scan_seed, emulator_seed):
        seeds = {"scan.seed": scan_seed, "emulator.seed": emulator_seed}
        rig = bench(FREE | seeds | {"emulator.randomise": True} | dict.fromkeys(EVEN))
        rig.scanner.move_to(5, 5)
        return rig.tcspc.measure(2).records.tobytes(), rig.clock.now_s(), rig.world.truth

    first, other_light, other_rig = take(1, 1), take(2, 1), take(1, 2)
    assert take(1, 1) == first
    assert (other_light[0] != first[0], other_light[2]) == (True, first[2])
    differing = dataclasses.asdict(first[2]).items() - dataclasses.asdict(other_rig[2]).items()
    assert {name for name, _ in differing} == set(dataclasses.asdict(first[2])) - {"ringing_ps"}
    assert abs(first[2].time_zero_ps) >= 2000


def test_recorded_transients_are_refused(bench):
    with pytest.raises(InputError, match="ideal"):
        bench(scene=wall(transients=np.zeros((2, 3, 500))))


def test_the_reflection_has_its_strength_and_tail_wherever_the_beam_points(bench):
    hidden = {"emulator.reflection_per_pulse": 0.02, "emulator.reflection_m": 0.3}
    rig = bench(FREE | hidden, wall(**FAINT))
    rig.scanner.move_to(15, 0)
    rig.scanner.wait_settled()
    late_ps = phases_ps(rig, 50) - 0.3 * PS_PER_M
    assert len(late_ps) / 1e6 == pytest.approx(-np.expm1(-0.02), rel=0.06)
    assert late_ps.mean() == pytest.approx(0.25 * 1500, rel=0.06)
    assert (late_ps > 1500).mean() == pytest.approx(0.25 / np.e, rel=0.08)


def test_bins_differ_in_a_pattern_that_stays_and_has_a_periodic_part(bench):
    rig = bench(FREE | {"emulator.bin_ripple": 0.1}, wall(ambient_per_ns=0.005, signal_per_pulse=0))
    dither = np.random.default_rng(0).uniform
    first, second = (
        np.histogram(phases + dither(-8, 8, len(phases)), 500, (0, PERIOD_PS))[0]
        / len(phases)
        * 500
        for phases in (phases_ps(rig, 150), phases_ps(rig, 150))
    )
    assert np.cov(first, second)[0, 1] ** 0.5 == pytest.approx(0.1, rel=0.12)
    power = np.abs(np.fft.rfft(first + second - 2)) ** 2
    assert 0.35 < power.max() / power.sum() < 0.6


def test_a_gates_sensitivity_ripples_about_that_of_a_free_running_detector(bench):
    light = wall(ambient_per_ns=0.002, signal_per_pulse=0)
    rippling, even = (bench(CLEAN | {"emulator.gate_ripple": share}, light) for share in (0.2, 0))
    for rig in (rippling, even):
        gate_at(rig, 0)
    since_ps, plain = (phases_ps(rippling, 100) - 15_000) % PERIOD_PS, phases_ps(even, 100)
    assert len(since_ps) == pytest.approx(len(plain), rel=0.015)
    assert 2 * np.cos(2 * np.pi * since_ps / 2700).mean() == pytest.approx(0.2, abs=0.02)


def test_ambient_light_flickers(bench):
    hidden = {"emulator.flicker": 0.3, "emulator.flicker_hz": 120}
    rig = bench(FREE | hidden, wall(ambient_per_ns=3e-4, signal_per_pulse=0))
    phases = 2 * np.pi * 120 * times_ps(rig, 100) / 1e12
    swing = np.hypot(np.cos(phases).mean(), np.sin(phases).mean())  # wine has no complex exp.
    assert 2 * swing == pytest.approx(0.3, abs=0.03)
