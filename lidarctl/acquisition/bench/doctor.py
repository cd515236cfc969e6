"""Checks of the computer and the instruments. Each failure names its fix."""

import contextlib
import platform
import shutil
import statistics
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Literal

from lidarctl.acquisition.bench.checks import (
    assume,
    check_frame_reach,
    check_sync_rate,
    hold_off_warnings,
    out_of_reach,
    sweep_mechanics,
)
from lidarctl.acquisition.bench.instruments import ROLES, Instruments
from lidarctl.acquisition.bench.marker_wire import check_marker_wire, sends_markers
from lidarctl.acquisition.bench.reflection_check import describe_reflection
from lidarctl.model import jit
from lidarctl.model.config import Config
from lidarctl.model.errors import DeviceError, InputError
from lidarctl.storage.calibration_checks import calibration_of, examine_calibration
from lidarctl.storage.calibration_file import Calibration, pointing_of
from lidarctl.storage.files import probe_folder

Status = Literal["ok", "warning", "failed"]

_NEEDED_PACKAGES = ("lidarctl", "numpy", "scipy", "numba", "h5py", "pyserial", "PyVISA")
_WINDOW_PACKAGES = ("PyQt6", "pyqtgraph")
_LOW_DISK_BYTES = 1e9
_METER_LAG_S = 0.25  # Until the rate meter has counted wholly with the gate on.
_SLOW_GATE_MS, _SLOW_MEASUREMENT_MS = 10, 50  # Several times what sound instruments need.
_WORKING_TEMPERATURE_C, _TEMPERATURE_SLACK_C = 55, 5


@dataclass(frozen=True)
class Check:
    name: str
    status: Status
    message: str


def check_computer() -> list[Check]:
    """Versions, the kernel cache and the working folder."""
    python = f"{platform.python_version()}, {64 if sys.maxsize > 2**32 else 32}-bit"
    return [
        Check("python", "ok", f"{python}, on {platform.system()} {platform.machine()}"),
        _check_packages("packages", _NEEDED_PACKAGES, "failed"),
        _check_packages("window packages", _WINDOW_PACKAGES, "warning"),
        _check_folder(
            "kernel cache",
            Path(jit.cache_folder()),
            "Every scan will compile anew; set NUMBA_CACHE_DIR to a folder of yours.",
        ),
        _check_folder("working folder", Path.cwd(), "Save runs elsewhere, with --out."),
    ]


def _check_packages(name: str, packages: tuple[str, ...], if_missing: Status) -> Check:
    try:
        return Check(name, "ok", ", ".join(f"{p} {metadata.version(p)}" for p in packages))
    except metadata.PackageNotFoundError as error:
        return Check(name, if_missing, f"{error.name} is missing. Install lidarctl again with pip.")


def _check_folder(name: str, folder: Path, fix: str) -> Check:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe_folder(folder)
        free_bytes = shutil.disk_usage(folder).free
    except OSError as error:
        return Check(name, "warning", f"Cannot write to {folder}: {error.strerror}. {fix}")
    if free_bytes < _LOW_DISK_BYTES:
        return Check(name, "warning", f"{folder} has {free_bytes / 1e6:.0f} MB free. Make room.")
    return Check(name, "ok", f"{folder}, {free_bytes / 1e9:.0f} GB free")


def check_instruments(instruments: Instruments, config: Config) -> list[Check]:
    """Try every device, carrying on past any that fails.

    The mirrors go to rest, and otherwise move by only millivolts. The operator is asked nothing.
    Devices end safe, and open only if they were; a caller that goes on must set delay, output and
    position again.
    """
    opened_here = [role for role in ROLES if not instruments.is_open(role)]
    examination = _Examination(instruments, config)
    try:
        examination.run()
    finally:
        problems = instruments.make_safe()
        for role in reversed(opened_here):
            problems += instruments.close_device(role)
    return examination.checks + [Check("safe state", "failed", problem) for problem in problems]


