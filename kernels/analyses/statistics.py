"""The quintic through a quantity's values and rates at both ends and the middle of a step."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.summary import Summary
from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.delays.lags import own_states
from sweepax.kernels.integrate.enclosure import SAMPLES, Path, Unseen
from sweepax.kernels.integrate.integrator import Adaptive
from sweepax.kernels.integrate.loop import judge, report, stopping
from sweepax.kernels.integrate.stepper import Position, Stepper, floor_of, is_jumping, with_rate
from sweepax.kernels.jaxpr.intervals import Interval
from sweepax.kernels.noise.statistics import gathered
from sweepax.kernels.program import Point, Program, Turn
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    Quantity,
    System,
    Vector,
    choose,
    eps,
    larger,
    polynomial,
    smaller,
    some,
    total,
)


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
        """The size of its last two terms, which are small if it follows the quantity."""
        return jnp.abs(self.terms[4]) + jnp.abs(self.terms[5])

    def moments(self) -> tuple[Array, Array]:
        """Its mean and variance, from its parts along Legendre's polynomials."""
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
        """False for most steps, and certainly true if it has an extreme outside that range."""
        c0, c1, c2, c3 = self.terms[:4]
        bend = jnp.abs(c2) + 1.5 * jnp.abs(c3) + 2.5 * self.tail
        return (jnp.abs(c1) <= 2 * bend) & ((c0 + 3 * bend > high) | (c0 - 3 * bend < low))

    def turning_values(self) -> list[Array]:
        """At the two turning points of the cubic part, each moved by a step of Newton's method.

        One that lies outside the step, or doesn't exist, gives way to the middle.
        """
        first = [k * term for k, term in enumerate(self.terms) if k]
        second = [k * term for k, term in enumerate(first) if k]
        c, b, a = first[:3]
        root = jnp.sqrt(larger(b * b - 4 * a * c, 0))
        q = -(b + jnp.where(b < 0, -root, root)) / 2
        places = (s - polynomial(first, s) / polynomial(second, s) for s in (c / q, q / a))
        return [polynomial(self.terms, jnp.where(jnp.abs(s) <= 1, s, 0)) for s in places]


_State = tuple[Position, dict[str, Summary], Array]  # the last is the longest step allowed


def statistics(
    stepper: Stepper, stop: Quantity | None = None, skipped: Collection[str] = ()
) -> Program:
    system = stepper.system
    advance: Callable[..., _State] = _iterate if system.discrete else _integrate

    def turn(point: Point, state: _State) -> Turn:
        at = state[0]
        at = judge(point, at, [*stopping(stop, point, at), (at.t >= point["t_end"], Status.OK)])
        return Turn((at, *state[1:]), at.status != Status.PENDING.value)

    def init(point: Point) -> Turn:
        start = stepper.init(point)
        seen = system.observe(point, start.t, start.y)
        summaries = {k: Summary.empty(x) for k, x in seen.items() if k not in skipped}
        return turn(point, (start, summaries, jnp.full_like(start.t, jnp.inf)))

    def finish(point: Point, state: _State) -> dict[str, Array]:
        results = report(system, point, state[0])
        for name, summary in state[1].items():
            ok = results["status"] == Status.OK.value
            results |= {k: jnp.where(ok, x, jnp.nan) for k, x in summary.results(name).items()}
        return results

    return Program(init, lambda point, state: turn(point, advance(stepper, point, *state)), finish)


def _iterate(
    stepper: Stepper, point: Point, start: Position, summaries: dict[str, Summary], longest: Array
) -> _State:
    end = stepper.step(point, start, point["t_end"])
    seen, counts = stepper.system.observe(point, end.t, end.y), end.t > point["analysis.transient"]
    return end, {k: s.adding(seen[k][None], counts[None]) for k, s in summaries.items()}, longest


