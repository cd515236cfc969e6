"""Where the kernels' machine code is kept, and when it is out of date.

numba's own cache notices changes only in a function's own file, wants to write in the install
folder, hangs on Windows where it may not, and fails for good on a damaged entry.
"""

import contextlib
import functools
import hashlib
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import caching

_SIGNS_OF_KERNELS = (b"lidarctl.model.jit", b"import numba", b"from numba")


def cache_folder() -> str:
    """The per-user folder that holds a folder for each version of each module's kernels."""
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("lidarctl", False)
    return str(Path(root) / "kernels")


@functools.cache
def _source(module: str) -> bytes:
    """Empty for a module that has no file."""
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file).read_bytes() if file and Path(file).is_file() else b""


def _constant(value: Any) -> str:
    """What a kernel would keep of a global that is not code; empty if it can use none of it."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_constant, value))})"
    if isinstance(value, type) and issubclass(value, tuple):
        return repr(getattr(value, "_fields", ""))
    return repr(value) if isinstance(value, int | float | str | np.generic | np.dtype) else ""


@functools.cache
def module_key(module: str) -> str:
    """A digest of a module's source, and of the constants and kernels that it imports."""
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode() + _source(module))
    for name, value in list(vars(sys.modules[module]).items()):
        if name.startswith("__"):
            continue
        if constant := _constant(value):
            digest.update(f"{name} {constant}".encode())
            continue
        whole = isinstance(value, ModuleType) and not hasattr(value, "__path__")
        home = value.__name__ if whole else str(getattr(value, "__module__", ""))
        if home == module or home.partition(".")[0] not in ("lidarctl", module.partition(".")[0]):
            continue
        if whole or any(sign in _source(home) for sign in _SIGNS_OF_KERNELS):
            digest.update(module_key(home).encode())
    return digest.hexdigest()[:16]


class _Locator:
    """Has no base class, as numba's differ in name from version to version."""

    def __init__(self, function: Any, file: str) -> None:
        self._py_file, self._line = file, function.__code__.co_firstlineno
        self._folder = Path(cache_folder(), f"{Path(file).stem}-{module_key(function.__module__)}")

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_disambiguator(self) -> str:
        return str(self._line)

    def get_source_stamp(self) -> str:
        return self._folder.name


class _Entries(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Whatever is wrong with the cache costs only a compilation."""

    _impl_class = _Entries

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            try:
                self.flush()
            except OSError:
                self.disable()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)
