"""Rewrites the tables in configuration.md from the settings' own descriptions."""

from pathlib import Path

from lidarctl import Config
from lidarctl.model.config.messages import allowed
from lidarctl.storage.config_file import to_toml

PAGE = Path(__file__).with_name("configuration.md")
MARK = "<!-- The rest is written by: python docs/key_tables.py -->\n"


def page() -> str:
    lines = [PAGE.read_text(encoding="utf-8").split(MARK)[0] + MARK.strip()]
    for table in to_toml(Config()).split("\n\n")[1:]:
        heading, *keys = table.splitlines()
        section = type(getattr(Config(), heading.strip("[]")))
        lines += ["", f"## {heading}", "", section.__doc__, ""]
        lines += ["| Key | Default | Allowed | Meaning |", "|---|---|---|---|"]
        defaults = dict(key.split(" = ") for key in keys)
        for name, field in section.model_fields.items():
            default = defaults.get(name, "{}")
            lines.append(f"| `{name}` | `{default}` | {allowed(field)} | {field.description} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
