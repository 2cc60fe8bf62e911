"""The observer that reads a run at given times, and adds up what it reads."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import Observation, Observer
from sweepax.kernels.integrate.observers import reached
from sweepax.kernels.integrate.stepper import Position, Step, Stepper
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.system import Vector, eps, smaller


class Reading(NamedTuple):
    """A reading has some rows, which are counted in floating point."""

    rows: int
    time: Callable[[Point, Array], Array]  # of a row. They rise
    values: Callable[[Point, Array, Vector, Array], dict[str, Array]]  # to add at a row


class Sums(NamedTuple):
    row: Array
    next: Array  # its time, or infinity when none is left
    sums: dict[str, Array]

    @property
    def results(self) -> dict[str, Array]:
        """A run that ended before the last row has no sums."""
        return {k: jnp.where(self.next < jnp.inf, jnp.nan, x) for k, x in self.sums.items()}


class Readings(Observer):
    """Steps end on the times. A reading at the time of an event is taken after it."""

    def __init__(self, readings: Mapping[str, Reading], stepper: Stepper) -> None:
        self._readings, self._system = readings, stepper.system

    def init(self, point: Point, start: Position) -> dict[str, Sums]:
        zero, memory = jnp.zeros_like(start.t), {}
        for name, reading in self._readings.items():
            values = reading.values(point, start.t, start.y, zero)
            sums = {key: jnp.zeros_like(x) for key, x in values.items()}
            memory[name] = Sums(zero, reading.time(point, zero), sums)
        return self.observe(point, Step(start, start), memory).memory

    def limit(self, point: Point, at: Position, memory: dict[str, Sums]) -> Array:
        return reduce(smaller, (x.next for x in memory.values()), jnp.inf + at.t)

    def observe(self, point: Point, step: Step, memory: dict[str, Sums]) -> Observation:
        at, t = step.end, reached(step.end, self._system)

        def read(reading: Reading, old: Sums) -> Sums:
            values, row = reading.values(point, at.t, at.y, old.row), old.row + 1
            # A time before the start, or between a map's iterates, has no value.
            meant = jnp.abs(at.t - old.next) <= 64 * eps(t) * at.t
            sums = {k: jnp.where(meant, x + values[k], jnp.nan) for k, x in old.sums.items()}
            return Sums(row, jnp.where(row < reading.rows, reading.time(point, row), jnp.inf), sums)

        def all_due() -> dict[str, Sums]:
            return {
                name: lax.while_loop(lambda x: x.next <= t, partial(read, own), memory[name])
                for name, own in self._readings.items()
            }

        due = self.limit(point, at, memory) <= t
        return Observation(rarely(due, all_due, memory, cheap=False))
