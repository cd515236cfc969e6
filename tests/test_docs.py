"""The manual's examples run, its links lead somewhere, and its flags and keys exist."""

import inspect
import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import lidarctl
import lidarctl.devices
from lidarctl.model.config.messages import walk
from ui.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [(language, text) for language, text in found if language in languages]


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("lidarctl ")]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "sh", "python")], ids=lambda p: p.name
)
def test_examples_run(page, command):
    names = {}
    for language, text in blocks(page, "sh", "python"):
        if language == "python":
            exec(text, names)
        for arguments in commands(text) if language == "sh" else ():
            status, _, err = command(*arguments)
            assert status == 0, f"{arguments}: {err}"


def test_flags_in_examples_that_need_files_or_a_window_exist():
    known = typer.main.get_command(app).commands
    for page in PAGES:
        for name, *words in (c for _, text in blocks(page, "") for c in commands(text)):
            options = {option for parameter in known[name].params for option in parameter.opts}
            assert {word for word in words if word.startswith("--")} <= options, (page, name)


def test_links_and_keys_exist():
    keys = {key for key, _ in walk(lidarctl.Config)}
    sections = "|".join({key.split(".")[0] for key in keys})
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for target in re.findall(r"\]\(([^)#:]+)[#)]", text):
            assert (page.parent / target).exists(), (page, target)
        named = set(re.findall(rf"`((?:{sections})\.[a-z_0-9]+)[` ]", text))
        assert {
            key
            for key in named - keys
            if Path(key).suffix not in (".py", ".h5", ".toml", ".mat", ".npz", ".png")
        } == set(), page


def test_the_files_that_the_manual_names_exist():
    for page in PAGES:
        for name in re.findall(r"`(\w+/[\w/]+\.(?:py|ipynb))`", page.read_text(encoding="utf-8")):
            known = (ROOT / name).exists() or (ROOT / "lidarctl" / name).exists()
            assert known, (page, name)


def test_the_tables_of_keys_and_flags_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == text


def test_the_reference_has_every_key_of_a_summary(command):
    described = set(re.findall(r"\w+", lidarctl.Run.summary.__doc__))
    for arguments in (
        ("scan", "--size", "2", "--repeat", "2", "--out", "a.h5"),
        ("scan", "--size", "2", "--rig", "emulated"),
        ("reconstruct", "a-001.h5"),
    ):
        summary = json.loads(command(*arguments, "--json")[1])
        assert {*summary, *summary.get("errors", ())} - described == set()
    assert set(summary["provenance"]) <= set(re.findall(r"\w+", lidarctl.Run.provenance.__doc__))


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs/reference/python.md").read_text(encoding="utf-8")
    for name in lidarctl.__all__:
        assert getattr(lidarctl, name).__name__ == name
        assert re.search(rf":: (lidarctl\.)?{name}\b", manual) or name in lidarctl.devices.__all__


def test_every_public_function_describes_its_parameters():
    public = [getattr(lidarctl, name) for name in lidarctl.__all__]
    methods = [
        method
        for kind in (lidarctl.Connection, lidarctl.Run)
        for name, method in vars(kind).items()
        if not name.startswith("_")
    ]
    unsaid = [
        (function.__name__, name)
        for function in [*filter(inspect.isfunction, public + methods), lidarctl.ScanController]
        for name in inspect.signature(function).parameters
        if name != "self" and f"{name}:" not in function.__doc__
    ]
    assert unsaid == []


def test_the_monocular_example(data_file):
    files = [data_file(f"scenes/nyu_{name}.npy") for name in ("depth", "pred")]
    script = ROOT / "examples" / "monocular_prior.py"
    output = subprocess.run([sys.executable, script, *files], capture_output=True, text=True).stdout
    assert int(re.search(r"saving: (\d+)%", output)[1]) >= 30
