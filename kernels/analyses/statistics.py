"""Statistics of each state and output over time, reduced as the run goes.

Over a flow's step, each is the quintic through its values and rates at both ends and the middle.
"""

from collections.abc import Callable, Collection
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.ending import judge, report, stopping
from sweepax.kernels.analyses.quintic import Quintic
from sweepax.kernels.analyses.summary import Summary
from sweepax.kernels.delays.lags import own_states
from sweepax.kernels.enclosure import SAMPLES, Path, Unseen
from sweepax.kernels.noise.statistics import gathered
from sweepax.kernels.program import Point, Program, Turn
from sweepax.kernels.solvers.breakpoints import within_piece
from sweepax.kernels.solvers.steppers import Adaptive
from sweepax.kernels.status import Status
from sweepax.kernels.stepper import Position, Stepper, floor_of, is_jumping, with_rate
from sweepax.kernels.switches.intervals import Interval
from sweepax.kernels.system import Quantity, System, Vector, choose, eps, larger, smaller, some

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
