"""The list of commands, and the exit status."""

import gc
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from lidarctl.model.errors import Cancelled, InputError, LidarError
from ui.cli.console import spell_out_missing_characters
from ui.cli.options import INTERRUPTED

_COMMANDS = (
    *("scan", "resume", "gui", "init", "doctor", "calibrate"),
    *("reconstruct", "info", "compare", "plane", "export", "bench"),
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _name in _COMMANDS:
    app.command(_name)(getattr(import_module(f"ui.cli.{_name}"), _name))


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"lidarctl {version('lidarctl')}")
        raise typer.Exit


@app.callback()
def _options(
    traceback: Annotated[
        bool, typer.Option("--traceback", help="Show where errors arise.")
    ] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Control software for an adaptively gated single-photon lidar.

    Try an outdoor sweep: lidarctl scan --rig emulated --motion sweep --scene leaves
    """


def run(arguments: list[str]) -> int:
    """Carry out a command line, and return its exit status."""
    traceback = "--traceback" in arguments or bool(os.environ.get("LIDARCTL_TRACEBACK"))
    try:
        app([word for word in arguments if word != "--traceback"], prog_name="lidarctl")
    except SystemExit as done:
        return int(done.code or 0)
    except (Cancelled, KeyboardInterrupt):
        typer.echo("Interrupted.", err=True)
        return INTERRUPTED
    except Exception as error:
        if traceback:
            raise
        if isinstance(error, LidarError | OSError):
            typer.echo(f"Error: {error}", err=True)
        elif isinstance(error, MemoryError):
            typer.echo("Error: out of memory. Use fewer pixels or wider bins.", err=True)
        else:
            typer.echo(f"Unexpected error: {error!r}. Add --traceback to see where.", err=True)
        return 2 if isinstance(error, InputError) else 1
    return 0


def main() -> None:
    spell_out_missing_characters()
    # Importing and compiling make millions of lasting objects, which collections only rescan.
    gc.set_threshold(200_000, 20, 100)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
