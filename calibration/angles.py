"""How far the mirrors really turn, from the outline of a rectangular sheet of known size."""

import math
from functools import partial

import numpy as np

from calibration.angles_fit import AnglesFit, Tracing, fit_angles
from calibration.optical_setup import OpticalSetup
from calibration.options import DEFAULT_SHEET_MM
from calibration.outcome import Z95, Outcome, Plot, Series, StepFailed, StepNeedless
from calibration.sheet_probe import SheetNotSeen, SheetProbe
from lidarctl.model.arrays import Floats
from lidarctl.model.devices import Request
from lidarctl.model.digits import rounded
from lidarctl.model.timing import METRES_PER_SECOND

_SHARE_OF_FRAME = 0.65  # That the sheet fills. The rest allows for its placing and for the gains.
_NEAREST_M, _FARTHEST_M = 2.5, 20.0  # Nearer, an error of 2 mm in range would be 0.1 % of a gain.
_OPTICS_M = 1.0  # Within this of a whole period, the bench's own light would pass for the sheet.
_RANGE_ERROR_M = 2e-3  # Of a tape, or of time zero and the TCSPC's uneven bins.
_ALONG_SIDES = (-0.85, -0.75, -0.6, 0.6, 0.75, 0.85)  # Near the ends, which tell most of the skew.
_BISECTIONS = 12  # They leave 1 part in 4,000 of the way from the centre to the frame's border.
_FACE_SHARE = 0.75  # Ranges are taken so far towards the outline.
_MOST_STRAYS = 5
_MOST_GAIN_ERROR, _MOST_SKEW_DEG = 0.12, 5.0  # More is a wrong jumper, or a wrong sheet.
_GOOD_GAIN, _GOOD_SKEW_DEG = 0.002, 0.1


def measure_angles(setup: OpticalSetup) -> Outcome:
    size_m = np.array(setup.options.sheet_mm or DEFAULT_SHEET_MM) / 1e3
    try:
        distance_m = _place_sheet(setup, size_m)
        fit = fit_angles(_trace(setup, size_m, distance_m), size_m)
        _check(fit, size_m)
    except SheetNotSeen as error:
        sheet = "a sheet of {:g} × {:g} mm".format(*size_m * 1e3)
        # A calibration is of use without the angles, so only one that was told of a sheet fails.
        kind = StepFailed if setup.options.sheet_mm else StepNeedless
        raise kind(f"The angles were not measured with {sheet} (--sheet-mm): {error}.") from None
    return _outcome(setup, fit, size_m, distance_m)


def _half_frame_deg(setup: OpticalSetup) -> Floats:
    grid = setup.config.grid()
    return np.array([grid.fov_x_deg / 2, grid.fov_y_deg / 2])


def _place_sheet(setup: OpticalSetup, size_m: Floats) -> float:
    """So far away that all of it lies in the frame, which the beam never leaves."""
    fitting_m = size_m / 2 / np.tan(np.radians(_SHARE_OF_FRAME * _half_frame_deg(setup)))
    distance_m = max(math.ceil(10 * fitting_m.max()) / 10, _NEAREST_M)
    period_m = setup.timing.range_m
    if (wrapped_m := (distance_m + _OPTICS_M) % period_m) < 2 * _OPTICS_M < period_m / 2:
        distance_m = round(distance_m + 2 * _OPTICS_M - wrapped_m, 1)
    if distance_m > _FARTHEST_M:
        raise SheetNotSeen(
            f"the frame is so narrow that it would have to stand {distance_m:g} m away. Use a "
            "smaller sheet, or widen scan.fov_x_deg and scan.fov_y_deg"
        )
    how_near = "Time zero is not calibrated, so measure that distance to a millimetre."
    if setup.calibration.time_zero_ps is not None:
        how_near = "That distance need not be exact."
    message = (
        f"Fix a matt sheet, {size_m[0] * 1e3:g} mm wide and {size_m[1] * 1e3:g} mm high, on a thin "
        f"stick at the frame's centre, facing the beam {distance_m:g} m from the second mirror. "
        f"{how_near} Leave 20 cm or more to what is behind it."
    )
    setup.arrange("free-running")
    setup.place_board(Request("place-sheet", message, distance_m, tuple(size_m.tolist())))
    return distance_m


def _trace(setup: OpticalSetup, size_m: Floats, distance_m: float) -> Tracing:
    centre_deg, half_deg = np.array(setup.centre_deg), _half_frame_deg(setup)
    corners = np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)])
    probe = SheetProbe(setup, centre_deg + 0.95 * half_deg * corners)
    ways = size_m * [
        way for end in (-1, 1) for along in _ALONG_SIDES for way in ((end, along), (along, end))
    ]
    ways = ways[np.argsort(np.arctan2(*ways.T))]
    outline_deg: list[Floats] = []
    for done, way in enumerate(ways, 1):
        border_deg = centre_deg + way / np.abs(way / half_deg).max()
        if not probe.hits(border_deg):
            outline_deg.append(_edge_deg(probe, centre_deg, border_deg))
        elif done - len(outline_deg) > _MOST_STRAYS:
            raise SheetNotSeen(
                "what is at the centre reaches the frame's border. Centre the sheet, clear what is "
                "within 20 cm of its range, and check scanner.volts_per_degree"
            )
        setup.show_progress(done / (len(ways) + 2), partial(_traced_plots, outline_deg))
    face_deg = centre_deg + _FACE_SHARE * (np.array(outline_deg[::2]) - centre_deg)
    face_m = np.array([probe.range_m(angles_deg) for angles_deg in face_deg])
    if (zero_ps := setup.calibration.time_zero_ps) is None:
        face_m += distance_m - probe.centre_m
    else:
        face_m -= zero_ps / 1e12 * METRES_PER_SECOND
        face_m += round((distance_m - face_m[0]) / probe.period_m) * probe.period_m
    return Tracing(np.array(outline_deg), face_deg, face_m, setup.config.grid().mirror_spacing_m)


