"""Lists the primitives that act on each element alone. A rule takes `Lanes` and keywords."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from jax import lax
from llvmlite import ir

from sweepax.kernels.backends.llvm import maths
from sweepax.kernels.backends.llvm.lanes import (
    ADDRESS,
    F64,
    I64,
    INDEX,
    Index,
    Lanes,
    Memory,
    Unsupported,
)
from sweepax.kernels.jaxpr.powers import is_plain
from sweepax.kernels.knots import Column

Rule = Callable[..., Lanes]
_EITHER_FLOAT = "exp", "exp2", "expm1", "log", "log2", "log1p", "tanh", "sin", "cos", "tan"
_FLOAT64_ONLY = (
    *("sinh", "cosh", "asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh"),
    *("cbrt", "erf", "erfc", "lgamma", "digamma"),
)


def _in_float64(function: Rule) -> Rule:
    def rule(*args: Lanes, **_: Any) -> Lanes:
        return function(*(x.astype(F64) for x in args)).astype(args[0].dtype)

    return rule


def _in_either(function: Rule) -> Rule:
    """Working in float64 rounds a float32 correctly, but most GPUs take 32 times as long."""

    def rule(x: Lanes, *others: Lanes, **_: Any) -> Lanes:
        if x.builder.slow_float64:
            return function(x, *(other.astype(x.dtype) for other in others))
        return _in_float64(function)(x, *others)

    return rule


def _intrinsic(name: str) -> Rule:
    return lambda x, **_: x.intrinsic(name)


def _extreme(beats: Callable[[Lanes, Lanes], Lanes]) -> Rule:
    return lambda a, b: a.differs(a).where(a, beats(a, b).where(a, b))


def _dividing(function: Rule, by_zero: Callable[[Lanes], Any]) -> Rule:
    """Integers get XLA's answers in the two cases in which the processor would trap."""

    def rule(a: Lanes, b: Lanes) -> Lanes:
        if a.dtype.kind == "f":
            return function(a, b)
        overflows = (a < 0) & a.equals(1 << (8 * a.dtype.itemsize - 1)) & b.equals(-1)
        return b.equals(0).where(by_zero(a), function(a, (b.equals(0) | overflows).where(1, b)))

    return rule


def _shift(kind: str, function: Rule) -> Rule:
    def rule(x: Lanes, by: Lanes) -> Lanes:
        size, bits = x.dtype.itemsize, 8 * x.dtype.itemsize
        within = by.view(f"u{size}") < bits
        shifted = function(x.view(f"{kind}{size}"), within.where(by, bits - 1)).view(x.dtype)
        return shifted if kind == "i" else within.where(shifted, 0)

    return rule


