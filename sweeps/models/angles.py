"""A model's `angles`, and what its expressions see of them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, brief
from sweepax.expressions.expression import Apply, Expression, Tree, apply, head, rewrite, walk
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
        tree, shifts, named = equation.tree, [], self.terms.needed([equation])
        while True:
            match tree:
                case str() if tree in named:
                    tree = named[tree].tree
                case Apply(sign, (inner, float(number))) if sign in (BINARY["+"], BINARY["-"]):
                    shifts.append((sign, number))
                    tree = inner
                case Apply(mod, (tree, float(number))) if mod is FUNCTIONS["mod"] and math.isclose(
                    number, angle.turn, rel_tol=1e-13
                ):
                    for sign, number in reversed(shifts):
                        tree = apply(sign, tree, number)
                    return replace(equation, tree=tree)
                case _:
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
        tree = rewrite(expression.tree, _whole_array)
        for a in angles:
            size = max(-a.low, a.high)
            sides = {(a.name,): (a.low, a.high), (a.name, FUNCTIONS["abs"]): (-math.inf, size)}
            for side, (low, high) in sides.items():
                for level in _levels(tree, side):
                    if not low < level < high:
                        raise InputError(
                            f"{a.name} is wrapped into [{a.low:g}, {a.high:g}), so it never gets "
                            f"past {level:g}. To catch its passage there, write an event with "
                            f'when = "{a.name} - {level:.17g}"'
                        )


def _whole_array(node: Tree) -> Tree:
    """Drops a subscript, since an element is compared as its array is."""
    if isinstance(node, Apply) and isinstance(node.operation, Subscript):
        return node.args[0]
    return node


def _levels(tree: Tree, side: tuple) -> list[float]:
    """Lists the numbers that `side`, which is in postfix order, is compared with."""
    return [
        level
        for node in walk(tree)
        if isinstance(node, Apply) and node.operation in COMPARISONS.values()
        for other, level in (node.args, node.args[::-1])
        if isinstance(level, float)
        and tuple(head(x) if not isinstance(x, np.ndarray) else None for x in walk(other)) == side
    ]
