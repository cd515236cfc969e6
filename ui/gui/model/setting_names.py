"""What the window calls each setting, in its forms and in every message that it shows."""

import re

from lidarctl.model.config import Config
from lidarctl.model.config.messages import walk

FIELDS = {key: field for key, field in walk(Config) if "." in key}
RANGE_KEY, SHARE_KEY = "inference.range_m", "acquisition.stop_wrong_share"
METHOD = "Method"
GROUPS = {
    "rig": "Rig",
    "scene": "Scene",
    "scan": "Frame",
    "acquisition": "Acquisition",
    "prior": "Prior",
    "inference": "Inference",
    "laser": "Laser",
    "tcspc": "TCSPC",
    "delayer": "Delayer",
    "detector": "SPAD",
    "scanner": "Mirrors",
    "emulator": "Emulator",
}
"""The headings of the settings panel, by section."""
# The settings that come first in their groups. Each has its group, its name and its meaning.
LEADING = {
    "acquisition.gating": (METHOD, "Gating", "Where in the laser's period the gate opens."),
    "prior.kind": (METHOD, "Prior", "What other pixels say of this one's depth."),
    SHARE_KEY: (
        METHOD,
        "Wrong pixels (%)",
        "A sweep ends once it expects no more than this share of the frame to be wrong.",
    ),
    "acquisition.stop_below": (
        METHOD,
        "Doubt in a pixel",
        "A pixel is done once the chance that it is wrong is below this: 0.005 is one in 200. "
        "With 0, doubt ends no pixel. A sweep goes by Wrong pixels instead, unless that is 0.",
    ),
    "acquisition.stop_sigma_mm": (
        METHOD,
        "Precision goal",
        "Also stay on each pixel until its depth's error bar is this small, in millimetres.",
    ),
    "acquisition.time_s": (
        METHOD,
        "Frame time",
        "A sweep ends after this many seconds of rig time, with the best frame that they allow.",
    ),
    "acquisition.exposure_us": (
        METHOD,
        "Exposure",
        "The longest that one pixel is lit, in microseconds. Where nothing else ends a pixel "
        "sooner, each gets all of it.",
    ),
    "rig.kind": ("Rig", "Rig", "What Start drives: a simulation, or your instruments."),
    "acquisition.motion": ("Rig", "Motion", "How the mirrors go from pixel to pixel."),
    "rig.calibration": ("Rig", "Calibration", "A file that Calibrate has saved."),
    "scene.source": ("Scene", "Scene", "What a simulated rig looks at. It can be a depth map."),
    "scene.signal_per_pulse": (
        "Scene",
        "Signal",
        "Photons that a typical surface returns from each laser pulse. 0.15 is usual, 0.015 faint.",
    ),
    "scene.ambient_per_ns": (
        "Scene",
        "Ambient",
        "Background photons that reach the detector in a nanosecond. 0.16 is sunlight.",
    ),
    "scan.rows": ("Frame", "Rows", "Pixels from top to bottom."),
    "scan.columns": ("Frame", "Columns", "Pixels from left to right."),
    "scan.fov_x_deg": ("Frame", "Field of view", "The frame's full width, in optical degrees."),
    RANGE_KEY: (
        "Frame",
        "Range",
        "The nearest and farthest surface in metres, as in 8:15. Ranges repeat with the laser's "
        "period, so a surface outside this window is read at a wrong range inside it.",
    ),
    "inference.surfaces": ("Frame", "Surfaces", "How many surfaces to look for in each pixel."),
}
CHOICES = {
    "rig.kind": {
        "ideal": "A simulation with no overheads. Its gate moves every cycle, which none can.",
        "emulated": "The real drivers on simulated instruments, with all their overheads.",
        "real": "Your instruments. Say how they are connected on the Set up page.",
    },
    "acquisition.motion": {
        "step": "The mirrors stop at each pixel, which takes a few milliseconds.",
        "sweep": "The mirrors glide, which is far faster. It needs an NI card and a marker wire.",
    },
    "acquisition.gating": {
        "fixed": "The gate always opens at the same time after the pulse.",
        "uniform": "The gate goes evenly through the period, whatever has been seen.",
        "free-running": "No gate: the detector is armed again as soon as its dead time ends.",
        "thompson": "The paper's: the gate opens before a depth drawn from the posterior.",
        "search": "The gate opens where it is expected to settle the depth soonest.",
    },
    "prior.kind": {
        "uniform": "Each pixel on its own: every depth is as likely as any other.",
        "flatness": "The paper's: a pixel is probably near the depth of the one before it.",
        "neighbours": "A pixel probably continues one of the surfaces round it.",
    },
    "scene.source": {
        "leaves": "Outdoors: a plant before a garden wall, with sky above.",
        "stairs": "Outdoors: a flight of steps, with sky above.",
        "bust": "Indoors: a bust before a wall.",
        "office": "Indoors: a furnished room.",
        "random": "For tests: an unrelated depth in every pixel.",
        "wall": "For tests: one flat wall.",
        "poles": "For tests: things one pixel wide, before a wall.",
        "veil": "For tests: two surfaces in each pixel.",
        "corner": "For tests: light that bounces twice.",
    },
    "inference.surfaces": {
        "1": "One depth a pixel: that of the strongest return.",
        "2": "Also a weaker one, as of a net or a pane. It takes several times as long.",
    },
}
"""The meaning of each choice, where the setting's own description does not give it."""
_UNITS = {
    "per_ns": "per ns",
    "per_pulse": "per pulse",
    "ms_per_deg": "ms/°",
    "deg_per_ms": "°/ms",
    "deg_per_ms2": "°/ms²",
    "per_s": "per s",
    "ps": "ps",
    "ns": "ns",
    "us": "µs",
    "ms": "ms",
    "s": "s",
    "mm": "mm",
    "m": "m",
    "deg": "°",
    "mhz": "MHz",
    "hz": "Hz",
    "mv": "mV",
    "v": "V",
    "ppm": "ppm",
}
_ACRONYMS = re.compile(r"\b(fov|tcspc|fifo|usb|visa)\b", re.IGNORECASE)
# What messages say for the command line, and what that is in the window.
_PHRASES = {
    "Run lidarctl calibrate": "Press Calibrate",
    "with lidarctl resume --time-s N": "with Keep going",
    "try --prior spatial": "open the recording again, with “Prior” set to spatial",
    "(--signal)": "(“For a return of”)",
    "--steps lag --set acquisition.motion=sweep": "set acquisition.motion to sweep, and calibrate",
    "--block-laser": "“Block the laser”",
    "--sheet-mm": "“Sheet width” and “Sheet height”",
    "--target-m": "“Target distance”",
}
_FLAGS = {
    "--range-m": RANGE_KEY,
    "--surfaces": "inference.surfaces",
    "--motion": "acquisition.motion",
    "--rig": "rig.kind",
    "--gating": "acquisition.gating",
    "--max-exposure-us": "acquisition.exposure_us",
}
# A command to be copied into a terminal is matched as a whole, so that it stays as it is.
_NAMES = re.compile(r"lidarctl [a-z]+ -.*|(?<![\w./\\-])(--[a-z-]+[a-z]|[a-z]+\.[a-z0-9_]+)")


def caption(key: str) -> str:
    """A key in words, with the unit that its name ends in: 'Bin (ps)' for tcspc.bin_ps."""
    words = key.split(".", 1)[1]
    ending = next((ending for ending in _UNITS if words.endswith(f"_{ending}")), "")
    name = words.removesuffix(f"_{ending}").replace("_", " ").capitalize()
    name = LEADING[key][1] if key in LEADING else _ACRONYMS.sub(lambda m: m[0].upper(), name)
    return f"{name} ({_UNITS[ending]})" if ending else name


def group_of(key: str) -> str:
    return LEADING[key][0] if key in LEADING else GROUPS[key.split(".")[0]]


def full_name(key: str) -> str:
    return f"“{group_of(key)} → {caption(key)}”"


def in_window_words(message: str) -> str:
    """A message that names keys and flags, with the names that the window has for them."""

    def rename(found: re.Match[str]) -> str:
        key = _FLAGS.get(found[1], found[1])
        return full_name(key) if key in FIELDS else found[0]

    for phrase, words in _PHRASES.items():
        message = message.replace(phrase, words)
    return _NAMES.sub(rename, message)
