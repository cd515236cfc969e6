"""The decorators that compile kernels, and where their machine code is kept."""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

# Not "nnan" or "ninf": NaN marks pixels without a depth.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


@functools.cache
def cache_folder() -> str:
    """A per-user folder named after the shared kernels' source.

    numba notices changes only in a function's own file, not in those it calls. The install
    folder may also be read-only.
    """
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for source in sorted((Path(__file__).parents[1] / "inference").glob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("lidarctl", False)
    return str(Path(root) / "kernels" / digest.hexdigest()[:16])


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    options |= {"no_cfunc_wrapper": True}
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, cache_folder()
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable: compile in every process.
        return cast(Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = previous


def _for_any_constant(compiled: Function) -> Function:
    """Compile once for each type of argument. numba would do so for each constant passed."""
    dispatcher: Any = compiled
    if template_for := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda args, kws: template_for(
            tuple(map(numba.types.unliteral, args)), kws
        )
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function that creates and returns no arrays, without reference counting."""
    return _compile(function, _nrt=False)


def inner(function: Function) -> Function:
    """Compile a helper that only kernels call. Skipping its Python wrapper shortens compilation."""
    return _for_any_constant(_compile(function, _nrt=False, no_cpython_wrapper=True))


def inline(function: Function) -> Function:
    """Like `inner`, for a helper of a hot loop."""
    return _for_any_constant(
        _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)
    )
