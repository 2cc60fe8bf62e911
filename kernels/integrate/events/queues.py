"""Firings wait in queues between their triggers and their resets, as SBML's events do.

If any event has a `Deferral`, each has a queue. Otherwise there are none, and they cost nothing.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.breakpoints import just_after
from sweepax.kernels.random import threefry
from sweepax.kernels.status import Status
from sweepax.kernels.system import Event, Vector, smaller, some


class Queue(NamedTuple):
    """An event's firings are in the order of their times. An empty place has an infinite one."""

    times: Array
    values: Vector  # that were captured at each trigger
    overflowed: Array
    invalid: Array  # a delay was below 0, or no number

    @property
    def length(self) -> Array:
        return (self.times < jnp.inf).sum()

    @property
    def captured(self) -> Vector:
        return tuple(x[0] for x in self.values)

    def is_ready(self, t: Array) -> Array:
        return self.times[0] <= just_after(t)

    def without_first(self, leaves: Array) -> "Queue":
        def moved(x: Array, filler: float) -> Array:
            return jnp.where(leaves, jnp.concatenate([x[1:], jnp.full(1, filler, x.dtype)]), x)

        values = tuple(moved(x, 0) for x in self.values)
        return self._replace(times=moved(self.times, jnp.inf), values=values)

    def joined(self, event: Event, due: Array, point: Point, t: Array, y: Vector) -> "Queue":
        """Inserts a firing, if one is `due`, after all that are no later."""
        keys = event.deferral
        delay = keys.delay(point, t, y) if keys and keys.delay else 0 * t
        time = smaller(t + delay, float(jnp.finfo(t.dtype).max))
        stays = ~due | (self.times <= time)
        is_place = jnp.concatenate([jnp.ones(1, bool), stays[:-1]])

        def inserted(x: Array, new: Array) -> Array:
            return jnp.where(stays, x, jnp.where(is_place, new, jnp.concatenate([x[:1], x[:-1]])))

        return Queue(
            inserted(self.times, time),
            tuple(map(inserted, self.values, keys.capture(point, t, y) if keys else ())),
            self.overflowed | (due & (self.times[-1] < jnp.inf)),
            self.invalid | (due & ~(delay >= 0)),
        )


_GOLDEN = 0x9E3779B1  # a prime near 2³² over the golden ratio
Queues = tuple[Queue, ...]
UNDELAYED_ROOM = 4  # for an event that is triggered again while others' resets go first


def empty(events: Sequence[Event], t: Array) -> Queues:
    def queue(room: int, captures: int) -> Queue:
        no, zeros = jnp.asarray(False), jnp.zeros(room, t.dtype)
        return Queue(zeros + jnp.inf, (zeros,) * captures, no, no)

    if not any(x.deferral for x in events):
        return ()
    deferrals = (x.deferral for x in events)
    return tuple(queue(x.room, x.captures) if x else queue(UNDELAYED_ROOM, 0) for x in deferrals)


def soonest(queues: Queues) -> Array:
    return reduce(smaller, (x.times[0] for x in queues))


def called_off(events: Sequence[Event], queues: Queues, truths: Sequence[Array]) -> Queues:
    """Empties the queue of each event that isn't persistent, if its condition is false."""
    return tuple(
        queue._replace(times=jnp.where(holds, queue.times, jnp.inf))
        if event.deferral and not event.deferral.persistent
        else queue
        for queue, event, holds in zip(queues, events, truths, strict=False)
    )


def failures(queues: Queues) -> list[tuple[Array, Status]]:
    if not queues:
        return []
    return [
        (some(x.invalid for x in queues), Status.INVALID),
        (some(x.overflowed for x in queues), Status.MAX_STEPS),
    ]


def first_in_rank(
    events: Sequence[Event], ready: Sequence[Array], count: Array, point: Point, t: Array, y: Vector
) -> list[Array]:
    """Picks one of the events that are `ready`: by priority, then by any lots, then as listed.

    Lots follow from the `count` of firings so far, so a run can be repeated.
    """
    winner, best, best_lot = jnp.full((), -1), t - jnp.inf, 0 * t
    zero = jnp.zeros((), jnp.uint32)
    word = threefry((zero, zero), (zero, count.astype(jnp.uint32)))[0]
    for index, (keys, able) in enumerate(zip((x.deferral for x in events), ready, strict=True)):
        rank = keys.priority(point, t, y) if keys and keys.priority else t - jnp.inf
        lot = _lot(word, index).astype(t.dtype) if keys and keys.shuffle else 0 * t
        wins = able & ((winner < 0) | (rank > best) | ((rank == best) & (lot > best_lot)))
        winner = jnp.where(wins, index, winner)
        best, best_lot = jnp.where(wins, rank, best), jnp.where(wins, lot, best_lot)
    return [winner == index for index in range(len(events))]


def _lot(word: Array, index: int) -> Array:
    """Gives each event a number of its own from one random word, by multiplicative hashing."""
    x = (word ^ np.uint32(index * _GOLDEN % 2**32)) * np.uint32(_GOLDEN)
    return ((x ^ (x >> np.uint32(15))) * np.uint32(_GOLDEN) >> np.uint32(8)).astype(int)
