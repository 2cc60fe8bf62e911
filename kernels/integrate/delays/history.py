"""The record of a run: a polynomial for each step, kept on a tape, and looking values up in it.

A position holds only its latest step's polynomial and its places on the tape, so it stays small.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import ABSENT, Point
from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.delays.lags import Delays, Lag
from sweepax.kernels.integrate.interpolant import Interpolant
from sweepax.kernels.system import System, Vector, choose, larger, smaller, total
from sweepax.kernels.tape import read

NEVER = 2**31 - 1  # a row's number
ROUGH, _END, _HEADER = 0, 1, 4  # columns of the tape


class Segment(NamedTuple):
    """A segment is one step, and one row of the tape. Rows count from 0, and -1 is the history."""

    rough: Array  # the order of the lowest derivative that jumps at its start
    end: Array
    interpolant: Interpolant  # of the sources


class Discontinuity(NamedTuple):
    """A delay brings this discontinuity forward next."""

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
    arrivals: tuple[Discontinuity, ...]
    full: Array  # the tape is too short for this run
    mixture: Mixture = ABSENT

    def needs(self) -> Array:
        """Gives the first row that can still be asked for."""
        return jnp.stack(self.cursors).min()


def end_of(tape: Array, row: Array) -> Array:
    return jnp.where(row < 0, 0, read(tape, row, _END, 1)[0])


class Lookup(NamedTuple):
    """Reads the past for a step from `t`. A short delay reaches that step itself, `ahead`."""

    system: System
    point: Point
    t: Array
    past: Past
    ahead: Interpolant
    h: Array | None = None  # of that step, if `ahead` is still a guess at it

    @property
    def delays(self) -> Delays:
        return self.system.delays

    def rows(self, since: Array) -> Vector:
        """Gives the row that each delay reaches, short of any discontinuity still to arrive."""
        past, times = self.past, self.delays.times(self.point)
        if self.point.tape is None:  # the run is at its start
            return past.cursors

        def row(cursor: Array, arrival: Discontinuity, delay: Array) -> Array:
            last = jnp.minimum(past.latest + 1, arrival.row - 1)
            time = lax.stop_gradient(since - delay)
            return lax.while_loop(
                lambda row: (row < last) & (end_of(self.point.tape, row) - self.t < time),
                lambda row: row + 1,
                cursor,
            )

        return tuple(map(row, past.cursors, past.arrivals, times))

    def filled(self, since: Array, y: Vector, rows: Vector = ()) -> Vector:
        """Gives the states, with their delayed values so long after the start of the step."""
        delays, rows, blocks = self.delays, rows or self.rows(since), self.delays.blocks(y)
        times, columns = delays.times(self.point), []
        for place, lag in enumerate(delays.lags):
            delay = times[lag.delay]
            values = self._values(lag, delay, since, rows[lag.delay], len(blocks))
            present = [delays.sources[lag.source].of(block) for block in blocks]
            if self.h is not None:
                values = self._corrected(lag, delay, since, values, present)
            values = list(choose(delay == 0, (*present,), (*values,)))
            values[0] = self._proper(lag, delays.own + place, values[0], blocks[0])
            columns.append(values)
        return delays.holding(y, list(zip(*columns, strict=True)))

    def with_rates(
        self, since: Array, y: Vector, slope: Vector, rows: Vector
    ) -> tuple[Vector, Vector]:
        """Fills in the delayed values among the states, and their rates among the slopes."""
        filled = partial(self.filled, rows=rows)
        y, rates = jax.jvp(filled, (since, y), (jnp.ones_like(since), slope))
        return y, self.delays.holding(slope, self.delays.delayed(rates))

    def _corrected(
        self, lag: Lag, delay: Array, since: Array, values: list[Array], present: list[Array]
    ) -> list[Array]:
        """Moves a value that was read just now by as much as the present has left the guess.

        That changes nothing once the guess has settled. But it puts a term with a short delay into
        the step's Jacobian, and so lets it settle however stiff that term is.
        """
        assert self.h is not None
        own = self.ahead._replace(terms=self.ahead.terms[lag.source :: len(self.delays.sources)])
        share, corrected = larger(0, 1 - delay / self.h), []
        guesses = (own(self.t, x) for x in (since - delay, since))
        for x, now, then, guess in zip(values, present, *guesses, strict=True):
            # At the step's start the rate must be the guess's too, or their difference feeds back.
            rate = (then - x) - lax.stop_gradient(then - x)
            corrected.append(jnp.where(share > 0, x + share * (now - guess + rate), x))
        return corrected

    def _values(self, lag: Lag, delay: Array, since: Array, row: Array, blocks: int) -> list[Array]:
        delays, point = self.delays, self.point
        count, back = len(delays.sources), since - delay
        history = delays.history_of(point, within_piece(point, self.t + since), delay)
        values = [history[lag.source + count * block] for block in range(blocks)]
        if self.point.tape is None:
            return values
        for block in range(blocks):
            source = lag.source + count * block
            recorded = self.interpolant(row, source)(self.t, back)[0]
            values[block] = jnp.where(row < 0, values[block], recorded)
        if mixture := self.past.mixture:
            mixed = (total(map(jnp.multiply, weights, values[1:])) for weights in mixture.matrix)
            values[1:] = choose(row < mixture.since, [*mixed], values[1:])
        return values

    def interpolant(self, row: Array, source: int) -> Interpolant:
        """Gives a row's polynomial for this source alone."""
        tape, ahead, terms = self.point.tape, self.ahead, self.ahead.terms[source]
        first = _HEADER + sum(x.size for earlier in ahead.terms[:source] for x in earlier)
        count = len(terms) * terms[0].size
        if first == _HEADER and not terms[0].ndim:  # they lie together
            times, flat = jnp.split(read(tape, row, _END + 1, 2 + count), [2])
        else:
            times, flat = read(tape, row, _END + 1, 2), read(tape, row, first, count)
        stored = tuple(flat.reshape(len(terms), *terms[0].shape))
        recorded = Interpolant(times[0], times[1], (stored,))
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
