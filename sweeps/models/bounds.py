"""The pass for a model's `bounds`, and the bounds that a root in a flow's noise implies."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError
from sweepax.expressions.expression import Apply, Expression, Tree, fold
from sweepax.expressions.operations import BINARY, FUNCTIONS, NEGATE, POWER, Operation
from sweepax.expressions.subscripts import Subscript
from sweepax.kernels.context import Point
from sweepax.kernels.system import Bound, System, eps
from sweepax.models.equations import Equations
from sweepax.spec.indices import Key
from sweepax.spec.schema import Model

_OTHER = 3  # the degree of whatever is no polynomial of the first or second


def with_nonnegative(model: Model) -> Model:
    """A state whose lower bound is zero is nonnegative, which the solvers have more care for."""
    states = {Key.of(key).name for key in model.initial}
    more = [
        key for key, (low, _) in model.bounds.items() if low == 0 and Key.of(key).name in states
    ]
    return model.model_copy(update={"nonnegative": [*model.nonnegative, *more]}) if more else model


def with_bounds(equations: Equations) -> Equations:
    formulas, packing, model = equations.formulas, equations.packing, equations.formulas.model
    sides: dict[int, dict[str, float]] = {1: {}, -1: {}}
    for key, (low, high) in model.bounds.items():
        formulas.check_state("model.bounds", name := Key.of(key).name)
        if name in (*model.angles, *model.constraints):
            what = "an angle" if name in model.angles else "an algebraic state"
            raise InputError(f"model.bounds.{key}: {what} can't have bounds")
        if any(x not in formulas.arrays.dims.get(name, ()) for x in Key.of(key).subscripts):
            raise InputError(f"model.bounds.{key}: bounds are for a whole array. Write {name}")
        for side, level in ((1, float(low)), (-1, float(high))):
            if np.isfinite(level) and (side, level) != (1, 0):
                sides[side][name] = level
    bounds = [
        Bound(i, np.asarray(levels if leaf in packing.packs else levels[0], formulas.dtype), side)
        for i, leaf in enumerate(packing.leaves)
        for side, given in sides.items()
        if not np.isnan(levels := [given.get(x, np.nan) for x in packing.members(leaf)]).all()
    ]

    def bounded(equations: Equations, system: System) -> System:
        return replace(system, bounds=tuple(bounds))

    return replace(equations, wrappers=(*equations.wrappers, bounded))


class _Root(NamedTuple):
    """A factor under a root is a polynomial in one state."""

    state: str
    factor: Expression
    degree: int
    firm: bool  # or else an `abs` or a `max` gives the root a value on both sides


def roots_of(equations: Equations) -> Callable[[Point], list[Bound]] | None:
    """Finds the constant levels at which a root that multiplies a noise vanishes."""
    formulas, packing, reader = equations.formulas, equations.packing, _Reader(equations)
    found = {(x.state, x.firm, id(x.factor.tree)): x for x in reader.roots()}
    roots = [
        x
        for x in found.values()
        if not (x.state in formulas.model.nonnegative and reader.is_state(x.factor.tree))
    ]

    def bounds(point: Point) -> list[Bound]:
        merged: dict[Any, Bound] = {}
        counts: dict[Any, int] = {}
        for root in roots:
            pack, place = packing.places.get(root.state, (root.state, None))
            for level, side in _zeros(equations, point, root):
                # The members of a pack share bounds, so that the code doesn't grow with them.
                number = counts[root.state, root.firm] = counts.get((root.state, root.firm), 0) + 1
                i, key = packing.leaves.index(pack), (pack, root.firm, number)
                if place is not None:
                    none = jnp.full(len(packing.packs[pack]), jnp.nan, level.dtype)
                    old = merged.get(key, Bound(i, none, none))
                    level, side = old.level.at[place].set(level), old.side.at[place].set(side)
                merged[key] = Bound(i, level, side, root.firm)
        return list(merged.values())

    return bounds if roots else None


def _zeros(equations: Equations, point: Point, root: _Root) -> list[tuple[Array, Array]]:
    """Gives each zero of a factor, and the side of it on which the factor is positive."""
    formulas = equations.formulas
    zero = jnp.zeros(formulas.arrays.shape(root.state), formulas.dtype)

    def factor(x: Array) -> Array:
        given = formulas.parameters(point) | {root.state: x}
        return formulas.terms.evaluate([root.factor], given)[0]

    if jax.eval_shape(factor, zero).shape != zero.shape:
        return []

    def slope(x: Array) -> Array:
        return jax.jvp(factor, (x,), (zero + 1,))[1]

    c, (b, a) = factor(zero), jax.jvp(slope, (zero,), (zero + 1,))
    levels = [0 - c / b]
    if root.degree == 2:
        q = -(b + jnp.where(b < 0, -1, 1) * jnp.sqrt(b * b - 2 * a * c)) / 2
        levels = [c / q, 2 * q / a]
    found = []
    for level in levels:
        side = jnp.sign(slope(level))
        inside = level + side * 4 * eps(zero) * abs(level)  # if rounding has left it beyond
        level = jnp.where(factor(level) < 0, inside, level)
        found.append((jnp.where(jnp.isfinite(level), level, jnp.nan), side))
    return found


class _Reader:
    """Reads the products in a model's slopes, through its terms."""

    def __init__(self, equations: Equations) -> None:
        self._formulas, self._slopes = equations.formulas, equations.slopes
        terms = self._formulas.terms
        self._terms = {name: x.tree for name, x in terms.needed(self._slopes.values()).items()}
        self._noisy = terms.following(self._formulas.model.noise)

    def roots(self) -> Iterator[_Root]:
        waiting, done = [slope.tree for slope in self._slopes.values()], set[int]()
        while waiting:
            if id(tree := self._opened(waiting.pop())) in done or not isinstance(tree, Apply):
                continue
            done.add(id(tree))
            factors = [x for x, _ in self._factors(tree)]
            if len(factors) == 1:
                waiting += tree.args
            elif noisy := [x for x in factors if not self._noisy.isdisjoint(Expression(x).names)]:
                waiting += noisy
                for root in filter(_is_root, factors):
                    yield from self._under(root)

    def is_state(self, tree: Tree) -> bool:
        return isinstance(tree, str) or (
            isinstance(tree, Apply) and isinstance(tree.operation, Subscript)
        )

    def _under(self, root: Any) -> Iterator[_Root]:
        formulas = self._formulas
        for tree, firm in self._factors(root.args[0], guarded=True):
            factor = Expression(tree)
            moving = formulas.terms.reach([factor]) & {*formulas.moving, *formulas.time}
            if len(moving) == 1 and (state := moving.pop()) in formulas.states:
                degrees = {state: 1}
                for name, term in formulas.terms.needed([factor]).items():
                    degrees[name] = fold(term.tree, partial(_of_leaf, degrees), _degree).order
                if (degree := fold(tree, partial(_of_leaf, degrees), _degree).order) in (1, 2):
                    yield _Root(state, factor, degree, firm)

    def _factors(self, tree: Tree, guarded: bool = False) -> Iterator[tuple[Tree, bool]]:
        """Yields a product's factors. If `guarded`, so are those within `abs` and `max(…, 0)`."""
        waiting = [(tree, True)]
        while waiting:
            tree, firm = waiting.pop()
            tree = self._opened(tree)
            operation, args = (tree.operation, tree.args) if isinstance(tree, Apply) else (None, ())
            others = [x for x in args if not (isinstance(x, float) and x == 0)]
            if operation is BINARY["*"]:
                waiting += [(x, firm) for x in args]
            elif operation is BINARY["/"] or (operation is NEGATE and not guarded):
                waiting.append((args[0], firm))
            elif guarded and operation in (FUNCTIONS["abs"], FUNCTIONS["max"]) and len(others) == 1:
                waiting.append((others[0], False))
            else:
                yield tree, firm

    def _opened(self, tree: Tree) -> Tree:
        """Gives what a term stands for, or an element of an array term in its own place."""
        while True:
            own = isinstance(tree, Apply) and getattr(tree.operation, "own", False)
            name = tree.args[0] if own and isinstance(tree, Apply) else tree
            if not (isinstance(name, str) and name in self._terms):
                return tree
            tree = self._terms[name]


def _is_root(tree: Tree) -> bool:
    if not isinstance(tree, Apply):
        return False
    exponent = tree.args[-1] if tree.operation is POWER else None
    return tree.operation is FUNCTIONS["sqrt"] or (
        isinstance(exponent, float) and exponent % 1 > 0 and exponent > 0
    )


class _Degree(NamedTuple):
    order: int
    number: float | None = None  # if it is one


def _of_leaf(degrees: dict[str, int], leaf: Any) -> _Degree:
    if isinstance(leaf, str):
        return _Degree(degrees.get(leaf, 0))
    return _Degree(0, leaf if isinstance(leaf, float) else None)


def _degree(operation: Operation, *args: _Degree) -> _Degree:
    orders = [x.order for x in args]
    if operation in (BINARY["+"], BINARY["-"], NEGATE) or getattr(operation, "own", False):
        return _Degree(max(orders))
    if operation is BINARY["*"] or (operation is BINARY["/"] and not orders[1]):
        return _Degree(sum(orders))
    if operation is POWER and args[1].number == 2:
        return _Degree(2 * orders[0])
    return _Degree(_OTHER * any(orders))
