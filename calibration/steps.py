"""The calibration's steps, in an order that switches the SPAD's mode only once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from calibration.advice import advise
from calibration.ambient import measure_ambient
from calibration.angles import measure_angles
from calibration.background import measure_background
from calibration.dark import measure_dark
from calibration.dead_time import measure_dead_time
from calibration.gate import measure_gate
from calibration.lag import measure_lag
from calibration.optical_setup import OpticalSetup
from calibration.outcome import Outcome
from calibration.overheads import measure_overheads
from calibration.pulse_shape import measure_pulse
from lidarctl.model.config.messages import did_you_mean
from lidarctl.model.errors import InputError


@dataclass(frozen=True)
class Step:
    name: str
    title: str
    purpose: str
    at_the_bench: str
    procedure: Callable[[OpticalSetup], Outcome]


STEPS = {
    step.name: step
    for step in (
        Step(
            "dark",
            "Dark counts",
            "What the detector counts with no light at all.",
            "Cover the detector so that no light reaches it, and let the SPAD run freely.",
            measure_dark,
        ),
        Step(
            "dead-time",
            "Dead time",
            "How long the detector and the TCSPC are blind after a photon.",
            "Uncover the detector and let it see daylight or a lamp. The SPAD runs freely.",
            measure_dead_time,
        ),
        Step(
            "ambient",
            "Ambient light",
            "The steady light that scans start from, corrected for pile-up.",
            "Point the rig at the scene, in the steady light that you will scan in. The laser may "
            "stay on: its light is left out. The mirrors will move.",
            measure_ambient,
        ),
        Step(
            "pulse",
            "Pulse and time zero",
            "The shape of a return, and when one from range 0 would arrive.",
            "First dump the beam, to show the bench's own light. Then place a flat, matt target "
            "square to the beam at the frame's centre. Measure its distance from the second mirror "
            "to a millimetre.",
            measure_pulse,
        ),
        Step(
            "background",
            "Background",
            "How the bins differ in sensitivity, and the light that the bench's own optics return.",
            "First block the beam at the laser, and let the detector see daylight or a lamp. Then "
            "unblock it, and send it into a dump behind the mirrors.",
            measure_background,
        ),
        Step(
            "lag",
            "Mirror lag",
            "How long the mirrors trail in a sweep, and whether they ring.",
            "Stand a matt board so that its upright edge is at the frame's centre, 20 cm or more "
            "before what is behind it. The mirrors will swing. A rig that only steps skips this.",
            measure_lag,
        ),
        Step(
            "angles",
            "Angles",
            "How far each mirror really turns, and whether their axes are square.",
            "Take a stiff, matt, rectangular sheet, such as A3, and measure its sides to "
            "half a millimetre. Fix it on a thin stick where you are asked to. The mirrors will "
            "trace its outline.",
            measure_angles,
        ),
        Step(
            "gate",
            "Gate offset",
            "Where the gate opens for each delay, how soon it moves, and how long it rings.",
            "Take the target away, and let the detector see daylight or a lamp. The SPAD is gated "
            "by the delayer.",
            measure_gate,
        ),
        Step(
            "overheads",
            "Overheads",
            "The time that a measurement, a gate change and a mirror move take.",
            "Leave the bench as for a scan, and the computer otherwise idle. The mirrors will move "
            "by one pixel.",
            measure_overheads,
        ),
        Step(
            "advice",
            "Advice",
            "The fastest way to scan with this rig in this light.",
            "Nothing to do. This follows from the ambient light and the overheads.",
            advise,
        ),
    )
}


def choose_steps(names: Iterable[str] | None) -> list[str]:
    """The named steps in their usual order, or all of them. Commas separate names too."""
    if names is None:
        return list(STEPS)
    text = names if isinstance(names, str) else ",".join(names)
    wanted = [word.strip().lower().replace("_", "-") for word in text.split(",")]
    for name in wanted:
        if name not in STEPS:
            hint = did_you_mean(name, STEPS)
            raise InputError(f"There is no step '{name}'.{hint} Choose from {', '.join(STEPS)}.")
    return [name for name in STEPS if name in wanted]
