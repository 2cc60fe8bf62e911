"""Statistics of each state and output over time, reduced as the run goes.

Over a flow's step, each is the quintic through its values and rates at both ends and at the middle
of the step's interpolant. An angle's follow from coordinates without a cut (Mardia and Jupp, 2000).
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.summary import Summary
from sweepax.kernels.angles import Angle, Angles
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.delays.lags import own_states
from sweepax.kernels.integrate.enclosure import SAMPLES, Path, Unseen
from sweepax.kernels.integrate.loop import Observation, Observer, follow, outcome
from sweepax.kernels.integrate.noise import brownian
from sweepax.kernels.integrate.noise.boundaries import boundaries
from sweepax.kernels.integrate.noise.brownian import bridge_reach
from sweepax.kernels.integrate.noise.methods import Terms
from sweepax.kernels.integrate.stepper import Position, Step, Stepper, floor_of, is_jumping, within
from sweepax.kernels.jaxpr.intervals import Interval
from sweepax.kernels.program import Program, Results, Values, followed_by
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    Quantity,
    System,
    Vector,
    choose,
    eps,
    every,
    larger,
    polynomial,
    some,
    total,
)

Summaries = dict[str, Summary]


def statistics(
    stepper: Stepper, stop: Quantity | None = None, skipped: Collection[str] = ()
) -> Program:
    kind = _JumpStatistics if stepper.system.reactions else Statistics
    return follow(stepper, kind(stepper, skipped), stop=stop)


class _Memory(NamedTuple):
    summaries: Summaries
    longest: Array  # of the next step


class Statistics(Observer):
    """Summarises what the system observes. It rejects a step in which that changes too fast."""

    dense = True

    def __init__(self, stepper: Stepper, skipped: Collection[str]) -> None:
        self._stepper, self._system, self._skipped = stepper, stepper.system, skipped

    def init(self, point: Point, start: Position) -> _Memory:
        seen = self._system.observe(point, start.t, start.y)
        summaries = {k: Summary.empty(x) for k, x in seen.items() if k not in self._skipped}
        return _Memory(summaries, jnp.full_like(start.t, jnp.inf))

    def limit(self, point: Point, at: Position, memory: _Memory) -> Array | None:
        if self._system.discrete:
            return None
        return jnp.where(at.t < point.transient, point.transient, at.t + memory.longest)

    def observe(self, point: Point, step: Step, memory: _Memory) -> Observation:
        (start, end), (summaries, longest), rejects = step[:2], memory, None
        if self._system.discrete:
            seen, counts = self._system.observe(point, end.t, end.y), end.t > point.transient
            summaries = {k: s.adding(seen[k][None], counts[None]) for k, s in summaries.items()}
            return Observation(_Memory(summaries, longest))
        counts = (start.t >= point.transient) & (end.t > start.t)
        merged, rough = lax.cond(
            counts, partial(self._gather, point, step, summaries), lambda: (summaries, end.t < 0)
        )
        if self._stepper.adaptive:
            h = end.t - start.t
            shortest = larger(eps(h) ** 0.6, 64 * eps(h)) * point.t_end  # where an output jumps
            longest = jnp.where(counts, jnp.where(h < shortest, jnp.inf, 4 * h), longest)
            rejects, onward = rough & (h > shortest), (merged, longest)
            merged, longest = lax.cond(rejects, lambda: (summaries, h / 2), lambda: onward)
        if end.happened:  # the far side of a jump at the very end begins no step
            last = (end.t >= point.t_end) & ~is_jumping(end) & is_jumping(start)
            seen = self._system.observe(point, end.t, end.y)
            merged = {k: choose(last, s.reaching(seen[k]), s) for k, s in merged.items()}
        return Observation(_Memory(merged, longest), rejects=rejects)

    def results(self, point: Point, end: Position, memory: _Memory) -> dict[str, Array]:
        ok = outcome(point, end)["status"] == Status.OK.value
        each = (x for name, own in memory.summaries.items() for x in own.results(name).items())
        return {key: jnp.where(ok, x, jnp.nan) for key, x in each}

    def _gather(self, point: Point, step: Step, summaries: Summaries) -> tuple[Summaries, Array]:
        """Adds a step, and tells whether something changed too fast for its quintic to follow."""
        (start, end), stepper, system = step[:2], self._stepper, self._system
        if system.white:
            return _bridged(stepper, point, start, end, summaries), jnp.asarray(False)
        h, one = end.t - start.t, jnp.ones_like(end.t)
        middle = start.t + h / 2, *jax.jvp(partial(step.dense(), point), (start.t + h / 2,), (one,))
        observe = partial(_observed, system, within(point, start))
        looks = [jax.jvp(observe, (t, y), (one, dy)) for t, y, dy in (start[:3], middle, end[:3])]
        tolerance = point.rtol**0.6 if stepper.adaptive else 1e-3
        floor = floor_of(system.observe, point, end)
        weight = next(iter(summaries.values())).weight if summaries else h  # they all have the same
        merged, rough = {}, jnp.asarray(False)
        for name, summary in summaries.items():
            values, rates = [x[name] for x, _ in looks], [dx[name] * (h / 2) for _, dx in looks]
            if name not in system.names[: own_states(system)]:  # as at the zero of a root
                chord = (values[2] - values[0]) / 2
                rates = [jnp.where(jnp.isfinite(dx), dx, chord) for dx in rates]
            quintic = Quintic.through(values, rates)
            mean, variance = quintic.moments()
            summary = summary._replace(weight=weight).merging(h, mean, h * variance)
            summary = summary.reaching(*values)
            noise = stepper.noise(point, jnp.abs(values[1])) + floor[name]
            unresolved = quintic.tail > tolerance * (summary.high - summary.low) + 100 * noise
            merged[name] = _with_turns(summary, quintic, unresolved)
            rough |= some([unresolved])

        def hidden(bounds: dict[str, Interval]) -> Array:
            sizes = {name: larger(jnp.abs(x.low), jnp.abs(x.high)) for name, x in merged.items()}
            allowed = {name: stepper.noise(point, x) + floor[name] for name, x in sizes.items()}
            return some(x.width > allowed[name] for name, x in bounds.items())

        def wanted(t: Array, y: Vector) -> dict[str, Array]:
            return {name: x for name, x in observe(t, y).items() if name in summaries}

        if unseen := Unseen(wanted, Path.between(start, end), SAMPLES):
            rough |= unseen.matters(hidden)
        return merged, rough


class _JumpStatistics(Statistics):
    """The states rest until a step's end. Only an output that drifts with the time is a quintic."""

    def _gather(self, point: Point, step: Step, summaries: Summaries) -> tuple[Summaries, Array]:
        (start, end), observe = (
            step[:2],
            partial(_observed, self._system, within(point, step.start)),
        )
        if self._stepper.adaptive:
            rest = start._replace(slope=tuple(map(jnp.zeros_like, start.y)))
            held = Step(rest, rest._replace(t=end.t), lambda: lambda point, t: start.y)
            merged, rough = super()._gather(point, held, summaries)
        else:
            seen, h, rough = observe(start.t, start.y), end.t - start.t, jnp.asarray(False)
            merged = {
                k: s.merging(h, seen[k], 0 * h).reaching(seen[k]) for k, s in summaries.items()
            }
        after = observe(end.t, end.y)
        return {name: x.reaching(after[name]) for name, x in merged.items()}, rough


