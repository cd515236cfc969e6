"""Writes photon files as instruments do, from lists of events."""

import struct
from dataclasses import dataclass

import numpy as np

from lidarctl.storage.formats.options import ReadingOptions
from lidarctl.storage.formats.reading import read_recording

PICOHARP_T3, HYDRAHARP_T3, HYDRAHARP_1_T3 = 0x00010303, 0x01010304, 0x00010304
PICOHARP_T2, HYDRAHARP_T2 = 0x00010203, 0x01010204
PHOTON, START, STOP, FRAME = 0, 1, 2, 4
"""An event is (pulse, marker mask or PHOTON, code, channel from 1)."""

_ROW, _COLUMN = np.mgrid[:12, :20]
RAMP_TIMES = (200 + 30 * _ROW + 10 * _COLUMN)[..., None] + [-2, -1, -1, 0, 0, 1, 1, 2]
RAMP_M = (RAMP_TIMES.mean(axis=2) + 0.5) * 64e-12 * 299_792_458 / 2


def cube_from(times, bins=1000):
    return np.apply_along_axis(np.bincount, 2, times, minlength=bins)


RAMP = cube_from(RAMP_TIMES)


def read(path, bins=1000, **options):
    """The cube, and the notices as one text."""
    recording = read_recording(path, ReadingOptions(**options))
    cube = np.zeros((*recording.shape, bins), int)
    for row in range(len(cube)):
        photons = recording.row(row)
        np.add.at(cube[row], (photons.column, photons.time), photons.count)
    return cube, " ".join(recording.notices)


@dataclass
class Scanner:
    """Times are in laser pulses."""

    dwell: float = 200
    fly_back: int = 700
    frames: int = 1
    frame_gap: int = 0
    settling: int = 0
    two_way: bool = False
    lag: int = 0
    begin: int = 500
    frame_marker_leads: bool = False

    def events(self, times=RAMP_TIMES):
        """Of `times[row, column, photon]`, with a pixel's photons spread over its dwell."""
        rows, columns, each = times.shape
        events, clock = [], float(self.begin)
        for _ in range(self.frames):
            events += [(round(clock), FRAME, 0, 0)] * self.frame_marker_leads
            for row in range(-self.settling, rows):
                start, stop = round(clock), round(clock + columns * self.dwell)
                events.append((start, START, 0, 0))
                line = times[row, :: -1 if self.two_way and row % 2 else 1] if row >= 0 else []
                for place, code in enumerate(np.ravel(line)):
                    share = (place // each + (place % each + 1) / (each + 1)) / columns
                    events.append((start + self.lag + int(share * (stop - start)), PHOTON, code, 1))
                events.append((stop, STOP, 0, 0))
                clock += columns * self.dwell + self.fly_back
            events += [(round(clock), FRAME, 0, 0)] * (not self.frame_marker_leads)
            clock += self.frame_gap
        return sorted(events, key=lambda event: event[0])


def t3_words(events, kind=PICOHARP_T3):
    words, wraps = [], 0
    for pulse, mask, code, channel in events:
        due, sync = divmod(pulse, 65536 if kind == PICOHARP_T3 else 1024)
        if kind == PICOHARP_T3:
            words += [0xF0000000] * (due - wraps)
            words.append((0xF000 + mask if mask else (channel << 12) + int(code)) << 16 | sync)
        else:
            if kind == HYDRAHARP_1_T3:
                words += [0xFE000000] * (due - wraps)
            elif due > wraps:
                words.append(0xFE000000 + due - wraps)
            words.append((64 + mask if mask else channel - 1) << 25 | int(code) << 10 | sync)
        wraps = due
    return np.array(words, "<u4")


def t2_words(tags, kind=PICOHARP_T2):
    """A tag is (tick, channel), with channel 0 the sync input; or (tick, −mask) for a marker."""
    words, wraps = [], 0
    for tick, channel in sorted(tags):
        due, time = divmod(tick, 210_698_240 if kind == PICOHARP_T2 else 1 << 25)
        words += [0xF0000000 if kind == PICOHARP_T2 else 0xFE000001] * (due - wraps)
        if kind == PICOHARP_T2:
            words.append(channel << 28 | time)
        else:
            words.append((channel - 1 if channel > 0 else 64 - channel) << 25 | time)
        wraps = due
    return np.array(words, "<u4")


def tagged(magic, tags):
    """A list is a tag with indices, and None leaves a tag out."""
    parts = [struct.pack("8s8s", magic, b"1.0.00")]
    for name, value in tags.items():
        for index, item in enumerate(value) if isinstance(value, list) else [(-1, value)]:
            if item is not None:
                code, form = (0x20000008, "d") if isinstance(item, float) else (0x10000008, "q")
                parts.append(struct.pack(f"<32siI{form}", name.encode(), index, code, item))
    return b"".join(parts) + struct.pack("<32siI8x", b"Header_End", -1, 0xFFFF0008)


def save_ptu(path, words, kind=PICOHARP_T3, **changes):
    """With the ramp's header. Image tags are named without their `ImgHdr_`."""
    image = {"Dimensions": 3, "PixX": 20, "PixY": 12, "LineStart": 1, "LineStop": 2, "Frame": 3}
    tags = {
        "Measurement_Mode": kind >> 8 & 0xFF,
        "Measurement_SubMode": 3,
        "MeasDesc_Resolution": 64e-12,
        "MeasDesc_GlobalResolution": 64e-9,
        "TTResult_SyncRate": 15_625_000,
        "TTResult_NumberOfRecords": len(words),
        "TTResultFormat_TTTRRecType": kind,
        "TTResultFormat_BitsPerRecord": 32,
    }
    tags |= {name if "_" in name else f"ImgHdr_{name}": v for name, v in (image | changes).items()}
    path.write_bytes(tagged(b"PQTTTR", tags) + words.tobytes())
    return path


NO_IMAGE_TAGS = dict.fromkeys(("Dimensions", "PixX", "PixY", "LineStart", "LineStop", "Frame")) | {
    "Measurement_SubMode": 0
}
