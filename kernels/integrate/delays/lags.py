"""Delayed values, which a system holds as further states after its own.

So equations, outputs, switches and events are still functions of the time and the states. In a
flow the slopes that `rhs` gives for them are zero, and the stepper fills them in from the past. In
a map each is a register of its source's latest iterates.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.system import Shapes, System, Vector, eps, every, zero_like


class Source(NamedTuple):
    """A source is a state whose past is used."""

    leaf: int
    element: int | None = None  # of a pack

    def of(self, y: Vector) -> Array:
        return y[self.leaf] if self.element is None else y[self.leaf][self.element]


class Lag(NamedTuple):
    source: int
    delay: int


class Delays(NamedTuple):
    """With tangent vectors, the states come in blocks that are all laid out like the first."""

    own: int  # states of the model itself
    lags: tuple[Lag, ...]
    sources: tuple[Source, ...]
    times: Callable[[Point], Vector]  # the length of each delay
    history: Callable[[Point, Array], Vector]  # of each source in each block, before t = 0

    @property
    def size(self) -> int:
        return self.own + len(self.lags)

    def blocks(self, y: Vector) -> list[Vector]:
        return [y[i : i + self.size] for i in range(0, len(y), self.size)]

    def recorded(self, y: Vector) -> Vector:
        """Picks the sources of each block."""
        return tuple(source.of(block) for block in self.blocks(y) for source in self.sources)

    def delayed(self, y: Vector) -> list[Vector]:
        return [block[self.own :] for block in self.blocks(y)]

    def holding(self, y: Vector, delayed: list[Vector]) -> Vector:
        pairs = zip(self.blocks(y), delayed, strict=True)
        return tuple(x for block, values in pairs for x in (*block[: self.own], *values))

    def present(self, block: Vector) -> Vector:
        """Gives the delayed values of a state that has always been as it is."""
        return tuple(self.sources[lag.source].of(block) for lag in self.lags)

    def history_of(self, point: Point, t: Array, delay: Array) -> Vector:
        """Gives every source's history as this delay sees it at `t`, which is never after 0."""
        return self.history(point, jnp.minimum(t - delay, 0))

    def histories(self, point: Point, t: Array) -> Vector:
        """Gives what each lag reads of the history. Its switches are switches in time."""
        times = self.times(point)
        return tuple(self.history_of(point, t, times[lag.delay])[lag.source] for lag in self.lags)

    def longest(self, point: Point) -> Array:
        return jnp.stack(self.times(point)).max()


def own_states(system: System) -> int:
    """Counts the states of a model that aren't delayed values."""
    return system.delays.own if system.delays else len(system.nonnegative)


def without_delays(system: System) -> System:
    """Sets every delay of a flow to zero, which keeps its equilibria."""
    delays: Delays = system.delays
    own, guess = delays.own, system.guess

    def whole(y: Vector) -> Vector:
        return y + delays.present(y)

    def admits(point: Point, y: Vector) -> Array:
        return (
            system.admits(point, whole(y)) & (jnp.stack(delays.times(point)) >= zero_like(y)).all()
        )

    return replace(
        system,
        start=lambda point: system.start(point)[:own],
        rhs=lambda point, t, y: system.rhs(point, t, whole(y))[:own],
        observe=lambda point, t, y: system.observe(point, t, whole(y)),
        admits=admits,
        nonnegative=system.nonnegative[:own],
        angles=tuple(angle for angle in system.angles if angle.state < own),
        guess=guess and (lambda point: guess(point)[:own]),
        shapes=system.shapes[:own],
        switched=None,
        delays=None,
    )


def started(delays: Delays, point: Point, y: Vector, shapes: Shapes, guessed: bool) -> Vector:
    """Fills a map's registers with the history, or with a guess at a fixed point."""
    times, filled = delays.times(point), []
    for lag, now, shape in zip(delays.lags, delays.present(y), shapes[delays.own :], strict=True):
        # A register may be longer than this point's delay, before which no history need exist.
        ages = jnp.minimum(np.arange(1, shape[0] + 1, dtype=now.dtype), jnp.round(times[lag.delay]))
        then = jax.vmap(delays.history, (None, 0))(point, -ages)[lag.source]
        filled.append(jnp.broadcast_to(now, shape) if guessed else then)
    return delays.holding(y, [tuple(filled)])


def as_read(delays: Delays, point: Point, y: Vector) -> Vector:
    """Puts each of a map's delayed values in the place of its register."""
    times, values = delays.times(point), []
    for lag, now, register in zip(delays.lags, delays.present(y), y[delays.own :], strict=False):
        age = jnp.round(times[lag.delay])
        ages = np.arange(1, len(register) + 1, dtype=age.dtype).reshape(-1, *[1] * now.ndim)
        values.append(jnp.where(age == 0, now, jnp.where(ages == age, register, 0).sum(0)))
    return y[: delays.own] + tuple(values)


def shifted(delays: Delays, y: Vector, following: Vector) -> Vector:
    """Gives the `following` state of the model itself, with the registers that go with it."""
    pairs = zip(delays.present(y), y[delays.own :], strict=True)
    moved = (jnp.concatenate([now[None], register])[:-1] for now, register in pairs)
    return (*following[: delays.own], *moved)


def fit(delays: Delays, point: Point, y: Vector) -> Array:
    """Tells whether each delay is a whole number that its register can hold."""
    times = delays.times(point)
    pairs = zip((times[lag.delay] for lag in delays.lags), y[delays.own :], strict=True)
    return every(
        (jnp.abs(x - jnp.round(x)) <= 8 * eps(x) * x) & (jnp.round(x) <= len(register))
        for x, register in pairs
    )
