"""Steps that end where the forcing jumps, and see only their own side of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import ABSENT, Piece, Point
from sweepax.kernels.controls import RESUMED
from sweepax.kernels.integrate.stepper import Position, Step, Stepper, Wrapper, first_status
from sweepax.kernels.jaxpr.switches import Switches, next_switch
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, eps, larger, smaller

_BLUR = 8  # roundings of t. Times that are closer are one moment


def is_over(piece: Piece, t: Array) -> Array:
    return t >= piece.end * (1 - _BLUR * eps(t))


def limited(piece: Piece, t_stop: Array) -> Array:
    """Stops at the piece's end, unless that is the caller's own stop but for rounding."""
    return jnp.where(t_stop <= piece.end * (1 + _BLUR * eps(t_stop)), t_stop, piece.end)


def within_piece(point: Point, t: Array) -> Array:
    if not point.piece:
        return t
    first, end = point.piece
    # Moved by a constant, so that the derivative by time survives.
    return t + lax.stop_gradient(larger(smaller(t, end * (1 - _BLUR * eps(t))), first) - t)


def just_after(t: Array) -> Array:
    return t * (1 + 2 * _BLUR * eps(t)) + eps(t) ** 3


class Times(NamedTuple):
    """These moments follow from the parameters: they are listed, or are `every` apart.

    Those begin at `start`, or else at 0, and there are no more of them than the `limit`.
    """

    listed: Callable[[Point], Vector] = lambda point: ()
    every: Callable[[Point], Array] | None = None
    start: Callable[[Point], Array] | None = None
    limit: Callable[[Point], Array] | None = None

    def first(self, point: Point) -> Array:
        """A run that goes on from another keeps the phase of an endless series, not its wait."""
        start = jnp.asarray(self.start(point) if self.start else 0, point.t_end.dtype)
        if self.limit or not self.every or RESUMED not in point:
            return start
        whole = jnp.floor(just_after(start) / self.every(point)) * self.every(point)
        phase = jnp.where(start <= just_after(whole), 0, start - whole)
        return jnp.where(point[RESUMED] > 0, phase, start)

    def passed(self, point: Point, t: Array) -> Array:
        """Counts those from 0 to `t`, both included."""
        if self.every:
            since = just_after(t) - self.first(point) if self.start else just_after(t)
            passed = jnp.floor(since / self.every(point)) + 1
            passed = larger(passed, 0) if self.start else passed
            return (smaller(passed, self._most(point, t)) if self.limit else passed).astype(int)
        listed = ((x >= 0) & (x <= just_after(t)) for x in self.listed(point))
        return sum(listed, jnp.zeros((), int))

    def following(self, point: Point, t: Array) -> Array:
        if self.every:
            passed = self.passed(point, t).astype(t.dtype)
            time = passed * self.every(point)
            time = time + self.first(point) if self.start else time
            return jnp.where(passed < self._most(point, t), time, jnp.inf) if self.limit else time
        later = (jnp.where(x > just_after(t), x, jnp.inf) for x in self.listed(point))
        return reduce(smaller, later, jnp.full_like(t, jnp.inf))

    def are_valid(self, point: Point) -> Array:
        known = reduce(jnp.logical_and, (x == x for x in self.listed(point)), jnp.asarray(True))
        for key in filter(None, (self.start, self.limit)):
            known &= key(point) >= 0
        return known & (self.every(point) > 0) if self.every else known

    def _most(self, point: Point, t: Array) -> Array:
        """Rounds the limit down, unless it is whole but for rounding, as 0.3/0.1 is."""
        return jnp.floor(just_after(jnp.asarray(self.limit and self.limit(point), t.dtype)))


class Breaks(NamedTuple):
    times: tuple[Times, ...]
    switches: Switches | None = None

    def piece(self, point: Point, t: Array) -> Piece:
        """Gives the piece that begins at `t`."""
        ends = (times.following(point, t) for times in self.times)
        end, first = reduce(smaller, ends, jnp.full_like(t, jnp.inf)), just_after(t)
        if self.switches:
            horizon = larger(just_after(just_after(point.t_end)), just_after(first))
            end = next_switch(self.switches, point, first, smaller(end, horizon))
        return Piece(first, end)


class Breakpoints(Wrapper):
    """A step that reaches one keeps the slope from before. The next has no length, and renews it.

    No step is longer than solver.max_dt, if there is one.
    """

    inner: Any  # an `Integrator`, if events are to cut its steps

    def __init__(
        self, stepper_for: Callable[[System], Stepper], system: System, breaks: Breaks
    ) -> None:
        def rhs(point: Point, t: Array, y: Vector) -> Vector:
            return system.rhs(point, within_piece(point, t), y)

        super().__init__(stepper_for(replace(system, rhs=rhs)))
        self.system, self._breaks = system, breaks
        self._any = bool(breaks.times or breaks.switches or system.delays)

    def init(self, point: Point) -> Position:
        piece = self._breaks.piece(point, jnp.zeros_like(point.t_end)) if self._any else ABSENT
        start = self.inner.init(point.during(piece))
        invalid = [(~times.are_valid(point), Status.INVALID) for times in self._breaks.times]
        return start._replace(status=first_status(*invalid, otherwise=start.status), piece=piece)

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        step = self.advance(point, start, t_stop, dense)
        if not self._any:
            return step
        end = lax.cond(
            self.is_at_break(start),
            lambda: self.refresh(point, self._renewed(point, start)),
            lambda: step.end,
        )
        return step._replace(end=end)

    def advance(self, point: Point, start: Position, t_stop: Array, dense: bool) -> Step:
        """Takes a step within the piece."""
        if point.max_dt is not None:
            t_stop = smaller(t_stop, start.t + point.max_dt)
        piece, bare = start.piece, start._replace(piece=ABSENT)
        t_stop = limited(piece, t_stop) if piece else t_stop
        step = self.inner.step(point.during(piece), bare, t_stop, dense)
        return Step(start, step.end._replace(piece=piece), step.dense)

    def cut(self, point: Point, step: Step, t: Array, y: Vector) -> Position:
        return self.inner.cut(point.during(step.start.piece), step, t, y)

    def is_at_break(self, at: Position) -> Array:
        return is_over(at.piece, at.t) if self._any else jnp.asarray(False)

    def crossed(self, point: Point, at: Position) -> Position:
        """Moves on to the next piece, if it is at a break. Its slope is still to be renewed."""
        if not self._any:
            return at
        return lax.cond(self.is_at_break(at), lambda: self._renewed(point, at), lambda: at)

    def refresh(self, point: Point, at: Position) -> Position:
        return self.inner.refresh(point.during(at.piece), at)

    def _renewed(self, point: Point, at: Position) -> Position:
        return at._replace(piece=self._breaks.piece(point, at.t))