class _Examination:
    def __init__(self, instruments: Instruments, config: Config) -> None:
        self._instruments, self._config = instruments, config
        self._sync_is_right = False
        self.checks: list[Check] = []

    def run(self) -> None:
        instruments, config = self._instruments, self._config
        steps: list[tuple[str, str | None, Callable[[], tuple[Status, str] | None]]] = [
            ("field of view", None, self._reach),
            ("hold-off", None, self._hold_off),
            ("calibration", None, lambda: examine_calibration(config, instruments.identities())),
            ("sync rate", "tcspc", self._sync_rate),
            ("gate moves", "delayer", self._gate_moves),
            ("delayer temperature", "delayer", self._temperature),
            ("count rate", "tcspc", self._count_rate),
            ("measurements", "tcspc", self._measurements),
            ("assumptions", "tcspc", self._assumptions),
            ("gate reach", "delayer", self._gate_reach),
            ("reflection", "delayer", self._reflection),
            ("NI card restarts", "scanner", self._card_restarts),
            ("marker wire", "scanner", self._marker_wire),
        ]
        for role in ROLES:
            with self._reporting(role):
                instruments.open_device(role)
                self.checks.append(Check(role, "ok", instruments.device(role).identity))
        for name, needed, step in steps:
            if needed is None or instruments.is_open(needed):
                with self._reporting(name):
                    if finding := step():
                        self.checks.append(Check(name, *finding))
        for role in filter(instruments.is_open, ROLES):
            with self._reporting(f"{role} warning"):
                for warning in instruments.device(role).warnings():
                    self.checks.append(Check(f"{role} warning", "warning", warning))

    @contextlib.contextmanager
    def _reporting(self, name: str) -> Iterator[None]:
        try:
            yield
        except (DeviceError, InputError) as error:
            self.checks.append(Check(name, "failed", str(error)))

    def _calibration(self) -> Calibration | None:
        with contextlib.suppress(InputError):  # The check of the calibration reports that.
            return calibration_of(self._config)
        return None

    def _reach(self) -> tuple[Status, str]:
        x_deg, y_deg = self._config.grid().angles_deg()
        check_frame_reach(self._config, pointing_of(self._calibration()), self._instruments)
        return "ok", (
            f"x from {x_deg[0]:.3g}° to {x_deg[-1]:.3g}° and y from {y_deg[-1]:.3g}° to "
            f"{y_deg[0]:.3g}° are in reach"
        )

    def _card_restarts(self) -> None:
        if not sends_markers(self._config):
            return
        try:
            self._instruments.tcspc.check_streams()
            sweeper = self._instruments.scanner.sweeper()
        except InputError:
            return  # The check of the marker wire says so, if it matters.
        self.checks += [Check(name, "ok", text) for name, text in sweeper.examine().items()]

    def _marker_wire(self) -> tuple[Status, str] | None:
        instruments, config = self._instruments, self._config
        if not (sends_markers(config) and self._sync_is_right):
            return None
        if config.acquisition.motion == "sweep":
            sweep_mechanics(config, self._calibration(), instruments)
        try:
            return "ok", check_marker_wire(instruments, config)
        except InputError:
            return None  # It can only step, and is set to.

    def _hold_off(self) -> tuple[Status, str] | None:
        if not self._instruments.is_open("detector"):
            return None
        hold_off_s, dead_ns = self._instruments.detector.hold_off_s, self._config.tcspc.dead_time_ns
        for warning in hold_off_warnings(self._config, hold_off_s):
            return "warning", warning
        return "ok", f"{hold_off_s * 1e9:g} ns covers the TCSPC's dead time of {dead_ns:g} ns"

    def _sync_rate(self) -> tuple[Status, str]:
        sync_hz = self._instruments.tcspc.rates().sync_hz
        check_sync_rate(self._config, sync_hz)
        self._sync_is_right = True
        error_ppm = (sync_hz / 1e6 / self._config.laser.rate_mhz - 1) * 1e6
        return "ok", f"{sync_hz / 1e6:.7g} MHz, {error_ppm:+z.0f} ppm from laser.rate_mhz"

    def _gate_moves(self) -> tuple[Status, str]:
        delayer = self._instruments.delayer
        taken_ms = self._typical_ms(lambda: delayer.set_delay(delayer.max_delay_ps // 2))
        found = f"{taken_ms:.1f} ms each, up to a delay of {delayer.max_delay_ps} ps"
        if taken_ms > _SLOW_GATE_MS:
            return "warning", f"{found}. Lower the FTDI port's latency timer to 1 ms."
        return "ok", found

    def _temperature(self) -> tuple[Status, str] | None:
        temperature_c = self._instruments.delayer.temperature_c()
        if temperature_c is None:
            return None
        if abs(temperature_c - _WORKING_TEMPERATURE_C) > _TEMPERATURE_SLACK_C:
            return "warning", (
                f"{temperature_c:.1f} °C; it settles near {_WORKING_TEMPERATURE_C} °C, and delays "
                "drift until then. Wait until it is steady before calibrating."
            )
        return "ok", f"{temperature_c:.1f} °C"

    def _count_rate(self) -> tuple[Status, str]:
        instruments = self._instruments
        if instruments.is_open("delayer"):
            if instruments.delayer.most_divider > 1:  # A sweep may have left it set.
                instruments.delayer.set_divider(1)
            instruments.delayer.set_output(True)  # Then the SPAD counts in either mode.
        instruments.clock.sleep(_METER_LAG_S)
        rate_hz = instruments.tcspc.rates().photons_hz
        if not rate_hz:
            return "warning", (
                "No photons, not even dark counts. Check the SPAD's power, its gate trigger and "
                "its cable to the TCSPC."
            )
        found = f"{rate_hz:,.0f} photons a second"
        if rate_hz > instruments.tcspc.link_hz and self._config.tcspc.mode == "t3":
            found += "; more than USB carries, so measurements will be short"
        return "ok", found

    def _measurements(self) -> tuple[Status, str] | None:
        if not self._sync_is_right:
            return None
        overhead_ms = self._typical_ms(lambda: self._instruments.tcspc.sample(1)) - 1
        found = f"{overhead_ms:.1f} ms to start, read and stop one of 1 ms"
        if overhead_ms > _SLOW_MEASUREMENT_MS:
            return "warning", (
                f"{found}. Steps will be slow. In the dark that is usual, as a read waits for 512 "
                "records; if it stays so with the scene lit, sweep or try histogram mode."
            )
        return "ok", found

    def _assumptions(self) -> None:
        if self._sync_is_right:
            findings = self._instruments.tcspc.examine()
            self.checks += [Check(name, "ok", text) for name, text in findings.items()]

    def _gate_reach(self) -> tuple[Status, str] | None:
        if self._instruments.is_open("detector"):
            assumptions = assume(self._config, None, self._instruments)
            for warning in out_of_reach(self._config, self._config.timing(), assumptions):
                return "warning", warning
        return None

    def _reflection(self) -> tuple[Status, str] | None:
        """After the count rate, which leaves the gate on. Scans allow for it, so it is no fault."""
        if self._sync_is_right and self._instruments.is_open("detector"):
            return "ok", describe_reflection(self._instruments, self._config)
        return None

    def _typical_ms(self, action: Callable[[], object]) -> float:
        """The median, as a first call may compile."""
        clock, taken_s = self._instruments.clock, []
        for _ in range(5):
            began_s = clock.now_s()
            action()
            taken_s.append(clock.now_s() - began_s)
        return statistics.median(taken_s) * 1e3
