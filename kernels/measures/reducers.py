"""Reducers, each of which remembers a few numbers about some quantities along a run."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.integrate.noise.boundaries import Condition
from sweepax.kernels.measures.quintic import Quintic
from sweepax.kernels.measures.summary import merged
from sweepax.kernels.system import Vector, choose, larger, smaller, some, total

Seen = Mapping[str, Array]
"""Holds each quantity's value at one moment."""

Fits = Mapping[str, Quintic]


class Span(NamedTuple):
    """A span is one step of the time that is measured."""

    t: Array
    h: Array
    before: Array  # the time that has been measured until then

    def at(self, place: Array) -> Array:
        """Gives the time at a place from -1 to 1."""
        return self.t + self.h * (place + 1) / 2


class Reducer(ABC):
    """One that `accumulates` is given every step's moments. Any other is shown single values."""

    accumulates = False

    @property
    @abstractmethod
    def keys(self) -> tuple[str, ...]:
        """Names its quantities."""

    @abstractmethod
    def empty(self, seen: Seen) -> Any: ...

    @abstractmethod
    def results(self, memory: Any, duration: Array, t: Array) -> dict[str, Array]:
        """Gives what it can tell of a run that was measured for a `duration`, and ended at `t`."""

    def over(self, memory: Any, span: Span, piece: Any) -> Any:
        """Adds a step, in which its quantity has the `mean` and `variance` of a piece."""
        return memory

    def at(self, memory: Any, t: Array, seen: Seen) -> Any:
        return memory

    def at_ends(self, memory: Any, span: Span, start: Seen, end: Seen) -> Any:
        return self.at(self.at(memory, span.t, start), span.t + span.h, end)

    def is_due(self, memory: Any, fits: Fits) -> Array | None:
        """Tells whether a flow's step must be looked into. A cubic is enough for that."""
        return None

    def within(self, memory: Any, span: Span, fits: Fits, blur: Seen) -> tuple[Any, Array]:
        """Looks into a flow's step, and tells whether it holds more than can be sorted out."""
        raise NotImplementedError


@dataclass(frozen=True)
class _OfOne(Reducer):
    key: str

    @property
    def keys(self) -> tuple[str, ...]:
        return (self.key,)


class Integral(_OfOne):
    accumulates = True

    def empty(self, seen: Seen) -> Array:
        return jnp.zeros_like(seen[self.key])

    def over(self, memory: Array, span: Span, piece: Any) -> Array:
        return memory + span.h * piece.mean

    def results(self, memory: Array, duration: Array, t: Array) -> dict[str, Array]:
        return {"integral": memory, "average": memory / duration}


class Moments(_OfOne):
    accumulates = True

    def empty(self, seen: Seen) -> Vector:
        return (jnp.zeros_like(seen[self.key]),) * 2

    def over(self, memory: Vector, span: Span, piece: Any) -> Vector:
        return merged((span.before, *memory), (span.h, piece.mean, span.h * piece.variance))[1:]

    def results(self, memory: Vector, duration: Array, t: Array) -> dict[str, Array]:
        known = duration > 0
        found = {"mean": memory[0], "std": jnp.sqrt(memory[1] / duration)}
        return {name: jnp.where(known, x, jnp.nan) for name, x in found.items()}


@dataclass(frozen=True)
class Extreme(_OfOne):
    """Finds the first of the greatest values, or with a `way` of -1 of the least."""

    way: int
    timed: bool = False

    def empty(self, seen: Seen) -> Vector:
        zero = jnp.zeros_like(seen[self.key])
        return (zero - self.way * jnp.inf, *[zero] * self.timed)

    def at(self, memory: Vector, t: Array, seen: Seen) -> Vector:
        x = seen[self.key]
        beyond = (x > memory[0] if self.way > 0 else x < memory[0]) | (x != x)
        return tuple(jnp.where(beyond, a, b) for a, b in zip((x, t), memory, strict=False))

    def is_due(self, memory: Vector, fits: Fits) -> Array:
        fit = fits[self.key]
        turns, reach = fit.may_turn()
        return some([turns & (self.way * (fit.terms[0] - memory[0]) + reach > 0)])

    def within(self, memory: Vector, span: Span, fits: Fits, blur: Seen) -> tuple[Any, Array]:
        for place, value in fits[self.key].turns(1 + self.timed):
            memory = self.at(memory, span.at(place), {self.key: value})
        return memory, jnp.asarray(False)

    def results(self, memory: Vector, duration: Array, t: Array) -> dict[str, Array]:
        known = (duration > 0) & (memory[0] == memory[0])
        return {
            k: jnp.where(known, x, jnp.nan) for k, x in zip(("value", "time"), memory, strict=False)
        }


