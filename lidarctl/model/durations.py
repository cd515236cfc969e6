"""Times as people read them."""

from lidarctl.model.digits import rounded

_UNITS = (  # From how many seconds on a unit is used, its length in seconds, and its symbol.
    (5400, 3600, "h"),
    (120, 60, "min"),
    (1, 1, "s"),
    (1e-3, 1e-3, "ms"),
    (1e-6, 1e-6, "µs"),
    (1e-9, 1e-9, "ns"),
    (0, 1e-12, "ps"),
)


def duration(seconds: float, digits: int = 3) -> str:
    """A time in the unit that suits it, such as "12.5 ms", to `digits` significant digits."""
    if not seconds:
        return "0 s"
    # Rounded first, or 999.9 µs would be printed as 1000 µs.
    length_s = rounded(abs(seconds), digits)
    _, unit_s, unit = next((row for row in _UNITS if length_s >= row[0]), _UNITS[-1])
    return f"{rounded(seconds / unit_s, digits):g} {unit}"
