"""Steps of a flow with delays, which read the past and add their interpolants to it.

A delay that is shorter than the step reaches into the step itself, which is then iterated on its
own interpolant until that settles. What is left unsettled counts as error (Bellen and Zennaro,
Numerical Methods for Delay Differential Equations, 2003).

A jump in a state's nth derivative comes back a delay later, in the next derivative, and a step ends
there. Each row of the tape records how rough its start was, so any number of jumps can be on their
way: from t = 0, from resets, from switches, and from forcing.
"""

import math
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from sweepax.kernels.context import ABSENT, Piece, Point
from sweepax.kernels.integrate.breakpoints import Breakpoints, just_after
from sweepax.kernels.integrate.control import Aim
from sweepax.kernels.integrate.delays.history import (
    NEVER,
    ROUGH,
    Discontinuity,
    Lookup,
    Past,
    Segment,
    end_of,
    shortest_above_zero,
)
from sweepax.kernels.integrate.delays.lags import Delays
from sweepax.kernels.integrate.integrator import Integrator
from sweepax.kernels.integrate.interpolant import Interpolant
from sweepax.kernels.integrate.methods.method import Attempt, Trial
from sweepax.kernels.integrate.stepper import Dense, Position, Step, first_status
from sweepax.kernels.jaxpr.tracing import INLINE
from sweepax.kernels.program import blank
from sweepax.kernels.status import Status
from sweepax.kernels.system import Vector, choose, eps, every, larger, largest, smaller, some, total
from sweepax.kernels.tape import read

SMOOTH = 99.0  # the roughness where nothing jumps
_PASSES = 12  # over a step that a delay reaches into
_SPANNED = 4  # recorded steps, beyond the one in which a step begins
_SPARE = 3  # rows of the tape: a step may be taken back
_MOST_ARRIVALS = 128  # of one jump. With many delays, its faintest are left to error control
# Blocks: the model, and one tangent vector. A second only tells cycles from tori. Where the delay
# is short it dies far faster than the model changes, and would take nearly all the steps.
_JUDGED = 2


