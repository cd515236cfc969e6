"""Options and output that several commands share."""

import inspect
import json
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lidarctl.model.errors import Cancelled, InputError, RunError

if TYPE_CHECKING:
    from lidarctl.model.config import Config
    from lidarctl.model.devices import Request

INTERRUPTED = 130  # The exit status that shells give for Ctrl+C: 128 + SIGINT.

ConfigFile = Annotated[
    Path | None, typer.Argument(metavar="CONFIG.toml", help="Settings; see lidarctl init.")
]
RigKind = Annotated[
    str | None, typer.Option("--rig", metavar="KIND", help="ideal, emulated or real.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change any setting; repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Picture = Annotated[
    Path | None,
    typer.Option("--out", metavar="PICTURE.png", help="Save its figure; also .pdf or .svg."),
]
Unattended = Annotated[
    bool, typer.Option("--yes", help="Ask nothing: the bench is already as it must be.")
]
RangeWindow = Annotated[
    str | None,
    typer.Option("--range-m", metavar="NEAR:FAR", help="Look only between these true ranges."),
]
Surfaces = Annotated[
    int | None, typer.Option("--surfaces", metavar="1|2", help="Surfaces to find in each pixel.")
]
Command = Callable[..., None]


def config_from(
    base: "Config | Path | None", assignments: list[str] | None, **flags: Any
) -> "Config":
    from lidarctl.storage.config_file import parse_assignments
    from lidarctl.storage.flags import configure

    return configure(base, settings=parse_assignments(assignments or []), **flags)


def flag(kind: Any, text: str, metavar: str = "N", **details: Any) -> Any:
    """The annotation from which typer makes an optional flag."""
    return Annotated[kind | None, typer.Option(metavar=metavar, help=text, **details)]


def with_flags(flags: dict[str, Any]) -> Callable[[Command], Command]:
    """Show typer these flags in place of a command's `**keywords`, next after its argument."""

    def decorate(command: Command) -> Command:
        argument, *own, _ = inspect.signature(command).parameters.values()
        added = [argument.replace(name=n, annotation=a, default=None) for n, a in flags.items()]
        command.__signature__ = inspect.Signature([argument, *added, *own])  # type: ignore[attr-defined]
        return command

    return decorate


def number(help: str, metavar: str = "N") -> Any:
    """An option that takes a number, and says what to write instead of a decimal comma."""
    return typer.Option(metavar=metavar, parser=_parse_number, help=help)


def _parse_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        from lidarctl.model.config.messages import comma_advice

        advice = comma_advice(text) or f"write a number, not {text}"
        raise typer.BadParameter(f"{advice}.") from None


def parse_range_m(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        near_m, far_m = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--range-m {text}: write NEAR:FAR in metres, such as 10:17.4.") from None
    return near_m, far_m


def say(text: str) -> None:
    """Print a line for people on standard error, so that standard output holds only results."""
    typer.echo(text, err=True)


def print_table(rows: Collection[Sequence[str]]) -> None:
    """Print in columns. A row's last cell may run on, so it does not widen its column."""
    columns = range(max(map(len, rows)) - 1)
    widths = [max(len(row[i]) for row in rows if row[i + 1 :]) + 2 for i in columns]
    for row in rows:
        typer.echo("".join(map(str.ljust, row, [*widths, 0])).rstrip())


def print_json(value: dict[str, Any]) -> None:
    typer.echo(json.dumps(value, allow_nan=False))


def ask_operator(request: "Request") -> None:
    """Wait at the terminal until the operator has done something at the bench."""
    say(f"{request.message} Then press Enter.")
    try:
        input()
    except KeyboardInterrupt:
        raise Cancelled("Stopped by the operator.") from None
    except EOFError:
        raise RunError(
            f"Nobody is at the terminal to do this: {request.message} Do it first, and pass --yes."
        ) from None
