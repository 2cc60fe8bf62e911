"""Finds how expressions change when a state is shifted, as far as their form shows."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from sweepax.expressions.expression import Expression, fold
from sweepax.expressions.operations import BINARY, FUNCTIONS, NEGATE, Operation
from sweepax.expressions.subscripts import Subscript
from sweepax.models.terms import Terms

Slopes = dict[str, float]
"""A value that moves by so much for each unit that a state is shifted by, in whole periods.

Elements of an array are shifted one by one, so each subscript but a formula's own adds to the name.
"""

_PERIODS = {FUNCTIONS["sin"]: 2 * math.pi, FUNCTIONS["cos"]: 2 * math.pi, FUNCTIONS["tan"]: math.pi}
_ROUNDING = [FUNCTIONS[name] for name in ("floor", "ceil")]


class Periodicity:
    """Finds each expression's `slopes`, which hold for any shift that `allows` accepts."""

    def __init__(
        self,
        expressions: Collection[Expression],
        terms: Terms,
        states: Collection[str],
        values: Mapping[str, float] = {},
    ) -> None:
        """Any name but the `states` and those that have `values` may be anything."""
        self._frequencies: dict[str, set[float]] = defaultdict(set)
        self._aperiodic: set[str] = set()
        known: dict[str, Any] = {**values, **{name: {name: 1.0} for name in states}}
        for name, term in terms.needed(expressions).items():
            known[name] = self._walk(term, known)
        self.slopes = [_slopes(self._walk(expression, known)) for expression in expressions]
        self.movers = Counter(_state(k) for slopes in self.slopes for k, x in slopes.items() if x)
        """For each state, how many of the slopes in it aren't zero."""

    def allows(self, state: str, shift: float) -> bool:
        cycles = (shift * frequency for frequency in self._frequencies[state])
        return state not in self._aperiodic and all(map(is_whole, cycles))

    def repeats(self, state: str, shift: float) -> bool:
        """Tells whether the shift changes none of the expressions."""
        return self.allows(state, shift) and not self.movers[state]

    def slopes_in(self, number: int, state: str) -> list[float]:
        """Gives the slopes of one of the expressions, in any element of the state."""
        return [x for key, x in self.slopes[number].items() if _state(key) == state]

    def period(self, state: str) -> float | None:
        """Gives the least shift that is allowed, if the state goes through a periodic function."""
        if not (frequencies := self._frequencies[state] - {0}):
            return None
        lowest = min(frequencies)
        ratios = (Fraction(x / lowest).limit_denominator(12) for x in frequencies)
        shift = math.lcm(*(ratio.denominator for ratio in ratios)) / lowest
        return shift if self.allows(state, shift) else None

    def _walk(self, expression: Expression, known: dict[str, Any]) -> Any:
        """Gives a number, or `Slopes`."""
        return fold(
            expression.tree, lambda x: known.get(x, {}) if isinstance(x, str) else x, self._apply
        )

    def _apply(self, operation: Operation, *args: Any) -> Any:
        if isinstance(operation, Subscript):
            mark = "" if operation.own else f"[{id(operation)}]"
            return {key + mark: slope for key, slope in _slopes(args[0]).items()}
        constants = [isinstance(x, float) for x in args]
        if all(constants):
            return {} if np.ndim(value := operation(*args)) else value
        first, last = _slopes(args[0]), _slopes(args[-1])
        if operation in (BINARY["+"], BINARY["-"]):
            return {s: operation(first.get(s, 0.0), last.get(s, 0.0)) for s in first | last}
        if operation is NEGATE:
            return {s: -slope for s, slope in first.items()}
        if operation is BINARY["*"] and constants[0]:
            return {s: args[0] * slope for s, slope in last.items()}
        if operation in (BINARY["*"], BINARY["/"]) and constants[1]:
            return {s: operation(slope, args[1]) for s, slope in first.items()}
        if operation in _ROUNDING:
            self._repeats_every(1, first)
            return first
        if operation in _PERIODS:
            self._repeats_every(_PERIODS[operation], first)
        elif operation is FUNCTIONS["mod"] and constants[1] and args[1]:
            self._repeats_every(args[1], first)
        else:
            self._aperiodic.update(
                _state(s) for x in args for s, slope in _slopes(x).items() if slope
            )
        return {}

    def _repeats_every(self, period: float, argument: Slopes) -> None:
        for state, slope in argument.items():
            self._frequencies[_state(state)].add(abs(slope / period))


def is_whole(x: float) -> bool:
    return math.isfinite(x) and math.isclose(x, round(x), rel_tol=1e-13)


def _state(key: str) -> str:
    return key.partition("[")[0]


def _slopes(value: Any) -> Slopes:
    return value if isinstance(value, dict) else {}
