"""Detects a map's orbit that rounding has dropped onto an unstable cycle, to stay there for ever.

There are finitely many floats, so this befalls every chaotic orbit in the end, and the tent map's
within about 55 iterations. A run's `finish` looks for such a cycle. Few points have one, so what
tells a drop from an exact landing is compiled only when it is needed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.angles import difference, wrap
from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.loop import reporting
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Program, Results, Values, followed_by, for_all, rows_of
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    System,
    Vector,
    counted,
    eps,
    every,
    larger,
    largest,
    smaller,
    zero_like,
)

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
    key, replay = Doubt.ROUNDED_ORBIT.key(), jax.jit(jax.vmap(partial(_is_right, system)))

    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        anchor = end.y[: len(system.nonnegative)]
        most = jnp.where(end.status == Status.OK.value, longest(end, results), 0)
        unstable = _is_unstable(system, point, anchor, most, end.steps)
        return {key: unstable, **{f"cycle.{i}": x for i, x in enumerate(anchor)}}

    def conclude(values: Values, results: Results) -> Results:
        anchor = [results.pop(f"cycle.{i}") for i in range(len(system.nonnegative))]
        suspects, dropped = np.flatnonzero(results[key]), np.array(results[key])
        for first in range(0, len(suspects), _BATCH):
            rows = np.resize(suspects[first : first + _BATCH], _BATCH)
            point = Point(rows_of(for_all(values, len(dropped)), rows))
            with precision(anchor[0].dtype):
                exact = replay(point, tuple(x[rows] for x in anchor), results["steps"][rows])
            dropped[rows] = ~np.asarray(exact)
        return results | {key: dropped}

    return followed_by(reporting(program, more), conclude)


def _advance(system: System, point: Point, y: Vector) -> Vector:
    """Takes one iteration of a map that doesn't use the time."""
    return wrap(system.angles, system.clip(system.rhs(point, zero_like(y), y)))


def _same(a: Vector, b: Vector) -> Array:
    return every(map(jnp.equal, a, b))


def _sizes(anchor: Vector, start: Vector) -> Vector:
    """Gives the size of each state, with the sign that points to its start."""
    pairs = zip(anchor, start, strict=True)
    return tuple(jnp.where(x0 < x, -1, 1) * larger(jnp.abs(x), jnp.abs(x0)) for x, x0 in pairs)


def _is_unstable(system: System, point: Point, anchor: Vector, most: Array, steps: Array) -> Array:
    """Tells whether `anchor` is on an exact cycle that a nudge leaves, and the start is not on."""
    start, onward = system.start(point), partial(_advance, system, point)

    def search(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        y, count = onward(state[0]), state[1] + 1
        return y, jnp.where(_same(y, start), most, count), _same(y, anchor) & ~_same(y, start)

    first = anchor, jnp.zeros_like(most), jnp.asarray(False)
    _, period, found = lax.while_loop(lambda x: ~x[2] & (x[1] < most), search, first)

    # In general position, but a state that has been zero all along stays so.
    shares = (eps(anchor[0]) ** 0.75 / (1 + 0.3 * i) for i in counted(anchor))
    nudge = tuple(map(jnp.multiply, shares, _sizes(anchor, start)))
    watched = jnp.clip(steps // _SHARE, *_WATCHED)

    def lap(y: Vector) -> tuple[Vector, Array]:
        y = lax.while_loop(
            lambda x: x[1] < period, lambda x: (onward(x[0]), x[1] + 1), (y, 0 * period)
        )[0]
        gaps = zip(difference(system.angles, y, anchor), nudge, strict=True)
        return y, largest(tuple(jnp.where(unit == 0, 0, gap / unit) for gap, unit in gaps))

    def spell(state: tuple[Vector, Array, Array, Array]) -> tuple[Vector, Array, Array, Array]:
        y, earlier, count, _ = state
        y, size = lap(y)
        return y, jnp.where(count < watched, size, earlier), count + period, size

    def going(state: tuple[Vector, Array, Array, Array]) -> Array:
        _, _, count, size = state
        unseen = (count < 2 * watched) | (count < 2 * period)
        return found & unseen & (size > _FADED) & (size < _ESCAPED)

    one = zero_like(anchor) + 1
    nudged = tuple(map(jnp.add, anchor, nudge)), one, jnp.zeros_like(period), one
    y, earlier, _, size = lax.while_loop(going, spell, nudged)
    grown = found & ((size >= _ESCAPED) | (size > _GROWTH * larger(earlier, 1)))
    return grown & ~_dies_away(lap, y, size, grown)


def _dies_away(
    lap: Callable[[Vector], tuple[Vector, Array]], y: Vector, size: Array, wanted: Array
) -> Array:
    """Tells whether a nudge shrinks after a leap, as on a stable cycle. That spares a replay."""

    def step(state: tuple[Vector, Array, Array, Array]) -> tuple[Vector, Array, Array, Array]:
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


def _is_right(system: System, point: Point, anchor: Vector, steps: Array) -> Array:
    """Tells whether the orbit meets `anchor` while rounding errors are small, or is stable there.

    The tangent gathers a share of each state at each iteration, as rounding errors do, and so
    keeps any zero or symmetry that they keep.
    """
    start, onward, rounding = system.start(point), partial(_advance, system, point), eps(anchor[0])

    def step(at: _Replay) -> _Replay:
        # Beside the orbit, since at the very tip of a tent the derivative is taken to be 0.
        beside, y = tuple(x * (1 - 2 * rounding) for x in at.y), onward(at.y)
        error = tuple(map(jnp.add, jax.jvp(onward, (beside,), (at.error,))[1], y))
        # Errors can't grow far beyond the orbit's size, and so a stable approach forgets them.
        reach = larger(at.reach, largest(y))
        share = smaller(reach * rounding**-1.25 / largest(error), 1)
        return _Replay(y, tuple(x * share for x in error), reach, at.steps + 1)

    def going(at: _Replay) -> Array:
        return ~_same(at.y, anchor) & (at.steps < jnp.minimum(steps, _REPLAYED))

    end = lax.while_loop(going, step, _Replay(start, start, largest(start), 0 * steps))
    exact = _same(end.y, anchor) & (largest(end.error) <= end.reach * rounding ** (-1 / 3))
    # A brief nudge can grow on a stable cycle too.
    first = _Replay(anchor, _sizes(anchor, start), end.reach, 0 * steps)
    later = lax.fori_loop(0, _CONFIRMED, lambda _, at: step(at), first)
    return exact | (largest(later.error) < later.reach / rounding)