def _integrate(
    stepper: Stepper, point: Point, start: Position, summaries: dict[str, Summary], longest: Array
) -> _State:
    transient = point["analysis.transient"]
    t_stop = jnp.where(start.t < transient, transient, smaller(point["t_end"], start.t + longest))
    end, middle = _step(stepper, point, start, t_stop)
    counts = (start.t >= transient) & (end.t > start.t)
    merged, rough = lax.cond(
        counts,
        lambda: _gather(stepper, point, (start, middle, end), summaries),
        lambda: (summaries, jnp.asarray(False)),
    )
    if "solver.rtol" in point and not stepper.system.white:  # a rough step is taken back
        h = end.t - start.t
        shortest = larger(eps(h) ** 0.6, 64 * eps(h)) * point["t_end"]  # where an output jumps
        longest = jnp.where(counts, jnp.where(h < shortest, jnp.inf, 4 * h), longest)
        back = start._replace(steps=end.steps), summaries, h / 2
        onward = end, merged, longest
        end, merged, longest = lax.cond(rough & (h > shortest), lambda: back, lambda: onward)
    summaries = merged
    if end.happened:  # the far side of a jump at the very end begins no step
        last = (end.t >= point["t_end"]) & ~is_jumping(end)
        seen = stepper.system.observe(point, end.t, end.y)
        summaries = {
            k: choose(last & is_jumping(start), s.reaching(seen[k]), s)
            for k, s in summaries.items()
        }
    return end, summaries, longest


def _step(
    stepper: Stepper, point: Point, start: Position, t_stop: Array
) -> tuple[Position, Position | None]:
    """Its end, and its middle if that comes for next to nothing."""
    if isinstance(stepper, Adaptive) and getattr(stepper.method, "middle", None):
        return stepper.halved(point, start, t_stop)
    return stepper.step(point, start, t_stop), None


def _gather(
    stepper: Stepper,
    point: Point,
    step: tuple[Position, Position | None, Position],
    summaries: dict[str, Summary],
) -> tuple[dict[str, Summary], Array]:
    """With one more step, and whether something changed too fast for its quintic to follow."""
    start, middle, end = step
    system, h = stepper.system, end.t - start.t
    if system.white:
        return gathered(stepper, point, start, end, summaries), jnp.asarray(False)
    middle = middle or stepper.step(point, start, start.t + h / 2, forced=True)
    observe = partial(_observed, system, stepper.within(point, start))
    looks = [with_rate(observe, at) for at in (start, middle, end)]
    tolerance = point["solver.rtol"] ** 0.6 if "solver.rtol" in point else 1e-3
    floor = floor_of(system.observe, point, end)
    weight = next(iter(summaries.values())).weight if summaries else h  # they all have the same
    merged, rough = {}, jnp.asarray(False)
    for name, summary in summaries.items():
        values, rates = [x[name] for x, _ in looks], [dx[name] * (h / 2) for _, dx in looks]
        if name not in system.names[: own_states(system)]:  # as at the zero of a root
            rates = [jnp.where(jnp.isfinite(dx), dx, (values[2] - values[0]) / 2) for dx in rates]
        quintic = Quintic.through(values, rates)
        mean, variance = quintic.moments()
        summary = summary._replace(weight=weight).merging(h, mean, h * variance).reaching(*values)
        noise = stepper.noise(point, jnp.abs(values[1])) + floor[name]
        unresolved = quintic.tail > tolerance * (summary.high - summary.low) + 100 * noise
        merged[name] = _with_turns(summary, quintic, unresolved)
        rough |= some([unresolved])

    def hidden(bounds: dict[str, Interval]) -> Array:
        sizes = {name: larger(jnp.abs(x.low), jnp.abs(x.high)) for name, x in merged.items()}
        return some(x.width > stepper.noise(point, sizes[k]) + floor[k] for k, x in bounds.items())

    path = Path.between(start, end)
    if unseen := Unseen(
        lambda t, y: {k: x for k, x in observe(t, y).items() if k in summaries}, path, SAMPLES
    ):
        rough |= unseen.matters(hidden)
    return merged, rough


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
