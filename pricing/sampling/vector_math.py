"""Branch-free elementary functions. A call to libm would stop LLVM from vectorising the loop around it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic as numba_intrinsic
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy import special

from pricing.arrays import Array, Vector
from pricing.jit import inline, kernel

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba_intrinsic

SMALL = 0.347
TINY = 2.2250738585072014e-308
_LN2_HIGH = 0.693147180369123816490
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@intrinsic
def bits_of(_context: Any, _value: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.uint64))

    return types.uint64(types.float64), emit


@intrinsic
def float_of(_context: Any, _bits: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.uint64), emit


@intrinsic
def borrowed(_context: Any, array: Any) -> Any:
    """The same array, for use while its owner holds it. Slices of it skip the atomic counting of references."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), emit


@intrinsic
def polynomial(_context: Any, real: Any, coefficients: Any) -> Any:
    """Horner's rule in the precision of x, lowest power first, unrolled as two chains in x² to halve its latency."""

    def emit(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        x, values = arguments
        square = builder.fmul(x, x)

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        def chain(first: int) -> Any:
            exact = (builder.extract_value(values, i) for i in range(first, coefficients.count, 2))
            terms = [target.cast(builder, term, types.float64, real) for term in exact]
            total = terms.pop()
            while terms:
                total = multiply_add(total, square, terms.pop())
            return total

        return multiply_add(chain(1), x, chain(0))

    return real(real, coefficients), emit


def _fit(function: Callable[[Any], Any], degree: int) -> tuple[float, ...]:
    """The Chebyshev interpolant on [-1, 1], as powers."""
    return tuple(map(float, chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree))))


def economised(series: list[float], low: float, high: float, degree: int) -> tuple[float, ...]:
    """A power series cut to `degree` with the least harm on [low, high] (Lanczos's economisation)."""
    kept = np.array(series)
    for power in range(len(series) - 1, degree, -1):
        ripple = Chebyshev.basis(power, [low, high]).convert(kind=Polynomial).coef
        kept = (kept - kept[-1] / ripple[-1] * ripple)[:-1]
    return tuple(kept.tolist())


def _scaled_tail(t: Array) -> Array:
    x = 5 * (1 + t) / (1 - t)
    return np.asarray(0.5 * special.erfcx(x / math.sqrt(2)) * (x + 5))


def _quantile_ratio(w: Array) -> Array:
    """Φ⁻¹(u) / (2u - 1) against w = -ln 4u(1 - u), the variable of Giles' "Approximating the erfinv function"."""
    centred = np.sqrt(-np.expm1(-w))
    return np.asarray(-special.ndtri(0.5 * np.exp(-w) / (1 + centred)) / centred)


_EXP = economised([1 / math.factorial(k) for k in range(18)], -SMALL, SMALL, 11)
_ATANH = economised([2 / (2 * k + 1) for k in range(14)], 0.0, 0.02944, 7)
_SIN = economised([(-1) ** k / math.factorial(2 * k + 1) for k in range(14)], 0.0, 2.4675, 7)
_COS = economised([(-1) ** k / math.factorial(2 * k) for k in range(14)], 0.0, 2.4675, 7)
_TAIL = _fit(_scaled_tail, 20)
_CENTRAL_QUANTILE = _fit(lambda t: _quantile_ratio(3.125 * (1 + t)), 20)
_TAIL_QUANTILE = _fit(lambda t: _quantile_ratio((4.5 + 2 * t) ** 2), 24)


@inline
def clamp(x: float, low: float, high: float) -> float:
    x = low if x < low else x
    return high if x > high else x


@inline
def exp(x: float) -> float:
    """e^x; 0 below e^-708 rather than a subnormal number."""
    bounded = clamp(x, -708.0, 710.0)
    shifted = bounded * 1.4426950408889634 + _ROUNDER
    power = shifted - _ROUNDER
    rest = (bounded - power * _LN2_HIGH) - power * _LN2_LOW
    half_scale = float_of((bits_of(shifted) + np.uint64(1022)) << np.uint64(52))
    return 0.0 if x < -708.0 else float((2.0 * polynomial(rest, _EXP)) * half_scale)


@inline
def small_exp(x: float) -> float:
    """e^x for |x| up to SMALL."""
    return float(polynomial(x, _EXP))


