"""Locates the events and stops of a noisy flow.

A rough path often crosses a level and comes back within one step. Looking only at the steps' ends
would miss that, and make every passage late by an amount that falls only as the root of the step.
So each step also asks whether the Brownian bridge between its ends touched the level.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels import random
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.methods.method import stage
from sweepax.kernels.integrate.stepper import Position, Step, Wrapper
from sweepax.kernels.noise.boundaries import Boundary, Look, boundaries
from sweepax.kernels.noise.brownian import chances
from sweepax.kernels.noise.firing import Firing, Memory, Watched
from sweepax.kernels.noise.methods import Terms
from sweepax.kernels.noise.stepper import Stochastic, Trial
from sweepax.kernels.system import Vector, dot, eps, larger, smaller, some, total

_ACROSS = 8  # steps, at least, in which noise may reach a boundary, or drift span a signal's range


class Passages(Wrapper):
    inner: Stochastic

    def init(self, point: Point) -> Position:
        return Firing(self.inner, point).first()

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        firing = Firing(self.inner, point)
        moved = firing.with_times(self._move(point, start, t_stop))
        return Step(
            start, lax.cond(start.happened.jumping, lambda: firing.jump(start), lambda: moved)
        )

    def refresh(self, point: Point, position: Position) -> Position:
        renewed = self.inner.refresh(point, position._replace(memory=position.memory.inner))
        return renewed._replace(memory=position.memory._replace(inner=renewed.memory))

    def _move(self, point: Point, at: Position, t_stop: Array) -> Position:
        memory: Memory = at.memory
        start, terms = at._replace(memory=memory.inner), Terms(self.system, point)
        each = boundaries(self.system)
        before = {i: x.signals(point, at.t, at.y) for i, x in each.items()}
        spread = {i: _variance_rates(terms, x, at) for i, x in each.items()}
        watched = {i: x.seeing(before[i], spread[i]) for i, x in memory.watched.items()}
        longest = self._longest(point, start, watched, spread) if self.inner.automatic else None
        room = t_stop - at.t if longest is None else smaller(t_stop - at.t, longest)
        start = self.inner.paced(point, start, room)
        trial = self.inner.trial(point, start, t_stop, longest)
        end = self.inner.finished(point, start, trial)

        chance, looks, fires, onward = chances(point, "passage", at.steps, at.t), {}, {}, {}
        for i, boundary in each.items():
            after = boundary.signals(point, trial.t, trial.y)
            onward[i] = watched[i].moved_to(self.system.events[i], after)
            after = _unwrapped(point, boundary, start, trial, after) if boundary.wraps else after
            a, b = (tuple(-watched[i].side * x for x in values) for values in (before[i], after))
            variances = tuple(trial.increments.h * x for x in spread[i])
            looks[i] = Look.of(boundary, a, b, variances, chance[0])
            fires[i] = watched[i].is_armed(self.system.events[i]) & boundary.holds(looks[i].reached)
        end = end._replace(
            memory=memory._replace(inner=end.memory, watched=onward), happened=at.happened
        )
        if not each:
            return end
        land = partial(
            self._land, point, at._replace(memory=memory._replace(watched=watched)), trial
        )
        return lax.cond(some(fires.values()), lambda: land(looks, fires, chance[1]), lambda: end)

    def _longest(
        self, point: Point, at: Position, watched: dict[int, Watched], spread: dict[int, Vector]
    ) -> Array | None:
        """A bridge is exact for one flat boundary. Short steps near it make any look so."""
        limits = []
        for i, boundary in boundaries(self.system).items():
            signals = partial(boundary.signals, point)
            values, rates = jax.jvp(signals, (at.t, at.y), (jnp.ones_like(at.t), at.slope))
            seen = watched[i].furthest, watched[i].roughest
            for near, rate, now, far, most in zip(values, rates, spread[i], *seen, strict=True):
                faded = larger(now / most, 1 / 64)  # noise that dies away bends the boundary too
                limits += [near * near / now + faded * (far / 8) ** 2 / most, far / jnp.abs(rate)]
        if not limits:
            return None
        cell = at.memory.path.cell  # in float32, its share alone could outlast an early passage
        shortest = jnp.clip(at.t / 1024, cell * 2.0**-26, cell * eps(at.t) ** 0.5)
        return larger(
            reduce(lambda a, b: smaller(b, a), limits, at.t + jnp.inf) / _ACROSS, shortest
        )

    def _land(
        self,
        point: Point,
        at: Position,
        trial: Trial,
        looks: dict[int, Look],
        fires: dict[int, Array],
        chance: Array,
    ) -> Position:
        """Ends a step on the first boundary met. Events that share it get the same time."""
        memory: Memory = at.memory
        normal = random.normals(
            random.stream(point, "landing"), random.counter(at.steps), at.t.dtype
        )
        shares = {i: look.shares(normal.first, chance) for i, look in looks.items()}
        firsts = {i: jnp.where(fires[i], looks[i].boundary.first(x), 2) for i, x in shares.items()}
        share = reduce(jnp.minimum, firsts.values())
        due = {i: x <= share * (1 + 64 * eps(share)) for i, x in firsts.items()}

        t = smaller(at.t + share * (trial.t - at.t), trial.t)
        met = [
            (i, k, (x == share) & (share > 0) & due[i])
            for i in looks
            for k, x in enumerate(shares[i])
        ]

        def signal(y: Vector) -> Array:
            values = {i: look.boundary.signals(point, t, y) for i, look in looks.items()}
            return reduce(lambda x, m: jnp.where(m[2], values[m[0]][m[1]], x), met, 0 * t)

        y = _onto(signal, Terms(self.system, point), at, trial, share)
        start, h = at._replace(memory=memory.inner), share * trial.increments.h
        end = self.inner.interrupted(point, start, h, t, self.system.clip(y))
        watched = {
            i: x.firing(due[i], total(looks[i].variances) > 0) for i, x in memory.watched.items()
        }
        queue = tuple(due.get(i, x) for i, x in enumerate(memory.due))
        return end._replace(memory=memory._replace(inner=end.memory, watched=watched, due=queue))


def _responses(terms: Terms, signal: Any, at: Position) -> Vector:
    """Gives the response of a function of the states to each noise."""

    def response(w: Vector) -> Array:
        return jax.jvp(signal, (at.y,), (terms.kick(at.t, at.y, w),))[1]

    slopes = jax.grad(response)(terms.silence(at.t))
    return tuple(jnp.where(jnp.isfinite(x), x, 0) for x in slopes)


def _variance_rates(terms: Terms, boundary: Boundary, at: Position) -> Vector:
    def signal(k: int, y: Vector) -> Array:
        return boundary.signals(terms.point, at.t, y)[k]

    each = (_responses(terms, partial(signal, k), at) for k in range(len(boundary.strict)))
    return tuple(dot(x, x) for x in each)


def _unwrapped(point: Point, boundary: Boundary, a: Position, b: Trial, after: Vector) -> Vector:
    """Gives a signal that has leapt the value that it would have had otherwise."""
    step = b.t - a.t, tuple(map(jnp.subtract, b.y, a.y))
    before, changes = jax.jvp(partial(boundary.signals, point), (a.t, a.y), step)
    return tuple(
        jnp.where(jnp.abs(x - (first + dx)) > jnp.abs(dx), first + dx, x)
        for first, dx, x in zip(before, changes, after, strict=True)
    )


def _onto(signal: Any, terms: Terms, start: Position, trial: Trial, share: Array) -> Vector:
    """Goes from the step's chord to the signal's zero by the likeliest way: that of the noise."""
    chord = tuple(map(jnp.subtract, trial.y, start.y))
    y = stage(start.y, share, (1.0,), [chord])
    pushed = terms.kick(start.t, start.y, _responses(terms, signal, start))
    along = 1e-4 * jax.jvp(signal, (y,), (chord,))[1]  # for a signal that no noise moves
    way = stage(tuple(along * x for x in chord), trial.increments.h, (1.0,), [pushed])
    for _ in range(2):
        value, slope = jax.jvp(signal, (y,), (way,))
        distance = -value / slope
        y = tuple(
            jnp.where(jnp.isfinite(distance), x + distance * dx, x)
            for x, dx in zip(y, way, strict=True)
        )
    return y
