"""Runs a field in bursts: to its end, to rest or to a stop, with any snapshots on the way.

A burst that ends at rest is taken again, shorter, until a single step brings that. So rare looks at
the whole field cost no precision in `t_final`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.steady_state import Extremes, rests
from sweepax.kernels.context import ABSENT, Piece, Point
from sweepax.kernels.grids.fields.stencil import Burst, Stencil
from sweepax.kernels.grids.program import GridProgram, GridState
from sweepax.kernels.integrate.breakpoints import is_over, limited
from sweepax.kernels.integrate.loop import report
from sweepax.kernels.integrate.methods.method import slope_at
from sweepax.kernels.integrate.observers import Schedule
from sweepax.kernels.integrate.stepper import Position, first_status
from sweepax.kernels.status import Status
from sweepax.kernels.system import Vector, choose, largest, smaller

BURST_CELLS = 2**29  # the most cell passes in a burst, so that a run stops promptly
LIMIT = "measures.limit"  # in a point: bursts are single steps, which end by this time
_PASSES = 2**15  # and the most passes, since many small grids go together


@dataclass(frozen=True)
class Evolution(ABC):
    """A state's memory has at least the `steps`, the `samples` and the `extremes` so far."""

    stencil: Stencil
    steady: str | None = None  # the test for rest: "absolute" or "relative"
    sample_times: Schedule | None = None

    def program(self, observed: list[str]) -> GridProgram:
        times = self.sample_times
        samples, sampled = (times.samples, tuple(observed)) if times else (0, ())
        return GridProgram(self.stencil, self.init, self.review, self.finish, samples, sampled)

    @abstractmethod
    def init(self, point: Point) -> GridState: ...

    @abstractmethod
    def review(self, point: Point, state: GridState, moved: tuple[Vector, Burst]) -> GridState: ...

    @abstractmethod
    def ordered(self, point: Point, state: GridState) -> GridState:
        """Orders the next burst."""

    def finish(self, point: Point, state: GridState) -> dict[str, Array]:
        status = first_status((state.status == 0, Status.OK), otherwise=state.status)
        end = Position(state.order.t, state.cells, (), state.memory.steps, status)
        return report(self.stencil.field.system, point, end)

    def _start(self, point: Point) -> tuple[Vector, Burst, Extremes | None]:
        """Gives the first cells, an order with no work, and the extremes of no run."""
        field, t, none = self.stencil.field, jnp.zeros_like(point.t_end), jnp.zeros((), int)
        y, control = field.system.start(point), self.stencil.control
        drawn = dict(zip(field.draws, field.values(point, ()), strict=True))
        piece = self.stencil.breaks.piece(point | drawn, t) if self.stencil.breaks else ABSENT
        stages = none + len(control.method.stages)
        order = Burst(t, t, none, piece, drawn, control.clock(t), t, none, none, stages)
        return y, order, Extremes.empty(t, ((),) * len(y)) if self.steady == "relative" else None

    @property
    def _settles(self) -> bool:
        """A calm moment proves nothing of equations that depend on time."""
        return self.steady is not None and self.stencil.field.system.autonomous

    def _target(self, point: Point, samples: Array) -> Array:
        return self.sample_times.time(point, samples) if self.sample_times else point.t_end

    def _next_stop(self, point: Point, state: GridState) -> Array:
        target, piece = self._target(point, state.memory.samples), state.order.piece
        target = smaller(point[LIMIT], target) if LIMIT in point else target
        return limited(piece, target) if piece else target

    def _piece_from(self, point: Point, piece: Piece, t: Array) -> Piece:
        if not (breaks := self.stencil.breaks):
            return piece
        return lax.cond(is_over(piece, t), lambda: breaks.piece(point, t), lambda: piece)

    def _rests(
        self, point: Point, t: Array, y: Vector, passes: Array, seen: Extremes | None
    ) -> tuple[Array, Extremes | None]:
        if not self.steady:
            return jnp.asarray(True), None
        system = self.stencil.field.system
        slope = slope_at(system, point, t, y)
        if seen:
            return rests(system, point, Position(t, y, slope, passes, 0 * passes), seen)
        return largest(slope) < point["analysis.tolerance"], None


class _Memory(NamedTuple):
    steps: Array
    samples: Array
    extremes: Extremes | None
    passes: Array
    length: Array  # of the next burst, in passes


class Controlled(Evolution):
    """Runs a field whose controller chooses every step, and watches its stop."""

    def init(self, point: Point) -> GridState:
        """The first burst has one step of no length, so that the start is judged like any state."""
        y, order, extremes = self._start(point)
        invalid, none = ~self.stencil.field.system.accepts(order.shown(point), y), order.left
        status = first_status((invalid, Status.INVALID))
        memory = _Memory(none, none, extremes, none, none + self._shortest)
        return GridState(y, order._replace(left=none + ~invalid), status, none - 1, memory)

    def review(self, point: Point, state: GridState, moved: tuple[Vector, Burst]) -> GridState:
        (y, order), memory = moved, state.memory
        t, clock, spent = order.t, order.clock, state.order.left - order.left
        order = order._replace(piece=self._piece_from(point | order.drawn, order.piece, t))
        passes, ended = memory.passes + spent, t >= point.t_end
        resting, extremes = self._rests(order.shown(point), t, y, passes, memory.extremes)
        status = first_status(
            (resting & (ended | self._settles), Status.OK),
            (ended, Status.NOT_CONVERGED),
            (clock.steps >= point.max_steps, Status.MAX_STEPS),
        )
        status = jnp.where(clock.status == 0, status, clock.status)
        sampled = (t >= self._target(point, memory.samples)) & (self.sample_times is not None)
        length: Any = self._longest
        if self.steady:  # which is looked for between bursts
            length = jnp.minimum(memory.length * 3 // 2 + 1, passes // 4 + self._shortest)
        length = jnp.minimum(length, self._longest).astype(passes.dtype)
        onward = _Memory(clock.steps, memory.samples + sampled, extremes, passes, length)
        after = GridState(y, order, status, jnp.where(sampled, memory.samples, -1), onward)
        if self._settles:
            shorter = memory._replace(length=jnp.maximum(spent // 4, 1))
            retry = state._replace(row=jnp.full_like(state.row, -1), memory=shorter)
            after = choose(resting & (clock.steps > state.order.clock.steps + 1), retry, after)
        return self.ordered(point, after)

    def ordered(self, point: Point, state: GridState) -> GridState:
        left = jnp.where(state.status == 0, 1 if LIMIT in point else state.memory.length, 0)
        order = state.order._replace(until=self._next_stop(point, state), left=left)
        return state._replace(order=order)

    @property
    def _longest(self) -> int:
        return max(1, min(_PASSES, BURST_CELLS // math.prod(self.stencil.shape)))

    @property
    def _shortest(self) -> int:
        """A look costs the host as much as some passes over a large grid, or many over a line."""
        return 64 + 2**19 // (math.prod(self.stencil.shape) + 256)
