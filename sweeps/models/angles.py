"""A model's `angles`, and what its expressions see of them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, brief
from sweepax.expressions.expression import Expression
from sweepax.expressions.operations import BINARY, COMPARISONS, FUNCTIONS
from sweepax.expressions.subscripts import Subscript
from sweepax.kernels.angles import Angle, Angles, replaced, wrap
from sweepax.kernels.context import Point
from sweepax.kernels.system import Quantity, Vector
from sweepax.models.packed import Packed
from sweepax.models.packing import Packing
from sweepax.models.periodicity import Periodicity, is_whole
from sweepax.models.terms import Terms
from sweepax.spec.schema import Model


class Angular(Packed):
    """Expressions and results see each angle wrapped, whatever turn the integrated state is in."""

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        super().__init__(model, dtype)
        self.angles = _angles_of(self.model, self.packing)
        self._cuts: dict[tuple[Expression, ...], Angles] = {}

    def evaluate(
        self,
        expressions: Collection[Expression],
        point: Point,
        t: Any,
        y: Vector,
        more: Mapping[str, Any] | None = None,
        packing: Packing | None = None,
    ) -> Vector:
        if self.angles and y:
            y = as_seen(self._cut(tuple(expressions)), y, self.discrete)
        return super().evaluate(expressions, point, t, y, more, packing)

    def _cut(self, expressions: tuple[Expression, ...]) -> Angles:
        """Those to wrap. `sin(theta)` is smooth as it stands, and needs no switch."""
        if expressions not in self._cuts:
            form, members = self._form(expressions), self.packing.members
            self._cuts[expressions] = tuple(
                a for a in self.angles if not all(form.repeats(x, a.turn) for x in members(a.name))
            )
        return self._cuts[expressions]

    @property
    def named_angles(self) -> Angles:
        """One for each that the model declares, whichever pack it is in."""
        return tuple(a._replace(name=x) for a in self.angles for x in self.packing.members(a.name))

    def observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        return super().observe(point, t, y) | {a.name: a.wrapped(y[a.state]) for a in self.angles}

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        """The zero of `theta - 1` recurs once a turn, even where it lies on the cut."""
        plain, expression = super().quantity(source, condition), self.parse(source)
        if condition:
            _check_reachable(self.named_angles, expression, self.terms)
        if not (gain := self._gain(expression)):
            return plain

        def recurring(point: Point, t: Array, y: Vector) -> Array:
            (value,) = Packed.evaluate(self, [expression], point, t, y)
            return jnp.mod(value + gain / 2, gain) - gain / 2

        return recurring

    def keeping_turns(self, y: Vector, new: Mapping[str, Array]) -> Vector:
        """The state after a reset. An angle's new value lies in the turn that it was in."""
        angles = (a for a in self.named_angles if a.name in new)
        turns = {a.name: a.turn * a.turns(self.packing.pick(a.name, y)) for a in angles}
        new = {name: x + turns[name] if name in turns else x for name, x in new.items()}
        return self.packing.updated(y, new)

    def lifted(self, angle: Angle, equation: Expression) -> Expression:
        """A map's equation without an outermost `mod` by a turn, which would hide its winding."""
        code, after, named = equation.code, equation.code[:0], self.terms.needed([equation])
        while True:
            if isinstance(code[-1], str) and code[-1] in named:
                code = named[code[-1]].code
            elif len(code) < 3 or not isinstance(number := code[-2], float):
                return equation
            elif code[-1] is BINARY["+"] or code[-1] is BINARY["-"]:
                code, after = code[:-2], code[-2:] + after
            elif code[-1] is FUNCTIONS["mod"] and math.isclose(number, angle.turn, rel_tol=1e-13):
                return replace(equation, code=code[:-2] + after)
            else:
                return equation

    def _form(self, expressions: Collection[Expression]) -> Periodicity:
        return Periodicity(expressions, self.terms, self.model.angles)

    def _gain(self, signal: Expression) -> float | None:
        """What a turn adds to it, if that is always the same."""
        form, angles = self._form([signal]), self.named_angles
        gains = [
            gain for a in angles for x in form.slopes_in(0, a.name) if (gain := abs(x) * a.turn)
        ]
        regular = gains and all(form.allows(a.name, a.turn) for a in angles)
        return min(gains) if regular and all(is_whole(x / min(gains)) for x in gains) else None


def _angles_of(model: Model, packing: Packing) -> Angles:
    for name, ends in model.angles.items():
        if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
            raise InputError(
                f'model.angles.{name}: expected the ends of one turn, like ["-pi", "pi"], '
                f"not {brief(ends)}"
            )
        if name in model.nonnegative:
            raise InputError(f"model.angles.{name}: an angle can't be in model.nonnegative too")
    ranges = (model.angles.get(packing.members(leaf)[0]) for leaf in packing.leaves)
    return tuple(
        Angle(x, i, *ends)
        for i, (x, ends) in enumerate(zip(packing.leaves, ranges, strict=True))
        if ends
    )


def as_seen(angles: Angles, y: Vector, discrete: bool) -> Vector:
    """With these angles wrapped. In a flow each is one remainder, a switch that steps end on."""
    if discrete:
        return wrap(angles, y)
    return replaced(y, {a.state: a.low + jnp.mod(y[a.state] - a.low, a.turn) for a in angles})


def _check_reachable(angles: Angles, condition: Expression, terms: Terms) -> None:
    """Refuse `theta > pi`, which reads like a passage but compares with the end of the range."""
    for expression in (condition, *terms.needed([condition]).values()):
        # An element is compared as its array is, and a list of numbers is no level.
        code = tuple(
            None if isinstance(x, np.ndarray) else x
            for x in expression.code
            if not isinstance(x, Subscript)
        )
        for a in angles:
            size = max(-a.low, a.high)
            sides = {(a.name,): (a.low, a.high), (a.name, FUNCTIONS["abs"]): (-math.inf, size)}
            for side, (low, high) in sides.items():
                for level in _levels(code, side):
                    if not low < level < high:
                        raise InputError(
                            f"{a.name} is wrapped into [{a.low:g}, {a.high:g}), so it never gets "
                            f"past {level:g}. To catch its passage there, write an event with "
                            f'when = "{a.name} - {level:.17g}"'
                        )


def _levels(code: tuple, side: tuple) -> list[float]:
    """The numbers that `side` is compared with."""
    levels, width = [], len(side) + 1
    for end in range(width, len(code)):
        if code[end] in COMPARISONS.values():
            operands = code[end - width : end]
            levels += [operands[-1]] * (operands[:-1] == side) + [operands[0]] * (
                operands[1:] == side
            )
    return [level for level in levels if isinstance(level, float)]
