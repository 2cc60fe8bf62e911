"""The record of a run: a polynomial for each step, kept on a tape, and looking values up in it.

A position holds only its latest step's polynomial and its places on the tape, so it stays small.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.delays.lags import Delays, Lag
from sweepax.kernels.program import Point
from sweepax.kernels.system import System, Vector, choose, larger, polynomial, smaller, total
from sweepax.kernels.tape import TAPE, read

NEVER = 2**31 - 1  # a row's number
ROUGH, _END, _HEADER = 0, 1, 3  # columns of the tape


class Segment(NamedTuple):
    """One step, and one row of the tape. Rows count from 0, and row -1 is the history."""

    rough: Array  # the order of the lowest derivative that jumps at its start
    end: Array
    rate: Array  # 1 over its length
    terms: tuple[
        Vector, ...
    ]  # for each source: of the powers of the share of the step that is gone

    def value(self, source: int, t: Array, since: Array) -> Array:
        """At `t` + `since`. Their sum would be rounded too coarsely late in a run."""
        return polynomial(self.terms[source], 1 + ((t - self.end) + since) * self.rate)


class Echo(NamedTuple):
    """The next discontinuity that one delay brings forward."""

    row: Array  # at whose start it was
    time: Array  # when it arrives


class Mixture(NamedTuple):
    """Tangent vectors that were recorded before row `since` are still to be multiplied by this."""

    since: Array
    matrix: tuple[Vector, ...]
    peak: Array  # of the first vector's size, since then


class Past(NamedTuple):
    latest: Array  # the number of the latest step's row
    segment: Segment
    ends: Vector  # of the model's sources, as that step left them
    rough: Array  # at its end
    cursors: Vector  # for each delay, the row that it has reached
    echoes: tuple[Echo, ...]
    full: Array  # the tape is too short for this run
    mixture: Any = None

    def needs(self) -> Array:
        """The first row that can still be asked for."""
        return jnp.stack(self.cursors).min()


def end_of(tape: Array, row: Array) -> Array:
    return jnp.where(row < 0, 0, read(tape, row, _END, 1)[0])


class Lookup(NamedTuple):
    """For a step from `t`. `ahead` stands for that step itself, which a short delay reaches."""

    system: System
    point: Point
    t: Array
    past: Past
    ahead: Segment

    @property
    def delays(self) -> Delays:
        return self.system.delays

    def rows(self, since: Array) -> Vector:
        """That each delay reaches. None passes a discontinuity that is still to arrive."""
        past, times = self.past, self.delays.times(self.point)
        if TAPE not in self.point:  # the run is at its start
            return past.cursors

        def row(cursor: Array, echo: Echo, delay: Array) -> Array:
            last = jnp.minimum(past.latest + 1, echo.row - 1)
            time = lax.stop_gradient(since - delay)
            return lax.while_loop(
                lambda row: (row < last) & (end_of(self.point[TAPE], row) - self.t < time),
                lambda row: row + 1,
                cursor,
            )

        return tuple(map(row, past.cursors, past.echoes, times))

    def filled(self, since: Array, y: Vector, rows: Vector = ()) -> Vector:
        """The states, with their delayed values so long after the start of the step."""
        delays, rows, blocks = self.delays, rows or self.rows(since), self.delays.blocks(y)
        times, columns = delays.times(self.point), []
        for place, lag in enumerate(delays.lags):
            values = self._values(lag, since, rows[lag.delay], len(blocks))
            present = (delays.sources[lag.source].of(block) for block in blocks)
            values = list(choose(times[lag.delay] == 0, (*present,), (*values,)))
            values[0] = self._proper(lag, delays.own + place, values[0], blocks[0])
            columns.append(values)
        return delays.holding(y, list(zip(*columns, strict=True)))

    def with_rates(
        self, since: Array, y: Vector, slope: Vector, rows: Vector
    ) -> tuple[Vector, Vector]:
        """The states and their slopes, both with those of the delayed values."""
        filled = partial(self.filled, rows=rows)
        y, rates = jax.jvp(filled, (since, y), (jnp.ones_like(since), slope))
        return y, self.delays.holding(slope, self.delays.delayed(rates))

    def _values(self, lag: Lag, since: Array, row: Array, blocks: int) -> list[Array]:
        delays, point = self.delays, self.point
        count, back = len(delays.sources), since - delays.times(point)[lag.delay]
        history = delays.history_of(point, within_piece(point, self.t + since), lag)
        values = [history[lag.source + count * block] for block in range(blocks)]
        if TAPE not in self.point:
            return values
        for block in range(blocks):
            source = lag.source + count * block
            recorded = self.segment(row, source).value(0, self.t, back)
            values[block] = jnp.where(row < 0, values[block], recorded)
        if mixture := self.past.mixture:
            mixed = (total(map(jnp.multiply, weights, values[1:])) for weights in mixture.matrix)
            values[1:] = choose(row < mixture.since, [*mixed], values[1:])
        return values

    def segment(self, row: Array, source: int) -> Segment:
        """With the terms of this source alone."""
        tape, ahead, terms = self.point[TAPE], self.ahead, self.ahead.terms[source]
        first = _HEADER + sum(x.size for earlier in ahead.terms[:source] for x in earlier)
        count = len(terms) * terms[0].size
        if first == _HEADER and not terms[0].ndim:  # they lie together
            times, flat = jnp.split(read(tape, row, _END, 2 + count), [2])
        else:
            times, flat = read(tape, row, _END, 2), read(tape, row, first, count)
        stored = tuple(flat.reshape(len(terms), *terms[0].shape))
        recorded = Segment(ahead.rough, times[0], times[1], (stored,))
        return choose(row > self.past.latest, ahead._replace(terms=(terms,)), recorded)

    def _proper(self, lag: Lag, place: int, value: Array, y: Vector) -> Array:
        """A polynomial can dip below zero. An angle was recorded in some other turn."""
        if self.system.nonnegative[self.delays.sources[lag.source].leaf]:
            return larger(0, value)
        for angle in (angle for angle in self.system.angles if angle.state == place):
            return value - angle.turn * jnp.round((value - y[place]) / angle.turn)
        return value


def shortest_above_zero(times: Vector) -> Array:
    least = jnp.full_like(times[0], jnp.inf)
    for delay in times:
        least = smaller(jnp.where(delay > 0, delay, jnp.inf), least)
    return least