class Quintic(NamedTuple):
    terms: list[Array]  # on a step that runs from -1 to 1, constant term first

    @classmethod
    def through(cls, values: Sequence[Array], rates: Sequence[Array]) -> "Quintic":
        even, odd = (values[2] + values[0]) / 2 - values[1], (values[2] - values[0]) / 2 - rates[1]
        fourth = (rates[2] - rates[0]) / 4 - even
        fifth = ((rates[2] + rates[0]) / 2 - rates[1] - 3 * odd) / 2
        return cls([values[1], rates[1], even - fourth, odd - fifth, fourth, fifth])

    @property
    def tail(self) -> Array:
        """Gives the size of its last two terms, which are small if it follows the quantity."""
        return jnp.abs(self.terms[4]) + jnp.abs(self.terms[5])

    def moments(self) -> tuple[Array, Array]:
        """Gives its mean and variance, from its parts along Legendre's polynomials."""
        c0, c1, c2, c3, c4, c5 = self.terms
        parts = [
            (c1 + 3 / 5 * c3 + 3 / 7 * c5, 1 / 3),
            (c2 + 6 / 7 * c4, 4 / 45),
            (c3 + 10 / 9 * c5, 4 / 175),
            (c4, 64 / 11025),
            (c5, 64 / 43659),
        ]
        return c0 + 1 / 3 * c2 + 1 / 5 * c4, total(norm * x * x for x, norm in parts)

    def may_turn_beyond(self, low: Array, high: Array) -> Array:
        """Is false for most steps, and certainly true if it has an extreme outside that range."""
        c0, c1, c2, c3 = self.terms[:4]
        bend = jnp.abs(c2) + 1.5 * jnp.abs(c3) + 2.5 * self.tail
        return (jnp.abs(c1) <= 2 * bend) & ((c0 + 3 * bend > high) | (c0 - 3 * bend < low))

    def turning_values(self) -> list[Array]:
        """Gives it at the turning points of its cubic part, each moved by a step of Newton's.

        One that lies outside the step, or doesn't exist, gives way to the middle.
        """
        first = [k * term for k, term in enumerate(self.terms) if k]
        second = [k * term for k, term in enumerate(first) if k]
        c, b, a = first[:3]
        root = jnp.sqrt(larger(b * b - 4 * a * c, 0))
        q = -(b + jnp.where(b < 0, -root, root)) / 2
        places = (s - polynomial(first, s) / polynomial(second, s) for s in (c / q, q / a))
        return [polynomial(self.terms, jnp.where(jnp.abs(s) <= 1, s, 0)) for s in places]


