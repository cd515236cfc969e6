"""The decorators that compile kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from lidarctl.model.kernel_cache import KernelCache
from lidarctl.model.kernel_cache import cache_folder as cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Not "nnan" or "ninf": NaN marks pixels without a depth.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    dispatcher = numba.njit(_nrt=False, no_cfunc_wrapper=True, **options)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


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
    return _compile(function)


def inner(function: Function) -> Function:
    """Compile a helper that only kernels call. Skipping its Python wrapper shortens compilation."""
    return _for_any_constant(_compile(function, no_cpython_wrapper=True))


def inline(function: Function) -> Function:
    """Like `inner`, for a helper of a hot loop."""
    return _for_any_constant(_compile(function, no_cpython_wrapper=True, forceinline=True))
