"""Stepping every lane for a round: side by side on an accelerator, and in turn on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.program import Point, Program, Sample
from sweepax.kernels.system import choose
from sweepax.kernels.tracing import equations
from sweepax.kernels.xla.whole import compiled_whole, is_plain

STEPS = 32  # in a round that runs to its end, or that keeps a sample for each
_MOST_STEPS = 1024
_SHORT = 1500  # equations in a step. Two longer ones together take too long to compile

Axes = dict[str, int | None]


class Lane(NamedTuple):
    state: Any
    done: Array
    samples: Sample | None = None  # one for each step of the last round


Round = Callable[[Program, Axes, Point, Lane], Lane]


def round_for(step: Any, accelerated: bool) -> Round:
    """`step` is the program's, as a jaxpr."""
    if not accelerated:
        return in_turn if is_plain(step) else abreast
    names = [eqn.primitive.name for eqn in equations(step)]
    short = len(names) < _SHORT and "while" not in names
    return partial(abreast, unroll=2 if short else 1)  # two steps share their launches


def abreast(program: Program, axes: Axes, point: Point, lanes: Lane, unroll: int = 1) -> Lane:
    """The count of steps is fixed, so the device never has to ask the host whether to go on."""

    def one_step(point: Point, lane: Lane) -> tuple[Lane, Sample | None]:
        state, done, sample = program.step(point, lane.state)
        if sample:
            sample = sample._replace(row=jnp.where(lane.done, -1, sample.row))
        return Lane(choose(lane.done, lane.state, state), lane.done | done), sample

    def one_round(point: Point, lane: Lane) -> Lane:
        lane, samples = lax.scan(lambda x, _: one_step(point, x), lane, None, STEPS, unroll=unroll)
        return lane._replace(samples=samples)

    return jax.vmap(one_round, (axes, 0))(point, lanes)


def in_turn(program: Program, axes: Axes, point: Point, lanes: Lane) -> Lane:
    """A scalar loop. On a CPU, XLA would cut a vector step into dozens of passes over memory."""

    def one_round(point: Point, lane: Lane) -> Lane:
        def one_step(carry: tuple[Array, Lane]) -> tuple[Array, Lane]:
            step, lane = carry
            state, done, sample = program.step(point, lane.state)
            samples = jax.tree.map(
                lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, step, 0),
                lane.samples,
                sample,
            )
            return step + 1, Lane(state, done, samples)

        sample = jax.eval_shape(program.step, point, lane.state).sample
        blank = jax.tree.map(lambda x: jnp.full((STEPS, *x.shape), -1, x.dtype), sample)
        most, start = STEPS if sample else _MOST_STEPS, (jnp.int32(0), lane._replace(samples=blank))
        return lax.while_loop(lambda x: (x[0] < most) & ~x[1].done, one_step, start)[1]

    def each(point: Point, lanes: Lane) -> Lane:
        own = {name: value for name, value in point.items() if axes[name] == 0}
        return lax.map(lambda x: one_round({**point, **x[0]}, x[1]), (own, lanes))

    return compiled_whole(each, point, lanes)
