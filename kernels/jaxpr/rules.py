"""Which operations are switches, and how each is held.

A switch has an argument, and a mode that says between which levels the argument lies.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum
from itertools import groupby
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from sweepax.kernels.knots import Knots


class Levels(IntEnum):
    ABOVE = 0  # mode 1 above zero, and otherwise 0
    FROM = 1  # mode 1 from zero on
    SIGN = 2  # modes -1, 0 and 1
    WHOLE = 3  # the mode is the floor


def mode_of(levels: int | Knots, u: Array) -> Array:
    if isinstance(levels, Knots):
        return levels.interval(u)
    if levels == Levels.WHOLE:
        return jnp.where(jnp.isfinite(u), jnp.floor(u), 0)
    one = jnp.ones_like(u)
    otherwise = jnp.where(u < 0, -one, 0) if levels == Levels.SIGN else 0
    return jnp.where(u >= 0 if levels == Levels.FROM else u > 0, one, otherwise)


class Modes:
    """Holds the levels of many switches, whose arguments are the elements of one array."""

    def __init__(self, levels: Iterable[int | Knots]) -> None:
        self.levels = np.fromiter(levels, object)
        # If there are tables, the switches come in runs: a table's, or those between two tables.
        self._runs: list[tuple[slice, Any]] = []
        if not any(isinstance(x, Knots) for x in self.levels):
            self.levels = self.levels.astype(np.int8)
            return
        end = 0
        for knots, run in groupby(self.levels, lambda x: isinstance(x, Knots) and x):
            place = slice(end, end := end + len(list(run)))
            self._runs.append((place, knots or Modes(self.levels[place])))

    def __len__(self) -> int:
        return len(self.levels)

    def of(self, u: Array) -> Array:
        if self._runs:
            parts = ((x.of if isinstance(x, Modes) else x.interval)(u[at]) for at, x in self._runs)
            return jnp.concatenate(list(parts))
        first, *others = np.unique(self.levels)
        modes = mode_of(first, u)
        for levels in others:
            modes = jnp.where(self.levels == levels, mode_of(levels, u), modes)
        return modes

    def bounds(self, modes: Array) -> tuple[Array, Array]:
        """Gives the levels below and above each argument."""
        if self._runs:
            lows, highs = zip(*(x.bounds(modes[at]) for at, x in self._runs), strict=True)
            return jnp.concatenate(lows), jnp.concatenate(highs)
        whole, zero = self.levels == Levels.WHOLE, jnp.zeros_like(modes)
        lowest = np.where(self.levels == Levels.SIGN, -1, 0).astype(modes.dtype)
        low = jnp.where(modes > lowest, zero, -jnp.inf)
        high = jnp.where(modes < 1, zero, jnp.inf)
        if not whole.any():
            return low, high
        return jnp.where(whole, modes, low), jnp.where(whole, modes + 1, high)

    def margin(self, modes: Array, u: Array) -> Array:
        """Gives how far within its levels each argument is."""
        low, high = self.bounds(modes)
        return jnp.minimum(u - low, high - u)


_MOST_KNOTS = 256


class Rule(NamedTuple):
    levels: Levels | Knots
    argument: Callable[..., Array]  # of the operands
    value: Callable[..., Any] | None  # of the mode and the operands. None: it can't be held
    smooth: bool = False  # the value moves while the mode is held
    kink: bool = False  # the value doesn't jump, so error control sees it unless it is brief
    wraps: bool = False  # a remainder


def _truncated(mode: Array) -> Array:
    return jnp.where(mode < 0, mode + 1, mode)


def _whole(value: Callable[..., Any], argument: Any = jnp.asarray, **keys: bool) -> Rule:
    return Rule(Levels.WHOLE, argument, value, **keys)


def _remainder(quotient: Callable[[Array, Array], Array]) -> Rule:
    return _whole(lambda k, a, b: a - quotient(k, a / b) * b, jnp.divide, smooth=True, wraps=True)


def _towards_zero(mode: Array, x: Array) -> Array:
    return jnp.where(x == mode, mode, _truncated(mode))


def _kink(argument: Callable[..., Array], value: Callable[..., Array] | None) -> Rule:
    return Rule(Levels.ABOVE, argument, value, smooth=True, kink=True)


def _from_knots(x: Array, knots: Array) -> Array:
    return jnp.asarray(x)[..., None] - knots


_PRIMITIVES = {
    "lt": Rule(Levels.FROM, jnp.subtract, lambda k, *_: k == 0),
    "le": Rule(Levels.ABOVE, jnp.subtract, lambda k, *_: k == 0),
    "gt": Rule(Levels.ABOVE, jnp.subtract, lambda k, *_: k == 1),
    "ge": Rule(Levels.FROM, jnp.subtract, lambda k, *_: k == 1),
    "sign": Rule(Levels.SIGN, jnp.asarray, lambda k, x: k),
    "floor": _whole(lambda k, x: k),
    "ceil": _whole(lambda k, x: -k, jnp.negative),
    "round": _whole(lambda k, x: jnp.where(x + 0.5 == k, jnp.round(x), k), lambda x: x + 0.5),
    "rem": _remainder(_towards_zero),
    "abs": _kink(jnp.asarray, lambda k, x: jnp.where(k == 1, x, -x)),
    "max": _kink(jnp.subtract, lambda k, a, b: jnp.where(k == 1, a, b)),
    "min": _kink(jnp.subtract, lambda k, a, b: jnp.where(k == 1, b, a)),
}
_FUNCTIONS = {  # of jax.numpy, each of which would otherwise be several switches
    "remainder": _remainder(lambda k, _: k),
    "floor_divide": _whole(lambda k, *_: k, jnp.divide),
}
_TABLES = {  # with the place of the knots among the operands
    "_interp": (1, _kink(lambda x, knots, *_: _from_knots(x, knots), None)),
    "searchsorted": (0, _kink(lambda knots, x: _from_knots(x, knots), None)),
}


def rule_for(eqn: JaxprEqn) -> Rule | None:
    name, floats = eqn.primitive.name, [_is_float(x) for x in eqn.invars]
    if not any(floats):
        return None
    if name == "convert_element_type" and eqn.params["new_dtype"].kind in "iu":
        return _whole(_towards_zero)
    if name == "table_interval":  # even a line's knots are located, or a narrow peak could hide
        return Rule(eqn.params["knots"], jnp.asarray, lambda k, x: k)
    if name != "jit":
        return _PRIMITIVES.get(name)
    if eqn.params["name"] in _TABLES:
        place, rule = _TABLES[eqn.params["name"]]
        return rule if eqn.invars[place].aval.size <= _MOST_KNOTS else None  # type: ignore[attr-defined]
    two_numbers = len(floats) == 2 and len(eqn.outvars) == 1
    return _FUNCTIONS.get(eqn.params["name"]) if two_numbers else None


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)
