"""TOML as people type and save it: each slip is either read rightly, or named with its fix."""

import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from lidarctl.model.config.messages import comma_advice
from lidarctl.model.errors import InputError
from lidarctl.storage.files import read_text

log = logging.getLogger(__name__)

_BEFORE_COMMENT = re.compile(r"""((?:[^#"']|"[^"]*"|'[^']*')*)#""")
# What the bytes of another alphabet look like when they are read as Western Windows.
_GARBLED = re.compile("[\x80-\x9f¡¤¦¨ª¬¯´¶¸¹¼½¾¿ƒˆ˜†‡‰]|[\xa0-\xff]{3}|[ÂÃ][\x80-\xbf]")  # noqa: RUF001
_BACKSLASH_PATH = re.compile(r'^(\s*[\w.]+\s*=\s*)"([^"\n]*\\[^"\n]*)"', re.MULTILINE)
_ASSIGNED = re.compile(r"([\w.]+\s*=\s*)([^#]*)")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200b\u202f\u3000]")
_BARE_WORD = re.compile(r"^(\s*[\w.]+\s*=\s*)([A-Za-z][^#\"']*?)\s*(#.*)?$")


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Parse, showing the fix for the slips that people make most."""
    # Checked first, since "C:\new\table" is valid TOML for something else.
    for match in _BACKSLASH_PATH.finditer(text):
        if "\\" in re.sub(r"\\\\", "", match[2]) and not match[2].endswith("\\"):
            number = text.count("\n", 0, match.start(2)) + 1
            raise InputError(
                f"{source}, line {number}: in double quotes a backslash starts an escape. "
                f"Use single quotes: {match[1].strip()} '{match[2]}'"
            )
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.rstrip("\n").split("\n")
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1].strip()
        if (value := _ASSIGNED.match(line)) and (advice := comma_advice(value[2], value[1])):
            fix = f"numbers take a decimal point and no commas, so {advice}."
        elif line.startswith("```"):
            fix = "this is Markdown's fence round a block of code. Delete both lines of ```."
        elif re.search("[\u201c\u201d\u201e\u2018\u2019]", line):
            fix = f'use straight quotes (") in: {line}'
        elif blank := _ODD_SPACE.search(lines[number - 1].partition("#")[0]):
            fix = (
                f"character {blank.start() + 1} is a special space (U+{ord(blank[0]):04X}), as "
                "copying from a web page leaves. Type an ordinary one in its place."
            )
        elif (bare := _BARE_WORD.match(line)) and "Invalid value" in str(error):
            word = bare[2].lower() if bare[2].lower() in ("true", "false") else f"'{bare[2]}'"
            fix = f"this is not a TOML value. Write: {bare[1]}{word}"
        else:
            fix = f"{str(error).split(' (at')[0]} in: {line[:200]}"
        raise InputError(f"{source}, line {number}: {fix}") from None
    if re.fullmatch("[0-9]{1,9}", version := str(tables.get("format_version"))):
        tables["format_version"] = int(version)  # It may have been typed in quotes.
    return tables


def read_toml(path: Path) -> dict[str, Any]:
    """Read and parse a file. Outside comments, a code page is never guessed in silence."""
    guessed: dict[int, str] = {}
    text = read_text(path, guessed)
    for number, line in guessed.items():
        used = (match[1] if (match := _BEFORE_COMMENT.match(line)) else line).strip()
        if used.isascii():
            continue
        problem = (
            f"{path}, line {number}: the encoding is not UTF-8, so names may be garbled "
            f"({used[:80]}). Save the file as UTF-8."
        )
        if _GARBLED.search(used):
            raise InputError(problem)
        log.warning("%s", problem)
    return parse_toml(text, str(path))
