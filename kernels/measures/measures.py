"""A set of measures, as a system carries it and as a run's end gives it up."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.measures.readings import Reading, Readings
from sweepax.kernels.measures.reducers import Reducer
from sweepax.kernels.measures.reducing import reducing, since
from sweepax.kernels.system import System, Vector

Follow = Callable[[Point, Array, Vector], dict[str, Array]]
_REDUCED, _READ = "reduced", "read"


class Measures(NamedTuple):
    follows: tuple[Follow, ...] = ()  # give the quantities, by the keys that the reducers have
    reducers: Mapping[str, Reducer] = {}
    readings: Mapping[str, Reading] = {}

    def joined(self, other: "Measures") -> "Measures":
        reducers, readings = (
            {**self.reducers, **other.reducers},
            {**self.readings, **other.readings},
        )
        return Measures(self.follows + other.follows, reducers, readings)

    def added_to(self, system: System, noisy: bool = False) -> System:
        def watch(point: Point, t: Array, y: Vector) -> dict[str, Array]:
            return {key: x for follow in self.follows for key, x in follow(point, t, y).items()}

        observers: dict[str, Any] = {}
        if self.reducers:
            observers[_REDUCED] = partial(reducing, self.reducers, noisy=noisy)
        if self.readings:
            observers[_READ] = partial(Readings, self.readings)
        return replace(system, watch=watch if self.reducers else None, observers=observers)

    def results(self, point: Point, t: Array, memories: Mapping[str, Any]) -> dict[str, Array]:
        """Gives each reducer's results as `NAME.WORD`, and each reading's under their keys."""
        found = {
            key: x for name in self.readings for key, x in memories[_READ][name].results.items()
        }
        for name, reducer in self.reducers.items():
            own = reducer.results(memories[_REDUCED].memories[name], t - since(point), t)
            found |= {f"{name}.{word}": x for word, x in own.items()}
        return found
