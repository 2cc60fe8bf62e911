"""Steps every lane for a round: side by side on an accelerator, and in turn on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.backends.xla.whole import compiled_whole, in_registers, is_plain, is_scalar
from sweepax.kernels.context import Point
from sweepax.kernels.jaxpr.tracing import Traced, equations
from sweepax.kernels.program import Program, Sample
from sweepax.kernels.system import choose

STEPS = 32  # in a round that runs to its end, or that keeps a sample for each
_MOST_TURNS = 128  # of a scalar loop in a round, so that a run stops promptly
_SHORT = 1500  # equations in a step. Two longer ones together take too long to compile

Axes = dict[str, int | None]


class Lane(NamedTuple):
    state: Any
    done: Array
    samples: Sample | None = None  # one for each step of the last round


Round = Callable[[Program, Axes, Point, Lane], Lane]


def round_for(traced: Traced, accelerated: bool) -> Round:
    if accelerated:
        names = [eqn.primitive.name for eqn in equations(traced.step)]
        short = len(names) < _SHORT and "while" not in names
        return partial(_vectorised, 2 if short else 1)  # two steps share their launches
    if not is_plain(traced.step):
        return partial(_vectorised, 1)
    bare = is_scalar(traced.step) and not traced.sampled
    return partial(_in_turn, _run_bare if bare else _run)


def _vectorised(unroll: int, program: Program, axes: Axes, point: Point, lanes: Lane) -> Lane:
    """The count of steps is fixed, so the device never has to ask the host whether to go on."""

    def one_round(point: Point, lane: Lane) -> Lane:
        lane, samples = lax.scan(
            lambda lane, _: _step_unless_done(program, point, lane),
            lane,
            None,
            STEPS,
            unroll=unroll,
        )
        return lane._replace(samples=samples)

    return jax.vmap(one_round, (Point(axes), 0))(point, lanes)


def _in_turn(
    run: Callable[[Program, Point, Lane], Lane],
    program: Program,
    axes: Axes,
    point: Point,
    lanes: Lane,
) -> Lane:
    """Runs lanes in a scalar loop. On a CPU, XLA would cut a vector step into dozens of passes."""

    def each(point: Point, lanes: Lane) -> Lane:
        own = {name: value for name, value in point.items() if axes[name] == 0}
        return lax.map(lambda x: run(program, point | x[0], x[1]), (own, lanes))

    return compiled_whole(each, point, lanes)


def _run(program: Program, point: Point, lane: Lane) -> Lane:
    def one_step(index: Array, lane: Lane) -> Lane:
        state, done, sample = program.step(point, lane.state)
        record = partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return Lane(state, done, jax.tree.map(record, lane.samples, sample))

    sample = jax.eval_shape(program.step, point, lane.state).sample
    blank = jax.tree.map(lambda x: jnp.full((STEPS, *x.shape), -1, x.dtype), sample)
    return _until_done(STEPS if sample else _MOST_TURNS, one_step, lane._replace(samples=blank))


def _run_bare(program: Program, point: Point, lane: Lane) -> Lane:
    def one_step(both: tuple[Point, Lane]) -> tuple[Point, Lane]:
        return both[0], _step_unless_done(program, *both)[0]

    return _until_done(_MOST_TURNS, lambda _, lane: in_registers(one_step, (point, lane))[1], lane)


def _until_done(most: int, turn: Callable[[Array, Lane], Lane], lane: Lane) -> Lane:
    return lax.while_loop(
        lambda x: (x[0] < most) & ~x[1].done, lambda x: (x[0] + 1, turn(*x)), (jnp.int32(0), lane)
    )[1]


def _step_unless_done(program: Program, point: Point, lane: Lane) -> tuple[Lane, Sample | None]:
    state, done, sample = program.step(point, lane.state)
    if sample:
        sample = sample._replace(row=jnp.where(lane.done, -1, sample.row))
    return Lane(choose(lane.done, lane.state, state), lane.done | done), sample
