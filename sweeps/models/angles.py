"""The pass for a model's `angles`, which formulas and results see wrapped.

The state that is integrated may be in any turn.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, brief
from sweepax.expressions.expression import Apply, Expression, Tree, apply, head, rewrite, walk
from sweepax.expressions.operations import BINARY, COMPARISONS, FUNCTIONS
from sweepax.expressions.subscripts import Subscript
from sweepax.kernels.angles import Angle, Angles, replaced, wrap
from sweepax.kernels.context import Point
from sweepax.kernels.system import Quantity, System, Vector
from sweepax.models.equations import Equations, Moment
from sweepax.models.formulas import Expressions
from sweepax.models.periodicity import Periodicity, is_whole
from sweepax.models.terms import Terms


def with_angles(equations: Equations) -> Equations:
    formulas, packing, ranges = equations.formulas, equations.packing, equations.ranges
    for name, ends in ranges.items():
        if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
            raise InputError(
                f'model.angles.{name}: expected the ends of one turn, like ["-pi", "pi"], '
                f"not {brief(ends)}"
            )
        if name in formulas.model.nonnegative:
            raise InputError(f"model.angles.{name}: an angle can't be in model.nonnegative too")
    leaves = enumerate((leaf, packing.members(leaf)[0]) for leaf in packing.leaves)
    angles = tuple(Angle(leaf, i, *ranges[name]) for i, (leaf, name) in leaves if name in ranges)
    equations, slopes = replace(equations, angles=angles), dict(equations.slopes)
    for a in named_angles(equations) if equations.discrete else ():
        if a.name in slopes:
            slopes[a.name] = _lifted(a, slopes[a.name], formulas.terms)
    cut = cache(lambda *expressions: cut_by(equations, expressions))

    def view(equations: Equations, expressions: Expressions, at: Moment) -> Moment:
        return at._replace(y=as_seen(cut(*expressions), at.y, equations.discrete)) if at.y else at

    views, wrappers = (*equations.views, view), (*equations.wrappers, _observed_wrapped)
    return replace(equations, slopes=slopes, views=views, wrappers=wrappers)


def _observed_wrapped(equations: Equations, system: System) -> System:
    angles = [a for a in equations.angles if a.name not in equations.delays]

    def observe(point: Point, t: Array, y: Vector) -> dict[str, Array]:
        return system.observe(point, t, y) | {a.name: a.wrapped(y[a.state]) for a in angles}

    return replace(system, observe=observe)


def _lifted(angle: Angle, equation: Expression, terms: Terms) -> Expression:
    """Drops a map's outermost `mod` by a turn, which would hide its winding."""
    tree, shifts, named = equation.tree, [], terms.needed([equation])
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


def named_angles(equations: Equations) -> Angles:
    """Gives an angle for each that the model declares, whichever pack it is in."""
    own = (a for a in equations.angles if a.name not in equations.delays)
    return tuple(a._replace(name=x) for a in own for x in equations.packing.members(a.name))


def cut_by(equations: Equations, expressions: Expressions) -> Angles:
    """Gives the angles to wrap. `sin(theta)` is smooth as it stands, and needs no switch."""
    form = Periodicity(expressions, equations.formulas.terms, equations.ranges)
    members = equations.packing.members
    return tuple(
        a for a in equations.angles if not all(form.repeats(x, a.turn) for x in members(a.name))
    )


def as_seen(angles: Angles, y: Vector, discrete: bool) -> Vector:
    """Wraps these angles. In a flow each is one remainder, a switch that steps end on."""
    if discrete:
        return wrap(angles, y)
    return replaced(y, {a.state: a.low + jnp.mod(y[a.state] - a.low, a.turn) for a in angles})


def keeping_turns(equations: Equations, y: Vector, new: Mapping[str, Array]) -> Vector:
    """Gives the state after a reset. An angle's new value lies in the turn that it was in."""
    angles = (a for a in named_angles(equations) if a.name in new)
    turns = {a.name: a.turn * a.turns(equations.packing.pick(a.name, y)) for a in angles}
    new = {name: x + turns[name] if name in turns else x for name, x in new.items()}
    return equations.packing.updated(y, new)


def recurring(equations: Equations, signal: Expression, condition: bool) -> Quantity | None:
    """Makes the zero of `theta - 1` recur once a turn, even where it lies on the cut.

    Gives None unless a turn always adds the same to the signal.
    """
    terms, angles = equations.formulas.terms, named_angles(equations)
    if condition:
        _check_reachable(angles, signal, terms)
    form = Periodicity([signal], terms, equations.ranges)
    gains = [gain for a in angles for x in form.slopes_in(0, a.name) if (gain := abs(x) * a.turn)]
    regular = gains and all(form.allows(a.name, a.turn) for a in angles)
    if not (regular and all(is_whole(x / min(gains)) for x in gains)):
        return None
    gain, unwrapped = min(gains), replace(equations, views=())

    def quantity(point: Point, t: Array, y: Vector) -> Array:
        (value,) = unwrapped.evaluate([signal], point, t, y)
        return jnp.mod(value + gain / 2, gain) - gain / 2

    return quantity


def periodic_states(equations: Equations, others: list[str], clocks: bool) -> dict[str, float]:
    """Gives the turn of each of these states in which the slopes are periodic.

    `clocks` are those whose own equation uses no other state, nor any function of themselves.
    """
    terms, states, discrete = equations.formulas.terms, equations.packing.names, equations.discrete

    def is_clock(name: str) -> bool:
        own = equations.slopes[name]
        used = terms.reach([own]).intersection(states)
        return used <= {name} and not Periodicity([own], terms, [name]).period(name)

    others = [name for name in others if clocks or not is_clock(name)]
    form = Periodicity(equations.slopes.values(), terms, others)
    own = dict(zip(states, form.slopes, strict=True))
    return {
        name: turn
        for name in others
        if (turn := form.period(name)) and own[name].get(name, 0) == form.movers[name] == discrete
    }


def _check_reachable(angles: Angles, condition: Expression, terms: Terms) -> None:
    """Refuses `theta > pi`, which reads like a passage but compares with the end of the range."""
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
