"""What is believed of a pixel before its photons: from neighbours, files and earlier runs."""

__all__: list[str] = []
