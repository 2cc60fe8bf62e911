"""Takes one device's points from start to finish without leaving it.

Every point's state sits in a table. A fixed number of lanes take points from it, step them for a
round (side by side on an accelerator, and in turn on a CPU), and swap those that are done.
"""

from collections.abc import Callable
from dataclasses import dataclass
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


class Work(NamedTuple):
    table: Any  # each point's state
    done: Array  # for each point
    samples: dict[str, Array]
    holds: Array  # the point in each lane; past the table's end for none
    next: Array  # the first point that no lane has had
    end: Array  # of the real points. The rest is padding

    @property
    def vacant(self) -> Array:
        return self.done.at[self.holds].get(mode="fill", fill_value=True)


@dataclass(frozen=True, eq=False)
class Batch:
    program: Program
    axes: Axes
    capacity: int
    lanes: int
    round: Round

    def start(self, point: Point, count: Array) -> Work:
        table, done, _ = jax.vmap(self.program.init, (Point(self.axes),), axis_size=self.capacity)(
            point
        )
        one = jax.tree.map(lambda x: x[0] if x.ndim else x, (point, table))
        sample = jax.eval_shape(self.program.step, *one).sample
        samples = {
            name: jnp.full((self.capacity, self.program.samples, *x.shape), jnp.nan, x.dtype)
            for name, x in (sample.values if sample else {}).items()
        }
        done |= jnp.arange(self.capacity) >= count
        holds = jnp.full(self.lanes, self.capacity, jnp.int32)
        return Work(table, done, samples, holds, jnp.int32(0), count)

    def advance(self, point: Point, work: Work, rounds: Array) -> tuple[Work, Array]:
        """Runs up to `rounds` rounds. It also gives how many points aren't done."""

        def unfinished(carry: tuple[Work, Array]) -> Array:
            work, left = carry
            return (left > 0) & ((work.next < work.end) | ~work.vacant.all())

        def one_round(carry: tuple[Work, Array]) -> tuple[Work, Array]:
            return self._stepped(point, self._refilled(carry[0])), carry[1] - 1

        work, _ = lax.while_loop(unfinished, one_round, (work, rounds))
        return work, (~work.done).sum()

    def finish(self, point: Point, work: Work) -> dict[str, Array]:
        finish = jax.vmap(self.program.finish, (Point(self.axes), 0), axis_size=self.capacity)
        return {**work.samples, **finish(point, work.table)}

    def _refilled(self, work: Work) -> Work:
        taken = work.next + jnp.cumsum(work.vacant, dtype=jnp.int32)
        fresh = jnp.where(taken <= work.end, taken - 1, self.capacity)
        holds = jnp.where(work.vacant, fresh, work.holds)
        return work._replace(holds=holds, next=jnp.minimum(taken[-1], work.end))

    def _stepped(self, point: Point, work: Work) -> Work:
        def take(column: Array) -> Array:
            return column.at[work.holds].get(mode="clip") if column.ndim else column

        def put(column: Array, lanes: Array) -> Array:
            return column.at[work.holds].set(lanes, mode="drop")

        lanes = Lane(jax.tree.map(take, work.table), work.vacant)
        state, done, samples = self.round(self.program, self.axes, jax.tree.map(take, point), lanes)
        return work._replace(
            table=jax.tree.map(put, work.table, state),
            done=put(work.done, done),
            samples=self._recorded(work, samples) if samples else {},
        )

    def _recorded(self, work: Work, taken: Sample) -> dict[str, Array]:
        # Of two writes to one row the later must win, and a scatter has no order.
        rewritten = jnp.triu(taken.row[:, :, None] == taken.row[:, None, :], 1).any(-1)
        rows = jnp.where(rewritten | (taken.row < 0), self.program.samples, taken.row)
        return {
            name: array.at[work.holds[:, None], rows].set(taken.values[name], mode="drop")
            for name, array in work.samples.items()
        }