def _edge_deg(probe: SheetProbe, on_deg: Floats, off_deg: Floats) -> Floats:
    for _ in range(_BISECTIONS):
        middle_deg = (on_deg + off_deg) / 2
        on_deg, off_deg = (middle_deg, off_deg) if probe.hits(middle_deg) else (on_deg, middle_deg)
    return (on_deg + off_deg) / 2


def _check(fit: AnglesFit, size_m: Floats) -> None:
    pointing, strays = fit.pointing, 4 * len(_ALONG_SIDES) - fit.kept.sum()
    if strays > _MOST_STRAYS or fit.rms_m > 0.003 * size_m.mean():
        raise SheetNotSeen(
            "the outline of what is at the centre is no rectangle. Use a stiff, plain sheet on a "
            "thin stick, and keep it still"
        )
    worst = max(abs(pointing.gain_x - 1), abs(pointing.gain_y - 1))
    if worst > _MOST_GAIN_ERROR or abs(pointing.skew_deg) > _MOST_SKEW_DEG:
        raise StepFailed(
            f"A sheet of {size_m[0] * 1e3:g} × {size_m[1] * 1e3:g} mm would give gains of "
            f"{pointing.gain_x:.2f} and {pointing.gain_y:.2f}, and a skew of "
            f"{pointing.skew_deg:.1f}°. Check that it stands at the centre, its size, which side "
            "is its width, and scanner.volts_per_degree against jumper JP7."
        )


def _outcome(setup: OpticalSetup, fit: AnglesFit, size_m: Floats, distance_m: float) -> Outcome:
    pointing, error_deg = fit.pointing, Z95 * fit.errors[2]
    # An error of the threshold moves all points outwards alike, by up to about their scatter.
    shared = np.hypot(2 * fit.rms_m / size_m, _RANGE_ERROR_M / distance_m)
    error_x, error_y = np.hypot(Z95 * fit.errors[:2], shared)

    def turns(gain: float, error: float) -> str:
        return f"turns {100 * gain:.2f} ± {100 * error:.2f} % as far as declared"

    source = "the tape" if setup.calibration.time_zero_ps is None else "its measured range"
    lines = {
        "First mirror": turns(pointing.gain_x, error_x),
        "Second mirror": turns(pointing.gain_y, error_y),
        "Skew": f"{pointing.skew_deg:+z.2f} ± {error_deg:.2f}°",
        "Outline": f"{fit.kept.sum()} points lie {fit.rms_m * 1e3:.2f} mm RMS from its sides. The "
        f"scale is from the sheet's size and {source}",
    }
    values = {
        "mirror_gain_x": round(pointing.gain_x, 5),
        "mirror_gain_y": round(pointing.gain_y, 5),
        "mirror_skew_deg": round(pointing.skew_deg, 3),
    }
    details = {
        "sheet_mm": [rounded(side_m * 1e3) for side_m in size_m],
        "plus_minus_gains": [rounded(error_x, 2), rounded(error_y, 2)],
        "plus_minus_skew_deg": rounded(error_deg, 2),
    }
    rough = max(error_x, error_y) > _GOOD_GAIN or error_deg > _GOOD_SKEW_DEG
    warning = "That is less sure than it should be. Use a larger or whiter sheet, with clean edges."
    return Outcome(values, details, lines, _plots(fit, size_m), [warning] * bool(rough))


def _traced_plots(outline_deg: list[Floats]) -> list[Plot]:
    x_deg, y_deg = np.reshape(outline_deg, (-1, 2)).T
    series = [Series("edge", x_deg, y_deg, "points")]
    return [Plot("The outline so far", "x (°)", "y (°)", series)] if outline_deg else []


def _plots(fit: AnglesFit, size_m: Floats) -> list[Plot]:
    sides_mm = 500 * size_m * [(-1, -1), (-1, 1), (1, 1), (1, -1), (-1, -1)]
    outline = [
        Series("edge", 1e3 * fit.outline_m[:, 0], 1e3 * fit.outline_m[:, 1], "points"),
        Series("the sheet", sides_mm[:, 0], sides_mm[:, 1], "guide"),
    ]
    round_deg = np.degrees(np.arctan2(*fit.outline_m.T))
    residuals = [Series("edge", round_deg, 1e3 * fit.beyond_m, "points")]
    return [
        Plot("With the angles corrected", "Along the width (mm)", "Along the height (mm)", outline),
        Plot("Residuals", "Clockwise from the top (°)", "Outside the sheet (mm)", residuals),
    ]
