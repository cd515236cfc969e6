"""From the TCSPC's records to detections and armed counts by bin, and the checks on them."""

__all__: list[str] = []
