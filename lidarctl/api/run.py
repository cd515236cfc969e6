"""A run, as scripts get it."""

import os

from lidarctl.inference.view import PixelView
from lidarctl.model.errors import InputError
from lidarctl.storage.runs.stored import StoredRun


class Run(StoredRun):
    """Images are `[row, column]`, row 0 on top. Counts are read from the disk on demand."""

    def pixel(self, row: int, column: int) -> PixelView:
        """One pixel's counts, prior and posterior."""
        rows, columns = self.table.shape
        if not (0 <= row < rows and 0 <= column < columns):
            raise InputError(f"There is no pixel ({row}, {column}) in {rows} × {columns}.")
        counts = self.counts(row, slice(column, column + 1))[0]
        if self.header.source:
            from lidarctl.reconstruction.estimation import view  # Slow to import.

            return view(self.header, self.table, row, column, counts)
        return self.header.method().view(self.table, row, column, counts)


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a run file, finished or not, with any pixels that are still in its journal."""
    return Run.open(path)