@inline
def log(x: float) -> float:
    """ln x for finite x, with anything below the smallest normal number raised to it."""
    bits = bits_of(TINY if x < TINY else x) + np.uint64(0x3FF0000000000000 - _SQRT_HALF_BITS)
    power = float_of((bits >> np.uint64(52)) | np.uint64(0x4330000000000000)) - (2.0**52 + 1023)
    mantissa = float_of((bits & np.uint64(0x000FFFFFFFFFFFFF)) + np.uint64(_SQRT_HALF_BITS))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return float(power * 0.6931471805599453 + s * polynomial(s * s, _ATANH))


@inline
def blurred_step(u: float) -> float:
    """A smooth step from 0 at -1 to 1 at 1: the integral of (105/64)(1 - u²)²(1 - 3u²), whose second moment is 0."""
    u = clamp(u, -1.0, 1.0)
    square = u * u
    return 0.5 + u * (105.0 + square * (-175.0 + square * (147.0 - 45.0 * square))) / 64.0


@inline
def sin_cos(angle: float) -> tuple[float, float]:
    """Sine and cosine on [-π/2, π/2]."""
    square = angle * angle
    return angle * polynomial(square, _SIN), polynomial(square, _COS)


@inline
def normal_cdf(x: float) -> float:
    """Φ(x), with a small relative error also far into the lower tail."""
    size = clamp(abs(x), 0.0, 40.0)
    inverse = 1.0 / (size + 5.0)
    tail = float(exp(-0.5 * size * size) * inverse * polynomial((size - 5.0) * inverse, _TAIL))
    return tail if x < 0.0 else 1.0 - tail


@inline
def normal_quantile(u: float) -> float:
    """Φ⁻¹(u), cut off at about ±9."""
    w = clamp(-log(4.0 * u * (1.0 - u)), 0.0, 42.25)
    central = polynomial(w * 0.32 - 1.0, _CENTRAL_QUANTILE)
    tail = polynomial(0.5 * math.sqrt(w) - 2.25, _TAIL_QUANTILE)
    return float((2.0 * u - 1.0) * (central if w < 6.25 else tail))


@inline
def to_normal_quantiles(values: Vector) -> None:
    """Turn uniforms into normal quantiles, in place.

    Only one value in a thousand is in the tails, so most short arrays can skip the tails' half of the work.
    """
    tails = 0
    for i in range(values.size):
        tails += 4.0 * values[i] * (1.0 - values[i]) < 0.00194
    if tails:
        for i in range(values.size):
            values[i] = normal_quantile(values[i])
    else:
        for i in range(values.size):
            w = -log(4.0 * values[i] * (1.0 - values[i]))
            values[i] = (2.0 * values[i] - 1.0) * polynomial(w * 0.32 - 1.0, _CENTRAL_QUANTILE)


@inline
def cubic_weights(position: float, count: int) -> tuple[Any, tuple[float, float, float, float]]:
    """The first of four equally spaced nodes, and Lagrange's weights on them. One node alone has all the weight."""
    position = clamp(position, 0.0, count - 1.0)
    first = np.uint32(clamp(position - 1.0, 0.0, max(count - 4.0, 0.0)))
    t = position - first
    a, b, c = t - 1.0, t - 2.0, t - 3.0
    return first, (-a * b * c / 6.0, t * b * c / 2.0, -t * a * c / 2.0, t * a * b / 6.0)


@inline
def skewed_variance(variance: float, slope: float, distance: float) -> float:
    """A variance some way along its slope. The line is trusted only while it stays within a factor of 3."""
    return clamp(variance + slope * distance, variance / 3.0, 3.0 * variance)


@kernel
def _exp_into(out: Vector, values: Vector) -> None:
    for i in range(values.size):
        out[i] = exp(values[i])


@kernel
def _log_into(out: Vector, values: Vector) -> None:
    for i in range(values.size):
        out[i] = log(values[i])


@kernel
def _normal_cdf_into(out: Vector, values: Vector) -> None:
    for i in range(values.size):
        out[i] = normal_cdf(values[i])


def elementwise(loop: Callable[[Vector, Vector], None]) -> Callable[[Array], Array]:
    def apply(values: Array) -> Array:
        out = np.empty(values.shape)
        loop(out.ravel(), values.ravel())
        return out

    return apply


exp_array = elementwise(_exp_into)
log_array = elementwise(_log_into)
normal_cdf_array = elementwise(_normal_cdf_into)
