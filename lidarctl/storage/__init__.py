"""Run files, the journal, calibration and settings files, and other programs' formats."""

__all__: list[str] = []
