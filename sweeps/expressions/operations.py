"""Defines every operator and function that an expression may use."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

_LARGEST_PRODUCT = 64  # whole powers up to this are multiplied out


@dataclass(frozen=True)
class Operation:
    takes: str  # a letter an argument: n for a number, t for a truth value
    constant: Callable[..., Any]  # for plain numbers and NumPy arrays
    traced: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        if all(isinstance(x, float) for x in args):
            with np.errstate(all="ignore"):
                value = self.constant(*map(np.float64, args))
            return value if np.ndim(value) else float(value)
        if all(isinstance(x, float | np.ndarray) for x in args):
            with np.errstate(all="ignore"):
                return np.asarray(self.constant(*args), float)
        return self.traced(*(_AS[kind](x) for kind, x in zip(self.takes, args, strict=True)))

    def folded(self, *args: Any) -> float:
        """Gives the value for plain numbers, or NaN if it is undefined or one isn't finite."""
        try:
            return self(*args) if all(map(math.isfinite, args)) else math.nan
        except (ValueError, OverflowError):
            return math.nan


def as_number(x: Any) -> Any:
    return jnp.where(x, 1.0, 0.0) if _is_truth(x) else x


def as_truth(x: Any) -> Any:
    return x if _is_truth(x) else x != 0


def _is_truth(x: Any) -> bool:
    return getattr(x, "dtype", None) == np.bool_


_AS = {"n": as_number, "t": as_truth}


def _numpy(name: str, takes: str = "n") -> Operation:
    return Operation(takes, getattr(np, name), getattr(jnp, name))


def _operator(name: str, takes: str = "nn") -> Operation:
    return Operation(takes, getattr(operator, name), getattr(operator, name))


def _special(name: str) -> Operation:
    return Operation("n", np.vectorize(getattr(math, name)), getattr(lax, name))


@jax.custom_jvp
def _general_power(x: Any, y: Any) -> Any:
    return lax.pow(x, y)


def _power_by_base(dx: Any, power: Any, x: Any, y: Any) -> Any:
    """Reuses the power itself. JAX's own rule works out a second one, which doubles the cost."""
    at_zero = jnp.where(y == 1, 1, jnp.where((y > 1) | (y == 0), 0, jnp.inf))
    return dx * jnp.where(x == 0, at_zero, y / x * power)


def _power_by_exponent(dy: Any, power: Any, x: Any, y: Any) -> Any:
    return dy * jnp.where(x == 0, 0, power * jnp.log(x))


@partial(_general_power.defjvp, symbolic_zeros=True)
def _power_derivative(args: Any, tangents: Any) -> Any:
    power, rules = _general_power(*args), (_power_by_base, _power_by_exponent)
    moving = zip(rules, tangents, strict=True)
    terms = (rule(d, power, *args) for rule, d in moving if not isinstance(d, SymbolicZero))
    return power, reduce(operator.add, terms)


def _power(x: Any, y: Any) -> Any:
    if isinstance(y, float) and y.is_integer() and abs(y) <= _LARGEST_PRODUCT:
        return lax.integer_pow(x, int(y))
    if isinstance(y, float) and y == 0.5:
        return jnp.sqrt(x)
    return _general_power(*(jnp.asarray(side, jnp.result_type(x, y)) for side in (x, y)))


POWER = Operation("nn", np.power, _power)
NEGATE = _operator("neg", "n")
NOT = _numpy("logical_not", "t")

COMPARISONS = {
    symbol: _operator(name)
    for symbol, name in {
        "<": "lt",
        "<=": "le",
        ">": "gt",
        ">=": "ge",
        "==": "eq",
        "!=": "ne",
    }.items()
}

BINARY = {
    "or": _numpy("logical_or", "tt"),
    "and": _numpy("logical_and", "tt"),
    **COMPARISONS,
    "+": _operator("add"),
    "-": _operator("sub"),
    "*": _operator("mul"),
    "/": _operator("truediv"),
    "^": POWER,
    "**": POWER,
}

LOGIC = (*COMPARISONS.values(), BINARY["or"], BINARY["and"], NOT)

FUNCTIONS = {
    "where": _numpy("where", "tnn"),
    "min": _numpy("minimum", "nn"),
    "max": _numpy("maximum", "nn"),
    "pow": POWER,
    "ln": _numpy("log"),
    **{name: _numpy(name, "nn") for name in ("mod", "atan2", "hypot")},
    **{name: _numpy(name) for name in ("abs", "sign", "floor", "ceil", "round", "sqrt", "cbrt")},
    **{name: _numpy(name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10")},
    **{name: _numpy(name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: _numpy(name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    **{name: _special(name) for name in ("erf", "erfc", "lgamma")},
}
REDUCTIONS = {name: _numpy(name) for name in ("mean", "max", "min")}  # over a whole field
VARIADIC = ("min", "max")
CONSTANTS = {"pi": math.pi}
