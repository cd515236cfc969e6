"""What every implementation of each interface must do. `--hardware` adds the real devices."""

import contextlib
import math

import numpy as np
import pytest

from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.model.devices import Histogram
from lidarctl.model.errors import Cancelled, DeviceError, InputError
from lidarctl.storage.config_file import load_config
from tests.sim_devices.emulators.rigs import (
    HISTOGRAMS,
    NI,
    RIGOL,
    SERIAL_SPAD,
    build,
    emulated_config,
)

IMPLEMENTATIONS = {
    "tcspc": {
        "t3": {},
        "t3-blocking": {"emulator.short_reads": "blocking"},
        "histogram": HISTOGRAMS,
    },
    "delayer": {"mpd": {}},
    "detector": {"manual": {}, "mpd-serial": SERIAL_SPAD},
    "scanner": {"keysight": {}, "rigol": RIGOL, "ni": NI},
}


def pytest_generate_tests(metafunc):
    role = metafunc.cls.role
    real = ["hardware"] if metafunc.config.getoption("--hardware") else []
    metafunc.parametrize("implementation", [*IMPLEMENTATIONS[role], *real])


class DeviceContract:
    role = None

    @pytest.fixture
    def unopened(self, implementation, pytestconfig):
        if implementation == "hardware":
            self.config = load_config(pytestconfig.getoption("--hardware")).resolved()
            # The suite cannot see a switch, so nobody need turn one.
            instruments = Instruments.from_config(self.config, lambda request: None)
        else:
            changes = IMPLEMENTATIONS[self.role][implementation]
            self.config, instruments = emulated_config(changes), build(changes)
            instruments.world.mode = "free-running"
        self.clock = instruments.clock
        with contextlib.closing(instruments.device(self.role)) as device:
            yield device

    @pytest.fixture
    def device(self, unopened):
        unopened.open()
        return unopened

    def test_it_reopens_as_the_same_unit_after_repeated_closes(self, unopened):
        unopened.close()
        unopened.open()
        identity = unopened.identity
        unopened.close()
        unopened.close()
        unopened.open()
        self.use(unopened)
        assert unopened.identity == identity != ""

    def test_it_works_after_recovering(self, device):
        identity = device.identity
        device.recover()
        self.use(device)
        assert device.identity == identity


class TestTcspc(DeviceContract):
    role = "tcspc"

    def use(self, device):
        assert device.measure(2).elapsed_s == pytest.approx(2e-3)

    def test_the_sync_rate_is_right_straight_after_opening(self, device):
        laser = self.config.laser
        expected = pytest.approx(laser.rate_mhz * 1e6, rel=laser.rate_tolerance_ppm / 1e6)
        assert device.rates().sync_hz == expected

    def test_a_measurement_lasts_its_time_and_stays_within_it(self, device):
        began_s, rate_hz = self.clock.now_s(), self.config.laser.rate_mhz * 1e6
        data = device.measure(10)
        assert self.clock.now_s() - began_s >= 0.01
        if isinstance(data, Histogram):
            assert len(data.counts) * data.resolution_s >= 1 / rate_hz
            codes = np.flatnonzero(data.counts)
        else:
            assert (data.pulse.dtype, data.code.dtype) == (np.int64, np.uint16)
            assert (np.diff(data.pulse) >= 0).all()
            assert data.pulse.max(initial=0) <= 0.01 * rate_hz * 1.001
            codes = data.code
        assert codes.max(initial=0) * data.resolution_s <= 1.001 / rate_hz

    def test_cancelling_is_prompt_and_leaves_nothing_for_the_next(self, device):
        stop_s = self.clock.now_s() + 0.02
        with pytest.raises(Cancelled):
            device.measure(60_000, lambda: self.clock.now_s() > stop_s)
        assert self.clock.now_s() < stop_s + 1
        device.stop()
        data = device.measure(1)
        photons = data.counts.sum() if isinstance(data, Histogram) else len(data.pulse)
        assert photons <= 1e-3 / 80e-9

    @pytest.mark.parametrize("duration_ms", [0, -1, 1.5, 10**10])
    def test_an_impossible_duration_is_refused(self, device, duration_ms):
        with pytest.raises(InputError, match="whole milliseconds"):
            device.measure(duration_ms)

    def test_it_does_not_measure_while_closed(self, unopened):
        with pytest.raises(DeviceError, match="not open"):
            unopened.measure(1)


class TestDelayer(DeviceContract):
    role = "delayer"

    def use(self, device):
        device.set_output(True)
        assert device.set_delay(1230) == 1230
        device.set_output(False)

    def test_the_whole_range_is_applied_to_within_a_step(self, device):
        for delay_ps in (0, 7, 12_344, device.max_delay_ps):
            assert abs(device.set_delay(delay_ps) - delay_ps) <= 10

    def test_a_delay_out_of_range_is_refused_and_does_no_harm(self, device):
        for delay_ps in (-100, device.max_delay_ps + 100):
            with pytest.raises(DeviceError, match="refused"):
                device.set_delay(delay_ps)
        self.use(device)


class TestDetector(DeviceContract):
    role = "detector"

    def use(self, device):
        for mode in ("free-running", "gated", "gated"):
            device.set_mode(mode)

    def test_its_times_are_the_configured_ones(self, device):
        self.use(device)
        declared = self.config.detector
        assert device.gate_width_s == pytest.approx(declared.gate_width_ns / 1e9, abs=1e-9)
        assert device.hold_off_s == pytest.approx(declared.hold_off_ns / 1e9)


class TestScanner(DeviceContract):
    role = "scanner"

    def use(self, device):
        device.move_to(0.5, -0.25)
        device.wait_settled()
        device.park()

    @pytest.mark.parametrize("angles", [(90, 0), (0, -90), (math.nan, 0)])
    def test_reach_is_known_before_opening_and_checked_on_each_move(self, unopened, angles):
        unopened.check_reach(0.5, 0.5)
        with pytest.raises(InputError, match="cannot reach"):
            unopened.check_reach(*angles)
        unopened.open()
        with pytest.raises(InputError, match="cannot reach"):
            unopened.move_to(*angles)

    def test_a_move_is_given_its_settling_time(self, device):
        began_s, settings = self.clock.now_s(), self.config.scanner
        device.move_to(2, 0)
        device.wait_settled()
        least_ms = settings.settle_ms + 2 * settings.settle_ms_per_deg
        assert self.clock.now_s() - began_s >= least_ms / 1e3

    def test_it_does_not_move_while_closed(self, unopened):
        with pytest.raises(DeviceError, match="not open"):
            unopened.move_to(0, 0)
