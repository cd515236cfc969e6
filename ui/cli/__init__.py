"""The command line. Commands import what they need when they run, which keeps --help quick."""

from ui.cli.app import main

__all__ = ["main"]
