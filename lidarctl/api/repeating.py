"""Scanning again from a run file alone, which holds all that its settings took from files."""

from dataclasses import dataclass, replace
from pathlib import Path

from lidarctl.api.resuming import describe
from lidarctl.inference.priors.depth_map import EARLIER
from lidarctl.model.arrays import Array
from lidarctl.model.config import Config
from lidarctl.model.config.model import differences
from lidarctl.model.program import program
from lidarctl.storage.calibration_checks import calibration_of
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.config_file import anchored
from lidarctl.storage.runs.contents import Header
from lidarctl.storage.runs.hdf5 import read_run


@dataclass(frozen=True)
class EarlierRun:
    """What it holds serves a new scan as far as that scan's settings still ask for the same."""

    name: str
    header: Header

    @classmethod
    def read(cls, path: Path) -> "EarlierRun":
        header = read_run(path)[0]  # Its paths are made absolute as those of the new settings are.
        return cls(path.name, replace(header, config=anchored(header.config, Path.cwd())))

    def _group(self, name: str) -> dict[str, Array]:
        return {k: v for k, v in self.header.inputs.items() if k.startswith(f"{name}/")}

    def calibration(self, config: Config) -> Calibration | None:
        same = config.rig.calibration == self.header.config.rig.calibration
        return self.header.calibration if same else calibration_of(config)

    def scene_and_pulse(self, config: Config, with_scene: bool) -> dict[str, Array]:
        old, stored = self.header.config, dict[str, Array]()
        # A built-in scene is drawn anew for other pixels.
        drawn = old.scene.source != "array" and not Path(old.scene.source).is_absolute()
        if with_scene and config.scene == old.scene and not (drawn and config.grid() != old.grid()):
            stored |= self._group("scene")
        pulse_keys = "laser.pulse_file", "laser.pulse_bin_ps"
        if all(config.value(key) == old.value(key) for key in pulse_keys):
            stored |= self._group("pulse")
        return stored

    def depth_map(self, config: Config) -> dict[str, Array] | None:
        """None if `prior.file` has to be read."""
        old, stored = self.header.config, self._group("prior")
        laid_on_pixels = EARLIER in stored and config.grid() != old.grid()
        same = config.prior.model_copy(update={"kind": old.prior.kind}) == old.prior
        return stored if same and not laid_on_pixels else None

    def notice(self, config: Config) -> str:
        changed = differences(self.header.config, config)
        text = f"This repeats {self.name}" + (
            f", but with {describe(changed)}." if changed else "."
        )
        if self.depth_map(config) and not config.prior.file:
            text += " It is guided by the same depth map, which a script gave to that run."
        if self.header.software != program():
            text += f" Another program took that, {self.header.software}, so results may differ."
        elif config.rig.kind == "emulated" and not changed:
            text += (
                " Its photons are the same if it was the first scan on its emulated instruments."
            )
        return text
