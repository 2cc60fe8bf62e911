"""The events that are due at one moment, and their resets, which may set off others in turn."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.controls import RESUMED
from sweepax.kernels.integrate.breakpoints import Times, just_after
from sweepax.kernels.integrate.events import queues
from sweepax.kernels.integrate.events.queues import Queues
from sweepax.kernels.integrate.stepper import Happenings
from sweepax.kernels.system import Event, System, Vector, choose, some, total

_ROUNDS = 64  # of resets at one moment, beyond four for each event


class Cascade(NamedTuple):
    y: Vector
    seen: Any  # what the stepper knows of the events' signals at `y`
    due: Vector
    fired: Vector  # how often each event has happened
    tangents: Sequence[Vector] = ()  # as at the moment at which their own orbits jump
    queues: Queues = ()  # if there are any, an event that is due has yet to join its own

    @property
    def unfinished(self) -> Array:
        return some([jnp.asarray(False), *self.due])

    def is_unfinished(self, t: Array) -> Array:
        """Counts the firings in the queues too, if their time has come."""
        return some([self.unfinished, *(x.is_ready(t) for x in self.queues)])


React = Callable[[Cascade, Cascade], Cascade]
"""Given the states before and after a reset, it renews `seen` and `due` in the second."""


def cascade(
    system: System, point: Point, t: Array, start: Cascade, react: React, lags: Sequence[Array] = ()
) -> Cascade:
    """Makes one reset at a time, in the listed order, while any is due.

    Each tangent's own orbit jumps later by its element of `lags`.
    """

    def one(state: Cascade) -> Cascade:
        y, tangents, waiting, turns = state.y, state.tangents, jnp.asarray(True), []
        for event, due in zip(system.events, state.due, strict=True):
            turns.append(due & waiting)
            waiting &= ~due
            if event.reset and lags:
                after, carry = jax.linearize(partial(event.reset, point), t, state.y)
                tangents = choose(turns[-1], for_each(carry, lags, state.tangents), tangents)
            elif event.reset:
                after = event.reset(point, t, state.y)
            y = choose(turns[-1], system.clip(after), y) if event.reset else y
        fired = tuple(map(jnp.add, state.fired, turns))
        queued = (due & ~turn for due, turn in zip(state.due, turns, strict=True))
        later = with_times(system, point, t, tuple(queued), fired)
        return react(state, Cascade(y, state.seen, later, fired, tangents))

    def queued(state: Cascade) -> Cascade:
        return react(state, _through_queues(system, point, t, state))

    # With queues, an event takes one round to join its own and another to leave it.
    rounds = (_ROUNDS + 4 * len(system.events)) * (4 if start.queues else 1)
    return lax.while_loop(
        lambda x: x[0].is_unfinished(t) & (x[1] < rounds),
        lambda x: ((queued if start.queues else one)(x[0]), x[1] + 1),
        (start, jnp.zeros((), int)),
    )[0]


def _through_queues(system: System, point: Point, t: Array, state: Cascade) -> Cascade:
    """Queues all that are due, or if none is, makes the reset that has the highest priority."""
    at, events, y, waiting = (point, t, state.y), system.events, state.y, []
    ready = [x.is_ready(t) & ~state.unfinished for x in state.queues]
    turns = queues.first_in_rank(events, ready, total(state.fired), *at)
    for event, queue, due, turn in zip(events, state.queues, state.due, turns, strict=True):
        if event.reset:
            captured = [queue.captured] if event.deferral else []
            y = choose(turn, system.clip(event.reset(*at, *captured)), y)
        waiting.append(queue.without_first(turn).joined(event, due, *at))
    fired = tuple(map(jnp.add, state.fired, turns))
    due_next = with_times(system, point, t, tuple(map(jnp.zeros_like, ready)), fired, (*waiting,))
    return state._replace(y=y, due=due_next, fired=fired, queues=tuple(waiting))


def for_each(function: Any, lags: Sequence[Array], tangents: Sequence[Vector]) -> list[Vector]:
    """Calls `function(lag, tangent)`. An array of lags goes with tangents that are rows."""
    pairs = zip(lags, tangents, strict=True)
    return [(jax.vmap(function) if lag.ndim else function)(lag, v) for lag, v in pairs]


def with_times(
    system: System, point: Point, t: Array, due: Vector, fired: Vector, queued: Queues = ()
) -> Vector:
    """Adds to the events that are `due` those whose time has come."""
    if queued:
        fired = tuple(count + x.length for count, x in zip(fired, queued, strict=True))
    return tuple(
        waiting | (event.schedule.passed(point, t) > count) if event.schedule else waiting
        for event, waiting, count in zip(system.events, due, fired, strict=True)
    )


def first_counts(system: System, point: Point) -> Vector:
    """A run that goes on from another has had its periodic events for t = 0.

    Events with a count aren't periodic. Each run has them all, as it has listed ones.
    """
    none = jnp.zeros((), int)
    resumed = none + (point.get(RESUMED, 0) > 0)

    def had(times: Times | None) -> Array:
        if not times or not times.every or times.limit:
            return none
        return resumed * (times.first(point) == 0) if times.start else resumed

    return tuple(had(event.schedule) for event in system.events)


def tallied(old: Happenings, point: Point, t: Array, end: Cascade, before: Vector) -> Happenings:
    """Counts what has fired since `before`. The model's own events come first, and alone count."""
    more = tuple(map(jnp.subtract, end.fired, before))[: len(old.counts)]
    late = None if old.late is None else old.late + sum(more) * (t > just_after(point.transient))
    return old._replace(counts=tuple(map(jnp.add, old.counts, more)), late=late)


def crosses(event: Event, before: Array, after: Array) -> Array:
    """Tells from the signal's sides whether it has crossed. Leaving zero is no crossing."""
    return along(event, (before < 0) & (after >= 0), (before > 0) & (after <= 0))


def along(event: Event, up: Array, down: Array) -> Array:
    return {1: up, -1: down, 0: up | down}[event.direction]
