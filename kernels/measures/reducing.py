"""The observer that shows each step of a run to some reducers.

Over a flow's step, a quantity is the quintic through its values and rates at both ends and at the
middle of the step's interpolant. A step in which that can't follow it is rejected. A map's quantity
is its iterates, a jump process's is held between jumps, and a noisy flow's is a Brownian bridge.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels import random
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.enclosure import SAMPLES, Path, Unseen
from sweepax.kernels.integrate.loop import Observation, Observer
from sweepax.kernels.integrate.noise import brownian
from sweepax.kernels.integrate.noise.boundaries import Look, boundaries
from sweepax.kernels.integrate.noise.methods import Terms
from sweepax.kernels.integrate.stepper import Position, Step, Stepper, floor_of, is_jumping, within
from sweepax.kernels.jaxpr.intervals import Interval
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.measures.quintic import Quintic
from sweepax.kernels.measures.reducers import Crossings, Fits, Reducer, Seen, Span
from sweepax.kernels.system import Vector, choose, dot, eps, every, larger, smaller, some

Memories = dict[str, Any]


class Gathered(NamedTuple):
    memories: Memories  # of the reducers
    ranges: dict[str, tuple[Array, Array]]  # of the quantities, by which their quintics are judged
    longest: Array  # of the next step


class _Level(NamedTuple):
    mean: Array
    variance: Array


def since(point: Point) -> Array:
    """Gives the time from which a run is measured."""
    return jnp.zeros_like(point.t_end) if point.transient is None else point.transient


def reducing(reducers: Mapping[str, Reducer], stepper: Stepper, noisy: bool = False) -> Observer:
    """Chooses the observer for a stepper. A field says by itself whether it is `noisy`."""
    system = stepper.system
    kind = _OfMap if system.discrete else _OfJumps if system.reactions else _OfFlow
    return (_OfNoise if system.white or noisy else kind)(reducers, stepper)


class _Reducing(Observer):
    def __init__(self, reducers: Mapping[str, Reducer], stepper: Stepper) -> None:
        self._reducers, self._stepper, self._system = reducers, stepper, stepper.system
        system = stepper.system
        self._states = system.delays.own if system.delays else len(system.shapes) - system.tangents

    def init(self, point: Point, start: Position) -> Gathered:
        seen = self._seen(within(point, start), start.t, start.y)
        memories = {name: reducer.empty(seen) for name, reducer in self._reducers.items()}
        return Gathered(memories, {}, jnp.full_like(start.t, jnp.inf))

    def limit(self, point: Point, at: Position, memory: Gathered) -> Array | None:
        longest = at.t + memory.longest if self._stepper.adaptive and self.dense else None
        if point.transient is None:
            return longest
        return jnp.where(
            at.t < point.transient, point.transient, jnp.inf if longest is None else longest
        )

    def observe(self, point: Point, step: Step, old: Gathered) -> Observation:
        (start, end), rejects = step[:2], None
        span = Span(start.t, end.t - start.t, start.t - since(point))
        counts = (span.before >= 0) & (span.h > 0)
        gather = partial(self._gathered, within(point, start), step, span, old)
        new, rough = lax.cond(counts, gather, lambda: (old, end.t < 0))
        if self._stepper.adaptive and self.dense:
            h = span.h
            shortest = larger(eps(h) ** 0.6, 64 * eps(h)) * point.t_end  # where a quantity jumps
            onward = jnp.where(h < shortest, jnp.inf, larger(4 * h, old.longest))
            new = new._replace(longest=jnp.where(counts, onward, old.longest))
            rejects = rough & (h > shortest)
            new = rarely(rejects, lambda: old._replace(longest=h / 2), new, cheap=False)
        if end.happened:  # the far side of a jump at the very end begins no step
            last = (end.t >= point.t_end) & ~is_jumping(end) & is_jumping(start)
            beyond = lambda: self._at(new.memories, end.t, self._system.watch(point, end.t, end.y))  # noqa: E731
            new = new._replace(memories=rarely(last, beyond, new.memories))
        return Observation(new, rejects=rejects)

    def _gathered(
        self, point: Point, step: Step, span: Span, old: Gathered
    ) -> tuple[Gathered, Array]:
        """Adds a step, and tells whether something changed too fast in it to be followed."""
        raise NotImplementedError

    def _seen(self, point: Point, t: Array, y: Vector) -> Seen:
        return self._system.watch(point, within_piece(point, t), y)

    def _at(self, memories: Memories, t: Array, seen: Seen) -> Memories:
        return {name: x.at(memories[name], t, seen) for name, x in self._reducers.items()}

    def _over(self, memories: Memories, span: Span, pieces: Mapping[str, Any]) -> Memories:
        return {
            name: x.over(memories[name], span, pieces[x.keys[0]])
            if x.accumulates
            else memories[name]
            for name, x in self._reducers.items()
        }


class _OfMap(_Reducing):
    def limit(self, point: Point, at: Position, memory: Gathered) -> None:
        return None

    def observe(self, point: Point, step: Step, old: Gathered) -> Observation:
        """The iterate at the end of the transient tells only whether a condition holds already."""
        (start, end), memories = step[:2], old.memories
        span = Span(start.t, jnp.ones_like(end.t), start.t - since(point))
        for name, x in self._reducers.items():
            if isinstance(x, Crossings):
                holds = x.holds(map(self._seen(point, start.t, start.y).get, x.keys))
                holds = holds + jnp.zeros_like(memories[name].holds)
                memories = memories | {name: memories[name]._replace(holds=holds)}
        seen = self._seen(point, end.t, end.y)
        levels = {key: _Level(x, 0 * x) for key, x in seen.items()}
        memories = self._at(self._over(memories, span, levels), end.t, seen)
        return Observation(choose(span.before >= 0, old._replace(memories=memories), old))


class _OfFlow(_Reducing):
    """A polynomial of the states hides nothing from its cubic. So unless it accumulates, its
    quintic is worked out only in a step in which it may turn or pass a level."""

    dense = True

    def init(self, point: Point, start: Position) -> Gathered:
        seen = self._seen(within(point, start), start.t, start.y)
        ranges = {
            key: (x + jnp.inf, x - jnp.inf) for key, x in jax.tree.map(jnp.zeros_like, seen).items()
        }
        return super().init(point, start)._replace(ranges=ranges if self._stepper.adaptive else {})

    def _seen(self, point: Point, t: Array, y: Vector) -> Seen:
        """At a step's ends, a switch must show the side that the step is on."""
        switched = self._system.switched
        return {**super()._seen(point, t, y), **(switched.outputs(point, t, y) if switched else {})}

    def _gathered(
        self, point: Point, step: Step, span: Span, old: Gathered
    ) -> tuple[Gathered, Array]:
        (start, end), one, reducers = step[:2], jnp.ones_like(span.h), self._reducers

        def look(t: Array, y: Vector, slope: Vector) -> tuple[Seen, Seen]:
            return jax.jvp(partial(self._seen, point), (t, y), (one, slope))

        def fitted(keys: Collection[str]) -> Fits:
            if not keys:
                return {}
            t = span.at(0 * one)
            middle = look(t, *jax.jvp(partial(step.dense(), point), (t,), (one,)))
            return self._fits(keys, span, first, middle, last)

        def unseen(keys: Collection[str]) -> Unseen:
            def wanted(t: Array, y: Vector) -> Seen:
                return {key: x for key, x in self._seen(point, t, y).items() if key in keys}

            return Unseen(wanted, Path.between(start, end), SAMPLES)

        first, last = look(*start[:3]), look(*end[:3])
        summed = {x.keys[0] for x in reducers.values() if x.accumulates}
        others = [key for key in first[0] if key not in summed]
        plain = [key for key in others if not unseen([key])] if unseen(others) else others
        fits, cubics = (
            fitted([key for key in first[0] if key not in plain]),
            self._fits(plain, span, first, last),
        )
        ranges = {
            key: (smaller(x := last[0][key], low), larger(x, high))
            for key, (low, high) in old.ranges.items()
        }
        blur = partial(self._blur, point, end)
        memories = self._over(old.memories, span, fits)
        memories = {k: x.at_ends(memories[k], span, first[0], last[0]) for k, x in reducers.items()}
        rough = self._is_rough(point, fits, ranges, blur)

        def closely(names: list[str], known: Memories) -> tuple[Memories, Array]:
            more = fitted({key for name in names for key in reducers[name].keys} - fits.keys())
            own = {**fits, **more}
            found = {x: reducers[x].within(known[x], span, own, blur(own)) for x in names}
            crowded = [x[1] for x in found.values()] + [self._is_rough(point, more, ranges, blur)]
            return {name: x[0] for name, x in found.items()}, some(crowded)

        groups: dict[Any, dict[str, Array]] = {}  # each has a branch of its own
        for name, reducer in reducers.items():
            if (due := reducer.is_due(memories[name], {**fits, **cubics})) is not None:
                own = reducer.keys if fits.keys() >= {*reducer.keys} else type(reducer)
                groups.setdefault(own, {})[name] = due
        for dues in groups.values():
            known = {name: memories[name] for name in dues}
            usual = known, jnp.asarray(False)
            found, crowded = _if(some(dues.values()), partial(closely, [*dues], known), usual)
            memories, rough = memories | found, rough | crowded

        def hidden(bounds: Mapping[str, Interval]) -> Array:
            sizes = {key: larger(-ranges[key][0], ranges[key][1]) for key in bounds}
            allowed = self._blur(point, end, fits, sizes)
            return some(x.width > allowed[key] for key, x in bounds.items())

        if ranges and (bumps := unseen(fits)):
            rough |= bumps.matters(hidden)
        return Gathered(memories, ranges, old.longest), rough

    def _fits(self, keys: Collection[str], span: Span, *looks: tuple[Seen, Seen]) -> Fits:
        fits = {}
        for key in keys:
            values, rates = [x[key] for x, _ in looks], [dx[key] * (span.h / 2) for _, dx in looks]
            if key not in self._system.names[: self._states]:
                chord = (values[-1] - values[0]) / 2  # for the zero of a root, and the like
                rates = [jnp.where(jnp.abs(dx) < jnp.inf, dx, chord) for dx in rates]
            fits[key] = Quintic.through(values, rates)
        return fits

    def _blur(self, point: Point, end: Position, fits: Fits, sizes: Seen | None = None) -> Seen:
        """Gives the error that the solver may have made in each quantity."""
        floor = floor_of(self._system.watch, point, end)
        sizes = sizes or {key: jnp.abs(fit.terms[0]) for key, fit in fits.items()}
        return {key: self._stepper.noise(point, x) + floor[key] for key, x in sizes.items()}

    def _is_rough(
        self, point: Point, fits: Fits, ranges: Mapping[str, Any], blur: Callable[[Fits], Seen]
    ) -> Array:
        """The tail goes as the fourth power of the step, and the quintic's error as the sixth."""
        if not (ranges and fits):
            return jnp.asarray(False)
        share = point.rtol**0.6
        spreads = {
            k: ranges[k][1] - ranges[k][0] + 2 * jnp.abs(x.terms[1]) for k, x in fits.items()
        }
        excess = {key: fit.tail - share * spreads[key] for key, fit in fits.items()}

        def beyond_noise() -> Array:
            noise = blur(fits)
            return some(x > 100 * noise[key] for key, x in excess.items())

        suspect = some(x > 0 for x in excess.values())
        return rarely(suspect, beyond_noise, suspect)


