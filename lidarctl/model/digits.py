"""Numbers with no more digits than are worth reading."""


def rounded(value: float, digits: int = 5) -> float:
    """A plain float, to `digits` significant digits."""
    return float(f"{value:.{digits}g}")
