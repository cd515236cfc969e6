"""A PicoHarp 300's state, FIFO and meters. Where the facts run out, it takes the harsher case."""

import math
import time

import numpy as np

from lidarctl.model.arrays import Counts
from sim_devices.emulators.photons import Channel, PhotonSimulator
from sim_devices.emulators.world import World

METER_GATE_S = 0.1
_WATCHDOG_S = 0.08
_SHORTEST_STEP_S, _LONGEST_STEP_S = 20e-6, 2e-3  # Of a held read: computing against its accuracy.
_USB_PACKET_RECORDS = 512
# A part-filled packet is held back for so many USB calls after the end, so that an empty read
# does not prove that nothing is left.
_HELD_BACK_CALLS = 3.5
_LATEST_FAULT_S = 0.02  # A fault strikes half-way through a measurement, or this far into it.
_COUNTER_LIMIT = 65_535
_METER_SAMPLE_COUNTS = 20_000  # Gives the rate to 0.7 %, without making a whole gate's photons.


class PicoHarpUnit:
    """Its methods take the world's lock: on the wall clock, other threads make photons too."""

    def __init__(self, world: World, seed: int) -> None:
        self._world, self._faults, self._clock = world, world.faults, world.clock
        records_seed, meter_seed, blind_seed = np.random.SeedSequence(seed).spawn(3)
        self._blind_draws = np.random.default_rng(blind_seed)
        self._photons = PhotonSimulator(world, records_seed)
        self._metered = PhotonSimulator(world, meter_seed)
        self._depth = world.settings.fifo_records
        self._fifo = np.zeros(2 * self._depth, np.uint32)
        self.histogram = np.zeros(65_536, np.uint32)
        self._late_s = 0.0
        """On the wall clock: how much later than a real one the last read returned."""
        self._outages_s: list[tuple[float, float]] = []
        world.before_change = self.catch_up
        self.initialise(histograms=True)

    def initialise(self, histograms: bool) -> None:
        self.channel = Channel(codes=65_536 if histograms else 4096, histograms=histograms)
        self.divider = 1
        self.overrun = self._world.measuring = False
        self._head = self._tail = self._sent = 0
        self._end_s = self._records_end_s = self._overrun_s = -math.inf
        self.histogram[:] = 0
        self.restart_meters()

    def restart_meters(self) -> None:
        self._meters_from_s = self._clock.now_s()
        self._photon_meter = (-1, 0)

    def start(self, duration_s: float) -> None:
        with self._world.lock:
            now_s = self._clock.now_s()
            self._end_s = self._records_end_s = now_s + duration_s
            self._overrun_s, self.overrun, self._world.measuring = math.inf, False, True
            self._late_s = 0.0
            settings, self._sent = self._world.settings, 0
            blind_s = settings.blind_start_us / 1e6 * self._blind_draws.uniform(0.7, 1)
            self._photons.start(self.channel, now_s, blind_s)
            if settings.leftovers == "cleared-by-start":
                self._head = self._tail = 0
            self.strike_now(min(duration_s / 2, _LATEST_FAULT_S))

    def strike_now(self, after_s: float = 0.0) -> None:
        """Give the faults that strike a measurement their chance."""
        with self._world.lock:
            now_s = self._clock.now_s()
            if not self.channel.histograms and self._faults.strikes("fifo-overrun"):
                self._overrun_s = self._records_end_s = now_s + after_s
            if self._faults.strikes("lost-sync"):
                self._records_end_s = now_s + (0 if self._faults.lasts("lost-sync") else after_s)
                recent = [o for o in self._outages_s if o[1] > now_s - 2 * METER_GATE_S]
                self._outages_s = [*recent, (self._records_end_s, self._end_s)]

    def stop(self) -> None:
        with self._world.lock:
            self.catch_up()
            self._end_s = end_s = min(self._end_s, self._clock.now_s())
            self._world.measuring = False
            if self._world.settings.leftovers == "cleared-by-stop":
                self._head = self._tail = 0
            self._outages_s = [(a, min(b, end_s)) for a, b in self._outages_s if a < end_s]

    @property
    def ended(self) -> bool:
        return self._clock.now_s() >= self._end_s

    def catch_up(self) -> None:
        """Record every photon up to now."""
        self._record_until(self._clock.now_s())

    def _record_until(self, now_s: float) -> None:
        with self._world.lock:
            if not self._world.measuring or self.overrun:
                return
            until_s = min(now_s, self._end_s, self._records_end_s)
            if self.channel.histograms:
                if self._photons.make(until_s, self.histogram):
                    np.minimum(self.histogram, _COUNTER_LIMIT, out=self.histogram)
                return
            if self._head > self._depth or self._head == self._tail:
                waiting = self._tail - self._head
                self._fifo[:waiting] = self._fifo[self._head : self._tail]
                self._head, self._tail = 0, waiting
            room = self._fifo[self._tail : self._head + self._depth]
            count = self._photons.make(until_s, room)
            self._tail += len(room) if count < 0 else count
            self.overrun = count < 0 or now_s >= self._overrun_s

    def read(self, out: Counts) -> int:
        """Transfer records, taking the time that the USB link needs."""
        settings, clock = self._world.settings, self._clock
        if settings.short_reads == "early":
            count = self._pop(out, clock.now_s())
            clock.sleep(count / settings.usb_records_per_s)
            return count
        count, step_s, rate = 0, 0.0, settings.usb_records_per_s
        at_s, computing_s = clock.now_s() - self._late_s, time.thread_time()
        deadline_s = at_s + _WATCHDOG_S
        while count < len(out) and (left_s := deadline_s - at_s) > 1e-9:
            # As long as the link needs, but ever longer while it waits for photons.
            step_s = max((len(out) - count) / rate, 1.25 * step_s, _SHORTEST_STEP_S)
            step_s = min(step_s, max(_LONGEST_STEP_S, clock.now_s() - at_s), left_s)
            # A transfer goes on while its thread waits for a processor, so it keeps its own time.
            clock.sleep((at_s := at_s + step_s) - clock.now_s())
            count += (moved := self._pop(out[count:][: math.ceil(rate * step_s)], at_s))
            step_s *= not moved
        own_s = time.thread_time() - computing_s + min(self._late_s, _LONGEST_STEP_S)
        self._late_s = min(max(clock.now_s() - at_s, 0.0), own_s)
        return count

    def take_time(self, duration_s: float) -> None:
        """For a call over USB, less the time by which the emulator's own computing is late."""
        made_up_s = min(self._late_s, duration_s)
        self._late_s -= made_up_s
        self._clock.sleep(duration_s - made_up_s)

    def has_overrun(self) -> bool:
        with self._world.lock:
            self._record_until(self._clock.now_s() - self._late_s)
            return self.overrun

    def _pop(self, out: Counts, at_s: float) -> int:
        with self._world.lock:
            self._record_until(at_s)
            count = self._tail - self._head
            held_back_s = _HELD_BACK_CALLS * self._world.settings.usb_call_ms / 1e3
            if at_s < self._end_s + held_back_s:
                count -= (self._sent + count) % _USB_PACKET_RECORDS
            count = min(max(count, 0), len(out))
            self._sent += count
            out[:count] = self._fifo[self._head : self._head + count]
            self._head += count
            return count

    def _finished_gates(self) -> int:
        return int((self._clock.now_s() - self._meters_from_s) / METER_GATE_S)

    def sync_rate_hz(self) -> int:
        """The sync's rate over the meter's last whole gate."""
        gates = self._finished_gates()
        if not gates or (self._faults.lasts("lost-sync") and not self._world.measuring):
            return 0
        end_s = self._meters_from_s + gates * METER_GATE_S
        lost_s = sum(
            max(min(b, end_s) - max(a, end_s - METER_GATE_S), 0.0) for a, b in self._outages_s
        )
        return round(round(self._world.rate_hz * (METER_GATE_S - lost_s)) / METER_GATE_S)

    def photon_rate_hz(self) -> int:
        """The photon rate, sampled when the meter is first read in each gate."""
        gates = self._finished_gates()
        if gates and gates != self._photon_meter[0]:
            now_s, counts = self._clock.now_s(), np.zeros(1, np.uint32)
            self._metered.start(Channel(code_ps=1e18, codes=1), now_s)
            for sample_s in (METER_GATE_S / 100, METER_GATE_S / 10, METER_GATE_S):
                self._metered.make(now_s + sample_s, counts)
                if counts[0] > _METER_SAMPLE_COUNTS:
                    break
            self._photon_meter = (gates, round(int(counts[0]) / sample_s))
        return self._photon_meter[1]
