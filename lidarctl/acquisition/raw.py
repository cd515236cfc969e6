"""Keeps a scan's T3 records as a .ptu beside the run."""

import math
from pathlib import Path

from lidarctl.acquisition.blocks import Block
from lidarctl.inference.counting import Gate
from lidarctl.model.devices import TimeTags
from lidarctl.model.errors import RunError
from lidarctl.storage.formats.ptu_writer import PtuWriter


class RawRecorder:
    """File 1 is `RUN.ptu`. If that exists, as on resuming, file 2 is `RUN-2.ptu`, and so on."""

    def __init__(self, run_path: Path, period_s: float, serial: str) -> None:
        self._path, self._number = run_path.with_suffix(".ptu"), 1
        while self._path.exists():
            self._number += 1
            self._path = run_path.with_name(f"{run_path.stem}-{self._number}.ptu")
        self._period_s, self._serial = period_s, serial
        self._writer: PtuWriter | None = None
        self._rows: list[list[float]] = []

    def add(self, block: Block, gate: Gate | None, row: int, column: int) -> None:
        data = block.data
        if not isinstance(data, TimeTags) or data.records is None:
            raise RunError("This TCSPC gives no T3 records. Turn acquisition.keep_raw off.")
        try:
            self._writer = self._writer or PtuWriter(
                self._path,
                period_s=self._period_s,
                resolution_s=data.resolution_s,
                serial=self._serial,
            )
            place = self._writer.append(data.records)
        except OSError as error:
            raise RunError(
                f"Cannot write {self._path}: {error.strerror}. Free some space."
            ) from error
        gate_ps = gate.opens_s * 1e12 if gate else math.nan
        delay_ps = math.nan if block.delay_ps is None else block.delay_ps
        self._rows.append([row, column, gate_ps, delay_ps, data.elapsed_s, self._number, *place])

    def take_rows(self) -> list[list[float]]:
        """The rows of the run's `blocks` table since the last call."""
        rows, self._rows = self._rows, []
        return rows

    def close(self) -> list[str]:
        try:
            if self._writer:
                self._writer.close()
        except OSError as error:
            return [f"Could not finish {self._path}: {error.strerror}."]
        return []
