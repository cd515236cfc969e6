"""A whole calibration in one call."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

from calibration.options import Options
from calibration.outcome import Outcome, StepFailed, StepNeedless, StepSkipped
from calibration.report import fresh_path, save_with_report
from calibration.session import Session
from calibration.steps import choose_steps
from lidarctl.acquisition.bench.instruments import Instruments, by_hand
from lidarctl.acquisition.bench.owner import InstrumentOwner
from lidarctl.acquisition.control import Control
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.model.errors import LidarWarning, RunError
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.config_file import input_files
from lidarctl.storage.files import require_new, unused_path
from lidarctl.storage.flags import PathLike, configure


@dataclass
class Job:
    """Runs calibration steps and saves the results. `calibrate` explains the arguments.

    Creating one checks the input and touches no hardware.
    """

    config: Config
    out: Path | None = None
    steps: Iterable[str] | None = None
    _: KW_ONLY
    options: Options = field(default_factory=Options)
    update: Path | None = None
    overwrite: bool = False
    operator: Operator | None = None
    config_file: Path | None = None
    """Where `config` was read from, so that it is not written over."""
    owner: InstrumentOwner | None = None

    def __post_init__(self) -> None:
        self.step_names = choose_steps(self.steps)
        self.session = Session(self.config, self.operator, self.owner)
        self.failed: dict[str, str] = {}
        self.skipped: dict[str, str] = {}
        self.changes: list[str] = []
        """Tells of the values of `update` that other settings have shifted or made void."""
        self.path: Path | None = None
        """Where the calibration was saved; an interrupted job saves its finished steps."""
        self.report: Path | None = None
        self._earlier = Calibration.load(self.update) if self.update else None
        if self._earlier:
            self._earlier.check_timing(self.session.setup.timing)
            if "advice" in self._earlier.steps:
                self.step_names = choose_steps([*self.step_names, "advice"])
        if not self.session.attended and self.config.detector.mode == "gated":
            # With the gate known, ambient light can be measured without switching the SPAD.
            self.step_names.sort(key=lambda name: name != "gate")
        self._destination = self.out or self.update or fresh_path(Path.cwd())
        self._in_place = bool(self.update and self._destination.resolve() == self.update.resolve())
        # A configuration may name the very calibration that is being renewed.
        renewed = self.config.rig.calibration
        self._inputs = [self.config_file, *(f for f in input_files(self.config) if f != renewed)]
        require_new(self._destination, self.overwrite or self._in_place, self._inputs)

    def run(
        self,
        control: Control | None = None,
        on_step_start: Callable[[str], None] = lambda name: None,
        on_step_end: Callable[[Outcome | RunError], None] = lambda result: None,
    ) -> None:
        """A step that fails or is skipped is noted, and the others go on."""
        control = control or Control()
        session, complete = self.session, False
        with session.borrowed(control):
            try:
                for warning in session.open():
                    control.notify(warning)
                if self._earlier:
                    self.changes = session.build_on(self._earlier)
                for change in self.changes:
                    control.notify(change)
                step_missing = False
                for name in self.step_names:
                    on_step_start(name)
                    try:
                        on_step_end(session.run(name, self.options, control))
                    except (StepFailed, StepSkipped) as error:
                        noted = self.failed if isinstance(error, StepFailed) else self.skipped
                        noted[name] = str(error)
                        step_missing |= not isinstance(error, StepNeedless)
                        on_step_end(error)
                complete = not step_missing
                if session.attended:
                    session.setup.restore()
            finally:
                notes = session.close()
                self._save(complete)
                for note in notes:
                    control.notify(note)

    def _save(self, complete: bool) -> None:
        session, path = self.session, self._destination
        if not session.outcomes:
            return
        # An incomplete calibration never replaces a file, except the one that it updates.
        if not self._in_place and not (self.overwrite and complete):
            path = unused_path(path)
        self.report = save_with_report(session, path, self.overwrite, self._inputs)
        self.path = path


def calibrate(
    config: Config | PathLike,
    *,
    out: PathLike | None = None,
    steps: Iterable[str] | None = None,
    update: PathLike | None = None,
    overwrite: bool = False,
    operator: Operator | None = None,
    target_m: float | None = None,
    block_laser: bool = False,
    map_side: int = Options.map_side,
    signal_per_pulse: float | None = None,
    instruments: Instruments | InstrumentOwner | None = None,
    sheet_mm: tuple[float, float] | None = None,
) -> Calibration:
    """Measure, save and return a calibration, as `lidarctl calibrate` does.

    If a step fails, the others are saved and `RunError` is raised.

    Args:
        config: The rig's settings, or their file.
        out: The file to write. By default `update`, or one named after the time.
        steps: Only these of dark, dead-time, ambient, pulse, background, lag, angles, gate,
            overheads and advice.
        update: A calibration whose other steps are kept, as far as they hold with `config`.
        overwrite: Whether `out` may be replaced.
        operator: Is asked for what a person must do. Without one, such steps are left out on real
            instruments.
        target_m: The distance of the flat target.
        block_laser: Whether ambient light is measured with the beam blocked.
        map_side: Points a side of the ambient map; 0 for none.
        signal_per_pulse: The signal to advise for. By default the one that is seen.
        instruments: A connection's open instruments, which stay open.
        sheet_mm: The width and height of the sheet for the angles. By default A3, on its side.
    """
    settings, owner = configure(config), instruments
    if isinstance(owner, Instruments):
        given, owner = owner, InstrumentOwner()
        owner.adopt(given, settings)
    job = Job(
        settings,
        None if out is None else Path(out),
        steps,
        options=Options(target_m, block_laser, map_side, signal_per_pulse, sheet_mm),
        update=None if update is None else Path(update),
        overwrite=overwrite,
        operator=operator,
        config_file=None if isinstance(config, Config) else Path(config),
        owner=owner,
    )
    try:
        job.run()
    finally:
        for message in [*job.changes, *map(by_hand, job.session.safe_state.problems)]:
            warnings.warn(message, LidarWarning, stacklevel=2)
    if job.failed or not job.path:
        problems = job.failed or job.skipped
        reasons = " ".join(f"[{name}] {reason}" for name, reason in problems.items())
        saved = f"The other steps are in {job.path}." if job.path else "Nothing was saved."
        raise RunError(f"{reasons} {saved}")
    return job.session.calibration
