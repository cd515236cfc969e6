"""The probe of what a card does with a waveform that is written to a committed task."""

import contextlib

import numpy as np
import pytest

from lidarctl.model.errors import TransientDeviceError
from tests.sim_devices.emulators.rigs import NI, play, route

TAKEN = {"emulator.card_rewrite": "taken"}


@pytest.fixture
def card_rig(bench):
    def make(changes=None, **card):
        rig = bench(NI | (changes or {}), opened=False)
        vars(rig.emulators.ni).update(card)
        rig.open_device("scanner")
        return rig

    return make


def finding(rig):
    return rig.scanner.sweeper().examine()["NI card restarts"]


def assert_sweeps_rightly(rig):
    sweeper = rig.scanner.sweeper()
    rig.world.mirrors.forget_peaks()
    for x_deg, last_mark in ((20, 100), (-20, 300), (7, 200)):
        play(rig, route(sweeper, (x_deg, 3), marks=[10, last_mark]), poll_s=5e-3)
        assert rig.emulators.ni.volts_now() == pytest.approx([x_deg / 4, 0.75])
        assert np.diff(rig.world.marks_s) == pytest.approx([(last_mark - 10) * 1e-5], rel=1e-3)
    assert not rig.world.mirrors.excesses


@pytest.mark.parametrize("card", ["x-pcie", "x-usb"])
@pytest.mark.parametrize("rewrite", ["taken", "refused", "old-samples"])
def test_sweeps_are_right_after_a_fault_too_and_the_card_is_probed_once(card_rig, card, rewrite):
    rig = card_rig({"emulator.card": card, "emulator.card_rewrite": rewrite})
    assert_sweeps_rightly(rig)
    rig.faults.inject("scanner-unplugged")
    with pytest.raises(TransientDeviceError):
        assert_sweeps_rightly(rig)
    rig.scanner.recover()
    rig.faults.calls.clear()
    assert_sweeps_rightly(rig)
    assert rig.faults.calls["underflow"] == 3  # It has one chance in each waveform.


def spliced(*parts):
    return np.concatenate(parts, axis=-1)[..., :40_000]


OLD_SAMPLES = {
    "all": lambda old, new: old,
    "one in place of the first": lambda old, new: spliced(old[..., :1], new[..., 1:]),
    "a fifo in place of the first": lambda old, new: spliced(old[..., :4095], new[..., 4095:]),
    "a fifo of padding": lambda old, new: spliced(old[..., -4095:], new),
    "five of padding": lambda old, new: spliced(old[..., -5:], new),
}


@pytest.mark.filterwarnings("ignore:.*acceleration")  # A splice leaves a kink of 0.1 mV.
@pytest.mark.parametrize("shape", OLD_SAMPLES)
def test_old_samples_of_any_shape_are_found_on_a_busy_computer(card_rig, shape):
    rig = card_rig({"emulator.stalls_per_s": 20}, after_rewrite=OLD_SAMPLES[shape])
    rig.faults.inject("late-start", times=None)
    assert "unreserved" in finding(rig)
    assert rig.world.mirrors.peak_v == pytest.approx(0.02)
    assert_sweeps_rightly(rig)


@pytest.mark.parametrize(
    ("card", "start"),
    [
        ({"read_back_offset_v": 0.05}, "2 ms each; the card takes"),
        ({"read_back_noise_v": 0.01}, "20 ms each; whether"),
        ({"measured": np.zeros_like}, "20 ms each; whether"),
        ({"reads_back": False}, "20 ms each; whether"),
    ],
)
def test_only_a_read_back_that_shows_the_move_allows_quick_restarts(card_rig, card, start):
    assert finding(card_rig(TAKEN, **card)).startswith(start)


def test_inputs_that_another_program_holds_leave_it_unknown(card_rig):
    rig = card_rig(TAKEN)
    with contextlib.closing(rig.emulators.daqmx.Task()) as other:
        other.ai_channels.add_ai_voltage_chan("Emulated/_ao0_vs_aognd")
        other.start()
        assert "unknown (trying it gave error -50103)" in finding(rig)
        assert_sweeps_rightly(rig)


@pytest.mark.parametrize("x_deg", [-40, 40])
def test_at_the_limit_the_probe_moves_inwards_and_returns(card_rig, x_deg):
    rig = card_rig()
    rig.scanner.move_to(x_deg, 5)
    assert "old samples" in finding(rig)
    assert rig.world.mirrors.target_deg == pytest.approx((x_deg, 5))


def test_a_task_that_has_played_to_its_end_is_unreserved(card_rig):
    rig = card_rig(TAKEN)
    assert_sweeps_rightly(rig)
    rig.clock.sleep(0.5)
    rig.emulators.ni.rewrite = "old-samples"
    play(rig, route(rig.scanner.sweeper(), (1, 1)))
    assert rig.emulators.ni.volts_now() == pytest.approx([0.25, 0.25])


def test_a_refusal_after_the_probe_ends_the_quick_restarts(card_rig):
    rig = card_rig(TAKEN)
    assert_sweeps_rightly(rig)
    rig.emulators.ni.rewrite = "refused"
    with pytest.raises(TransientDeviceError):
        assert_sweeps_rightly(rig)
    rig.scanner.recover()
    assert_sweeps_rightly(rig)
