"""A calibration session: open the instruments, run steps in any order, and collect the results."""

from typing import Any

from calibration.optical_setup import OpticalSetup
from calibration.options import Options
from calibration.outcome import Outcome, ProgressListener, StepSkipped
from calibration.steps import STEPS
from lidarctl.acquisition.bench.instruments import ROLES, Instruments
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.instrument_rig import InstrumentRig
from lidarctl.acquisition.rig import RigContext, rig_in_context
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator, Request
from lidarctl.model.errors import InputError
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.runs.contents import now


class Session:
    """Creating one touches no hardware. Use it from one thread, and `close` it on every way out.

    With no operator, a step that needs a person at real instruments raises `StepSkipped`.
    `instruments` are those of a held connection; otherwise it makes its own.
    """

    def __init__(
        self,
        config: Config,
        operator: Operator | None = None,
        instruments: Instruments | None = None,
    ) -> None:
        rig = None
        if config.rig.kind != "ideal":
            context = RigContext(operator=operator or self._nobody, instruments=instruments)
            rig = rig_in_context(config.updated({"rig.calibration": None}), context)
        if not isinstance(rig, InstrumentRig):
            raise InputError(
                f"The {config.rig.kind} rig has no instruments to calibrate. Use --rig emulated to "
                "practise, or --rig real."
            )
        self.label, self.simulated = rig.label, rig.simulated
        self.attended = operator is not None or rig.simulated
        self.outcomes: dict[str, Outcome] = {}
        """Of the steps that have succeeded in this session."""
        self.setup = OpticalSetup(rig.instruments, rig.config)
        timing = self.setup.timing
        self.setup.calibration = Calibration(
            created=now(),
            period_ns=round(timing.period_s * 1e9, 6),
            bin_ps=round(timing.bin_width_s * 1e12, 6),
        )

    @property
    def calibration(self) -> Calibration:
        return self.setup.calibration

    def open(self) -> list[str]:
        """Returns what the devices warn of."""
        instruments = self.setup.instruments
        instruments.open()
        self.calibration.check_devices(instruments.identities())  # When connecting again.
        self._change(devices=instruments.identities())
        # The TCSPC's are about the light of the moment, which the steps judge for themselves.
        return [w for role in ROLES if role != "tcspc" for w in instruments.device(role).warnings()]

    def build_on(self, earlier: Calibration) -> None:
        """Keep its values for the steps that are not run. Refuses one of another rig."""
        earlier.check_timing(self.setup.timing)
        earlier.check_devices(self.calibration.devices)
        self.setup.calibration = earlier.model_copy(update={"devices": self.calibration.devices})

    def run(
        self,
        name: str,
        options: Options | None = None,
        control: Control | None = None,
        on_progress: ProgressListener | None = None,
    ) -> Outcome:
        """Only a step that succeeds changes the calibration. The rig is at rest afterwards."""
        setup = self.setup
        setup.options, setup.control = options or Options(), control or Control()
        setup.on_progress = on_progress
        setup.target_stays = not self.attended and setup.options.target_m is not None
        try:
            outcome = STEPS[name].procedure(setup)
        finally:
            for problem in setup.instruments.make_safe():
                setup.control.notify(f"{problem} Check the instrument by hand.")
        summary = [f"{label}: {text}" for label, text in outcome.lines.items()]
        record = {"measured": now(), "summary": summary, **outcome.details}
        if outcome.warnings:
            record["warnings"] = outcome.warnings
        steps = dict(self.calibration.steps)
        steps.pop("advice", None)  # It rested on the old values.
        self.outcomes.pop("advice", None)
        steps[name], self.outcomes[name] = record, outcome
        self._change(created=now(), steps=steps, **outcome.values)
        return outcome

    def close(self) -> list[str]:
        """The safe state. Returns what is left for a person to do."""
        notes = [f"{p} Check the instrument by hand." for p in self.setup.instruments.close()]
        if not self.simulated and (undone := self.setup.left_undone()):
            notes.append(f"Before you scan, {' and '.join(undone)}.")
        return notes

    def _change(self, **values: Any) -> None:
        self.setup.calibration = Calibration.model_validate(dict(self.calibration) | values)

    def _nobody(self, request: Request) -> None:
        """Only what the settings or the options declare counts as done."""
        if request.action == self.setup.config.detector.mode:
            return
        if request.action == "place-target" and self.setup.target_stays:
            return
        hint = {
            "place-target": " If it stands there already, give its distance with --target-m.",
            "gated": " If it is set so already, add --set detector.mode=gated.",
            "free-running": " If it is set so already, add --set detector.mode=free-running.",
        }.get(request.action, "")
        raise StepSkipped(f"Somebody must do this at the bench: {request.message}{hint}")
