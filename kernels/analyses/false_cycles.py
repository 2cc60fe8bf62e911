"""Frees a map's orbit that rounding has dropped onto an unstable cycle, to stay there for ever.

There are finitely many floats, so this befalls every chaotic orbit in the end, and the tent map's
within about 55 iterations. A run's `finish` looks for states that repeat exactly, and that a nudge
leaves. Few points have any, so the rest is compiled only when it is needed: a replay that tells a
drop from an exact landing, and a kernel that fills each iterate's last bits at random.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.equilibria.conservation import for_each_point
from sweepax.kernels.angles import difference, wrap
from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.loop import reporting
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.jaxpr.graph import Graph, Node
from sweepax.kernels.program import Program, Results, Values, Watch, rows_of
from sweepax.kernels.retrying import Compile, Later, in_context, retried, unresolved
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    System,
    Vector,
    counted,
    eps,
    every,
    flatten,
    larger,
    largest,
    smaller,
    some,
    unflatten,
    zero_like,
)

_TRAPPED = Doubt.ROUNDED_ORBIT.key()
_END, _ANCHOR = "trapped.end", "trapped.anchor"  # which is NaN in elements that don't repeat
_NEVER_ZERO = ("mul", "div", "exp", "exp2", "pow", "integer_pow", "square", "erfc", "logistic")
_SHARE, _LONGEST = 128, 256  # the search takes 1/128 of the run, and no more iterations than this
_WATCHED = 4, 16  # least and most iterations in each of the two spells for which a nudge is watched
_FADED, _GROWTH, _ESCAPED = 0.1, 8, 1e3  # of a nudge: stable; unstable in a spell; unstable at once
_SHRINKING = 12  # laps in a row, which clear a nudge that grew at first
_REPLAYED = 2**20  # an orbit that lands later than this is taken to have been dropped
_CONFIRMED = 2048  # iterations in which errors must outgrow an unstable cycle
_BATCH = 64  # points replayed at once, so that one compilation serves all

Longest = Callable[[Position, dict[str, Array]], Array]
"""It gives the longest cycle to look for, given a run's end and its results."""


