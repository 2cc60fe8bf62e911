"""Takes one device's points from start to finish without leaving it.

Every point's state sits in a table. A fixed number of lanes take points from it, step them for a
round, put them back, and take new ones in place of those that are done.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.backends.xla.rounds import Axes, Lane, Round
from sweepax.kernels.context import Point
from sweepax.kernels.program import Program, Sample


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
