"""Computes the vector maths functions, by range reduction and a series.

LLVM would turn its own intrinsics into a scalar call for each lane. In order, these are exp, log,
pow and their relatives, whose results are zero where they would be denormal; exact remainders;
trigonometry; and special functions. `sinh`, `cosh`, the inverses of the trigonometric functions
and the special functions take float64 only. The rest take float32 too.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from sweepax.kernels.backends.llvm.lanes import F64, I64, U64, Cell, Lanes, outlined, seldom


class _Format(NamedTuple):
    unsigned: np.dtype  # of the same size
    places: int  # bits after the point
    bias: int  # of the exponent
    rounder: float  # adding it rounds to an integer, which lands in the low bits
    root_half_bits: int
    least_log: float  # of normal floats
    most_log: float
    ln2: tuple[float, float]  # the first part has few enough bits that its multiples are exact
    half_pi: tuple[float, float, float]
    far: float  # up to here those three parts reduce an angle to full precision
    exp: list[float]  # the series of (exp(r) - 1 - r)/r²
    atanh: list[float]  # that of q in log(1 + f) = 2s + s³·q, in s², where s = f/(2 + f)
    sine_terms: int


def _economised(series: list[float], terms: int, low: float, high: float) -> list[float]:
    """Folds a series into fewer terms, which are as accurate between `low` and `high`."""
    tail = Polynomial([0] * terms + series[terms:]).convert([low, high], Chebyshev)
    folded = tail.truncate(terms).convert(kind=Polynomial).coef
    return np.add(series[:terms], folded).tolist()


_EXP = [1 / math.factorial(k) for k in range(2, 18)]
_ATANH = [2 / k for k in range(3, 31, 2)]

_FORMATS = {
    np.dtype("float64"): _Format(
        unsigned=np.dtype("uint64"),
        places=52,
        bias=1023,
        rounder=1.5 * 2.0**52,
        root_half_bits=int(np.float64(math.sqrt(0.5)).view(np.uint64)),
        least_log=-708.3964185322641,
        most_log=709.782712893384,
        ln2=(2977044471 / 2**32, 1.9082149292705877e-10),
        half_pi=(1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33),
        far=1e12,
        exp=_economised(_EXP, 10, -0.36, 0.36),
        atanh=_economised(_ATANH, 8, 0, 0.02944),
        sine_terms=8,
    ),
    np.dtype("float32"): _Format(
        unsigned=np.dtype("uint32"),
        places=23,
        bias=127,
        rounder=1.5 * 2.0**23,
        root_half_bits=int(np.float32(math.sqrt(0.5)).view(np.uint32)),
        least_log=-87.33654,
        most_log=88.72283,
        ln2=(45426 / 2**16, math.log(2) - 45426 / 2**16),
        half_pi=(1.5707963705062866, -4.371138828673793e-08, -1.7151245100058819e-15),
        far=1e5,
        exp=_economised(_EXP, 5, -0.36, 0.36),
        atanh=_economised(_ATANH, 3, 0, 0.02944),
        sine_terms=4,
    ),
}


_SMALL_POWER = 5  # up to this, an exponent doesn't magnify the error of a plain logarithm


def _multiply_add(a: Lanes, b: Any, c: Any) -> Lanes:
    """Gives a·b + c, fused if the processor can."""
    return a.intrinsic("fmuladd", b, c)


def _fused(a: Lanes, b: Any, c: Any) -> Lanes:
    """Gives a·b + c with one rounding, on any processor."""
    return a.intrinsic("fma", b, c)


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Evaluates by Estrin's scheme, whose chain of operations is short. The constant is first."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [_multiply_add(x, b, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _clamp(x: Lanes, low: float, high: float) -> Lanes:
    x = (x < low).where(low, x)
    return (x > high).where(high, x)


def _reduce_exp(x: Lanes, tail: Lanes | None = None) -> tuple[Lanes, Lanes]:
    """Splits x + tail into n·log(2) + r, with n in the low bits of a float."""
    rounder, (high, low) = _FORMATS[x.dtype].rounder, _FORMATS[x.dtype].ln2
    shifted = _multiply_add(x, 1 / math.log(2), rounder)
    n = shifted - rounder
    r = _multiply_add(n, -low, _multiply_add(n, -high, x))
    return shifted, r if tail is None else r + tail


def _doubled_exp(r: Lanes, shifted: Lanes) -> Lanes:
    """Gives exp(r)·2^n, where that is a normal float."""
    form = _FORMATS[r.dtype]
    x = _multiply_add(r * r, _polynomial(r, form.exp), 1 + r)
    return (x.view(form.unsigned) + (shifted.view(form.unsigned) << form.places)).view(r.dtype)


def exp(x: Lanes, tail: Lanes | None = None) -> Lanes:
    form, (shifted, r) = _FORMATS[x.dtype], _reduce_exp(x, tail)
    regular = _doubled_exp(r, shifted)
    # One choice after the series, and none before it, keeps the chain of operations short.
    beyond = (x < 0).where(0, x + math.inf)
    return ((x >= form.least_log) & (x <= form.most_log)).where(regular, beyond)


def exp2(x: Lanes) -> Lanes:
    return power(x.like(2), x)


def expm1(x: Lanes) -> Lanes:
    form = _FORMATS[x.dtype]
    shifted, r = _reduce_exp(_clamp(x, -50, form.most_log + 40))
    p = _multiply_add(r * r, _polynomial(r, form.exp), r)
    # The result is (1 + p)·a·b - 1. Two powers of two reach further than one could.
    exponents = shifted.view(form.unsigned) + 2 * form.bias
    half = (exponents >> 1) << form.places
    a, b = half.view(x.dtype), ((exponents << form.places) - half).view(x.dtype)
    near = _multiply_add(p, a * b, a * b - 1)
    return (x > 50).where(_multiply_add(p, a, a) * b, near.intrinsic("copysign", x))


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
    """Splits x into 2^n·(1 + f), with 1 + f between √½ and √2."""
    if x.builder.flushes_float64 or x.dtype != F64:
        return _split_normal(x)
    denormal = x < np.finfo(F64).tiny
    n, f = _split_normal(denormal.where(x * 2.0**54, x))
    return denormal.where(n - 54, n), f


def _split_normal(x: Lanes) -> tuple[Lanes, Lanes]:
    form = _FORMATS[x.dtype]
    bits, rounder = x.view(form.unsigned), x.like(form.rounder).view(form.unsigned)
    exponent = (bits + ((form.bias << form.places) - form.root_half_bits)) >> form.places
    n = (exponent | rounder).view(x.dtype) - (form.rounder + form.bias)
    return n, (bits - ((exponent - form.bias) << form.places)).view(x.dtype) - 1


def _atanh_series(square: Lanes) -> Lanes:
    return _polynomial(square, _FORMATS[square.dtype].atanh)


def _log_limits(x: Lanes, regular: Lanes) -> Lanes:
    beyond = x.equals(0).where(-math.inf, (x < 0).where(math.nan, x))
    return ((x > 0) & (x < math.inf)).where(regular, beyond)


def log(x: Lanes) -> Lanes:
    (n, f), (ln2_high, ln2_low) = _split_log(x), _FORMATS[x.dtype].ln2
    s = f / (2 + f)
    # 2s = f - s·f, which puts the exact f first and leaves rounding to the small remainder.
    rest = _multiply_add(s, _multiply_add(s * s, _atanh_series(s * s), -f), n * ln2_low)
    return _log_limits(x, _multiply_add(n, ln2_high, f + rest))


def log2(x: Lanes) -> Lanes:
    n, f = _split_log(x)
    return _log_limits(x, _multiply_add(log(1 + f), 1 / math.log(2), n))


def log1p(x: Lanes) -> Lanes:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    result = log(rounded) + ((rounded > 0) & (rounded < math.inf)).where(lost, 0)
    return x.equals(0).where(x, result)


def _long_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """Gives log(x) as a sum of two floats, since a power multiplies its error by the exponent."""
    (n, f), (ln2_high, ln2_low) = _split_log(x), _FORMATS[x.dtype].ln2
    inverse = 1 / (2 + f)
    s = f * inverse
    s_low = _fused(-s, f, f - 2 * s) * inverse
    square = s * s
    small = _multiply_add(s * square, _atanh_series(square), n * ln2_low)
    small = _multiply_add(s_low, _multiply_add(square, 2, 2), small)
    large = _multiply_add(n, ln2_high, 2 * s)
    small = small + (2 * s - _multiply_add(n, -ln2_high, large))
    high = large + small
    return _log_limits(x, high), small - (high - large)


def power(x: Lanes, y: Lanes) -> Lanes:
    """Takes the usual case by a short way, and the lanes that it doesn't suit by the long one."""
    form, (n, f) = _FORMATS[x.dtype], _split_normal(x)
    s = f / (2 + f)
    rest = _fused(s * s * s, _atanh_series(s * s), _fused(-s, f, f))  # log(1 + f)
    # The first term of the series is enough to choose the power of two, and is ready sooner.
    shifted = _multiply_add(s, y * (2.01 / math.log(2)), y * n) + form.rounder
    r = _fused(y, rest, _fused(y, n, form.rounder - shifted) * math.log(2))
    result = Cell.of(_doubled_exp(r, shifted))
    # Zero, denormals, negative numbers, infinity and NaN all have a huge n.
    unusual = ~((abs(n) < (form.bias - 23) // _SMALL_POWER) & (abs(y) <= _SMALL_POWER))
    with x.builder.if_then(unusual.any(), likely=False):
        result.set(_any_power(x.astype(F64), y.astype(F64)).astype(x.dtype), where=unusual)
    return result.get()


def _any_power(x: Lanes, y: Lanes) -> Lanes:
    high, low = _long_log(abs(x))
    product = y * high
    tail = _multiply_add(y, low, _fused(y, high, -product))
    size = exp(product, (abs(product) < 750).where(tail, 0))
    size = (size.differs(size) & (product > 0)).where(math.inf, size)  # the tail tipped it over
    size = (y.equals(0) | high.equals(0)).where(1, size)
    whole = y.intrinsic("floor").equals(y)
    odd = whole & (y * 0.5).intrinsic("floor").differs(y * 0.5)
    undefined = (x < 0) & (x > -math.inf) & ~whole
    return undefined.where(math.nan, odd.where(size.intrinsic("copysign", x), size))


# The first 1,232 binary places of 2/π.
_TWO_OVER_PI = int(
    "a2f9836e4e441529fc2757d1f534ddc0db6295993c439041fe5163abdebbc561b7246e3a424dd"
    "2e006492eea09d1921cfe1deb1cb129a73ee88235f52ebb4484e99c7026b45f7e413991d63983"
    "5339f49c845f8bbdf9283b1ff897ffde05980fef2f118b5a0a6d1f6d367ecf27cb09b74f463f6"
    "69e5fea2d7527bac7ebe5f17b3d0739f78a5292ea6bfb5fb11f8d5d0856033046fc7b6babf0cf",
    16,
)
_PLACES = 1232
_LIMB, _LIMBS = 28, 7  # bits in each, and how many are kept: 2 bits of turns, 194 of their fraction
_MASK = 2**_LIMB - 1


def fmod(x: Lanes, y: Lanes) -> Lanes:
    """Divides by as many bits at a time as a float holds. LLVM's remainder is inexact on a GPU."""
    b, limits, whole = x.builder, np.finfo(x.dtype), f"i{x.dtype.itemsize}"
    places, divisor = limits.nmant, abs(y)
    defined = (abs(x) < math.inf) & (divisor >= limits.tiny)
    rest = Cell.of(defined.where(abs(x), math.nan))
    with b.repeat() as leave_if:
        left = rest.get()
        going = left >= divisor
        leave_if(b.not_(going.any()))
        excess = ((left.view(whole) - divisor.view(whole)) >> places) - (places - 2)
        multiple = (divisor.view(whole) + (excess > 0).where(excess << places, 0)).view(x.dtype)
        left = _fused(-(left / multiple).intrinsic("floor"), multiple, left)
        rest.set((left < 0).where(left + multiple, left), where=going)
    return rest.get().intrinsic("copysign", x)


def _quarter_turns(x: Lanes) -> tuple[Lanes, Lanes]:
    """Splits a float64 angle over 1 into the nearest quarter turns, modulo 4, and the rest.

    Only a window of the bits of 2/π matters to their product with x (Payne and Hanek, 1983).
    """
    bits = abs(x).view(U64)
    low, high = bits & _MASK, ((bits & (2**52 - 1)) | 2**52) >> _LIMB
    window = _window((_PLACES + 1075 + 2 - _LIMB * _LIMBS) - (bits >> 52))
    limbs, carry = [], bits.like(0)
    for limb, below in zip(window, [bits.like(0), *window], strict=False):
        carry = carry + low * limb + high * below
        limbs.append((carry & _MASK).view(I64))
        carry = carry >> _LIMB
    turns = (limbs[-1] + 2 ** (_LIMB - 3)) >> (_LIMB - 2)
    rest = (limbs.pop() - (turns << (_LIMB - 2))).astype(F64)
    for k, limb in enumerate(reversed(limbs), 1):  # the largest first, as they may cancel
        rest = rest + limb.astype(F64) * 2.0 ** (-_LIMB * k)
    rest = rest * (math.pi / 2 ** (_LIMB - 1))
    return (x < 0).where(-turns, turns).view(U64), (x < 0).where(-rest, rest)


def _window(shift: Lanes) -> list[Lanes]:
    """Gives the lowest limbs of `_TWO_OVER_PI >> shift`."""
    whole, part = shift / _LIMB, shift % _LIMB
    limbs = [shift.like(_TWO_OVER_PI >> (_LIMB * k) & _MASK) for k in range(64 + _LIMBS)]
    for stride in (32, 16, 8, 4, 2, 1):
        limbs = list(map((whole & stride).differs(0).where, limbs[stride:], limbs))
    return [((low | (high << _LIMB)) >> part) & _MASK for low, high in pairwise(limbs)]


def _quadrant(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Gives the nearest number of quarter turns, and the sine and cosine of the rest."""
    form = _FORMATS[x.dtype]
    shifted = _multiply_add(x, 2 / math.pi, form.rounder)
    turns, r = shifted - form.rounder, x
    for part in form.half_pi:
        r = _fused(turns, -part, r)
    return shifted.view(form.unsigned), *_series(r)


def _series(r: Lanes) -> tuple[Lanes, Lanes]:
    square, end = r * r, 2 + 2 * _FORMATS[r.dtype].sine_terms
    odd, even = (
        _polynomial(square, [(-1) ** (k // 2) / math.factorial(k) for k in range(first, end, 2)])
        for first in (3, 2)
    )
    return _multiply_add(r * square, odd, r), _multiply_add(square, even, 1)


def _sine(turns: Lanes, sine: Lanes, cosine: Lanes) -> Lanes:
    size = (turns & 1).equals(0).where(sine, cosine)
    return (size.view(turns.dtype) ^ ((turns & 2) << (8 * size.dtype.itemsize - 2))).view(
        size.dtype
    )


def _periodic(choose: Callable[[Lanes, Lanes, Lanes], Lanes]) -> Callable[[Lanes], Lanes]:
    """Huge angles, which need π to a thousand bits, are left to a function of their own."""

    @seldom
    def huge_angle(x: Lanes) -> Lanes:
        turns, rest = _quarter_turns(x)
        return choose(turns, *_series(rest)) + x * 0  # NaN for infinity

    def function(x: Lanes) -> Lanes:
        result = Cell.of(choose(*_quadrant(x)))
        far = abs(x) > _FORMATS[x.dtype].far
        with x.builder.if_then(far.any(), likely=False):
            result.set(huge_angle(x.astype(F64)).astype(x.dtype), where=far)
        return result.get()

    return function


_sin = _periodic(_sine)
cos = _periodic(lambda turns, s, c: _sine(turns + 1, s, c))
_tan = _periodic(lambda turns, s, c: _sine(turns, s, c) / _sine(turns + 1, s, c))


def sin(x: Lanes) -> Lanes:
    return x.equals(0).where(x, _sin(x))


def tan(x: Lanes) -> Lanes:
    return x.equals(0).where(x, _tan(x))


def atan2(y: Lanes, x: Lanes) -> Lanes:
    steep = abs(y) > abs(x)
    ratio = steep.where(abs(x), abs(y)) / steep.where(abs(y), abs(x))
    ratio = y.equals(0).where(0, abs(x).equals(abs(y)).where(1, ratio))  # 0/0 and inf/inf
    folded = ratio > math.tan(math.pi / 8)
    u = folded.where((ratio - 1) / (ratio + 1), ratio)
    series = _polynomial(u * u, [(-1) ** (k // 2) / k for k in range(3, 43, 2)])
    angle = _multiply_add(u * u * u, series, u)
    angle = folded.where(angle + _FORMATS[F64].half_pi[1] / 2 + math.pi / 4, angle)
    angle = steep.where(math.pi / 2 - angle, angle)
    angle = (x.view(I64) < 0).where(math.pi - angle, angle)
    return x.equals(x).where(angle.intrinsic("copysign", y), x)


def atan(x: Lanes) -> Lanes:
    return atan2(x, x.like(1))


def asin(x: Lanes) -> Lanes:
    return atan2(x, _other_side(x))


def acos(x: Lanes) -> Lanes:
    return atan2(_other_side(x), x)


def _other_side(x: Lanes) -> Lanes:
    return ((1 - x) * (1 + x)).intrinsic("sqrt")


_HUGE = 1e150  # beyond this a square overflows, and adding 1 has long stopped mattering

# Chebyshev fits, made by `mpmath.chebyfit` at 50 digits, with the constant term first.
# (1 + 2x)·exp(x²)·erfc(x) for x from 0.5 to 28, in (x - 4)/(x + 4)
_ERFC = [
    1.2329951186255526, -0.13962111684056253, 0.015379652102619027, 0.0680970542546948,
    -0.10103906603625375, 0.09373283499828751, -0.06633036581360713, 0.03716751553818893,
    -0.01619773403826592, 0.0050319699756138135, -0.0007577734486762808, -0.00019925671345040716,
    0.00015062249512264785, -2.4398983809134553e-05, -1.12247322473501e-05, 5.7086428044048145e-06,
    2.9955790685567077e-07, -8.22559563206072e-07, 6.702452833728971e-08, 1.0568025135820959e-07,
    -1.2224048303152388e-08, -1.0476718674668371e-08,
]  # fmt: skip
# lgamma(2 + x)/x for x from -0.5 to 0.5
_LGAMMA = [
    0.42278433509846713, 0.3224670334241132, -0.06735230105319814, 0.02058080842778457,
    -0.0073855510286681535, 0.002890510330738737, -0.0011927539120010226, 0.0005096695248853096,
    -0.00022315475074520367, 9.945750909889392e-05, -4.4926351103833334e-05, 2.050726741605779e-05,
    -9.438458716242811e-06, 4.374374916915131e-06, -2.0449201467015115e-06, 9.578663334114758e-07,
    -4.303558760359961e-07, 2.0304806751615227e-07, -1.3412819758517287e-07, 6.379047507619774e-08,
]  # fmt: skip

_ERF = [2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1) for k in range(13)]
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_FROM = 10


def asinh(x: Lanes) -> Lanes:
    size = abs(x)
    excess = size + x * x / (1 + _multiply_add(x, x, 1).intrinsic("sqrt"))
    return _log_of_sum(size, excess).intrinsic("copysign", x)


def acosh(x: Lanes) -> Lanes:
    excess = (x - 1) + ((x - 1) * (x + 1)).intrinsic("sqrt")
    return (x < 1).where(math.nan, _log_of_sum(x, excess))


def _log_of_sum(x: Lanes, excess: Lanes) -> Lanes:
    """Gives log(1 + excess), where that sum tends to 2x."""
    return log1p((x > _HUGE).where(x, excess)) + (x > _HUGE).where(x.like(math.log(2)), 0)


def atanh(x: Lanes) -> Lanes:
    return (0.5 * log1p(2 * abs(x) / (1 - abs(x)))).intrinsic("copysign", x)


def cbrt(x: Lanes) -> Lanes:
    small = abs(x) < 1 / _HUGE  # its residual would underflow
    size = small.where(abs(x) * 2.0**300, abs(x))
    root = exp(log(size) * (1 / 3))
    square = root * root
    residual = _multiply_add(_fused(root, root, -square), root, _fused(square, root, -size))
    root = root - residual / (3 * square)
    root = small.where(root * 2.0**-100, root).intrinsic("copysign", x)
    return ((size > 0) & (size < math.inf)).where(root, x)


def erf(x: Lanes) -> Lanes:
    far = (1 - _erfc_tail(abs(x))).intrinsic("copysign", x)
    return (abs(x) < 0.5).where(x * _polynomial(x * x, _ERF), far)


def erfc(x: Lanes) -> Lanes:
    tail = _erfc_tail(abs(x))
    return (abs(x) < 0.5).where(1 - x * _polynomial(x * x, _ERF), (x < 0).where(2 - tail, tail))


@outlined
def _erfc_tail(x: Lanes) -> Lanes:
    x = (x > 28).where(28, x)
    square = x * x
    scaled = _polynomial((x - 4) / (x + 4), _ERFC) / (1 + 2 * x)
    return scaled * exp(-square, _fused(-x, x, square))


@outlined
def lgamma(x: Lanes) -> Lanes:
    size = abs(x)
    positive = (size < _STIRLING_FROM).where(_lgamma_by_recurrence(size), _stirling(size))
    sine = sin(math.pi * abs(x - x.intrinsic("roundeven")))
    reflected = log(math.pi / (sine * size)) - positive
    pole = size.equals(math.inf) | ((x < 0) & sine.equals(0))
    # Just below 0 the reflection overflows, and the sign of x no longer matters.
    return pole.where(math.inf, (x < -1e-20).where(reflected, positive))


def _lgamma_by_recurrence(x: Lanes) -> Lanes:
    """Γ(x + 1) = x·Γ(x) brings x to within a half of 2."""
    whole = x.intrinsic("roundeven")
    product = (whole < 1).where(_multiply_add(x, x, x), (whole < 2).where(x, 1))
    for k in range(1, _STIRLING_FROM - 1):
        product = (whole >= k + 2).where(product * (x - k), product)
    factor = log(product)
    return _multiply_add(
        x - whole, _polynomial(x - whole, _LGAMMA), (whole < 2).where(-factor, factor)
    )


def _stirling(x: Lanes) -> Lanes:
    inverse = 1 / x
    rest = inverse * _polynomial(inverse * inverse, _STIRLING) + (math.log(2 * math.pi) - 1) / 2
    return _multiply_add(x - 0.5, log(x) - 1, rest)


@outlined
def digamma(x: Lanes) -> Lanes:
    """Gives the derivative of `lgamma`. Near its zeros the error is absolute."""
    z, passed = (x < 0).where(1 - x, x), x.like(0)
    for _ in range(_STIRLING_FROM):
        low = z < _STIRLING_FROM
        z, passed = low.where(z + 1, z), low.where(passed + 1 / z, passed)
    square = 1 / (z * z)
    series = _polynomial(square, [(2 * k + 1) * term for k, term in enumerate(_STIRLING)])
    positive = log(z) - 0.5 / z - square * series - passed
    turn = x - x.intrinsic("roundeven")
    reflected = positive - math.pi / tan(math.pi * turn)
    return (x > 0).where(positive, turn.equals(0).where(math.nan, reflected))
