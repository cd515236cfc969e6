"""Point clouds, as PLY and as LAS."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.storage.scales import robust_limits

_PLY_TYPES = {"<f4": "float", "<f8": "double", "|u1": "uchar"}
_FAR_M = 1000.0  # Beyond this, single precision would round to a tenth of a millimetre or more.
_LAS_STEP_M, _LAS_MOST_STEPS = 1e-4, 2e9  # Coordinates are 32-bit integers.
_LAS_VERSION, _LAS_WITH_COLOUR = "1.4", 7
_FULL_INTENSITY = 65_535
_DESCRIPTIONS = {  # LAS allows 32 characters.
    "confidence": "probability that it is right",
    "signal": "photons a pulse",
    "sigma_mm": "standard error of the range",
    "signal_sigma": "standard error of the signal",
    "reflectance": "photons a pulse from 1 m",
}


@dataclass(frozen=True, eq=False)
class Cloud:
    maps: dict[str, Array]
    """Each is `[surface, row, column]`. A depth of NaN makes no point."""
    axes: str
    provenance: dict[str, Any]

    @property
    def found(self) -> Array:
        return np.isfinite(self.maps["depth_m"])

    def of(self, name: str) -> Array:
        """By point."""
        return np.asarray(self.maps[name][self.found])

    def colours(self) -> Array:
        """`[point, red | green | blue]`, by depth."""
        from matplotlib.colors import Normalize  # Slow to import.

        from lidarctl.storage.figures import depth_colours

        depth_m = self.of("depth_m")
        shares = Normalize(*robust_limits(depth_m))(depth_m)
        return np.asarray(depth_colours()(shares, bytes=True)[:, :3])

    def attributes(self) -> dict[str, Array]:
        """As in `_DESCRIPTIONS`."""
        values = {
            "confidence": self.of("confidence"),
            "signal": self.of("signal_per_pulse"),
            "sigma_mm": self.of("depth_sigma_m") * 1e3,
            "signal_sigma": self.of("signal_sigma_per_pulse"),
            "reflectance": self.of("reflectance"),
        }
        return {name: each.astype("<f4") for name, each in values.items()}


def write_ply(cloud: Cloud, path: Path) -> None:
    real, attributes = "<f8" if cloud.of("depth_m").max() > _FAR_M else "<f4", cloud.attributes()
    columns = {
        **{axis: cloud.of(f"{axis}_m").astype(real) for axis in "xyz"},
        **dict(zip(("red", "green", "blue"), cloud.colours().T, strict=True)),
        **{name: attributes.pop(name) for name in ("confidence", "signal")},
    }
    if len(cloud.found) > 1:
        columns["surface"] = (np.nonzero(cloud.found)[0] + 1).astype("|u1")
    columns |= attributes
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment lidarctl: metres, {cloud.axes}",
        # A line each, as some readers take no more than 1,024 characters in one.
        *(f"comment {key}: {json.dumps(value)}" for key, value in cloud.provenance.items()),
        f"element vertex {cloud.found.sum()}",
        *(f"property {_PLY_TYPES[values.dtype.str]} {name}" for name, values in columns.items()),
        "end_header\n",
    ]
    vertices = np.rec.fromarrays(list(columns.values()))
    path.write_bytes("\n".join(lines).encode() + vertices.tobytes())


def write_las(cloud: Cloud, path: Path) -> None:
    import laspy  # Slow to import.

    points_m = np.stack([cloud.of(f"{axis}_m") for axis in "xyz"])
    attributes, found, depth_m = cloud.attributes(), cloud.found, cloud.maps["depth_m"]
    signal = np.nan_to_num(attributes["signal"])
    # A pixel with a photon or two may have any signal, so only what is sure of one sets the scale.
    least = signal - 2 * np.nan_to_num(attributes["signal_sigma"])
    full_signal = float(max(least.max(), np.median(signal))) or 1.0
    header = laspy.LasHeader(version=_LAS_VERSION, point_format=_LAS_WITH_COLOUR)
    header.generating_software = cloud.provenance["program"].split(" (")[0]
    header.global_encoding.wkt = True  # This point format requires it.
    header.offsets = np.zeros(3)
    header.scales = np.full(3, max(_LAS_STEP_M, np.abs(points_m).max() / _LAS_MOST_STEPS))
    header.add_extra_dims(
        [laspy.ExtraBytesParams(name, "f4", _DESCRIPTIONS[name]) for name in attributes]
    )
    about = {"axes": cloud.axes, "signal_at_full_intensity": full_signal} | cloud.provenance
    header.vlrs.append(laspy.VLR("lidarctl", 1, "provenance, as JSON", json.dumps(about).encode()))
    las = laspy.LasData(header)
    las.x, las.y, las.z = points_m
    las.intensity = np.rint(np.minimum(signal / full_signal, 1) * _FULL_INTENSITY)
    las.red, las.green, las.blue = 257 * cloud.colours().T.astype(np.uint16)
    # LAS counts a beam's returns from the nearest on, and a run from the strongest.
    las.return_number = (1 + (depth_m > np.fmin.reduce(depth_m)))[found].astype(np.uint8)
    las.number_of_returns = np.broadcast_to(found.sum(axis=0), found.shape)[found].astype(np.uint8)
    for name, values in attributes.items():
        las[name] = values
    with path.open("wb") as stream:
        las.write(stream, do_compress=False)
