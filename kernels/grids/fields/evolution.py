"""Runs a field in bursts: to its end, to rest or to a stop, with any snapshots on the way.

A burst that ends in a verdict is taken again, shorter, until a single step brings it. So rare
looks at the field cost no precision in `t_final`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.steady_state import Extremes, rests
from sweepax.kernels.analyses.trajectory import SampleTimes
from sweepax.kernels.context import ABSENT, Piece, Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.grids.fields.noise import Cell, Moment, passage
from sweepax.kernels.grids.fields.pace import Diagnostics, Pace, Taken, diagnose, outran
from sweepax.kernels.grids.fields.stencil import Burst, Stencil
from sweepax.kernels.grids.program import GridProgram, GridState
from sweepax.kernels.integrate.breakpoints import is_over, limited
from sweepax.kernels.integrate.loop import report
from sweepax.kernels.integrate.methods.method import slope_at
from sweepax.kernels.integrate.noise.boundaries import Boundary
from sweepax.kernels.integrate.stepper import Position, first_status
from sweepax.kernels.status import Status
from sweepax.kernels.system import Quantity, Vector, choose, eps


class _Memory(NamedTuple):
    steps: Array
    samples: Array  # taken so far
    h: Array  # the step, where no sample or end cuts it short
    length: Array  # of the next burst, where nothing cuts it short
    arrives: Array  # the next burst ends at a sample, a break or t_end
    speeds: Array
    extremes: Extremes | None
    peaks: Array | None  # of each species, where there is noise
    emptied: dict[int, Array]  # and whether a cell of a nonnegative one has been seen at zero


@dataclass(frozen=True)
class Evolution:
    pace: Pace
    steady: str | None = None  # the test for rest: "absolute" or "relative"
    stop: Quantity | None = None
    sample_times: SampleTimes | None = None

    @property
    def stencil(self) -> Stencil:
        return self.pace.stencil

    def program(self, observed: list[str]) -> GridProgram:
        samples, sampled = (
            (self.sample_times.samples, tuple(observed)) if self.sample_times else (0, ())
        )
        return GridProgram(self.stencil, self.init, self.review, self.finish, samples, sampled)

    def init(self, point: Point) -> GridState:
        """The first burst is empty, so that the start is judged like any other state."""
        field, t, none = self.stencil.field, jnp.zeros_like(point.t_end), jnp.zeros((), int)
        y = field.system.start(point)
        drawn = dict(zip(field.draws, field.values(point, ()), strict=True))
        piece = self.stencil.breaks.piece(point | drawn, t) if self.stencil.breaks else ABSENT
        edges = () if field.edges.vary else field.edges.values(point, t, field.grid.places(t.dtype))
        order = Burst(t, t, none, edges, piece, drawn)
        point = order.shown(point)
        h, _, _, ill_posed = self.pace.first(point, t, y)
        invalid = ~field.system.accepts(point, y) | ill_posed
        arrives = self._target(point, none) <= 0
        extremes = Extremes.empty(t, ((),) * len(y)) if self.steady == "relative" else None
        zeros, noise = jnp.zeros(len(y), t.dtype), self.stencil.noise
        noisy = (zeros, dict.fromkeys(field.system.guarded, none > 0)) if noise else (None, {})
        memory = _Memory(none, none, h, t + 4, arrives, zeros, extremes, *noisy)
        order = order._replace(h=h, counter=noise.counter(point, none) if noise else ())
        return GridState(y, order, first_status((invalid, Status.INVALID)), none - 1, memory)

    def review(self, point: Point, state: GridState, y: Vector) -> GridState:
        order, memory = state.order, state.memory
        t = order.t + order.steps.astype(order.t.dtype) * order.h
        t = jnp.where(memory.arrives, self._next_stop(point, state), t)
        piece = self._piece_from(point | order.drawn, order.piece, t)
        point = order._replace(piece=piece).shown(point)
        met = None
        if self.stencil.noise and isinstance(self.stop, Boundary):
            ends = Moment(order.t, state.cells), Moment(t, y)
            met, (t, y) = passage(self.stencil.noise, self.stop, point, memory.steps, *ends)
        seen = diagnose(self.stencil, point, t, y, memory.h, memory.speeds)
        peaks = None if memory.peaks is None else jnp.maximum(memory.peaks, seen.sizes)
        parts = self._parts(order)
        last = Taken(order.steps, order.h * parts, memory.h, memory.steps // parts, peaks)
        h, spoilt, unstable, ill_posed = self.pace.next(point, last, t, y, seen)
        resting, extremes = self._rests(point, state, t, y, seen)
        failure, success = ~seen.finite | unstable, self._ends_early(point, t, y, resting)
        if (noise := self.stencil.noise) and noise.poles:
            failure |= noise.leapt(point, order.t, t - order.t, state.cells, y)
        success = success if met is None else met
        doubtful = failure | ill_posed | success | self._pulsed(state, t, y, seen)
        again = spoilt | ((order.steps > parts) & doubtful)

        steps, ended = memory.steps + order.steps, t >= point.t_end
        status = first_status(
            (failure, Status.DIVERGED),
            (ill_posed, Status.INVALID),
            (success | (ended & resting), Status.OK),
            (ended, Status.NOT_CONVERGED),
            (steps >= point.max_steps, Status.MAX_STEPS),
            (~(h > (0 if self.pace.kind == "fixed" else 4 * eps(t) * t)), Status.STEP_UNDERFLOW),
        )
        sampled = memory.arrives & (self.sample_times is not None)
        sampled &= t >= self._target(point, memory.samples)
        length = jnp.minimum(
            (1.5 if self._watchful else 4) * memory.length,
            self.pace.longest(steps // parts, h, seen, self._watchful),
        )
        if self.stencil.noise:  # the two halves of a step count as one
            h = jnp.where((steps % parts == 0) | spoilt, h, memory.h)
        onward = memory._replace(
            steps=steps,
            samples=memory.samples + sampled,
            h=h,
            length=length,
            speeds=seen.speeds,
            extremes=extremes,
            peaks=peaks,
            emptied={i: was | (y[i].min() <= 0) for i, was in memory.emptied.items()},
        )
        row = jnp.where(sampled, memory.samples, -1)
        moved = GridState(y, order._replace(t=t, piece=piece), status, row, onward)

        shorter = jnp.maximum(order.steps.astype(t.dtype) / (4 * parts), 1)
        back = memory._replace(h=jnp.where(spoilt, h, memory.h), length=shorter)
        retry = state._replace(row=jnp.full_like(state.row, -1), memory=back)
        return self._ordered(point, choose(again, retry, moved))

    def finish(self, point: Point, state: GridState) -> dict[str, Array]:
        status = first_status((state.status == 0, Status.OK), otherwise=state.status)
        end = Position(state.order.t, state.cells, (), state.memory.steps, status)
        return report(self.stencil.field.system, point, end) | self._doubts(point, state)

    def _pulsed(self, state: GridState, t: Array, y: Vector, seen: Diagnostics) -> Array | bool:
        """Tells whether a forcing may have come and gone in a burst, with steps too long for it.

        Noise moves a field at no bounded speed, so then only a leap in size tells.
        """
        if self.stencil.field.system.autonomous:
            return False
        if self.stencil.noise:
            return (seen.sizes > 2 * state.memory.peaks).any()
        return outran(state.cells, y, state.memory.speeds, t - state.order.t)

    def _doubts(self, point: Point, state: GridState) -> dict[str, Array]:
        """To cut a noise off at zero adds mass, as reflection does in a flow."""
        field, noise, memory = self.stencil.field, self.stencil.noise, state.memory
        if not (noise and memory.emptied):
            return {}
        cell = Cell.every(field, state.order.shown(point), state.order.t, state.cells)
        cut = {i: x & noise.outlasts(cell, i, memory.peaks[i]) for i, x in memory.emptied.items()}
        return {Doubt.REFLECTED.key(field.system.names[i]): x for i, x in cut.items()}

    @property
    def _watchful(self) -> bool:
        return self.steady is not None or self.stop is not None

    def _target(self, point: Point, samples: Array) -> Array:
        return self.sample_times.time(point, samples) if self.sample_times else point.t_end

    def _next_stop(self, point: Point, state: GridState) -> Array:
        target, piece = self._target(point, state.memory.samples), state.order.piece
        return limited(piece, target) if piece else target

    def _piece_from(self, point: Point, piece: Piece, t: Array) -> Piece:
        if not (breaks := self.stencil.breaks):
            return piece
        return lax.cond(is_over(piece, t), lambda: breaks.piece(point, t), lambda: piece)

    def _ends_early(self, point: Point, t: Array, y: Vector, resting: Array) -> Array:
        settles = self.steady and self.stencil.field.system.autonomous
        success = resting if settles else jnp.asarray(False)
        return success | (self.stop(point, t, y) != 0) if self.stop else success

    def _rests(
        self, point: Point, state: GridState, t: Array, y: Vector, seen: Diagnostics
    ) -> tuple[Array, Extremes | None]:
        system, memory = self.stencil.field.system, state.memory
        if memory.extremes:
            steps = memory.steps + state.order.steps
            at = Position(t, y, slope_at(system, point, t, y), steps, state.status)
            return rests(system, point, at, memory.extremes)
        if self.steady:
            return seen.speeds.max() < point["analysis.tolerance"], None
        return jnp.asarray(True), None

    def _ordered(self, point: Point, state: GridState) -> GridState:
        """Orders whole steps as far as they go, and then a burst of one short step."""
        t, memory = state.order.t, state.memory
        target = self._next_stop(point, state)
        slack = 4 * eps(t) * target + 1e-6 * memory.h
        whole = jnp.floor((target - t + jnp.minimum(slack, memory.h / 2)) / memory.h)
        allowed = (point.max_steps - memory.steps).astype(t.dtype)
        count = jnp.clip(jnp.minimum(whole, allowed), 1, jnp.floor(memory.length))
        h = jnp.where(whole < 1, target - t, memory.h)
        count = jnp.where(state.status == 0, count, 0)
        order = state.order._replace(h=h, steps=count.astype(int))
        if self.stencil.noise:
            order = self._with_noise(state, order)
        end = t + order.steps.astype(t.dtype) * order.h
        arrives = end >= target - jnp.minimum(slack, order.h / 2)
        return state._replace(order=order, memory=memory._replace(arrives=arrives))

    def _parts(self, order: Burst) -> Array | int:
        return 1 + order.counter.halved.astype(int) if order.counter else 1

    def _with_noise(self, state: GridState, order: Burst) -> Burst:
        """A rough path may touch a stop and leave it again, so then every step is looked at."""
        parts, done = self._parts(order), state.memory.steps
        h, steps = order.h / parts, order.steps * parts
        if self.stop:
            h = jnp.where(done % parts == 0, h, jnp.minimum(state.order.h, order.h))
            steps = jnp.minimum(steps, 1)
        counter = order.counter._replace(steps=done.astype(order.counter.steps.dtype))
        return order._replace(h=h, steps=steps, counter=counter)