def _integer_power(x: Lanes, *, y: int) -> Lanes:
    if y < 0:
        return 1 / _integer_power(x, y=-y)
    if y < 2:
        return x if y else x.like(1)
    even = _integer_power(x.mul(x, loosely=True), y=y // 2)
    return even.mul(x, loosely=True) if y % 2 else even


def _power(x: Lanes, y: Lanes) -> Lanes:
    exponent = y.value.constant[0].constant if isinstance(y.value, ir.Constant) else math.nan
    if not is_plain(exponent):
        return _in_either(maths.power)(x, y)
    whole, half = divmod(abs(exponent), 1)
    power = _integer_power(x, y=int(whole))
    power = power * abs(x.intrinsic("sqrt")) if half else power
    return 1 / power if exponent < 0 else power


def _round(x: Lanes, *, rounding_method: lax.RoundingMethod) -> Lanes:
    away = rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO
    return x.intrinsic("round" if away else "roundeven")


def _rank(x: Lanes) -> Lanes:
    """Maps floats to integers in their total order, which searching uses."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return (bits < 0).where(bits ^ ((1 << (8 * x.dtype.itemsize - 1)) - 1), bits)


def _select(which: Lanes, *cases: Lanes) -> Lanes:
    result = cases[0]
    for index, case in enumerate(cases[1:], 1):
        result = which.equals(index).where(case, result)
    return result


def _entry(row: Lanes, *, column: Column) -> Lanes:
    """Reads a table's column, at another row in each lane."""
    b, values = row.builder, column.values
    if b.workspace:
        memory = b.workspace.table(values)
    elif not b.on_host:
        raise Unsupported("a field with a table")
    else:  # a field's code, which runs in this process, while its model holds the column
        memory = Memory(b, INDEX(values.ctypes.data).inttoptr(ADDRESS), values.dtype)
    last = len(values) - 1
    places = (row > 0).where((row < last).where(row, last), 0).astype(I64)
    vector = b.vector_type(values.dtype)(ir.Undefined)
    for lane in map(INDEX, range(b.width)):
        value = b.load((memory + Index(b, b.extract_element(places.value, lane))).address)
        if not b.workspace:  # so that what depends only on the time leaves the loop over cells
            value.set_metadata("invariant.load", b.module.add_metadata([]))
        vector = b.insert_element(vector, value, lane)
    return Lanes(b, vector, values.dtype)


maximum, minimum = _extreme(operator.gt), _extreme(operator.lt)

ELEMENTWISE: dict[str, Rule] = {
    "add": lambda a, b, **_: a.add(b, loosely=True),
    "add_any": lambda a, b, **_: a.add(b, loosely=True),
    "sub": lambda a, b, **_: a.sub(b, loosely=True),
    "mul": lambda a, b, **_: a.mul(b, loosely=True),
    "square": lambda x: x.mul(x, loosely=True),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fma": lambda a, b, c: a.intrinsic("fma", b, c),
    "fmuladd": lambda a, b, c: a.intrinsic("fmuladd", b, c),
    "polynomial": lambda x, *c, **_: reduce(
        lambda y, k: y.mul(x, loosely=True).add(k, loosely=True), c[::-1]
    ),
    "div": _dividing(operator.truediv, lambda a: -1),
    "rem": _dividing(lambda a, b: maths.fmod(a, b) if a.dtype.kind == "f" else a % b, lambda a: a),
    "neg": operator.neg,
    "abs": abs,
    "sign": lambda x: (x > 0).where(1, (x < 0).where(-1, x)),
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "integer_pow": _integer_power,
    "sqrt": _intrinsic("sqrt"),
    "rsqrt": lambda x, **_: 1 / x.intrinsic("sqrt"),
    "floor": _intrinsic("floor"),
    "ceil": _intrinsic("ceil"),
    "round": _round,
    "is_finite": lambda x: abs(x) < math.inf,
    "eq": Lanes.equals,
    "ne": Lanes.differs,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "lt_to": lambda a, b: _rank(a) < _rank(b),
    "le_to": lambda a, b: _rank(a) <= _rank(b),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": _shift("u", operator.lshift),
    "shift_right_logical": _shift("u", operator.rshift),
    "shift_right_arithmetic": _shift("i", operator.rshift),
    "select_n": _select,
    "table_entry": _entry,
    "convert_element_type": lambda x, *, new_dtype, **_: x.astype(new_dtype),
    "bitcast_convert_type": lambda x, *, new_dtype: x.view(new_dtype),
    "pow": _power,
    "logistic": _in_either(lambda x: 1 / (1 + maths.exp(-x))),
    **{name: _in_either(getattr(maths, name)) for name in _EITHER_FLOAT},
    **{name: _in_float64(getattr(maths, name)) for name in _FLOAT64_ONLY},
}
FOLDS: dict[str, Rule] = {
    "sum": ELEMENTWISE["add"],
    "prod": ELEMENTWISE["mul"],
    "max": maximum,
    "min": minimum,
    "and": operator.and_,
    "or": operator.or_,
}
"""Each kind of reduction combines two elements by its rule here."""
