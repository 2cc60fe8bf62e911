"""Which events fire at a jump, and their resets, which may set off others in turn."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.events.switched import Switched
from sweepax.kernels.program import Point
from sweepax.kernels.system import Event, Trigger, Vector, choose

_ROUNDS = 64  # of resets at one moment, beyond four for each event


class Passage(NamedTuple):
    """An event's own signal, from just before a jump to just after it, with no reset yet."""

    modes: tuple[Array, Array]
    values: tuple[Array, Array]
    rate: Array
    blur: Array  # within which it is at zero

    @property
    def touches(self) -> Array:
        before, after = map(jnp.abs, self.values)
        return (jnp.minimum(before, after) <= self.blur) & (self.rate != 0)

    @property
    def leaps(self) -> Array:
        return jnp.abs(self.values[1] - self.values[0]) > 4 * self.blur


def crosses(event: Event, before: Array, after: Array) -> Array:
    """By the signal's modes. Leaving zero is no crossing."""
    return along(event, (before < 0) & (after >= 0), (before > 0) & (after <= 0))


def along(event: Event, up: Array, down: Array) -> Array:
    return {1: up, -1: down, 0: up | down}[event.direction]


def fires(switched: Switched, index: int, passage: Passage) -> Array:
    """A remainder's jump is no crossing, unless it starts or ends at zero. So it is one a turn."""
    event = switched.model.events[index]
    plain = crosses(event, *passage.modes)
    if event.trigger is Trigger.TURN:
        return plain
    touch = passage.touches & along(event, passage.rate > 0, passage.rate < 0)
    if switched.wraps_in_state[index]:
        return jnp.where(passage.leaps, touch, plain)
    if switched.wraps_in_time[index]:  # time runs one way, so a jump may be all that goes the other
        against = along(event, passage.values[1] > passage.values[0], passage.rate > 0)
        other_way = (plain | (passage.touches & against)) & (event.direction != 0)
        return jnp.where(passage.leaps, touch | other_way, plain)
    return jnp.where(passage.leaps & passage.touches, touch, plain)


class Cascade(NamedTuple):
    y: Vector
    vectors: list[Vector]  # tangents, as at the moment at which their own orbits jump
    modes: Array
    truths: Vector
    due: Vector
    fired: Vector
    rounds: Array

    @property
    def unfinished(self) -> Array:
        return reduce(jnp.logical_or, self.due, jnp.asarray(False))


Settle = Callable[[Vector], tuple[Array, list[Array]]]
"""The modes, and the truth of each event's condition, at these states."""


def cascade(
    switched: Switched, point: Point, t: Array, delays: list[Array], settle: Settle, start: Cascade
) -> Cascade:
    """One reset at a time, in the listed order, until none is due. One that is due stays so."""
    events, clip = switched.model.events, switched.model.clip

    def one(state: Cascade) -> Cascade:
        y, vectors, waiting, turns = state.y, state.vectors, jnp.asarray(True), []
        for event, due in zip(events, state.due, strict=True):
            turns.append(due & waiting)
            waiting &= ~due
            if event.reset:
                after, carry = _with_derivative(partial(event.reset, point), t, state.y, delays)
                carried = for_each(carry, delays, state.vectors)
                y, vectors = choose(turns[-1], (clip(after), carried), (y, vectors))
        modes, truths = settle(y)
        fired = tuple(map(jnp.add, state.fired, turns))
        queued = [due & ~turn for due, turn in zip(state.due, turns, strict=True)]
        for place, i in enumerate(switched.crossing, len(switched.in_states)):
            if events[i].chain:
                carried_across = crosses(events[i], state.modes[place], modes[place])
                queued[i] |= carried_across & (fired[i] == start.fired[i])
        later = now_due(switched, point, t, state._replace(due=tuple(queued), fired=fired), truths)
        return Cascade(y, vectors, modes, tuple(truths), later, fired, state.rounds + 1)

    most = _ROUNDS + 4 * len(events)
    return lax.while_loop(lambda state: state.unfinished & (state.rounds < most), one, start)


def for_each(function: Any, delays: list[Array], vectors: list[Vector]) -> list[Vector]:
    """`function(delay, tangent)`. An array of delays goes with tangents that are rows."""
    pairs = zip(delays, vectors, strict=True)
    return [(jax.vmap(function) if delay.ndim else function)(delay, v) for delay, v in pairs]


def now_due(
    switched: Switched, point: Point, t: Array, state: Cascade, truths: list[Array]
) -> Vector:
    """Those that were due, those whose condition has turned true, and those whose time has come."""
    due = []
    for i, event in enumerate(switched.model.events):
        owed = event.schedule.passed(point, t) > state.fired[i] if event.schedule else False
        turned = truths[i] & ~state.truths[i] & event.counted
        due.append(state.due[i] | turned | owed)
    return tuple(due)


def _with_derivative(reset: Any, t: Array, y: Vector, delays: list[Array]) -> tuple[Vector, Any]:
    return jax.linearize(reset, t, y) if delays else (reset(t, y), lambda *_: None)
