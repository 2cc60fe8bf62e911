"""Steps that end where the forcing jumps, and see only their own side of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.integrate.stepper import Position, Stepper, first_status
from sweepax.kernels.jaxpr.switches import Switches, next_switch
from sweepax.kernels.program import Point
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, eps, larger, smaller

_PIECE = "time.piece"  # in a point
_BLUR = 8  # roundings of t. Times that are closer are one moment


class Piece(NamedTuple):
    """The time from one break to the next. Equations are shown no time outside it."""

    first: Array
    end: Array

    def is_over(self, t: Array) -> Array:
        return t >= self.end * (1 - _BLUR * eps(t))

    def limit(self, t_stop: Array) -> Array:
        """A break that is the caller's own stop, but for rounding, is met there."""
        return jnp.where(t_stop <= self.end * (1 + _BLUR * eps(t_stop)), t_stop, self.end)

    def shown(self, point: Point) -> Point:
        return {**point, _PIECE: self}  # type: ignore[dict-item]


def within_piece(point: Point, t: Array) -> Array:
    if _PIECE not in point:
        return t
    first, end = point[_PIECE]
    # Moved by a constant, so that the derivative by time survives.
    return t + lax.stop_gradient(larger(smaller(t, end * (1 - _BLUR * eps(t))), first) - t)


def just_after(t: Array) -> Array:
    return t * (1 + 2 * _BLUR * eps(t)) + eps(t) ** 3


class Times(NamedTuple):
    """Moments that follow from the parameters: some that are listed, or the multiples of one."""

    listed: Callable[[Point], Vector] = lambda point: ()
    every: Callable[[Point], Array] | None = None

    def passed(self, point: Point, t: Array) -> Array:
        """How many there are from 0 to `t`, both included."""
        if self.every:
            return jnp.floor(just_after(t) / self.every(point)).astype(int) + 1
        passed = ((x >= 0) & (x <= just_after(t)) for x in self.listed(point))
        return sum(passed, jnp.zeros((), int))

    def following(self, point: Point, t: Array) -> Array:
        if self.every:
            return self.passed(point, t).astype(t.dtype) * self.every(point)
        later = (jnp.where(x > just_after(t), x, jnp.inf) for x in self.listed(point))
        return reduce(smaller, later, jnp.full_like(t, jnp.inf))

    def are_valid(self, point: Point) -> Array:
        known = reduce(jnp.logical_and, (x == x for x in self.listed(point)), jnp.asarray(True))
        return known & (self.every(point) > 0) if self.every else known


class Breaks(NamedTuple):
    times: tuple[Times, ...]
    switches: Switches | None = None

    def piece(self, point: Point, t: Array) -> Piece:
        """The one that begins at `t`."""
        ends = (times.following(point, t) for times in self.times)
        end, first = reduce(smaller, ends, jnp.full_like(t, jnp.inf)), just_after(t)
        if self.switches:
            horizon = larger(just_after(just_after(point["t_end"])), just_after(first))
            end = next_switch(self.switches, point, first, smaller(end, horizon))
        return Piece(first, end)


class _Memory(NamedTuple):
    inner: Any
    piece: Piece


class Breakpoints:
    """A step that reaches one keeps the slope from before. The next has no length, and renews it.

    No step is longer than solver.max_dt, if there is one.
    """

    def __init__(
        self, stepper_for: Callable[[System], Stepper], system: System, breaks: Breaks
    ) -> None:
        def rhs(point: Point, t: Array, y: Vector) -> Vector:
            return system.rhs(point, within_piece(point, t), y)

        self.system, self._breaks = system, breaks
        self._any = bool(breaks.times or breaks.switches)
        self._inner = stepper_for(replace(system, rhs=rhs))

    def init(self, point: Point) -> Position:
        piece = self._breaks.piece(point, jnp.zeros_like(point["t_end"]))
        start = self._inner.init(self.shown(point, _Memory((), piece)))
        invalid = [(~times.are_valid(point), Status.INVALID) for times in self._breaks.times]
        status = first_status(*invalid, otherwise=start.status)
        return start._replace(status=status, memory=_Memory(start.memory, piece))

    def step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> Position:
        moved = self.advance(point, position, t_stop, forced)
        if not self._any:
            return moved
        return lax.cond(
            self.is_at_break(position) & ~jnp.asarray(forced),
            lambda: self.refresh(point, self._renewed(point, position)),
            lambda: moved,
        )

    def advance(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool
    ) -> Position:
        """A step within the piece."""
        memory: _Memory = position.memory
        if "solver.max_dt" in point:
            t_stop = smaller(t_stop, position.t + point["solver.max_dt"])
        t_stop = memory.piece.limit(t_stop) if self._any else t_stop
        start = position._replace(memory=memory.inner)
        moved = self._inner.step(self.shown(point, memory), start, t_stop, forced)
        return moved._replace(memory=memory._replace(inner=moved.memory))

    def is_at_break(self, position: Position) -> Array:
        return position.memory.piece.is_over(position.t) if self._any else jnp.asarray(False)

    def crossed(self, point: Point, position: Position) -> Position:
        """In the next piece, if it is at a break. Its slope is still to be renewed."""
        if not self._any:
            return position
        return lax.cond(
            self.is_at_break(position), lambda: self._renewed(point, position), lambda: position
        )

    def refresh(self, point: Point, position: Position) -> Position:
        memory: _Memory = position.memory
        start = position._replace(memory=memory.inner)
        renewed = self._inner.refresh(self.shown(point, memory), start)
        return renewed._replace(memory=memory._replace(inner=renewed.memory))

    def noise(self, point: Point, size: Array) -> Array:
        return self._inner.noise(point, size)

    def within(self, point: Point, position: Position) -> Point:
        return self.shown(point, position.memory)

    def shown(self, point: Point, memory: _Memory) -> Point:
        return memory.piece.shown(point) if self._any else point

    def _renewed(self, point: Point, position: Position) -> Position:
        piece = self._breaks.piece(point, position.t)
        return position._replace(memory=position.memory._replace(piece=piece))
