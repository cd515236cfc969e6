"""What computing is charged on a virtual clock. `lidarctl bench` checks it against the real one.

The figures are fixed, so that emulated runs repeat.
"""

STEP_S = 0.5e-3
"""Choosing a step's gate, and taking in its counts."""
BLOCK_S = 0.6e-3
"""The fixed part of planning a batch of strokes, and of making its waveform."""
STROKE_S = 0.15e-3
PLANNED_PIXEL_S = 0.6e-6
RECORD_S = 8e-9
POSTERIOR_S = 20e-6
SAVED_PIXEL_S = 5e-6
SAVING_S = 0.2e-3
