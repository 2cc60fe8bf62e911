"""Vector exp, log, pow and their relatives in float64, by range reduction and a series.

LLVM would turn its own intrinsics into a scalar call for each lane. Denormals count as zero.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sweepax.kernels.simd.lanes import F64, U64, Lanes

ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which lands in the low bits
_LN2_HIGH = 2977044471 / 2**32  # few enough bits that its multiples are exact
_LN2_LOW = 1.9082149292705877e-10
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.uint64))


def multiply_add(a: Lanes, b: Any, c: Any) -> Lanes:
    """a·b + c, fused if the processor can."""
    return a.intrinsic("fmuladd", b, c)


def fused(a: Lanes, b: Any, c: Any) -> Lanes:
    """a·b + c with one rounding, on any processor."""
    return a.intrinsic("fma", b, c)


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Estrin's scheme, constant term first. Its chain of dependent operations is short."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [multiply_add(x, b, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _clamp(x: Lanes, low: float, high: float) -> Lanes:
    x = (x < low).where(low, x)
    return (x > high).where(high, x)


def _split_exp(x: Lanes, tail: Lanes | None = None) -> tuple[Lanes, Lanes, Lanes]:
    """exp(x + tail) as (1 + p)·a·b. Two powers of two reach further than one could."""
    shifted = multiply_add(x, 1 / math.log(2), ROUNDER)
    n = shifted - ROUNDER
    r = multiply_add(n, -_LN2_LOW, multiply_add(n, -_LN2_HIGH, x))
    r = r if tail is None else r + tail
    p = multiply_add(r * r, polynomial(r, [1 / math.factorial(k) for k in range(2, 14)]), r)
    exponents = shifted.view(U64) + 2 * 1023
    half = (exponents >> 1) << 52
    return p, half.view(F64), ((exponents << 52) - half).view(F64)


def exp(x: Lanes, tail: Lanes | None = None) -> Lanes:
    p, a, b = _split_exp(_clamp(x, -750, 750), tail)
    return multiply_add(p, a, a) * b


def exp2(x: Lanes) -> Lanes:
    return power(x.like(2), x)


def expm1(x: Lanes) -> Lanes:
    p, a, b = _split_exp(_clamp(x, -50, 750))
    near = multiply_add(p, a * b, a * b - 1)
    return (x > 50).where(multiply_add(p, a, a) * b, near.intrinsic("copysign", x))


def tanh(x: Lanes) -> Lanes:
    grown = expm1(_clamp(2 * abs(x), 0, 45))
    return (grown / (grown + 2)).intrinsic("copysign", x)


def sinh(x: Lanes) -> Lanes:
    # Beyond 700, exp(x) may overflow though half of it doesn't.
    far = abs(x) > 700
    grown = expm1(far.where(abs(x) * 0.5, abs(x)))
    size = far.where(0.5 * grown * grown, 0.5 * (grown + grown / (grown + 1)))
    return size.intrinsic("copysign", x)


def cosh(x: Lanes) -> Lanes:
    far = abs(x) > 700
    grown = exp(far.where(abs(x) * 0.5, abs(x)))
    return far.where(0.5 * grown * grown, 0.5 * (grown + 1 / grown))


def _split_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """x as 2^n·(1 + f), with 1 + f between √½ and √2."""
    bits = x.view(U64)
    exponent = (bits + ((1023 << 52) - _ROOT_HALF_BITS)) >> 52
    n = (exponent | x.like(ROUNDER).view(U64)).view(F64) - (ROUNDER + 1023)
    return n, (bits - ((exponent - 1023) << 52)).view(F64) - 1


def _atanh_series(square: Lanes) -> Lanes:
    """q in log(1 + f) = 2s + s³·q, where s = f/(2 + f)."""
    return polynomial(square, [2 / k for k in range(3, 23, 2)])


def _log_limits(x: Lanes, regular: Lanes) -> Lanes:
    beyond = x.equals(0).where(-math.inf, (x < 0).where(math.nan, x))
    return ((x > 0) & (x < math.inf)).where(regular, beyond)


def log(x: Lanes) -> Lanes:
    n, f = _split_log(x)
    s = f / (2 + f)
    # 2s = f - s·f, which puts the exact f first and leaves rounding to the small remainder.
    rest = multiply_add(s, multiply_add(s * s, _atanh_series(s * s), -f), n * _LN2_LOW)
    return _log_limits(x, multiply_add(n, _LN2_HIGH, f + rest))


def log2(x: Lanes) -> Lanes:
    n, f = _split_log(x)
    return _log_limits(x, multiply_add(log(1 + f), 1 / math.log(2), n))


def log1p(x: Lanes) -> Lanes:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    result = log(rounded) + ((rounded > 0) & (rounded < math.inf)).where(lost, 0)
    return x.equals(0).where(x, result)


def _long_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """log(x) as a sum of two floats, since a power multiplies its error by the exponent."""
    n, f = _split_log(x)
    inverse = 1 / (2 + f)
    s = f * inverse
    s_low = fused(-s, f, f - 2 * s) * inverse
    square = s * s
    small = multiply_add(s * square, _atanh_series(square), n * _LN2_LOW)
    small = multiply_add(s_low, multiply_add(square, 2, 2), small)
    large = multiply_add(n, _LN2_HIGH, 2 * s)
    small = small + (2 * s - multiply_add(n, -_LN2_HIGH, large))
    high = large + small
    return _log_limits(x, high), small - (high - large)


def power(x: Lanes, y: Lanes) -> Lanes:
    high, low = _long_log(abs(x))
    product = y * high
    tail = multiply_add(y, low, fused(y, high, -product))
    size = exp(product, (abs(product) < 750).where(tail, 0))
    size = (y.equals(0) | high.equals(0)).where(1, size)
    whole = y.intrinsic("floor").equals(y)
    odd = whole & (y * 0.5).intrinsic("floor").differs(y * 0.5)
    undefined = (x < 0) & (x > -math.inf) & ~whole
    return undefined.where(math.nan, odd.where(size.intrinsic("copysign", x), size))