class DelayIntegrator(Integrator):
    def init(self, point: Point) -> Position:
        start, delays = super().init(point), self.system.delays
        before, count = start.steps - 1, len(delays.times(point))
        past = Past(
            latest=before,
            segment=Segment(start.t, start.t, self._recorded(self._line(start))),
            ends=delays.recorded(start.y[: delays.size]),
            rough=start.t,
            cursors=(before,) * count,
            arrivals=(Discontinuity(start.steps + NEVER, start.t + jnp.inf),) * count,
            full=start.t > 0,
        )
        return self.refresh(point, start._replace(past=past))

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        past, delays = start.past, self.system.delays
        limit = self._limit(point, start, t_stop) if self.adaptive else t_stop
        aim = self.controller.aim(self.system, point, start, limit)
        lookup = Lookup(self.system, point, start.t, past, self._guess(start, aim.h))
        lookup = lookup._replace(h=aim.h) if self.adaptive else lookup
        rows = lookup.rows(aim.h)
        trial, unsettled = self._settled(lookup, start, aim, rows)
        errors = _judged_errors(delays, point, start, trial, unsettled, aim.h)
        end, accepted = self._judged(point, start, aim, trial._replace(errors=errors))
        terms = self.controller.flushed(self.system, point, trial).terms()
        whole = Interpolant(start.t, 1 / aim.h, terms)
        onward = past._replace(
            latest=past.latest + 1,
            segment=Segment(past.rough, start.t + aim.h, self._recorded(whole)),
            ends=delays.recorded(trial.y[: delays.size]),
            rough=jnp.full_like(aim.h, SMOOTH),
            cursors=rows,
            full=past.latest + _SPARE - past.needs() >= len(point.tape),
        )

        def interpolant() -> Dense:
            return Partial(self._filled, whole, past._replace(segment=ABSENT), point.piece)

        end = end._replace(past=choose(accepted & (aim.h > 0), onward, past))
        return Step(start, end, interpolant)

    def still(self, at: Position) -> Step:
        past = at.past._replace(segment=ABSENT)
        return Step(at, at, lambda: Partial(self._filled, self._line(at), past, at.piece))

    def cut(self, point: Point, step: Step, t: Array, y: Vector) -> Position:
        start, end, delays = step.start, super().cut(point, step, t, y), self.system.delays
        segment = end.past.segment._replace(end=t)
        lookup = Lookup(self.system, point, start.t, start.past, segment.interpolant)
        rows, ends = lookup.rows(t - start.t), delays.recorded(y[: delays.size])
        _, slope = lookup.with_rates(t - start.t, y, end.slope, rows)
        return end._replace(
            slope=slope, past=end.past._replace(segment=segment, ends=ends, cursors=rows)
        )

    def refresh(self, point: Point, at: Position) -> Position:
        return self.refilled(point, super().refresh(point, self.refilled(point, at)))

    def refilled(self, point: Point, at: Position) -> Position:
        """Fills in the delayed values and their rates, as a step from here sees them."""
        lookup, now = (
            Lookup(self.system, point, at.t, at.past, self._recorded(self._line(at))),
            0 * at.t,
        )
        y, slope = lookup.with_rates(now, at.y, at.slope, lookup.rows(now))
        return at._replace(y=y, slope=slope)

    def _filled(
        self, whole: Interpolant, past: Past, piece: Piece, point: Point, t: Array
    ) -> Vector:
        lookup = Lookup(self.system, point.during(piece), whole.start, past, self._recorded(whole))
        return lookup.filled(t - whole.start, self._read(whole, point, t))

    def _limit(self, point: Point, start: Position, limit: Array) -> Array:
        """A step spans few recorded ones, or a spike in the past could fall between its stages."""
        past, t = start.past, start.t
        for cursor, delay in zip(past.cursors, self.system.delays.times(point), strict=True):
            row = cursor + _SPANNED
            end = larger(end_of(point.tape, row) + delay, t * (1 + 256 * eps(t)))
            limit = smaller(jnp.where(row <= past.latest, end, jnp.inf), limit)
        return limit

    def _settled(
        self, lookup: Lookup, start: Position, aim: Aim, last: Vector
    ) -> tuple[Trial, Vector]:
        """Gives the step, and how much each source's interpolant changed in its last pass."""
        point, delays = lookup.point, lookup.delays
        reach = aim.h - shortest_above_zero(delays.times(point))  # into this step

        @partial(jax.jit, inline=INLINE)  # traced once
        def again(guess: Interpolant) -> tuple[Array, Interpolant, Any]:
            trial = self._pass(lookup._replace(ahead=guess), start, aim, last).evaluated()
            new = self._recorded(Interpolant(start.t, 1 / aim.h, trial.terms()))
            changes = _changes(guess, new, reach)[: _JUDGED * len(delays.sources)]
            goes_on = some(map(jnp.greater, changes, (self._calm(point, x) for x in new.terms)))
            return goes_on, new, (trial, changes)

        nothing = blank(again.eval_shape(lookup.ahead)[2])
        first: Any = jnp.zeros((), int), jnp.asarray(True), lookup.ahead, nothing
        return lax.while_loop(
            lambda state: (state[0] < _PASSES) & state[1],
            lambda state: (state[0] + 1, *again(state[2])),
            first,
        )[3]

    def _pass(self, lookup: Lookup, start: Position, aim: Aim, last: Vector) -> Trial:
        """Takes the step once. The delays reach the rows `last` at its end."""
        system, delays, t, h, gauge = self.system, lookup.delays, start.t, aim.h, aim.gauge
        # Among the stages, a delayed value keeps its rate. Only an angle's turn is read from that.
        rates = delays.delayed(start.slope)

        def rhs(point: Point, since: Array, y: Vector) -> Vector:
            return delays.holding(system.rhs(point, t + since, lookup.filled(since, y)), rates)

        seen = replace(system, rhs=rhs, autonomous=False)
        at_end = gauge and (lambda _, y: gauge(t + h, lookup.filled(h, y, last)))
        attempt = Attempt(
            seen, lookup.point, 0 * t, start.y, start.slope, h, at_end, True, aim.stiff
        )
        trial = self.method.step(attempt)
        y, slope = lookup.with_rates(h, trial.y, trial.slope, last)
        return trial._replace(y=y, slope=slope)

    def _guess(self, start: Position, h: Array) -> Interpolant:
        """Guesses at a step's own interpolant: the last one carried on, if that will serve."""
        past, last = start.past, start.past.segment.interpolant
        goes_on = (past.rough == SMOOTH) & (h * last.rate < 3)
        goes_on &= past.latest >= past.mixture.since if past.mixture else True
        return choose(goes_on, last, self._recorded(self._line(start)))

    def _calm(self, point: Point, terms: Vector) -> Array:
        """Gives the change from one pass to the next, at which an interpolant has settled."""
        movement = total(map(jnp.abs, terms[1:3]))
        return smaller(self.noise(point, jnp.abs(terms[0]) + movement) / 8, 1e-3 * movement)

    def _recorded(self, whole: Interpolant) -> Interpolant:
        """Keeps only the states whose past is used."""
        powers = map(self.system.delays.recorded, zip(*whole.terms, strict=True))
        return whole._replace(terms=tuple(zip(*powers, strict=True)))


