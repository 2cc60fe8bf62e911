"""Steps that end where the forcing jumps, and see only their own side of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.program import Point
from sweepax.kernels.stepper import Position, Stepper
from sweepax.kernels.system import System, Vector, eps, larger, smaller


class Breakpoints:
    """A step that reaches one keeps the slope from before. The next has no length, and renews it.

    No step is longer than solver.max_dt, if there is one.
    """

    def __init__(
        self,
        stepper_for: Callable[[System], Stepper],
        system: System,
        times: Callable[[Point], Vector],
    ) -> None:
        def rhs(point: Point, t: Array, y: Vector) -> Vector:
            first, last = point["piece.first"], point["piece.last"]
            # Moved by a constant, so that the derivative by time survives.
            return system.rhs(point, t + lax.stop_gradient(smaller(larger(t, first), last) - t), y)

        self.system, self._times = system, times
        self._inner = stepper_for(replace(system, rhs=rhs))

    def init(self, point: Point) -> Position:
        start = self._inner.init(self._piece(point, jnp.zeros_like(point["t_end"]))[0])
        return start._replace(memory=(start.memory, jnp.asarray(False)))

    def step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> Position:
        (memory, stale), (piece, ahead) = position.memory, self._piece(point, position.t)
        t_stop = smaller(t_stop, ahead)
        if "solver.max_dt" in point:
            t_stop = smaller(t_stop, position.t + point["solver.max_dt"])
        moved = self._inner.step(piece, position._replace(memory=memory), t_stop, forced)
        moved = moved._replace(memory=(moved.memory, moved.t >= ahead), fired=position.fired)
        return lax.cond(stale, lambda: self.refresh(point, position), lambda: moved)

    def refresh(self, point: Point, position: Position) -> Position:
        slope = self._inner.refresh(self._piece(point, position.t)[0], position).slope
        return position._replace(slope=slope, memory=(position.memory[0], jnp.asarray(False)))

    def noise(self, point: Point, size: Array) -> Array:
        return self._inner.noise(point, size)

    def _piece(self, point: Point, t: Array) -> tuple[Point, Array]:
        """The point with the times that the equations may see from `t` on, and the next break."""
        times, never = self._times(point), jnp.full_like(t, jnp.inf)
        behind = reduce(larger, (jnp.where(b <= t, b, -never) for b in times), -never)
        ahead = reduce(smaller, (jnp.where(b > t, b, never) for b in times), never)
        first = behind * (1 + 8 * eps(t)) + eps(t) ** 3
        return {**point, "piece.first": first, "piece.last": ahead * (1 - 8 * eps(t))}, ahead
