"""Scanning on the fly: which strokes to take, their waveform, and their counts."""

__all__: list[str] = []
