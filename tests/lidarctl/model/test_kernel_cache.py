"""Each import of the package below stands for a new process."""

import importlib
import os
import sys
import time
from pathlib import Path

import numba
import pytest

from lidarctl.model import kernel_cache

JIT = "from lidarctl.model.jit import inner, kernel\n"
SOURCES = {
    "__init__": "",
    "settings": "SCALE = 2\n",
    "physics": f"{JIT}@inner\ndef step(x):\n    return x + 1\n",
    "other": f"{JIT}@kernel\ndef other(x):\n    return x\n",
    "loop": f"{JIT}from lab.physics import step\nfrom lab.settings import SCALE\n"
    "@kernel\ndef run(x):\n    return SCALE * step(x)\n",
}


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "lab"]:
        del sys.modules[name]
    kernel_cache._module_key.cache_clear()
    kernel_cache._prune_once.cache_clear()
    kernel_cache._source.cache_clear()


def entries(pattern="*"):
    return set(Path(kernel_cache.cache_folder()).glob(pattern))


def let_days_pass(days):
    for path in entries():
        os.utime(path, (time.time(), path.stat().st_mtime - days * 24 * 3600))


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Edits files, runs the kernel, and gives its result and whether it was compiled."""
    (tmp_path / "lab").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def run(**edits):
        for name, text in (SOURCES | edits).items():
            (tmp_path / "lab" / f"{name}.py").write_text(text)
        forget()
        importlib.import_module("lab.other")
        kernel = importlib.import_module("lab.loop").run
        return kernel(10), bool(kernel.stats.cache_misses)

    yield run
    forget()


def test_only_what_a_kernel_imports_makes_it_compile_again(lab):
    assert lab() == (22, True)
    unrelated = {"other": SOURCES["other"] + "NEW = 1\n", "settings": "SCALE = 2\nOTHER = 3\n"}
    assert lab(**unrelated) == (22, False)
    assert lab(physics=SOURCES["physics"].replace("+ 1", "+ 2")) == (24, True)
    assert lab(settings="SCALE = 3\n") == (33, True)


def test_a_constant_that_is_reached_through_its_module_counts_too(lab):
    loop = f"{JIT}from lab import settings\n@kernel\ndef run(x):\n    return settings.SCALE * x\n"
    assert [lab(loop=loop), lab(loop=loop, settings="SCALE = 3")] == [(20, True), (30, True)]


@pytest.mark.parametrize("kept_bytes", [0, 20])
def test_a_damaged_entry_is_compiled_and_stored_again(lab, kept_bytes):
    lab()
    for file in entries():
        file.write_bytes(file.read_bytes()[:kept_bytes])
    assert [lab(), lab()] == [(22, True), (22, False)]


def test_a_cache_that_cannot_be_written_is_done_without(lab, tmp_path):
    (tmp_path / "cache").touch()
    assert lab() == (22, True)


def test_comments_docstrings_and_layout_compile_nothing(lab):
    lab()
    physics = (
        f'"""Module."""\n\n# Comment.\n{JIT}\n\n@inner\ndef step(x):\n    """Function."""\n'
        "    return (\n        x  # Comment.\n        + 1\n    )\n"
    )
    loop = "\n\n" + SOURCES["loop"].replace("    return", '    """Function."""\n    return')
    assert lab(physics=physics, loop=loop, settings='SCALE = 2\n"""Constant."""\n') == (22, False)


def test_a_string_that_the_code_uses_is_no_docstring(lab):
    loop = f"{JIT}@kernel\ndef run(x):\n    return x + len('%s')\n"
    assert [lab(loop=loop % "a"), lab(loop=loop % "ab")] == [(11, True), (12, True)]


def test_reordering_the_fields_of_an_argument_compiles_again(lab):
    loop = f"{JIT}@kernel\ndef run(x):\n    return x\n@kernel\ndef low(x):\n    return x[0].low\n"
    span = "from collections import namedtuple\nSpan = namedtuple('Span', '%s')\n"
    for fields in ("low high", "high low"):
        lab(loop=loop, settings=span % fields)
        argument = importlib.import_module("lab.settings").Span(low=1, high=2)
        assert sys.modules["lab.loop"].low((argument, 0.5)) == 1


def test_code_that_checks_bounds_has_entries_of_its_own(lab, monkeypatch, request):
    request.addfinalizer(numba.config.reload_config)
    compiled = []
    for checked in "0101":
        with monkeypatch.context() as patch:
            patch.setenv("NUMBA_BOUNDSCHECK", checked)
            numba.config.reload_config()
            compiled.append(lab()[1])
    assert compiled == [True, True, False, False]


def test_compiling_removes_the_versions_that_nobody_has_used_for_a_month(lab):
    unused, in_use, new = ({"settings": f"SCALE = {scale}"} for scale in (2, 3, 4))
    lab(**unused)
    lab(**in_use)
    let_days_pass(20)
    lab(**in_use)
    let_days_pass(20)
    lab(**new)
    assert [lab(**in_use), lab(**unused)] == [(33, False), (22, True)]


def test_pruning_takes_old_notes_and_folders_but_nothing_foreign_or_held_open(lab, monkeypatch):
    folder = Path(kernel_cache.cache_folder())
    (folder / "loop-0123456789abcdef").mkdir(parents=True)
    kept = {folder / "thesis.tex", folder / "held-0123456789abcdef.nbc"}
    old = {folder / "loop-0123456789abcdef" / "run.nbi", folder / "ideal-0123abcd.filled"}
    for path in kept | old:
        path.touch()
    before = entries()
    let_days_pass(31)

    def unlink_as_on_windows(path, unlink=os.unlink, **options):
        if "held" in str(path):
            raise PermissionError("The file is being used by another process.")
        unlink(path, **options)

    monkeypatch.setattr(os, "unlink", unlink_as_on_windows)
    assert lab() == (22, True)
    assert entries() & before == kept
