"""Keeps the kernels' machine code between runs, in files named by all that it depends on.

numba's own cache notices changes only in a function's own file, wants to write in the install
folder, hangs on Windows where it may not, and fails for good on a damaged entry. Here each entry is
one file that appears whole, so processes and versions can share the folder without locks. Whatever
is wrong with an entry, or with the folder, costs only a compilation.
"""

import ast
import contextlib
import functools
import hashlib
import os
import pickle
import re
import shutil
import sys
import time
import uuid
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, serialize

KEPT_UNUSED_S = 30 * 24 * 3600
"""How long an unused entry is kept. It trades disk space against compiling again."""

_IMPORTS_COMPILER = re.compile(rb"^(from|import) (numba|lidarctl\.model\.jit)\b", re.MULTILINE)
_ENTRY_NAME = re.compile(r".+-[0-9a-f]{8,16}(\..+)?")


def cache_folder() -> str:
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("lidarctl", False)
    return str(Path(root) / "kernels")


def _entry(name: str, suffix: str, *depends_on: object) -> Path:
    return Path(cache_folder(), f"{name}-{_digest(depends_on)}.{suffix}")


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _read(entry: Path) -> Any:
    """None if the entry is missing or damaged. Its modification time records its last use."""
    value = None
    with contextlib.suppress(Exception):  # Unpickling a damaged file can raise anything.
        value = pickle.loads(entry.read_bytes())
        os.utime(entry)
    return value


def _write(entry: Path, value: object) -> None:
    with contextlib.suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        unfinished = entry.with_suffix(f".{uuid.uuid4().hex[:8]}")
        unfinished.write_bytes(serialize.dumps(value))
        unfinished.replace(entry)


@functools.cache
def _prune_once(folder: Path) -> None:
    """Remove what no process has used for a long time, whichever version it belongs to."""
    for path in folder.glob("*"):
        with contextlib.suppress(OSError):  # Another process may have it open, or be pruning too.
            unused_s = time.time() - path.stat().st_mtime
            if unused_s > KEPT_UNUSED_S and _ENTRY_NAME.fullmatch(path.name):
                remove = shutil.rmtree if path.is_dir() else os.unlink
                remove(path)


@functools.cache
def _source(module: str) -> bytes:
    """Empty for a module that has no file."""
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file).read_bytes() if file and Path(file).is_file() else b""


def _syntax_key(source: bytes) -> str:
    """A digest of the syntax tree without its docstrings. The tree has no comments or layout."""
    entry = _entry("syntax", "key", sys.version, source)  # Parsing all would slow a start by 0.2 s.
    if (key := _read(entry)) is None:
        tree = ast.parse(source)
        for node in ast.walk(tree):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                node.body = [statement for statement in node.body if not _is_docstring(statement)]
        key = _digest(ast.dump(tree))
        _write(entry, key)
    return str(key)


def _is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _constant(value: Any) -> str:
    """What a kernel would compile in of a global that is not code; empty if it can use none."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {_digest(value.tobytes())}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_constant, value))})"
    if isinstance(value, type) and issubclass(value, tuple):
        return repr(getattr(value, "_fields", ""))
    return repr(value) if isinstance(value, int | float | str | np.generic | np.dtype) else ""


@functools.cache
def _module_key(module: str) -> str:
    """A digest of a module's code, and of the constants and kernels that it imports."""
    parts = [_syntax_key(_source(module))]
    for name, value in list(vars(sys.modules[module]).items()):
        if name.startswith("__"):
            continue
        if constant := _constant(value):
            parts.append(f"{name} {constant}")
            continue
        is_module = isinstance(value, ModuleType) and not hasattr(value, "__path__")
        home = value.__name__ if is_module else str(getattr(value, "__module__", ""))
        if home == module or home.partition(".")[0] not in ("lidarctl", module.partition(".")[0]):
            continue
        if is_module or _IMPORTS_COMPILER.search(_source(home)):
            parts.append(_module_key(home))
    return _digest(parts)


def _layout(argument: Any) -> object:
    """An argument's type, with the class and fields of named tuples, which its name leaves out."""
    if isinstance(argument, numba.types.BaseTuple):
        fields = getattr(argument, "instance_class", None), getattr(argument, "fields", None)
        return str(argument), fields, [_layout(member) for member in argument]
    return str(argument)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """The entries of one module-level function: one for each set of argument types."""

    def __init__(self, function: Any) -> None:
        self._module, self._name = function.__module__, function.__name__
        self._code = _module_key(self._module)

    def _entry_for(self, signature: Any, codegen: Any) -> Path:
        versions = sys.version, numba.__version__, np.__version__
        target = codegen.magic_tuple(), bool(numba.config.BOUNDSCHECK)
        arguments = [_layout(argument) for argument in signature]
        return _entry(self._name, "nbc", self._module, self._code, versions, target, arguments)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if stored := _read(self._entry_for(signature, context.codegen())):
            with contextlib.suppress(Exception):  # Damage that unpickling did not notice.
                return compiler.CompileResult._rebuild(context, *stored)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # Those are addresses in this process.
            _write(self._entry_for(signature, compiled.codegen), compiled._reduce())
        _prune_once(Path(cache_folder()))
