"""What a calibration step works with: the open instruments, and the covers and targets."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from calibration.options import Options
from calibration.outcome import Plot, ProgressListener, StepFailed
from calibration.photon_statistics import gaps_s
from lidarctl.acquisition.bench.checks import assume
from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.acquisition.bench.operation import Operation
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.sources.measuring import Exposure, Measurement, Measurer
from lidarctl.inference.counting.checks import GATE_OFFSET_SLACK_S, gate_error_s, photons_in
from lidarctl.inference.counting.counts import GATES
from lidarctl.inference.counting.time_tags import Gate, count_block
from lidarctl.inference.policies.gates import Assumptions
from lidarctl.model.arrays import Ints
from lidarctl.model.config import Config
from lidarctl.model.devices import DetectorMode, Histogram, Request, TimeTags
from lidarctl.model.errors import DeviceError
from lidarctl.model.timing import Timing
from lidarctl.storage.calibration_file import Calibration

PROBE_MS = 20  # A first measurement, for the count rate and the gaps. Longer is steadier.
_LONGEST_MS = 200  # Of one measurement. Longer ones would save overhead, but hold up the plots.
_SHORTEST_HISTOGRAM_MS = 50  # So that the uncertainty of each blind start counts for little.
_AFTERPULSES_END_S = 1e-6  # After the dead time. No afterpulse window is longer.
_FEW_GAPS = 20  # Too few between photons to choose an afterpulse window from.
_MOSTLY_BLIND = 0.7  # Above this share of time, a histogram's armed counts hang on the dead time.
LONGEST_GUARD_S = 0.1
"""The most that `delayer.guard_ms` allows. Steps wait so long, whatever the settings say."""


class OpticalSetup:
    """Takes measurements, and asks the operator for each change that the beam's path needs."""

    calibration: Calibration
    """All that has been measured before the present step."""

    def __init__(self, instruments: Instruments, config: Config) -> None:
        self.instruments, self.config = instruments, config
        self.timing = config.timing()
        self.centre_deg = config.scan.centre_x_deg, config.scan.centre_y_deg
        self.has_time_tags = config.tcspc.mode == "t3"  # Until a measurement shows it.
        self.mode: DetectorMode | None = config.detector.mode
        self.options = Options()
        self.control = Control()
        self.on_progress: ProgressListener | None = None
        self.target_stays = False
        """Whether the target stays in the beam for all steps, as nobody can take it away."""
        self._covered = self.blocked = self._board = self._dumped = False
        self._target_m: float | None = None
        self._stream = np.random.SeedSequence(config.scan.seed).generate_state(1, np.uint64)

    @property
    def assumptions(self) -> Assumptions:
        return assume(self.config, self.calibration, self.instruments)

    @property
    def avalanches_unseen(self) -> bool:
        """Whether the SPAD can fire while the TCSPC is still blind."""
        return self.instruments.detector.hold_off_s * 1e9 < self.config.tcspc.dead_time_ns

    def arrange(
        self,
        mode: DetectorMode,
        *,
        covered: bool = False,
        blocked: bool = False,
        dumped: bool = False,
        target_m: float | None = None,
    ) -> None:
        """Have the path arranged for a step. The SPAD's mode is set with the first measurement."""
        self._rearrange(covered, blocked, dumped, target_m)
        # Made anew, as the last measurer would take the change of light for a fault.
        self.operation = Operation(
            self.instruments, self.config.rig.retries, guard_s=LONGEST_GUARD_S
        )
        self.measurer = Measurer(self.operation, self.timing, self.assumptions.dead_s)
        self._wanted_mode = mode

    def place_board(self, request: Request) -> None:
        """Ask for an edge or a sheet, after `arrange`. The next `arrange` has it taken away."""
        self.instruments.operator(request)
        self._board = True

    def restore(self) -> None:
        """Have the path cleared, and the SPAD set to its declared mode, ready for a scan."""
        self._rearrange(False, False, False, None)
        if (declared := self.config.detector.mode) and self.mode != declared:
            self.instruments.detector.set_mode(declared)
            self.mode = declared

    def left_undone(self) -> list[str]:
        """What `restore` would still ask for."""
        undone = {
            "uncover the detector": self._covered,
            "take the target away": self._board
            or (self._target_m is not None and not self.target_stays),
            "take the beam dump away": self._dumped,
            "unblock the beam": self.blocked,
        }
        return [what for what, needed in undone.items() if needed]

    def _rearrange(
        self, covered: bool, blocked: bool, dumped: bool, target_m: float | None
    ) -> None:
        """For safety, light is shut out before a target is handled, and let in afterwards."""
        ask = self.instruments.operator
        if covered and not self._covered:
            ask(Request("cover-detector", "Cover the detector so that no light reaches it."))
            self._covered = True
        if blocked and not self.blocked:
            message = "Block the beam at the laser, before the optics. Leave its sync on."
            ask(Request("block-laser", message))
            self.blocked = True
        if self._dumped and not dumped:
            ask(Request("remove-target", "Take the beam dump away."))
            self._dumped = False
        if self._board:
            ask(Request("remove-target", "Take the target away."))
            self._board = False
        if target_m is not None and target_m != self._target_m:
            message = (
                "Place a flat, matt target square to the beam at the centre of the frame, "
                f"{target_m:.3f} m from the second mirror."
            )
            ask(Request("place-target", message, target_m))
            self._target_m = target_m
        elif target_m is None and self._target_m is not None and not self.target_stays:
            ask(Request("remove-target", "Take the target away."))
            self._target_m = None
        if dumped and not self._dumped:
            message = "Send the beam into a dump behind the mirrors, so that none of it comes back."
            ask(Request("dump-beam", message))
            self._dumped = True
        if self.blocked and not blocked:
            ask(Request("unblock-laser", "Check that the beam's path is clear, and unblock it."))
            self.blocked = False
        if self._covered and not covered:
            ask(Request("uncover-detector", "Uncover the detector."))
            self._covered = False

    def take(
        self,
        length_ms: int,
        delay_ps: int | None = None,
        angles_deg: tuple[float, float] | None = None,
        exact: bool = True,
    ) -> Measurement:
        """One measurement, shortened if need be to fit the TCSPC's buffer."""
        self.control.checkpoint()
        angles_deg, length_ms = angles_deg or self.centre_deg, min(length_ms, _LONGEST_MS)
        request = Exposure(angles_deg, self._wanted_mode, delay_ps, length_ms, exact)
        block = self.measurer.take(request, self.control)
        self.mode, self.has_time_tags = self._wanted_mode, isinstance(block.data, TimeTags)
        return block

    def expose(self, total_ms: int, delay_ps: int | None = None) -> Iterator[Measurement]:
        """As many measurements at the frame's centre as make up `total_ms`."""
        if not self.has_time_tags:
            total_ms = max(total_ms, _SHORTEST_HISTOGRAM_MS)
        while total_ms > 0:
            block = self.take(total_ms, delay_ps)
            total_ms -= max(round(block.data.elapsed_s * 1e3), 1)
            yield block

    def true_period_s(self) -> float:
        """The laser's period by the TCSPC's rate meter; the declared one if that is far off."""
        sync_hz = self.operation.retrying(self.instruments.tcspc.rates, self.control).sync_hz
        error_ppm = abs(sync_hz * self.timing.period_s - 1) * 1e6
        plausible = error_ppm <= self.config.laser.rate_tolerance_ppm
        return 1 / sync_hz if plausible else self.timing.period_s

    def check_mode(self, data: TimeTags | Histogram, gate: Gate | None = None) -> None:
        """Fail if the photons show that the SPAD is set wrongly, or that its gate has moved."""
        try:
            error_s = gate_error_s(data, self.timing, gate)
        except DeviceError as error:
            hint = " If it is, attenuate the return: a very strong one casts such a shadow."
            raise StepFailed(f"{error}{'' if gate else hint}") from None
        if error_s and abs(error_s) > GATE_OFFSET_SLACK_S:
            raise StepFailed(
                f"The gate opens {abs(error_s) * 1e9:.1f} ns from where it was calibrated. "
                "Calibrate the gate and time zero again."
            )

    def afterpulse_window_s(
        self, data: TimeTags | Histogram, kept: float, gate: Gate | None = None
    ) -> float:
        """How long to ignore after each photon, to keep the share `kept` of them.

        The smaller the share, the fewer afterpulses are left. It is at least the shortest gap
        between photons, so it is safe even if the assumed dead time is wrong. Histograms have no
        gaps, and get that dead time.
        """
        if isinstance(data, Histogram):
            return self.assumptions.dead_s
        gaps = gaps_s(data, self.timing.period_s)
        if len(gaps) < _FEW_GAPS:
            return self.assumptions.dead_s + _AFTERPULSES_END_S
        # A gated detector also waits for the next gate, which takes up to a period.
        wanted_s = np.quantile(gaps, 1 - kept) - (self.timing.period_s if gate else 0)
        return float(np.clip(wanted_s, gaps.min(), gaps.min() + _AFTERPULSES_END_S))

    def prepare_transient(self) -> tuple[Timing, float]:
        """Check the light. Returns bins at the TCSPC's resolution, and the afterpulse window."""
        data = self.take(PROBE_MS).data
        self.check_mode(data)
        blind = photons_in(data) / data.elapsed_s * self.assumptions.dead_s
        if (
            not self.has_time_tags
            and self.calibration.dead_time_ns is None
            and blind > _MOSTLY_BLIND
        ):
            raise StepFailed(
                "In this light, a histogram gives no transient without a measured dead time. "
                "Calibrate with --set tcspc.mode=t3."
            )
        # The longer a wait, the less it matters whether an avalanche went unseen at its start.
        window_s = self.afterpulse_window_s(data, kept=0.1 if self.avalanches_unseen else 0.8)
        # With the declared period, the last bin would show as a spike or a hole.
        return Timing.for_period(self.true_period_s(), data.resolution_s), window_s

    def nearest_in_phase_ps(self, time_ps: float, expected_ps: float) -> float:
        """Of the times that lie whole periods from `time_ps`, the nearest to `expected_ps`."""
        return expected_ps + math.remainder(time_ps - expected_ps, self.timing.period_s * 1e12)

    def count(
        self,
        data: TimeTags | Histogram,
        window_s: float,
        gate: Gate | None = None,
        timing: Timing | None = None,
    ) -> Ints:
        """`[detections | armed, bin]`, with `window_s` after each photon taken as dead."""
        return count_block(data, timing or self.timing, window_s, gate, self._stream)[:GATES]

    def show_progress(self, share_done: float, plots: Callable[[], list[Plot]]) -> None:
        if self.on_progress:
            self.on_progress(min(share_done, 1.0), plots)