def _changes(old: Interpolant, new: Interpolant, reach: Array) -> Vector:
    """Gives each source's change in the part of a step that is looked up, beyond its rounding."""
    far, near = (
        map(jnp.subtract, new(new.start, x), old(new.start, x)) for x in (reach, reach / 2)
    )
    roundings = (8 * eps(reach) * (jnp.abs(own[0]) + jnp.abs(own[1])) for own in new.terms)
    return tuple(
        jnp.where(reach > 0, larger(0, larger(jnp.abs(a), jnp.abs(b)) - rounding), 0)
        for a, b, rounding in zip(far, near, roundings, strict=True)
    )


def _judged_errors(
    delays: Delays, point: Point, start: Position, trial: Trial, unsettled: Vector, h: Array
) -> tuple[Vector, ...]:
    """Raises a source's error to what is `unsettled` in it. Delayed values have no error."""
    if not trial.errors:
        return ()
    rows = [[list(block[: delays.own]) for block in delays.blocks(row)] for row in trial.errors]
    for number, change in enumerate(unsettled):
        block, source = divmod(number, len(delays.sources))
        (leaf, element), errors = delays.sources[source], rows[0][block]
        raised = jnp.where(h > 0, change / h, 0)
        if element is not None:
            raised = jnp.where(jnp.arange(len(errors[leaf])) == element, raised, 0)
        errors[leaf] = jnp.maximum(raised, jnp.abs(errors[leaf]))
    if len(rows[0]) > 1:
        size = _tangent_size(delays, point, start, trial)
        for row in rows:
            row[1] = [x / size for x in row[1]]
    none = delays.blocks(tuple(map(jnp.zeros_like, trial.y)))

    def whole(row: list[list[Array]]) -> Vector:
        judged = [*row[:_JUDGED], *[[]] * len(row[_JUDGED:])]
        return tuple(x for a, b in zip(judged, none, strict=True) for x in (*a, *b[len(a) :]))

    return tuple(map(whole, rows))


def _tangent_size(delays: Delays, point: Point, start: Position, trial: Trial) -> Array:
    """Tolerances are for a unit vector, but this one may shrink far before it is rescaled."""
    own = slice(delays.size, delays.size + delays.own)
    size = largest((*start.y[own], *trial.y[own]))
    size += 0.1 * delays.longest(point) * largest(trial.slope[own])  # if it is just leaving zero
    return jnp.where((size > 0) & (size < 1), size, 1)


