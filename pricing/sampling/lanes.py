"""Functions that keep the precision of their argument. A vector register holds twice as many float32 as float64."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from pricing.jit import inline
from pricing.sampling import vector_math
from pricing.sampling.vector_math import economised, intrinsic, polynomial

LARGEST_SINGLE_POWER = 80.0
"""The exponential of anything smaller in size than this is a float32 that is finite and not subnormal."""
_SQRT_HALF_BITS = 0x3F3504F3
# The first part of ln 2 has so few digits that its multiples are exact (Cody and Waite, 1980).
_LN2_HIGH, _LN2_LOW = 0.693359375, math.log(2.0) - 0.693359375
_ROUNDER = 1.5 * 2.0**23
# These series are cut where their error falls below a float32's rounding.
_ATANH = economised([2 / (2 * k + 1) for k in range(14)], 0.0, 0.02944, 3)
_EXPM1 = economised([1 / math.factorial(k + 1) for k in range(14)], -vector_math.SMALL, vector_math.SMALL, 5)
_SIN = economised([(-1) ** k / math.factorial(2 * k + 1) for k in range(14)], 0.0, 2.4675, 4)
_COS = economised([(-1) ** k / math.factorial(2 * k) for k in range(14)], 0.0, 2.4675, 5)


@intrinsic
def like(_context: Any, real: Any, value: Any) -> Any:
    """The value in the precision of the first argument. A bare constant would turn a float32 sum into a float64."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[1], value, real)

    return real(real, value), emit


@intrinsic
def _is_single(_context: Any, real: Any) -> Any:
    def emit(context: Any, _builder: Any, _signature: Any, _arguments: Any) -> Any:
        return context.get_constant(types.boolean, real == types.float32)

    return types.boolean(real), emit


@intrinsic
def interpolate_pairs(_context: Any, out: Any, pairs: Any, nodes: Any, fractions: Any, first: Any) -> Any:
    """Read a table of pairs for eight paths from the `first` on, each a fraction of the way from its node to the next.

    `pairs` is flat, and `out` has a row for each member of a pair. One load fetches a node's pair and the next one's,
    and shuffles turn eight such loads into vectors across paths. That takes half the time of a compiler's gathers.
    """

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kinds, real, start = (out, pairs, nodes, fractions), context.get_value_type(out.dtype), arguments[4]
        rows, table, places, shares = (
            context.make_array(kind)(context, builder, array) for kind, array in zip(kinds, arguments, strict=False)
        )

        def vector_at(array: Any, position: Any, size: int) -> Any:
            return builder.bitcast(builder.gep(array.data, [position]), ir.VectorType(real, size).as_pointer())

        def cells_of(path: int) -> Any:
            node = builder.load(builder.gep(places.data, [builder.add(start, start.type(path))]))
            return builder.load(
                vector_at(table, builder.shl(builder.zext(node, start.type), start.type(1)), 4), align=4
            )

        def shuffled(a: Any, b: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), 8), order))

        a, b, c, d = (shuffled(cells_of(path), cells_of(path + 4), list(range(8))) for path in range(4))
        below = [shuffled(*both, [0, 8, 1, 9, 4, 12, 5, 13]) for both in ((a, b), (c, d))]
        above = [shuffled(*both, [2, 10, 3, 11, 6, 14, 7, 15]) for both in ((a, b), (c, d))]
        fraction, width = builder.load(vector_at(shares, start, 8), align=4), builder.extract_value(rows.shape, 1)
        for position, order in (
            (start, [0, 1, 8, 9, 4, 5, 12, 13]),
            (builder.add(start, width), [2, 3, 10, 11, 6, 7, 14, 15]),
        ):
            low, high = shuffled(below[0], below[1], order), shuffled(above[0], above[1], order)
            rise = builder.fmul(fraction, builder.fsub(high, low), flags=["contract"])
            builder.store(builder.fadd(low, rise, flags=["contract"]), vector_at(rows, position, 8), align=4)

    return types.void(out, pairs, nodes, fractions, types.int64), emit


@inline
def single_exp(x: Any) -> tuple[Any, Any]:
    """e^x as (scale, excess), where e^x = scale × (1 + excess) and the scale is a power of two.

    x is a float32 of size below LARGEST_SINGLE_POWER. Apart, the two keep as many digits of a small x as it has. Their
    product in float32 would round it to 1e-7.
    """
    shifted = x * np.float32(1 / math.log(2.0)) + np.float32(_ROUNDER)
    power = shifted - np.float32(_ROUNDER)
    rest = (x - power * np.float32(_LN2_HIGH)) - power * np.float32(_LN2_LOW)
    scale = np.int32((np.float32(shifted).view(np.int32) + 127) << 23).view(np.float32)
    return scale, rest * polynomial(rest, _EXPM1)


@inline
def _single_log(x: Any) -> Any:
    bits = np.float32(x).view(np.int32)
    power = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - (power << 23)).view(np.float32)
    s = (mantissa - np.float32(1.0)) / (mantissa + np.float32(1.0))
    return np.float32(power) * np.float32(math.log(2.0)) + s * polynomial(s * s, _ATANH)


@inline
def log(x: Any) -> Any:
    """ln x, for x that is positive and not subnormal."""
    return like(x, _single_log(x)) if _is_single(x) else like(x, vector_math.log(np.float64(x)))


@inline
def sin_cos(angle: Any) -> tuple[Any, Any]:
    """Sine and cosine on [-π/2, π/2]."""
    if _is_single(angle):
        return angle * polynomial(angle * angle, _SIN), polynomial(angle * angle, _COS)
    sine, cosine = vector_math.sin_cos(np.float64(angle))
    return like(angle, sine), like(angle, cosine)