class _Passages(NamedTuple):
    holds: Array  # 1 or 0, and -1 before it is known
    since: Array
    held: Array  # the time for which it held before that
    turned: Array  # how often it has turned true
    first: Array
    last: Array
    gaps: Vector  # the scatter, least and greatest of the intervals between them, if wanted


@dataclass(frozen=True)
class Crossings(Reducer):
    """Follows a condition, by the `signals` whose signs its `condition` joins."""

    signals: tuple[str, ...]
    condition: Condition
    spaced: bool = False  # its intervals are wanted one by one

    @property
    def keys(self) -> tuple[str, ...]:
        return self.signals

    def holds(self, values: Any) -> Array:
        return self.condition.holds(self.condition.each(list(values)))

    def empty(self, seen: Seen) -> _Passages:
        zero = jnp.zeros_like(total(seen[key] for key in self.signals))
        gaps = (zero, zero + jnp.inf, zero) if self.spaced else ()
        return _Passages(zero - 1, zero, zero, zero, zero, zero, gaps)

    def at(self, memory: _Passages, t: Array, seen: Seen) -> _Passages:
        return self.changed(memory, t, self.holds(seen[key] for key in self.signals))

    def changed(self, old: _Passages, t: Array, holds: Array) -> _Passages:
        """Notes that the condition `holds` from `t` on. Intervals are gathered as by Welford."""
        later, t = old, t + jnp.zeros_like(old.last)
        if self.spaced:
            (scatter, shortest, longest), gap, count = old.gaps, t - old.last, larger(old.turned, 1)
            mean = (old.last - old.first) / larger(old.turned - 1, 1)
            scatter += jnp.square(gap - mean) * (count - 1) / count
            later = old._replace(gaps=(scatter, smaller(gap, shortest), larger(gap, longest)))
        counted = choose(old.turned > 0, later, old._replace(first=t))
        counted = counted._replace(turned=old.turned + 1, last=t)
        new = choose(holds & (old.holds == 0), counted, old)
        held = old.held + jnp.where(old.holds > 0, t - old.since, 0)
        moved = new._replace(holds=holds + jnp.zeros_like(t), since=t, held=held)
        return choose(holds != old.holds, moved, old)

    def at_ends(self, memory: Any, span: Span, start: Seen, end: Seen) -> Any:
        return memory

    def is_due(self, memory: _Passages, fits: Fits) -> Array:
        own = [fits[key] for key in self.signals]
        before, after = self._sides(own)
        dips = (turns & (jnp.abs(x.terms[0]) < far) for x in own for turns, far in [x.may_turn()])
        changes = map(jnp.not_equal, before, after)
        return some([self.condition.holds(before) != memory.holds, *changes, *dips])

    def within(self, memory: _Passages, span: Span, fits: Fits, blur: Seen) -> tuple[Any, Array]:
        """It can place one change of one signal. A step with more is to be taken in parts."""
        own = [fits[key] for key in self.signals]
        before, after = self._sides(own)
        changes, places, crowded = list(map(jnp.not_equal, before, after)), [], []
        for key, fit, change in zip(self.signals, own, changes, strict=True):
            places.append(jnp.where(change, fit.root(), -1))
            (s, first), (u, second) = fit.turns()
            way, least = jnp.where(fit.ends[1] > 0, 1, -1), blur[key]
            thrice = (way * jnp.sign(u - s) * (first - second) > least) & (first * second < 0)
            crowded.append(jnp.where(change, thrice, smaller(way * first, way * second) < -least))
        crowded.append(total(x.astype(span.h.dtype) for x in changes) > 1)
        memory = self.changed(memory, span.t, self.condition.holds(before))
        t = span.at(reduce(larger, places))
        return self.changed(memory, t, self.condition.holds(after)), some(crowded)

    def _sides(self, fits: list[Quintic]) -> list[list[Array]]:
        return [self.condition.each([fit.ends[k] for fit in fits]) for k in range(2)]

    def results(self, memory: _Passages, duration: Array, t: Array) -> dict[str, Array]:
        count, held = memory.turned, memory.held + jnp.where(memory.holds > 0, t - memory.since, 0)
        times = {"first_time": memory.first, "last_time": memory.last}
        intervals = {"mean_interval": (memory.last - memory.first) / (count - 1)}
        if self.spaced:
            scatter, intervals["shortest_interval"], intervals["longest_interval"] = memory.gaps
            intervals["std_interval"] = jnp.sqrt(scatter / (count - 1))
        return {
            **{"crossings": count, "integral": held, "average": held / duration},
            **{name: jnp.where(count > 0, x, jnp.nan) for name, x in times.items()},
            **{name: jnp.where(count > 1, x, jnp.nan) for name, x in intervals.items()},
        }