def _with_turns(summary: Summary, quintic: Quintic, unresolved: Array) -> Summary:
    def extremes() -> tuple[Array, Array]:
        middle = quintic.terms[0]
        wider = summary.reaching(*choose(unresolved, [middle] * 2, quintic.turning_values()))
        return wider.low, wider.high

    known = summary.low, summary.high
    low, high = lax.cond(some([quintic.may_turn_beyond(*known)]), extremes, lambda: known)
    return summary._replace(low=low, high=high)


def _observed(system: System, point: Point, t: Array, y: Vector) -> dict[str, Array]:
    """At a step's ends, a switch must show the side that the step is on."""
    seen = system.observe(point, within_piece(point, t), y)
    return seen | system.switched.outputs(point, t, y) if system.switched else seen


_ARC = 0.9  # an arc through the cut must be this much shorter, so that a full circle has none


def with_circles(system: System, angles: Angles) -> System:
    """Makes a system observe each of these angles unwrapped, and its cosine and sine.

    A map's angle has no path to follow, so it is also observed with its cut half a turn away.
    """

    def observe(point: Point, t: Array, y: Vector) -> dict[str, Array]:
        seen = system.observe(point, t, y)
        for a in angles:
            x, phase = y[a.state], a.radians(y[a.state])
            seen |= {a.name: x, f"{a.name}.cos": jnp.cos(phase), f"{a.name}.sin": jnp.sin(phase)}
            if system.discrete:
                seen[f"{a.name}.across"] = a.wrapped(x - a.turn / 2) + a.turn / 2
        return seen

    return replace(system, observe=observe) if angles else system


def circular(statistics: Program, angles: Angles) -> Program:
    """Adds the angles' summaries to `statistics`, which is that of a system `with_circles`."""

    def conclude(values: Values, results: Results) -> Results:
        for angle in angles:
            results = results | _summary(angle, results)
        return results

    return followed_by(statistics, conclude) if angles else statistics


@np.errstate(all="ignore")
def _summary(a: Angle, results: Results) -> Results:
    def of(suffix: str) -> np.ndarray:
        return results[a.name + suffix]

    low, high = of("_min"), of("_max")
    if f"{a.name}.across" in results:
        narrower = of(".across_max") - of(".across_min") < _ARC * (high - low)
        low = np.where(narrower, of(".across_min"), low)
        high = np.where(narrower, of(".across_max"), high)
    goes_round, radius = high - low >= a.turn, a.turn / (2 * math.pi)
    # This is 1 − R² for the mean resultant length R, without the loss of digits near R = 1.
    variance = np.minimum(of(".cos_std") ** 2 + of(".sin_std") ** 2, 1 - np.finfo(low.dtype).eps)
    return {
        a.name: a.wrapped(of("")),
        f"{a.name}_min": np.where(goes_round, a.low, a.wrapped(low)),
        f"{a.name}_max": np.where(goes_round, a.high, a.wrapped(high)),
        f"{a.name}_mean": a.wrapped(radius * np.arctan2(of(".sin_mean"), of(".cos_mean"))),
        f"{a.name}_std": radius * np.sqrt(-np.log1p(-variance)),
    }


def _bridged(
    stepper: Stepper, point: Point, start: Position, end: Position, summaries: Summaries
) -> Summaries:
    """Adds a step. For a Brownian bridge, the mean of the ends has the right expectation
    both as the mean and as the mean square."""
    system, seen = stepper.system, within(point, start)
    t, h = (start.t + end.t) / 2, end.t - start.t
    states = (
        (start.t, start.y),
        (end.t, end.y),
        *((t, y) for y in _excursions(system, seen, start, end)),
    )
    looks = [system.observe(seen, within_piece(seen, t), y) for t, y in states]
    values = {name: jnp.stack([look[name] for look in looks]) for name in summaries}
    weights = jnp.stack([h / 2, h / 2])
    return {k: x.adding(values[k][:2], weights, values[k]) for k, x in summaries.items()}


def _excursions(system: System, point: Point, start: Position, end: Position) -> list[Vector]:
    """Gives the states furthest to either side that the path visited. It crossed no boundary."""
    t, h = within_piece(point, start.t), end.t - start.t
    signs = brownian.signs(system.white, point, start.steps, t)
    terms = Terms.at(system, point, t, start.y)
    kicks, found = terms.diffusion(t, start.y, signs), []
    for way, chance in zip(
        (1, -1), brownian.chances(point, "extremes", start.steps, t), strict=True
    ):
        y = terms.clip(
            tuple(
                (a + b) / 2 + way * jnp.sign(g) * bridge_reach(b - a, h * g * g, chance)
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
