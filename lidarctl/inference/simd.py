"""Sixteen float32 lanes as one value inside kernels.

The posterior's loops are a few vectors long, too short for automatic vectorisation to pay. LLVM
maps these operations to whatever the processor has (AVX-512, AVX2, SSE or NEON).
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from lidarctl.model.arrays import Floats32
from lidarctl.model.jit import inline

LANES = 16

_I32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_I32, LANES)
_FAST = ("reassoc", "contract", "nnan", "nsz")


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lidarctl.float32x16")


vector = VectorType()
register_model(VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def aligned_zeros(length: int) -> Floats32:
    """An array that starts on a cache line, so that no group straddles two."""
    raw = np.zeros(length + LANES, np.float32)
    skip = -raw.ctypes.data % (4 * LANES) // 4
    return raw[skip : skip + length]


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation for arguments that are vectors, or numbers that fill every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def widen(value: Any, kind: Any) -> Any:
            if kind == vector:
                return value
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(ir.Constant(_FLOATS, None), number, _I32(0))
            return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))

        return emit(builder, *map(widen, values, signature.args))

    return generate


def _operation(result: Any, arity: int, emit: Callable[..., Any]) -> Any:
    generate = _on_vectors(emit)

    def nullary(typing: Any) -> Any:
        return result(), generate

    def unary(typing: Any, a: Any) -> Any:
        return result(a), generate

    def binary(typing: Any, a: Any, b: Any) -> Any:
        return result(a, b), generate

    return intrinsic((nullary, unary, binary)[arity])


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, values, **options)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, start = context.make_array(signature.args[0])(context, builder, values[0]), values[1]
    if context.enable_boundscheck:
        for index in (start, builder.add(start, start.type(LANES - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [start]), _FLOATS.as_pointer())


def _load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (vector(array, types.intp), generate) if array.dtype == types.float32 else None


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return (types.void(array, types.intp, vector), generate)


def _running_sum(builder: Any, value: Any) -> Any:
    # Within each group of four first, where moving lanes is cheap. Index 16 stands for zero.
    for order in (
        [lane - 1 if lane % 4 >= 1 else LANES for lane in range(LANES)],
        [lane - 2 if lane % 4 >= 2 else LANES for lane in range(LANES)],
        [lane // 8 * 8 + 3 if lane % 8 >= 4 else LANES for lane in range(LANES)],
        [7 if lane >= 8 else LANES for lane in range(LANES)],
    ):
        moved = builder.shuffle_vector(value, ir.Constant(_FLOATS, None), ir.Constant(_INTS, order))
        value = builder.fadd(value, moved)
    return value


def _decayed_sum_ahead(builder: Any, value: Any, decay: Any) -> Any:
    for shift in (1, 2, 4, 8):
        order = [min(lane + shift, LANES) for lane in range(LANES)]
        moved = builder.shuffle_vector(value, ir.Constant(_FLOATS, None), ir.Constant(_INTS, order))
        value = builder.fadd(value, builder.fmul(moved, decay, flags=_FAST), flags=_FAST)
        decay = builder.fmul(decay, decay)
    return value


def _keep_rolled(builder: Any) -> None:
    nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    builder.call(nothing, [], attrs=("convergent", "nounwind"))


def _mask(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    return builder.bitcast(builder.fcmp_ordered(comparison, a, b), ir.IntType(LANES))


def _first_at_least(builder: Any, a: Any, b: Any) -> Any:
    mask = _mask(builder, ">=", a, b)
    lane = _call(builder, "llvm.cttz.i16", mask.type, mask, ir.IntType(1)(0))
    return builder.zext(lane, ir.IntType(64))


def _power_of_two(builder: Any, whole: Any) -> Any:
    exponent = builder.add(builder.fptosi(whole, _INTS), ir.Constant(_INTS, [127] * LANES))
    return builder.bitcast(builder.shl(exponent, ir.Constant(_INTS, [23] * LANES)), _FLOATS)


def _exponent(builder: Any, value: Any) -> Any:
    bits = builder.sub(builder.bitcast(value, _INTS), ir.Constant(_INTS, [0x3F3504F3] * LANES))
    return builder.sitofp(builder.ashr(bits, ir.Constant(_INTS, [23] * LANES)), _FLOATS)


def _total(builder: Any, value: Any) -> Any:
    name, zero = "llvm.vector.reduce.fadd.v16f32", ir.FloatType()(0)
    return _call(builder, name, ir.FloatType(), zero, value, fastmath=_FAST)


def _largest(builder: Any, value: Any) -> Any:
    return _call(builder, "llvm.vector.reduce.fmax.v16f32", ir.FloatType(), value, fastmath=_FAST)


load = intrinsic(_load)
"""`load(array, i)`: elements i to i + 15. As with indexing, NUMBA_BOUNDSCHECK=1 checks them."""
store = intrinsic(_store)
splat = _operation(vector, 1, lambda builder, a: a)
lane_numbers = _operation(
    vector, 1, lambda builder, a: builder.fadd(a, ir.Constant(_FLOATS, list(range(LANES))))
)
"""`lane_numbers(x)`: x, x + 1, ... x + 15."""
total = _operation(types.float32, 1, _total)
largest = _operation(types.float32, 1, _largest)
running_sum = _operation(vector, 1, _running_sum)
decayed_sum_ahead = _operation(vector, 2, _decayed_sum_ahead)
"""Lane i becomes the sum of `value[j] × decay^(j − i)` over j ≥ i."""
first = _operation(types.float32, 1, lambda builder, a: builder.extract_element(a, _I32(0)))
last_everywhere = _operation(
    vector, 1, lambda builder, a: builder.shuffle_vector(a, a, ir.Constant(_INTS, [15] * LANES))
)
keep_rolled = _operation(types.void, 0, _keep_rolled)
"""Emits nothing, but stops LLVM unrolling the loop it is in: for a few turns that only costs."""
first_at_least = _operation(types.int64, 2, _first_at_least)
"""The first lane where a ≥ b, or 16."""
maximum = _operation(
    vector, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
)
minimum = _operation(
    vector, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
)
nearest_whole = _operation(
    vector, 1, lambda builder, a: _call(builder, "llvm.nearbyint.v16f32", _FLOATS, a)
)
sqrt = _operation(vector, 1, lambda builder, a: _call(builder, "llvm.sqrt.v16f32", _FLOATS, a))
_binary_exponent = _operation(vector, 1, _exponent)  # Leaves a mantissa from √½ to √2.
_two_to_the = _operation(vector, 1, _power_of_two)


def _give_operator(symbol: Any, instruction: str) -> None:
    def result(context: Any) -> Any:
        return lambda a, b: vector if vector in (a, b) else None

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=("contract",))

    type_callable(symbol)(result)
    for kinds in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
        lower_builtin(symbol, *kinds)(_on_vectors(emit))


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _give_operator(_symbol, _instruction)


@inline
def exp(x: Any) -> Any:
    """e^x for x up to 88, good to 3 parts in 10^7. It stops falling at e^-60, above denormals."""
    x = maximum(x, -60.0)
    whole = nearest_whole(x * 1.4426950408889634)
    r = x - whole * 0.693359375 + whole * 2.12194440e-4  # ln 2 in two parts keeps r exact.
    series = ((((r * (1 / 720) + 1 / 120) * r + 1 / 24) * r + 1 / 6) * r + 0.5) * r * r + r + 1.0
    return series * _two_to_the(whole)


@inline
def log2(x: Any) -> Any:
    """Good to 1e-6, for x from 1e-37 to 1e37."""
    whole = _binary_exponent(x)
    mantissa = x * _two_to_the(0.0 - whole)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    w = z * z
    return whole + z * (((w * (1 / 7) + 1 / 5) * w + 1 / 3) * w + 1.0) * 2.8853900817779268
