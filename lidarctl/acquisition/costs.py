"""What computing is charged on a virtual clock. `lidarctl bench` checks it against the real one.

The figures are fixed, so that emulated runs repeat. They were measured on a slow, shared computer,
so a laboratory's should do better.
"""

STEP_S = 1.9e-3
"""Choosing a step's gate, and checking and counting its photons."""
BLOCK_S = 2e-3
"""Making a block's waveform."""
LAG_FIT_S = 5e-3
STROKE_S = 0.9e-3
"""Cutting and checking one stroke."""
RECORD_S = 28e-9
EDGE_PIXEL_S = 6e-6
"""Searching a pixel for an edge that shows the mirrors' lag."""
POSTERIOR_S = 55e-6
SAVING_S = 0.45e-3
SAVED_PIXEL_S = 20e-6
SAVED_VISIT_S = 3e-6

ROUND_S = 5e-3
"""The fixed part of planning a round. It and those below are spent on the second core."""
VISIT_S = 7e-6
LIKELIHOOD_S = 8e-6
BELIEF_S = 10e-6
GAINS_S = 4e-6
SEARCH_S = 0.2e-6
"""These five are for each visit that is added, and for each pixel that goes through that stage."""
PLANNED_STROKE_S = 40e-6