def _if(holds: Array, branch: Callable[[], Any], usual: Any) -> Any:
    return lax.cond(holds, branch, lambda: usual)


class _OfJumps(_OfFlow):
    """The states rest until a step's end. Only a quantity that drifts in time is a quintic."""

    def _gathered(
        self, point: Point, step: Step, span: Span, old: Gathered
    ) -> tuple[Gathered, Array]:
        start, end = step[:2]
        if self._stepper.adaptive:
            rest = start._replace(slope=tuple(map(jnp.zeros_like, start.y)))
            held = Step(rest, rest._replace(t=end.t), lambda: lambda point, t: start.y)
            new, rough = super()._gathered(point, held, span, old)
            memories = new.memories
        else:
            seen, new, rough = self._seen(point, start.t, start.y), old, jnp.asarray(False)
            levels = {key: _Level(x, 0 * x) for key, x in seen.items()}
            memories = self._at(self._over(old.memories, span, levels), start.t, seen)
        after = self._seen(point, end.t, end.y)
        return new._replace(memories=self._at(memories, end.t, after)), rough


class _OfNoise(_Reducing):
    def _gathered(
        self, point: Point, step: Step, span: Span, old: Gathered
    ) -> tuple[Gathered, Array]:
        """For a Brownian bridge, the ends' mean and mean square have the right expectations."""
        start, end = step[:2]
        first, last = self._seen(point, start.t, start.y), self._seen(point, end.t, end.y)
        levels = {
            k: _Level((x + last[k]) / 2, jnp.square((last[k] - x) / 2)) for k, x in first.items()
        }
        memories = self._at(self._over(old.memories, span, levels), start.t, first)
        if self._system.white:
            middle = span.at(0 * span.h)
            far = [self._seen(point, middle, y) for y in self._excursions(point, start, end)]
            for name, x in self._reducers.items():
                if isinstance(x, Crossings):
                    memories[name] = self._passed(point, step, x, memories[name], (first, last))
                for seen in far if not isinstance(x, Crossings) else ():
                    memories[name] = x.at(memories[name], middle, seen)
        return old._replace(memories=self._at(memories, end.t, last)), jnp.asarray(False)

    def _passed(
        self, point: Point, step: Step, reducer: Crossings, memory: Any, ends: tuple[Seen, Seen]
    ) -> Any:
        """Finds whether and when the condition came to hold, as an event's passage is found."""
        start, h = step.start, step.end.t - step.start.t
        terms = Terms.at(self._system, point, start.t, start.y)

        def variance(key: str) -> Array:
            signal = lambda y: self._seen(point, start.t, y)[key]  # noqa: E731
            if not ends[0][key].ndim:
                responses = terms.responses(start.t, start.y, signal)
                return h * dot(responses, responses)
            signs = brownian.signs(self._system.white, point, start.steps, h)
            way = terms.diffusion(start.t, start.y, signs)
            return h * jnp.square(jax.jvp(signal, (start.y,), (way,))[1])

        touch, side = brownian.chances(point, "crossing", start.steps, memory.since)
        key = random.stream(point, "crossed", memory.since.shape)
        normal = random.normals(key, random.counter(start.steps), h.dtype).first
        before, after = (tuple(x[key] for key in reducer.keys) for x in ends)
        look = Look.of(reducer.condition, before, after, tuple(map(variance, reducer.keys)), touch)
        share = reducer.condition.first(look.shares(normal, side))
        holds = (memory.holds > 0) | reducer.condition.holds(look.reached)
        return reducer.changed(memory, start.t + smaller(share, 1) * h, holds)

    def _excursions(self, point: Point, start: Position, end: Position) -> list[Vector]:
        """Gives the path's furthest states to either side. It crossed no boundary."""
        system, t, h = self._system, within_piece(point, start.t), end.t - start.t
        terms, found = Terms.at(system, point, t, start.y), []
        kicks = terms.diffusion(t, start.y, brownian.signs(system.white, point, start.steps, t))
        chances = brownian.chances(point, "extremes", start.steps, t)
        for way, chance in zip((1, -1), chances, strict=True):
            y = terms.clip(
                tuple(
                    (a + b) / 2
                    + way * jnp.sign(g) * brownian.bridge_reach(b - a, h * g * g, chance)
                    for a, b, g in zip(start.y, end.y, kicks, strict=True)
                )
            )
            alike = [
                (a > 0) == (b > 0)
                for boundary in boundaries(system).values()
                for a, b in zip(*(boundary.signals(point, t, x) for x in (start.y, y)), strict=True)
            ]
            found.append(choose(every(alike), y, start.y) if alike else y)
        return found
