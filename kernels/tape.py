"""A ring of rows that a program reads as it runs, and to which each of its turns may write one.

In the program's own functions the ring is part of the state, which suits any back end. But it is
large, and is needed neither at a run's start nor at its end. So a back end may instead keep it
where the point runs, uncleared, and write the rows in place.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.jaxpr.tracing import Traced, one_point, trace
from sweepax.kernels.program import Program, Turn, Values


class Tape(NamedTuple):
    entry: Callable[[Any], tuple[Any, list[Any]]]  # the parts of a state: a row's number, and it
    rows: Callable[[int], int]  # given their width, where the ring is part of the state
    lane_rows: Callable[[int], int]  # and where it is kept apart


class Ring(NamedTuple):
    """A back end keeps this ring. The parts of its entry are places among the state's leaves."""

    shape: tuple[int, int]
    dtype: np.dtype
    number: int
    row: list[int]


def read(tape: Array, number: Array, first: int, count: int) -> Array:
    """Reads part of a row."""
    corner = number & (len(tape) - 1), jnp.asarray(first, number.dtype)
    return lax.dynamic_slice(tape, corner, (1, count), allow_negative_indices=False)[0]


def with_tape(program: Program, tape: Tape) -> Program:
    def init(point: Point) -> Turn:
        turn = program.init(point)
        row = tape.entry(turn.state)[1]
        ring = jnp.zeros((tape.rows(_width(row)), _width(row)), row[0].dtype)
        return turn._replace(state=(turn.state, ring))

    def step(point: Point, state: tuple[Any, Array]) -> Turn:
        inner, ring = state
        turn = program.step(point.with_tape(ring), inner)
        number, row = tape.entry(turn.state)
        flat = jnp.concatenate([x.ravel() for x in row])
        ring = lax.dynamic_update_index_in_dim(ring, flat, number & (len(ring) - 1), 0)
        return turn._replace(state=(turn.state, ring))

    def finish(point: Point, state: tuple[Any, Array]) -> dict[str, Array]:
        return program.finish(point, state[0])

    return replace(program, init=init, step=step, finish=finish, tape=tape)


def without_tape(program: Program) -> Program:
    """The ring is no part of its state, but comes in the point that `step` gets."""

    def inner(turn: Turn) -> Turn:
        return turn._replace(state=turn.state[0])

    return replace(
        program,
        init=lambda point: inner(program.init(point)),
        step=lambda point, state: inner(program.step(point, (state, point.tape))),
        finish=lambda point, state: program.finish(point, (state, None)),
    )


def trace_apart(program: Program, example: Values) -> tuple[Traced, Ring | None]:
    """Any ring is no part of the state, but the last argument of `step`."""
    if not (tape := program.tape):
        return trace(program, example), None

    bare = without_tape(program)
    init = jax.jit(bare.init)  # traced once
    leaves, tree = jax.tree.flatten(init.eval_shape(one_point(example)).state)
    number, row = tape.entry(jax.tree.unflatten(tree, range(len(leaves))))
    size = _width([leaves[i] for i in row])
    ring = Ring((tape.lane_rows(size), size), leaves[row[0]].dtype, number, row)
    apart = replace(
        bare, init=init, step=lambda point, *args: bare.step(point.with_tape(args[1]), args[0])
    )
    return trace(apart, example, jax.ShapeDtypeStruct(ring.shape, ring.dtype)), ring


def _width(row: list[Any]) -> int:
    return sum(x.size for x in row)
