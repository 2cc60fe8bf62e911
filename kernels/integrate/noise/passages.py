"""Locates the events and stops of a noisy flow, and fires them in a step of no length.

A rough path often crosses a level and comes back within one step. Looking only at the steps' ends
would miss that, and make every passage late by an amount that falls only as the root of the step.
So each step also asks whether the Brownian bridge between its ends touched the level.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels import random
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.events.cascade import (
    Cascade,
    cascade,
    crosses,
    first_counts,
    tallied,
    with_times,
)
from sweepax.kernels.integrate.methods.method import stage
from sweepax.kernels.integrate.noise.boundaries import Boundary, Look, boundaries
from sweepax.kernels.integrate.noise.brownian import chances
from sweepax.kernels.integrate.noise.methods import Terms
from sweepax.kernels.integrate.noise.stepper import Stochastic, Tried
from sweepax.kernels.integrate.stepper import Happenings, Position, Step, Wrapper, first_status
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    Event,
    Trigger,
    Vector,
    all_finite,
    choose,
    dot,
    eps,
    smaller,
    some,
    total,
)


class Watched(NamedTuple):
    """Holds the state of an event that has a `when`."""

    side: Array  # of zero that its signal is on, or -1 for a false condition. At 0 it can't fire
    resting: Array  # it has fired on a signal that noise moves, and no reset has moved that since

    def is_armed(self, event: Event) -> Array:
        return self.side == -event.direction if event.direction else self.side != 0

    def moved_to(self, event: Event, signals: Vector) -> "Watched":
        """Follows the signals to new values, without firing."""
        side = _side(event, signals)
        return self._replace(side=side if _has_sides(event) else jnp.minimum(side, self.side))

    def firing(self, fires: Array, rough: Array) -> "Watched":
        return self._replace(side=jnp.where(fires, 0, self.side), resting=fires & rough)


def _has_sides(event: Event) -> bool:
    return event.trigger is Trigger.ZERO


def _side(event: Event, signals: Vector) -> Array:
    boundary: Any = event.signal
    if _has_sides(event):
        return jnp.sign(signals[0])
    return jnp.where(boundary.holds(boundary.each(signals)), 0, -jnp.ones_like(signals[0]))


class _Queue(NamedTuple):
    inner: Any
    watched: dict[int, Watched]
    due: Vector
    fired: Vector  # how often each event has happened


class Firing(NamedTuple):
    stepper: Stochastic
    point: Point

    @property
    def events(self) -> tuple[Event, ...]:
        return self.stepper.system.events

    def first(self) -> Position:
        point, start = self.point, self.stepper.init(self.point)
        no = jnp.asarray(False)
        watched, due = {}, [no] * len(self.events)
        happened = Happenings.none(self.stepper.system, point)
        on_zero = list(happened.on_zero)
        for i, signals in self._signals(start).items():
            side = _side(self.events[i], signals)
            watched[i] = Watched(side, no)
            if not _has_sides(self.events[i]):
                due[i] = side == 0
            elif self.events[i].counted:
                on_zero[i] = side == 0
        memory = _Queue(start.memory, watched, tuple(due), first_counts(self.stepper.system, point))
        happened = happened._replace(on_zero=tuple(on_zero), recrossed=happened.on_zero)
        return self.with_times(start._replace(memory=memory, happened=happened))

    def with_times(self, at: Position) -> Position:
        """Makes the events whose time has come due too."""
        due = with_times(self.stepper.system, self.point, at.t, at.memory.due, at.memory.fired)
        happened = at.happened._replace(jumping=some(due))
        return at._replace(memory=at.memory._replace(due=due), happened=happened)

    def jump(self, at: Position) -> Position:
        """The events that are due happen. A stop waits for the others."""
        memory: _Queue = at.memory
        start = Cascade(at.y, (memory.watched, at.happened.passed_over), memory.due, memory.fired)
        end = cascade(self.stepper.system, self.point, at.t, start, partial(self._reacted, at))
        (watched, passed_over), no = end.seen, jnp.asarray(False)
        stops = (x > 0 for x, event in zip(end.fired, self.events, strict=True) if event.stop)
        status = first_status(
            (~all_finite(end.y), Status.DIVERGED),
            (end.unfinished, Status.STEP_UNDERFLOW),
            (some([no, *stops]), Status.OK),
        )
        recrossed = tuple(
            x | ((status == 0) & watched[i].resting) if i in watched else x
            for i, x in enumerate(at.happened.recrossed)
        )
        happened = tallied(at.happened, self.point, at.t, end, memory.fired)
        after = self.stepper.refresh(self.point, at._replace(y=end.y, memory=memory.inner))
        return after._replace(
            status=status,
            memory=_Queue(after.memory, watched, end.due, end.fired),
            happened=happened._replace(jumping=no, passed_over=passed_over, recrossed=recrossed),
        )

    def _reacted(self, at: Position, start: Cascade, end: Cascade) -> Cascade:
        before, after = (self._signals(at._replace(y=x.y)) for x in (start, end))
        watched, passed_over, due = dict(start.seen[0]), list(start.seen[1]), list(end.due)
        for i, old in start.seen[0].items():
            event, moved = self.events[i], some(map(jnp.not_equal, before[i], after[i]))
            side = jnp.where(moved, _side(event, after[i]), old.side)
            watched[i] = old._replace(side=side, resting=old.resting & ~moved)
            if not event.counted:  # an analysis's stop goes by the state after the resets
                due[i] = jnp.where(moved, side == 0, due[i])
            elif not _has_sides(event):
                due[i] |= (old.side != 0) & (side == 0)
            elif event.chain:
                due[i] |= crosses(event, old.side, side) & (end.fired[i] == at.memory.fired[i])
            else:
                passed_over[i] |= crosses(event, old.side, side)
        return end._replace(seen=(watched, tuple(passed_over)), due=tuple(due))

    def _signals(self, at: Position) -> dict[int, Vector]:
        each = boundaries(self.stepper.system).items()
        return {i: boundary.signals(self.point, at.t, at.y) for i, boundary in each}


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
        memory: _Queue = at.memory
        start, terms = at._replace(memory=memory.inner), Terms.at(self.system, point, at.t, at.y)
        tried = self.inner.tried(point, start, t_stop)
        end, each = tried.end, boundaries(self.system)
        chance, looks, fires, onward = chances(point, "passage", at.steps, at.t), {}, {}, {}
        for i, boundary in each.items():
            event, watched = self.system.events[i], memory.watched[i]
            before, after = (boundary.signals(point, *x) for x in (at[:2], (end.t, tried.free)))
            onward[i] = choose(tried.accepted, watched.moved_to(event, after), watched)
            if boundary.wraps:
                after = _unwrapped(point, boundary, start, tried, after)
            a, b = (tuple(-watched.side * x for x in values) for values in (before, after))
            variances = tuple(tried.h * x for x in _variance_rates(terms, boundary, at))
            looks[i] = Look.of(boundary, a, b, variances, chance[0])
            fires[i] = tried.accepted & watched.is_armed(event) & boundary.holds(looks[i].reached)
        end = end._replace(
            memory=memory._replace(inner=end.memory, watched=onward), happened=at.happened
        )
        if not each:
            return end
        land = partial(self._land, terms, at, tried, looks, fires, chance[1])
        return lax.cond(some(fires.values()), land, lambda: end)

    def _land(
        self,
        terms: Terms,
        at: Position,
        tried: Tried,
        looks: dict[int, Look],
        fires: dict[int, Array],
        chance: Array,
    ) -> Position:
        """Ends a step on the first boundary met. Events that share it get the same time."""
        memory, point = at.memory, terms.point
        normal = random.normals(
            random.stream(point, "landing"), random.counter(at.steps), at.t.dtype
        )
        shares = {i: look.shares(normal.first, chance) for i, look in looks.items()}
        firsts = {i: jnp.where(fires[i], looks[i].boundary.first(x), 2) for i, x in shares.items()}
        share = reduce(jnp.minimum, firsts.values())
        due = {i: x <= share * (1 + 64 * eps(share)) for i, x in firsts.items()}

        t = smaller(at.t + share * (tried.end.t - at.t), tried.end.t)
        met = [
            (i, k, (x == share) & (share > 0) & due[i])
            for i in looks
            for k, x in enumerate(shares[i])
        ]

        def signal(y: Vector) -> Array:
            values = {i: look.boundary.signals(point, t, y) for i, look in looks.items()}
            return reduce(lambda x, m: jnp.where(m[2], values[m[0]][m[1]], x), met, 0 * t)

        y = terms.clip(_onto(signal, terms, at, tried, share))
        inner = self.inner.cut(point, at._replace(memory=memory.inner), tried, share * tried.h)
        end = self.inner.refresh(point, at._replace(t=t, y=y, steps=at.steps + 1, memory=inner))
        watched = {
            i: x.firing(due[i], total(looks[i].variances) > 0) for i, x in memory.watched.items()
        }
        queue = tuple(due.get(i, x) for i, x in enumerate(memory.due))
        return end._replace(memory=memory._replace(inner=end.memory, watched=watched, due=queue))


def _variance_rates(terms: Terms, boundary: Boundary, at: Position) -> Vector:
    def signal(k: int, y: Vector) -> Array:
        return boundary.signals(terms.point, at.t, y)[k]

    each = (terms.responses(at.t, at.y, partial(signal, k)) for k in range(len(boundary.strict)))
    return tuple(dot(x, x) for x in each)


def _unwrapped(point: Point, boundary: Boundary, a: Position, b: Tried, after: Vector) -> Vector:
    """Gives a signal that has leapt the value that it would have had otherwise."""
    step = b.h, tuple(map(jnp.subtract, b.free, a.y))
    before, changes = jax.jvp(partial(boundary.signals, point), (a.t, a.y), step)
    return tuple(
        jnp.where(jnp.abs(x - (first + dx)) > jnp.abs(dx), first + dx, x)
        for first, dx, x in zip(before, changes, after, strict=True)
    )


def _onto(signal: Any, terms: Terms, start: Position, tried: Tried, share: Array) -> Vector:
    """Goes from the step's chord to the signal's zero by the likeliest way: that of the noise."""
    chord = tuple(map(jnp.subtract, tried.free, start.y))
    y = stage(start.y, share, (1.0,), [chord])
    pushed = terms.diffusion(start.t, start.y, terms.responses(start.t, start.y, signal))
    along = 1e-4 * jax.jvp(signal, (y,), (chord,))[1]  # for a signal that no noise moves
    way = stage(tuple(along * x for x in chord), tried.h, (1.0,), [pushed])
    for _ in range(2):
        value, slope = jax.jvp(signal, (y,), (way,))
        distance = -value / slope
        y = tuple(
            jnp.where(jnp.isfinite(distance), x + distance * dx, x)
            for x, dx in zip(y, way, strict=True)
        )
    return y
