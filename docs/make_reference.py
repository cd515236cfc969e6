"""Writes the reference pages on settings and commands from the program's own descriptions."""

from pathlib import Path

import typer.main

from lidarctl import Config
from lidarctl.model.config.messages import allowed
from lidarctl.storage.config_file import to_toml
from ui.cli.app import app

FOLDER = Path(__file__).with_name("reference")
MARK = "<!-- The rest is written by: python docs/make_reference.py -->\n"


def key_tables() -> list[str]:
    lines = []
    for table in to_toml(Config()).split("\n\n")[1:]:
        heading, *keys = table.splitlines()
        section = type(getattr(Config(), heading.strip("[]")))
        lines += ["", f"## {heading}", "", section.__doc__, ""]
        lines += ["| Key | Default | Allowed | Meaning |", "|---|---|---|---|"]
        defaults = dict(key.split(" = ") for key in keys)
        for name, field in section.model_fields.items():
            default = defaults.get(name, "{}")
            lines.append(f"| `{name}` | `{default}` | {allowed(field)} | {field.description} |")
    return lines


def flag_tables() -> list[str]:
    lines = []
    for name, command in typer.main.get_command(app).commands.items():
        about = [line.strip() for line in command.help.splitlines()]
        lines += ["", f"## {name}", "", *about, "", "| Argument or flag | Meaning |", "|---|---|"]
        for each in command.params:
            flags = [flag for flag in (*each.opts, *each.secondary_opts) if flag.startswith("-")]
            usage = f"{' / '.join(flags)} {each.metavar or ''}".strip() or each.name.upper()
            cells = [text.replace("|", r"\|") for text in (f"`{usage}`", each.help or "")]
            lines.append(f"| {' | '.join(cells)} |")
    return lines


def pages() -> dict[Path, str]:
    """Each page keeps the text above its mark."""
    tables = {FOLDER / "configuration.md": key_tables(), FOLDER / "commands.md": flag_tables()}
    return {
        path: path.read_text(encoding="utf-8").split(MARK)[0] + MARK + "\n".join(lines) + "\n"
        for path, lines in tables.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