def short_cycle(end: Position) -> Array:
    return jnp.minimum(2 + end.steps // _SHARE, _LONGEST)


def doubting_cycles(program: Program, system: System, longest: Longest) -> Program:
    """Adds the results that `Freeing` goes by."""

    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        anchor = end.y[: len(system.nonnegative)]
        most = jnp.where(end.status == Status.OK.value, longest(end, results), 0)
        unstable, held = _is_unstable(system, point, anchor, most, end)
        kept = (jnp.where(own, x, jnp.nan) for own, x in zip(held, anchor, strict=True))
        return {_TRAPPED: unstable, _ANCHOR: flatten(kept), _END: flatten(anchor)}

    return reporting(program, more)


class Freeing:
    """Runs a map's program, and then again with free last bits wherever rounding trapped it.

    An orbit that underflowed to an unstable zero has lost more than those, and is unresolved.
    """

    def __init__(
        self, program: Program, example: Values, compile_: Compile, system: System
    ) -> None:
        self._kernel = kernel = compile_(program, example)
        self._freed = Later(partial(compile_, in_context(program, freed=True)))
        self._replay = for_each_point(partial(_replayed, system), _BATCH)
        self.backend, self.device, self.lanes = kernel.backend, kernel.device, kernel.lanes

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        results, dropped, lost = self._judged(self._kernel, values, count, watch)

        def freed(values: Values, count: int, watch: Watch) -> Results:
            results, still, lost = self._judged(self._freed, values, count, watch)
            return unresolved(results, np.union1d(still, lost))

        return unresolved(retried(results, dropped, freed, values, watch), lost)

    def _judged(
        self, kernel: Callable[..., Results], values: Values, count: int, watch: Watch
    ) -> tuple[Results, np.ndarray, np.ndarray]:
        """Gives the results, the points that rounding has dropped, and those that underflowed."""
        results = kernel(values, count, watch)
        anchor, end = results.pop(_ANCHOR, None), results.pop(_END, None)
        if not (points := np.flatnonzero(results.get(_TRAPPED, 0))).size:
            return results, points, points
        facts = anchor[points], end[points], results["steps"][points]  # type: ignore[index]
        right, underflowed = self._replay(rows_of(values, points), *facts)
        results[_TRAPPED] = np.isin(np.arange(count), points[~right])
        return results, points[~right & ~underflowed], points[~right & underflowed]


def _advance(system: System, point: Point, t: Array, y: Vector) -> Vector:
    return wrap(system.angles, system.clip(system.rhs(point, t.astype(y[0].dtype), y)))


def _same(a: Vector, b: Vector) -> Array:
    return every(map(jnp.equal, a, b))


class _Pair(NamedTuple):
    t: Array
    plain: Vector
    nudged: Vector


def _sizes(anchor: Vector, start: Vector) -> Vector:
    """Gives the size of each state, with the sign that points to its start."""
    pairs = zip(anchor, start, strict=True)
    return tuple(jnp.where(x0 < x, -1, 1) * larger(jnp.abs(x), jnp.abs(x0)) for x, x0 in pairs)


def _is_unstable(
    system: System, point: Point, anchor: Vector, most: Array, end: Position
) -> tuple[Array, Vector]:
    """Tells whether a nudge leaves the elements that repeat exactly, and which those are.

    They are all of them if `anchor` is on a cycle, unless the start is on it too.
    """
    start, onward = system.start(point), partial(_advance, system, point)

    def search(state: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        y, count = onward(end.steps + state[2], state[0]), state[2] + 1
        held = tuple(old | (x == a) for old, x, a in zip(state[1], y, anchor, strict=True))
        return y, held, jnp.where(_same(y, start), most + 1, count)

    def searching(state: tuple[Vector, Vector, Array]) -> Array:
        return (state[2] < most) & ((state[2] == 0) | ~_same(state[0], anchor))

    first = anchor, tuple(jnp.zeros(x.shape, bool) for x in anchor), jnp.zeros_like(most)
    y, held, count = lax.while_loop(searching, search, first)
    whole = _same(y, anchor)
    held = tuple(x & (whole | (a != b)) for x, a, b in zip(held, anchor, start, strict=True))
    found, period = some(held) & (count <= most), jnp.where(whole, count, 1)

    # In general position, but a state that has been zero all along stays so.
    shares = (eps(anchor[0]) ** 0.75 / (1 + 0.3 * i) for i in counted(anchor))
    sizes = zip(held, shares, _sizes(anchor, start), strict=True)
    nudge = tuple(jnp.where(own, share * size, 0) for own, share, size in sizes)
    watched = jnp.clip(end.steps // _SHARE, *_WATCHED)

    def lap(pair: _Pair) -> tuple[_Pair, Array]:
        pair = lax.while_loop(
            lambda x: x.t < pair.t + period,
            lambda x: _Pair(x.t + 1, onward(x.t, x.plain), onward(x.t, x.nudged)),
            pair,
        )
        gaps = zip(difference(system.angles, pair.nudged, pair.plain), nudge, strict=True)
        return pair, largest(tuple(jnp.where(unit == 0, 0, gap / unit) for gap, unit in gaps))

    def spell(state: tuple[_Pair, Array, Array]) -> tuple[_Pair, Array, Array]:
        pair, size = lap(state[0])
        return pair, jnp.where(state[0].t - end.steps < watched, size, state[1]), size

    def going(state: tuple[_Pair, Array, Array]) -> Array:
        count, size = state[0].t - end.steps, state[2]
        unseen = (count < 2 * watched) | (count < 2 * period)
        return found & unseen & (size > _FADED) & (size < _ESCAPED)

    one = zero_like(anchor) + 1
    nudged = _Pair(end.steps, anchor, tuple(map(jnp.add, anchor, nudge))), one, one
    pair, earlier, size = lax.while_loop(going, spell, nudged)
    grown = found & ((size >= _ESCAPED) | (size > _GROWTH * larger(earlier, 1)))
    return grown & ~_dies_away(lap, pair, size, grown), held


def _dies_away(
    lap: Callable[[_Pair], tuple[_Pair, Array]], y: _Pair, size: Array, wanted: Array
) -> Array:
    """Tells whether a nudge shrinks after a leap, as on a stable cycle. That spares a replay."""

    def step(state: tuple[_Pair, Array, Array, Array]) -> tuple[_Pair, Array, Array, Array]:
        y, size = lap(state[0])
        # Exactly 0 may be a second drop.
        return y, size, state[2] + 1, (size < state[1]) & (size > 0)

    first = y, size, jnp.zeros((), int), wanted
    return lax.while_loop(lambda x: x[3] & (x[1] > _FADED) & (x[2] < _SHRINKING), step, first)[3]


class _Replay(NamedTuple):
    y: Vector
    error: Vector  # a tangent: how far rounding may have moved the orbit, in roundings
    reach: Array  # the orbit's size so far
    steps: Array
    underflowed: Array


def _replayed(
    system: System, point: Point, kept: Array, last: Array, steps: Array
) -> tuple[Array, Array]:
    """Tells whether the run is right, and whether a state of it underflowed.

    It is right if the orbit meets the elements that are `kept` while rounding errors are small, or
    is stable there. The tangent gathers a share of each state at each iteration, as rounding errors
    do, and so keeps any zero or symmetry that they keep.
    """
    anchor, start, rounding = unflatten(kept, system.shapes), system.start(point), eps(kept)

    def step(at: _Replay) -> _Replay:
        onward = partial(_advance, system, point, at.steps)
        # Beside the orbit, since at the very tip of a tent the derivative is taken to be 0.
        beside, y = tuple(x * (1 - 2 * rounding) for x in at.y), onward(at.y)
        error = tuple(map(jnp.add, jax.jvp(onward, (beside,), (at.error,))[1], y))
        # Errors can't grow far beyond the orbit's size, and so a stable approach forgets them.
        reach = larger(at.reach, largest(y))
        share = smaller(reach * rounding**-1.25 / largest(error), 1)
        gone = some(
            (new == 0) & (old != 0) & (a == 0) for new, old, a in zip(y, at.y, anchor, strict=True)
        )
        lost = at.underflowed | gone & _underflows(onward, at.y)
        return _Replay(y, tuple(x * share for x in error), reach, at.steps + 1, lost)

    def meets(y: Vector) -> Array:
        return every((x == a) | (a != a) for x, a in zip(y, anchor, strict=True))

    def own(error: Vector) -> Vector:
        return tuple(jnp.where(a == a, x, 0) for x, a in zip(error, anchor, strict=True))

    def going(at: _Replay) -> Array:
        return ~meets(at.y) & (at.steps < jnp.minimum(steps, _REPLAYED))

    first = _Replay(start, start, largest(start), 0 * steps, jnp.asarray(False))
    end = lax.while_loop(going, step, first)
    exact = meets(end.y) & (largest(own(end.error)) <= end.reach * rounding ** (-1 / 3))
    # A brief nudge can grow on a stable cycle too.
    y = unflatten(last, system.shapes)
    later = lax.fori_loop(
        0,
        _CONFIRMED,
        lambda _, at: step(at._replace(error=own(at.error))),
        end._replace(y=y, error=_sizes(y, start), steps=steps),
    )
    stable = largest(own(later.error)) < later.reach / rounding
    return exact & ~end.underflowed | stable, end.underflowed


def _underflows(function: Callable[[Vector], Vector], y: Vector) -> Array:
    """Tells whether some operation gives 0 only because its result is too small for a float."""
    graph, found = Graph(function, y, open_custom=True), [jnp.asarray(False)]

    def apply(node: Node, args: list[Any]) -> list[Any]:
        results = node(*args)
        if node.eqn.primitive.name in _NEVER_ZERO:
            sound = [(x != 0) & jnp.isfinite(x) for x in args]
            found.append(reduce(jnp.logical_and, sound, results[0] == 0))
        return results

    graph.run(graph.leading_to(graph.results), y, apply)
    return some(found)
