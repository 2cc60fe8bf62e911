"""Runs a field whose steps are known before a burst: they are given, or forecast under noise.

All the steps of a burst are alike. Between bursts `diagnose` probes the field, and a burst that
proves unstable or ends in a verdict is taken again, shorter, until a single step brings that.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.steady_state import Extremes
from sweepax.kernels.context import Piece, Point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.grids.fields.control import SAFETY
from sweepax.kernels.grids.fields.evolution import BURST_CELLS, LIMIT, Evolution
from sweepax.kernels.grids.fields.forecast import Forecast, Forecaster, rounded
from sweepax.kernels.grids.fields.noise import Moment, added, passage, unhalved
from sweepax.kernels.grids.fields.rates import Rates, grid_rates, peak
from sweepax.kernels.grids.fields.stencil import Burst, Stencil
from sweepax.kernels.grids.program import GridState
from sweepax.kernels.integrate.breakpoints import limited
from sweepax.kernels.integrate.methods.method import slope_at
from sweepax.kernels.integrate.noise.boundaries import Boundary
from sweepax.kernels.integrate.stepper import first_status
from sweepax.kernels.status import Status
from sweepax.kernels.system import Quantity, Vector, choose, eps, total

_WILDEST = 2  # the share by which a slope may change in a step that the model vouches for
_BEND_IN_BURST = 0.5
_BELIED = 4  # times the step that its end allows, above which a burst has outlived its forecast
_BURST = 0.5
_BURST = 4096  # steps, at most


class Diagnostics(NamedTuple):
    finite: Array
    sizes: Array  # the largest |value| of each species
    speeds: Array  # the largest |slope| of each species
    bend: Array  # how fast slopes change, as a share of themselves
    unstable: Array  # a step of this length amplifies the field's own motion


def diagnose(
    stencil: Stencil, point: Point, t: Array, y: Vector, h: Array, before: Array
) -> Diagnostics:
    """Probes with an Euler step of `h`. The speeds `before` carry it past a moment of rest."""
    system = stencil.field.system
    slope = slope_at(system, point, t, y)
    probe = system.clip(added(y, h, slope))
    change = tuple(map(jnp.subtract, slope_at(system, point, t + h, probe), slope))
    sizes, speeds, changes = map(_largest, (y, slope, change))
    noise = _negligible(sizes) / h + jnp.finfo(t.dtype).tiny
    bend = (changes / (jnp.maximum(speeds, before) + 1e3 * noise)).max() / h
    bend = jnp.nan_to_num(bend, nan=jnp.inf, posinf=jnp.inf)
    recoil = -total((a * b).sum() for a, b in zip(change, slope, strict=True))
    motion = total(jnp.square(du).sum() for du in slope)
    unstable = (recoil > 0.9995 * stencil.control.method.limit * motion) & (
        speeds > 1e3 * noise
    ).any()
    # A sum, since XLA's vectorised maximum can drop a NaN.
    finite = jnp.isfinite(total(0 * u for u in (*y, *slope)).sum(0).sum())
    return Diagnostics(finite, sizes, speeds, bend, unstable)


def outran(before: Vector, after: Vector, speeds: Array, duration: Array) -> Array:
    """Tells whether a field moved much further than its `speeds` at first could have taken it."""
    moved = _largest(tuple(map(jnp.subtract, after, before)))
    return (moved > 2 * duration * speeds + 1e3 * _negligible(_largest(before))).any()


def _negligible(sizes: Array) -> Array:
    """Motion at the level of rounding, or in a species that is all but absent, sets no step."""
    return eps(sizes) ** 0.75 * sizes + eps(sizes) * sizes.max()


def _largest(vector: Vector) -> Array:
    return jnp.stack([peak(jnp.abs(u)) for u in vector])


class Taken(NamedTuple):
    """Describes the last burst."""

    steps: Array
    h: Array
    whole: Array  # the step, had nothing cut it short
    before: Array  # the steps that came before it


class Advice(NamedTuple):
    h: Array  # the step to go on with
    spoilt: Array  # the last burst's own was too long, and it must be taken again
    unstable: Array  # a fixed step is
    ill_posed: Array  # diffusion or advection runs backwards


@dataclass(frozen=True)
class Pace:
    """`kind` says what solver.dt is: "fixed", a "cap" that the model vouches for, or "free".

    Only a noisy field's is free, and a forecast shortens any step of its that isn't fixed.
    """

    stencil: Stencil
    kind: str

    @property
    def forecaster(self) -> Forecaster | None:
        noise, order = self.stencil.noise, self.stencil.control.method.order
        return Forecaster(noise, order) if noise and self.kind != "fixed" else None

    @property
    def _limit(self) -> float:
        return self.stencil.control.method.limit

    def first(self, point: Point, t: Array, y: Vector) -> Advice:
        start, no = grid_rates(self.stencil.field, point, t, y), jnp.asarray(False)
        dt = point.dt * unhalved(point) if self.stencil.noise else point.dt
        h = dt if self.kind == "fixed" else self._stable(point, start)
        return Advice(h, no, no, start.ill_posed(at_start=True))

    def next(self, point: Point, last: Taken, t: Array, y: Vector, seen: Diagnostics) -> Advice:
        now, no, h = grid_rates(self.stencil.field, point, t, y), jnp.asarray(False), last.whole
        unstable, ill_posed = seen.unstable & (last.before > 16), no
        if self.stencil.field.transports:
            # A limiter can keep an unstable run finite, so that nothing else would show it.
            unstable |= h * now.moving > self._limit * (1 + 64 * eps(t))
            ill_posed = now.ill_posed(at_start=False)
        if self.kind == "fixed":
            return Advice(h, no, unstable, ill_posed)
        stable = self._stable(point, now)
        accurate = stable if self.forecaster else _WILDEST / seen.bend * self._share(point)
        rough = (last.h > 4 * accurate) & (last.before > 0)
        spoilt = ~seen.finite | rough | (last.h * SAFETY > 1.01 * stable)
        spoilt &= (last.steps > 0) & (h > 256 * eps(t) * jnp.maximum(t, eps(t) * point.t_end))
        wanted = jnp.minimum(jnp.minimum(stable, 8 * h), jnp.maximum(accurate, h / 8))
        wanted = stable if self.forecaster else wanted
        wanted = jnp.where(spoilt, jnp.clip(jnp.nan_to_num(wanted), h / 8, h / 2), wanted)
        return Advice(wanted, spoilt, no, ill_posed)

    def longest(self, steps: Array, h: Array, seen: Diagnostics, watchful: bool) -> Array:
        field = self.stencil.field
        most = max(8, min(_BURST, BURST_CELLS // math.prod(self.stencil.shape)))
        length = jnp.clip(steps.astype(h.dtype) / (4 if watchful else 1), 32, max(32, most))
        # A flow may quicken and slacken again between two looks.
        if field.transports and not (field.system.autonomous or self.forecaster):
            length = jnp.clip(_BEND_IN_BURST / (seen.bend * h), 4, length)
        return jnp.minimum(length, most)

    def _stable(self, point: Point, now: Rates) -> Array:
        """Gives the longest stable step. With transport, it also keeps a density positive."""
        cap = point.dt if self.kind == "cap" else jnp.where(point.t_end > 0, point.t_end / 256, 1)
        cap = jnp.minimum(cap, point.get("solver.max_dt", jnp.inf))
        transports = self.stencil.field.transports
        limit, rate = (2, now.loss) if transports else (self._limit, now.decay)
        return jnp.fmin(SAFETY * limit / rate, cap) * self._share(point)

    def _share(self, point: Point) -> Array | float:
        """With noise, an audit shortens the steps after they are chosen."""
        return 1 if self.stencil.noise else point.get(STEP_SHARE, 1)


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
    forecast: Forecast | None


@dataclass(frozen=True, kw_only=True)
class Paced(Evolution):
    pace: Pace
    stop: Quantity | None = None

    def init(self, point: Point) -> GridState:
        """The first burst is empty, so that the start is judged like any other state."""
        field, (y, order, extremes) = self.stencil.field, self._start(point)
        point, t, none = order.shown(point), order.t, order.left
        h, _, _, ill_posed = self.pace.first(point, t, y)
        invalid = ~field.system.accepts(point, y) | ill_posed
        arrives = self._target(point, none) <= 0
        zeros, noise = jnp.zeros(len(y), t.dtype), self.stencil.noise
        emptied = dict.fromkeys(field.system.guarded if noise else (), none > 0)
        peaks = zeros if noise else None
        forecast = Forecast.first(t, y) if self.pace.forecaster else None
        memory = _Memory(none, none, h, t + 4, arrives, zeros, extremes, peaks, emptied, forecast)
        order = order._replace(h=h, counter=noise.counter(point, none) if noise else ())
        return GridState(y, order, first_status((invalid, Status.INVALID)), none - 1, memory)

    def review(self, point: Point, state: GridState, moved: tuple[Vector, Burst]) -> GridState:
        (y, after), memory = moved, state.memory
        order = state.order._replace(steps=after.clock.done)  # which a stop may have cut short
        arrived = memory.arrives & (order.steps == order.left)
        t = jnp.where(arrived, self._next_stop(point, state), after.t)
        piece = self._piece_from(point | order.drawn, order.piece, t)
        point = order._replace(piece=piece).shown(point)
        met = None
        if self.stencil.noise and isinstance(self.stop, Boundary):
            ends = Moment(order.t, state.cells), Moment(t, y)
            met, (t, y) = passage(self.stencil.noise, self.stop, point, memory.steps, *ends)
        seen = diagnose(self.stencil, point, t, y, memory.h, memory.speeds)
        peaks = None if memory.peaks is None else jnp.maximum(memory.peaks, seen.sizes)
        parts = self._parts(order)
        last = Taken(order.steps, order.h * parts, memory.h, memory.steps // parts)
        h, spoilt, unstable, ill_posed = self.pace.next(point, last, t, y, seen)
        steps, ended = memory.steps + order.steps, t >= point.t_end
        resting, extremes = self._rests(point, t, y, steps, memory.extremes)
        failure, success = ~seen.finite | unstable, resting & self._settles
        if (noise := self.stencil.noise) and noise.poles:
            failure |= noise.leapt(point, order.t, t - order.t, state.cells, y)
        doubtful = failure | ill_posed | success | self._pulsed(state, t, y)
        length = jnp.minimum(
            (1.5 if self._watchful else 4) * memory.length,
            self.pace.longest(steps // parts, h, seen, self._watchful),
        )
        forecast, retried = memory.forecast, h
        if forecast:
            due = (forecast.serves(t) < 1) | (jnp.minimum(h, memory.h) < forecast.h)
            due &= (steps % parts == 0) & ~(spoilt | failure | ended)
            forecast = self._renewed(point, forecast, due, Moment(t, y), piece, h, length)
            h = jnp.minimum(forecast.h, rounded(h))
            retried, doubtful = rounded(retried), doubtful | (last.h > _BELIED * h)
        if self.stop:
            success |= self.stop(point, t, y) != 0 if met is None else met
        again = spoilt | ((order.steps > parts) & doubtful)

        status = first_status(
            (failure, Status.DIVERGED),
            (ill_posed, Status.INVALID),
            (success | (ended & resting), Status.OK),
            (ended, Status.NOT_CONVERGED),
            (steps >= point.max_steps, Status.MAX_STEPS),
            (~(h > (0 if self.pace.kind == "fixed" else 4 * eps(t) * t)), Status.STEP_UNDERFLOW),
        )
        sampled = arrived & (self.sample_times is not None)
        sampled &= t >= self._target(point, memory.samples)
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
            forecast=forecast,
        )
        row = jnp.where(sampled, memory.samples, -1)
        ahead = GridState(y, order._replace(t=t, piece=piece), status, row, onward)

        shorter = jnp.maximum(order.steps.astype(t.dtype) / (4 * parts), 1)
        back = memory._replace(h=jnp.where(spoilt, retried, memory.h), length=shorter)
        retry = state._replace(row=jnp.full_like(state.row, -1), memory=back)
        return self.ordered(point, choose(again, retry, ahead))

    def finish(self, point: Point, state: GridState) -> dict[str, Array]:
        return super().finish(point, state) | self._doubts(point, state)

    def _renewed(
        self,
        point: Point,
        old: Forecast,
        due: Array,
        at: Moment,
        piece: Piece,
        h: Array,
        steps: Array,
    ) -> Forecast:
        """A forecast costs many steps, and so serves up to that many `steps`, in any bursts."""

        def renewed() -> Forecast:
            assert self.pace.forecaster
            end = limited(piece, point.t_end) if piece else point.t_end
            new = self.pace.forecaster.renewed(point, old, *at, end, h)
            return new._replace(until=jnp.minimum(new.until, at.t + steps * new.h))

        return lax.cond(due, renewed, lambda: old)

    def _pulsed(self, state: GridState, t: Array, y: Vector) -> Array | bool:
        """Tells whether a forcing may have come and gone in a burst, with steps too long for it."""
        if self.stencil.field.system.autonomous or self.stencil.noise:
            return False
        return outran(state.cells, y, state.memory.speeds, t - state.order.t)

    def _doubts(self, point: Point, state: GridState) -> dict[str, Array]:
        """To cut a noise off at zero adds mass, as reflection does in a flow."""
        field, noise, memory = self.stencil.field, self.stencil.noise, state.memory
        if not (noise and memory.emptied):
            return {}
        cell = field.every(state.order.shown(point), state.order.t, state.cells)
        cut = {i: x & noise.outlasts(cell, i, memory.peaks[i]) for i, x in memory.emptied.items()}
        return {Doubt.REFLECTED.key(field.system.names[i]): x for i, x in cut.items()}

    @property
    def _watchful(self) -> bool:
        return self.steady is not None

    def ordered(self, point: Point, state: GridState) -> GridState:
        """Orders whole steps as far as they go, and then a burst of one short step."""
        t, memory = state.order.t, state.memory
        target = self._next_stop(point, state)
        slack = 4 * eps(t) * target + 1e-6 * memory.h
        whole = jnp.floor((target - t + jnp.minimum(slack, memory.h / 2)) / memory.h)
        allowed = (point.max_steps - memory.steps).astype(t.dtype)
        if memory.forecast:
            allowed = jnp.minimum(allowed, memory.forecast.serves(t))
        count = jnp.clip(jnp.minimum(whole, allowed), 1, jnp.floor(memory.length))
        h = jnp.where(whole < 1, target - t, memory.h)
        count = jnp.where(state.status == 0, jnp.ones_like(count) if LIMIT in point else count, 0)
        order = state.order._replace(h=h, steps=count.astype(int))
        if self.stencil.noise:
            order = self._with_noise(state, order)
        end = t + order.steps.astype(t.dtype) * order.h
        arrives = end >= target - jnp.minimum(slack, order.h / 2)
        clock = self.stencil.control.clock(t)
        order = order._replace(until=t + jnp.inf, left=order.steps, clock=clock)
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