class Discontinuities(Breakpoints):
    """A piece also ends where a discontinuity arrives, unless it is beyond the method's order."""

    inner: DelayIntegrator

    @property
    def _delays(self) -> Delays:
        return self.system.delays

    def init(self, point: Point) -> Position:
        start = super().init(point)
        valid = every((x >= 0) & (x < jnp.inf) for x in self._delays.times(point))
        status = first_status((~valid, Status.INVALID), otherwise=start.status)
        return self._announced(point, start._replace(status=status))

    def advance(self, point: Point, start: Position, t_stop: Array, dense: bool) -> Step:
        step = super().advance(point, start, t_stop, dense)
        status = first_status((step.end.past.full, Status.MAX_STEPS), otherwise=step.end.status)
        return step._replace(end=step.end._replace(status=status))

    def refresh(self, point: Point, position: Position) -> Position:
        """Whatever has changed a source or a slope since the last step has left a jump."""
        at, delays = super().refresh(point, position), self._delays
        moved = some(map(jnp.not_equal, delays.recorded(at.y[: delays.size]), at.past.ends))
        slopes = zip(at.slope[: delays.own], position.slope, strict=False)
        bent = some(jnp.abs(a - b) > eps(a) ** 0.5 * jnp.abs(a) for a, b in slopes)
        rough = jnp.where(moved, 0, smaller(jnp.where(bent, 1, SMOOTH), at.past.rough))
        return self._announced(point, at._replace(past=at.past._replace(rough=rough)))

    def _renewed(self, point: Point, position: Position) -> Position:
        past, t = position.past, position.t
        forcing = ~some(arrival.time <= just_after(t) for arrival in past.arrivals)
        passed = map(
            partial(self._passed, point, past, t), past.arrivals, self._delays.times(point)
        )
        arrivals, rows, orders = zip(*passed, strict=True)
        past = past._replace(
            rough=reduce(smaller, (*orders, jnp.where(forcing, 2, past.rough)), past.rough),
            cursors=tuple(map(jnp.maximum, past.cursors, rows)),
            arrivals=arrivals,
        )
        at = self._announced(point, super()._renewed(point, position._replace(past=past)))
        return self.inner.refilled(point.during(at.piece), at)

    def _passed(
        self, point: Point, past: Past, t: Array, arrival: Discontinuity, delay: Array
    ) -> tuple[Discontinuity, Array, Array]:
        """Gives the next arrival after `t`, and the last row and the roughness of any at `t`."""
        tape = point.tape

        def look(row: Array) -> tuple[Array, Array]:
            rough = read(tape, row, ROUGH, 1)[0]
            return jnp.where(rough < self._depth, rough, SMOOTH), end_of(tape, row - 1) + delay

        def going(state: tuple[Array, Array, Array]) -> Array:
            rough, time = look(state[0])
            return (state[0] <= past.latest) & ((rough == SMOOTH) | (time <= just_after(t)))

        def onward(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            row, last, order = state
            rough = look(row)[0]
            return row + 1, jnp.where(rough < SMOOTH, row, last), smaller(rough + 1, order)

        first = arrival.row, jnp.full_like(arrival.row, -1), jnp.full_like(t, SMOOTH)
        row, last, order = lax.while_loop(going, onward, first)
        found = row <= past.latest
        following = Discontinuity(
            jnp.where(found, row, NEVER), jnp.where(found, look(row)[1], jnp.inf)
        )
        return following, last, order

    def _announced(self, point: Point, at: Position) -> Position:
        """If it is rough here, that is the next arrival of each delay that has none on its way."""
        past, arrivals = at.past, []
        for arrival, delay in zip(past.arrivals, self._delays.times(point), strict=True):
            new = Discontinuity(past.latest + 1, at.t + delay)
            due = (
                (past.rough < self._depth) & (arrival.row == NEVER) & (new.time > just_after(at.t))
            )
            arrivals.append(choose(due, new, arrival))
        first, end = at.piece
        piece = Piece(first, reduce(smaller, (arrival.time for arrival in arrivals), end))
        past = past._replace(arrivals=tuple(arrivals))
        return at._replace(past=past, piece=piece)

    @property
    def _depth(self) -> int:
        """Jumps in derivatives below this one are followed."""
        count = 1 + max(lag.delay for lag in self._delays.lags)
        few = (
            n
            for n in range(self.inner.method.order + 1)
            if math.comb(count + n, n) <= _MOST_ARRIVALS
        )
        return max(1, *few)
