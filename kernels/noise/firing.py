"""Tells which events of a noisy flow are due, and makes a reset in each step of no length."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.controls import RESUMED
from sweepax.kernels.integrate.breakpoints import just_after
from sweepax.kernels.integrate.events.jump import crosses
from sweepax.kernels.integrate.stepper import Happenings, Position, first_status
from sweepax.kernels.noise.boundaries import boundaries
from sweepax.kernels.noise.stepper import Stochastic
from sweepax.kernels.status import Status
from sweepax.kernels.system import Event, Trigger, Vector, all_finite, choose, larger, some

_ROUNDS = 64  # of resets at one moment, beyond four for each event


class Watched(NamedTuple):
    """Holds the state of an event that has a `when`."""

    side: Array  # of zero that its signal is on, or -1 for a false condition. At 0 it can't fire
    furthest: Vector  # that each signal has been from zero
    roughest: Vector  # the fastest that noise has spread each, as a variance in unit time
    resting: Array  # it has fired on a signal that noise moves, and no reset has moved that since

    def is_armed(self, event: Event) -> Array:
        return self.side == -event.direction if event.direction else self.side != 0

    def seeing(self, signals: Vector, spread: Vector) -> "Watched":
        furthest = tuple(map(larger, map(jnp.abs, signals), self.furthest))
        return self._replace(furthest=furthest, roughest=tuple(map(larger, spread, self.roughest)))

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


class Memory(NamedTuple):
    inner: Any
    watched: dict[int, Watched]
    due: Vector
    fired: Vector  # how often each event has happened
    rounds: Array  # of resets since time last passed


class Firing(NamedTuple):
    stepper: Stochastic
    point: Point

    @property
    def events(self) -> tuple[Event, ...]:
        return self.stepper.system.events

    def first(self) -> Position:
        point, start = self.point, self.stepper.init(self.point)
        none, no = start.steps, jnp.asarray(False)
        watched, due = {}, [no] * len(self.events)
        happened = Happenings.none(self.stepper.system, point)
        on_zero = list(happened.on_zero)
        for i, signals in self._signals(start).items():
            side = _side(self.events[i], signals)
            watched[i] = Watched(
                side, tuple(map(jnp.abs, signals)), (0 * start.t,) * len(signals), no
            )
            if not _has_sides(self.events[i]):
                due[i] = side == 0
            elif self.events[i].counted:
                on_zero[i] = side == 0
        resumed = none + (point[RESUMED] > 0) if RESUMED in point else none
        fired = tuple(resumed if x.schedule and x.schedule.every else none for x in self.events)
        memory = Memory(start.memory, watched, tuple(due), fired, none)
        happened = happened._replace(on_zero=tuple(on_zero), recrossed=happened.on_zero)
        return self.with_times(start._replace(memory=memory, happened=happened))

    def with_times(self, at: Position, rounds: Array | None = None) -> Position:
        """Makes the events whose time has come due too."""
        memory: Memory = at.memory
        states = zip(self.events, memory.due, memory.fired, strict=True)
        due = tuple(
            event.schedule.passed(self.point, at.t) > fired if event.schedule else waiting
            for event, waiting, fired in states
        )
        memory = memory._replace(due=due, rounds=0 * at.steps if rounds is None else rounds)
        return at._replace(memory=memory, happened=at.happened._replace(jumping=some(due)))

    def jump(self, at: Position) -> Position:
        """The first event that is due happens. A stop waits for the others."""
        memory: Memory = at.memory
        system, y = self.stepper.system, at.y
        turns = _first_of(memory.due)
        for event, turn in zip(self.events, turns, strict=True):
            if event.reset:
                y = choose(turn, system.clip(event.reset(self.point, at.t, at.y)), y)
        end = self.stepper.refresh(self.point, at._replace(y=y, memory=memory.inner))
        fired = tuple(map(jnp.add, memory.fired, turns))
        due = [waiting & ~turn for waiting, turn in zip(memory.due, turns, strict=True)]
        watched, passed_over = dict(memory.watched), list(at.happened.passed_over)
        before, after = self._signals(at), self._signals(end)
        for i, old in memory.watched.items():
            event = self.events[i]
            moved = some(map(jnp.not_equal, before[i], after[i]))
            side = jnp.where(moved, _side(event, after[i]), old.side)
            watched[i] = old._replace(side=side, resting=old.resting & ~moved)
            if not event.counted:  # an analysis's stop goes by the state after the resets
                due[i] = jnp.where(moved, side == 0, due[i])
            elif not _has_sides(event):
                due[i] |= (old.side != 0) & (side == 0)
            elif event.chain:
                due[i] |= crosses(event, old.side, side) & ~turns[i]
            else:
                passed_over[i] |= crosses(event, old.side, side)

        memory = Memory(end.memory, watched, tuple(due), fired, memory.rounds)
        happened = self._counted(at, turns)._replace(passed_over=tuple(passed_over))
        return self._judged(end._replace(memory=memory, happened=happened))

    def _judged(self, at: Position) -> Position:
        at = self.with_times(at, at.memory.rounds + 1)
        memory, over = at.memory, ~at.happened.jumping
        stops = (x > 0 for x, event in zip(memory.fired, self.events, strict=True) if event.stop)
        status = first_status(
            (~all_finite(at.y), Status.DIVERGED),
            (over & some([jnp.asarray(False), *stops]), Status.OK),
            (memory.rounds > _ROUNDS + 4 * len(self.events), Status.STEP_UNDERFLOW),
        )
        recrossed = tuple(
            x | (over & (status == 0) & memory.watched[i].resting) if i in memory.watched else x
            for i, x in enumerate(at.happened.recrossed)
        )
        return at._replace(status=status, happened=at.happened._replace(recrossed=recrossed))

    def _counted(self, at: Position, turns: list[Array]) -> Happenings:
        """The model's own events come first, and only they are counted."""
        old: Happenings = at.happened
        own, late = turns[: len(old.counts)], old.late
        if late is not None:
            late += some(own) & (at.t > just_after(self.point.transient))
        return old._replace(counts=tuple(map(jnp.add, old.counts, own)), late=late)

    def _signals(self, at: Position) -> dict[int, Vector]:
        each = boundaries(self.stepper.system).items()
        return {i: boundary.signals(self.point, at.t, at.y) for i, boundary in each}


def _first_of(flags: Iterable[Array]) -> list[Array]:
    firsts, none = [], jnp.asarray(True)
    for flag in flags:
        firsts.append(flag & none)
        none &= ~flag
    return firsts
