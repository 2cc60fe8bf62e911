"""Shows each of a field's steps to the observers that a flow's measures have.

A burst is then one step, and the cells between its ends follow their cubic.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.evolution import LIMIT, Evolution
from sweepax.kernels.grids.program import GridProgram, GridState
from sweepax.kernels.integrate.interpolant import Interpolant, hermite
from sweepax.kernels.integrate.loop import is_kept
from sweepax.kernels.integrate.methods.method import slope_at
from sweepax.kernels.integrate.stepper import Position, Step
from sweepax.kernels.system import System, Vector, choose, eps, smaller, some

Results = Callable[[Point, Array, Any, Array], dict[str, Array]]
"""Gives the measures from a run's end, its observers' memories, and whether they are kept."""


class _Steps(NamedTuple):
    """Tells the observers what they would ask of a stepper."""

    system: System
    adaptive: bool

    def noise(self, point: Point, size: Array) -> Array:
        return (point.rtol if self.adaptive else 8 * eps(size)) * size


class _Memory(NamedTuple):
    own: Any  # the evolution's
    observed: dict[str, Any]
    limit: Array  # that the burst was ordered with


def measuring(
    program: GridProgram, evolution: Evolution, system: System, adaptive: bool, results: Results
) -> GridProgram:
    """`system` is the field's, with the measures added."""
    observers = {key: made(_Steps(system, adaptive)) for key, made in system.observers.items()}

    def position(state: GridState) -> Position:
        order = state.order
        return Position(order.t, state.cells, (), order.left, state.status, piece=order.piece)

    def init(point: Point) -> GridState:
        state = program.init(point)
        point, start = state.order.shown(point), position(state)
        observed = {key: x.init(point, start) for key, x in observers.items()}
        return state._replace(memory=_Memory(state.memory, observed, point.t_end))

    def review(point: Point, state: GridState, moved: Any) -> GridState:
        memory: _Memory = state.memory
        before = state._replace(memory=memory.own)
        after = program.review(point | {LIMIT: memory.limit}, before, moved)
        seen = before.order.shown(point)
        step = _step(system, seen, position(before), position(after))
        found = {key: x.observe(seen, step, memory.observed[key]) for key, x in observers.items()}
        rejects = some(
            [jnp.asarray(False), *(x.rejects for x in found.values() if x.rejects is not None)]
        )
        # An observer that rejects a step remembers that, and the others haven't seen it.
        observed = {
            key: choose(rejects & (x.rejects is None), memory.observed[key], x.memory)
            for key, x in found.items()
        }
        after = choose(rejects, before._replace(row=jnp.full_like(state.row, -1)), after)
        limits = (x.limit(point, position(after), observed[key]) for key, x in observers.items())
        limit = reduce(smaller, (x for x in limits if x is not None), point.t_end)
        after = evolution.ordered(point | {LIMIT: limit}, after)
        return after._replace(memory=_Memory(after.memory, observed, limit))

    def finish(point: Point, state: GridState) -> dict[str, Array]:
        own = program.finish(point, state._replace(memory=state.memory.own))
        return own | results(point, state.order.t, state.memory.observed, is_kept(own["status"]))

    return replace(program, init=init, review=review, finish=finish)


def _step(system: System, point: Point, start: Position, end: Position) -> Step:
    start, end = (x._replace(slope=slope_at(system, point, x.t, x.y)) for x in (start, end))
    h, ends = end.t - start.t, zip(start.y, end.y, start.slope, end.slope, strict=True)
    cubic = Interpolant(
        start.t, 1 / h, tuple(hermite(a, b, h * da, h * db) for a, b, da, db in ends)
    )

    def states(point: Point, t: Array) -> Vector:
        return system.clip(cubic(t))

    return Step(start, end, lambda: states)
