"""What a scan takes to be true of the instruments: calibrated where it can be, else declared."""

from dataclasses import dataclass

from lidarctl.acquisition.connection import Instruments
from lidarctl.inference.counting import Gate
from lidarctl.model.config import Config
from lidarctl.storage.calibration_file import Calibration

_HOLD_OFF_DOUBT_S = 2e-9


@dataclass(frozen=True)
class Assumptions:
    period_s: float
    gate_offset_s: float
    gate_width_s: float
    ringing_s: float
    dead_s: float
    unseen_s: float
    rearms_inside: bool
    max_delay_ps: int

    @classmethod
    def of(
        cls, config: Config, calibration: Calibration | None, instruments: Instruments
    ) -> "Assumptions":
        """The instruments must be open."""

        def known(name: str, declared: float) -> float:
            measured: float | None = getattr(calibration, name, None)
            return declared if measured is None else measured

        hold_off_s, tcspc_dead_s = instruments.detector.hold_off_s, config.tcspc.dead_time_ns / 1e9
        dead_s = known("dead_time_ns", max(hold_off_s, tcspc_dead_s) * 1e9) / 1e9
        shortfall_s = min(dead_s, tcspc_dead_s) - hold_off_s
        return cls(
            period_s=config.timing().period_s,
            gate_offset_s=known("gate_offset_ps", config.delayer.offset_ps) / 1e12,
            gate_width_s=instruments.detector.gate_width_s,
            ringing_s=known("ringing_ps", config.detector.ringing_ps) / 1e12,
            dead_s=dead_s,
            unseen_s=shortfall_s + _HOLD_OFF_DOUBT_S if shortfall_s > _HOLD_OFF_DOUBT_S else 0.0,
            rearms_inside=config.detector.rearm == "at-once",
            max_delay_ps=instruments.delayer.max_delay_ps,
        )

    def delay_ps(self, opens_s: float) -> int:
        """The delay for a gate, or for the nearest earlier one that the delayer can reach."""
        wanted_ps = round((opens_s - self.gate_offset_s) % self.period_s * 1e11) * 10
        return min(wanted_ps % round(self.period_s * 1e12), self.max_delay_ps)

    def gate(self, delay_ps: int) -> Gate:
        opens_s = (delay_ps / 1e12 + self.gate_offset_s) % self.period_s
        return Gate(opens_s, self.gate_width_s, self.ringing_s, self.rearms_inside, self.unseen_s)


def doubts(config: Config, hold_off_s: float) -> list[str]:
    """Warnings about the declared dead times."""
    if hold_off_s * 1e9 >= config.tcspc.dead_time_ns:
        return []
    return [
        f"The SPAD's hold-off ({hold_off_s * 1e9:g} ns) is shorter than the TCSPC's dead time "
        f"({config.tcspc.dead_time_ns:g} ns), so some avalanches go unseen: gated scans lose "
        "photons, and free-running ones read too little flux. Set a hold-off of 100 ns, and "
        "detector.hold_off_ns to match."
    ]


def uncalibrated(config: Config, calibration: Calibration | None, dead_s: float) -> list[str]:
    """The values in use that nobody has measured."""
    laser = config.laser
    shape = laser.pulse_file.name if laser.pulse_file else f"σ = {laser.pulse_sigma_ps:g} ps"
    values = {
        "time_zero_ps": f"time zero {config.rig.time_zero_ps:g} ps",
        "gate_offset_ps": f"gate offset {config.delayer.offset_ps:g} ps",
        "ringing_ps": f"ringing for {config.detector.ringing_ps:g} ps",
        "dead_time_ns": f"dead time {dead_s * 1e9:g} ns",
        "pulse": f"a pulse of {shape}",
    }
    return [text for name, text in values.items() if getattr(calibration, name, None) is None]
