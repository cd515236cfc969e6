"""Each import of the package below stands for a new process."""

import importlib
import sys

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
    kernel_cache.module_key.cache_clear()
    kernel_cache._source.cache_clear()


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
    unrelated = {"other": SOURCES["other"] + "# New.\n", "settings": "SCALE = 2\nOTHER = 3\n"}
    assert lab(**unrelated) == (22, False)
    assert lab(physics=SOURCES["physics"].replace("+ 1", "+ 2")) == (24, True)
    assert lab(settings="SCALE = 3\n") == (33, True)


def test_a_constant_that_is_reached_through_its_module_counts_too(lab):
    loop = f"{JIT}from lab import settings\n@kernel\ndef run(x):\n    return settings.SCALE * x\n"
    assert [lab(loop=loop), lab(loop=loop, settings="SCALE = 3")] == [(20, True), (30, True)]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_an_emptied_entry_is_compiled_and_stored_again(lab, tmp_path, pattern):
    lab()
    for file in tmp_path.rglob(pattern):
        file.write_bytes(b"")
    assert [lab(), lab()] == [(22, True), (22, False)]


def test_a_cache_that_cannot_be_written_is_done_without(lab, tmp_path):
    (tmp_path / "cache").touch()
    assert lab() == (22, True)
