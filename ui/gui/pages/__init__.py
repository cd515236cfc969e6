"""The main window's pages: Set up, Align, Scan and Compare."""

__all__: list[str] = []
