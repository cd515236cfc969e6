"""How fast the rig is. Sources report what they see, and only `updated_pace` estimates it."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Pace:
    """What policies plan by. The defaults hold until something has been reported."""

    measurement_s: float = 1e-3
    """Starting, reading and stopping one measurement, besides its exposure."""
    gate_change_s: float = 1.5e-3
    planning_s: float = 0.5e-3
    """Choosing one block."""
    restart_s: float = 2e-3
    """Loading and starting a waveform on the scanner's card."""
    filled: float = 1.0
    """The share of gates that end in a photon."""
    longest_s: float = 0.02
    """That the next block may last."""
    beam_deg: tuple[float, float] = (0.0, 0.0)
    """Where the next waveform will begin."""
    link_hz: float = float("inf")
    """The records a second that the TCSPC's link carries."""
    backlog_s: float = 0.0
    """How far reading them has fallen behind."""

    @property
    def step_s(self) -> float:
        """What every step costs besides its exposure."""
        return self.measurement_s + self.planning_s


@dataclass(frozen=True)
class Report:
    """One observation of some of the fields of `Pace`. Those that are None were not observed."""

    measurement_s: float | None = None
    gate_change_s: float | None = None
    planning_s: float | None = None
    restart_s: float | None = None
    filled: float | None = None
    longest_s: float | None = None
    beam_deg: tuple[float, float] | None = None
    link_hz: float | None = None
    backlog_s: float | None = None
    afresh: bool = False
    """Whether earlier observations are to be forgotten."""


_MEMORY = {"measurement_s": 4, "gate_change_s": 4, "planning_s": 4, "restart_s": 2, "filled": 8}
"""The fields that are noisy, and over how many reports each is averaged."""


def updated_pace(pace: Pace, report: Report) -> Pace:
    """The estimate after one more report."""
    seen = {k: v for k, v in vars(report).items() if v is not None and k != "afresh"}
    for name in seen.keys() & _MEMORY if not report.afresh else ():
        old = getattr(pace, name)
        # Too small a divider is the dearer mistake, so more light is believed at once.
        memory = 1 if name == "filled" and seen[name] > old else _MEMORY[name]
        seen[name] = old + (seen[name] - old) / memory
    return replace(pace, **seen)
