"""The states at evenly spaced times."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.angles import Angles, difference, wrap
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.delays.lags import own_states
from sweepax.kernels.integrate.loop import beside, outcome, position_in, reporting
from sweepax.kernels.integrate.observers import IteratesAt, SaveAt, StopsAt, Track
from sweepax.kernels.integrate.stepper import Position, Stepper, state_noise
from sweepax.kernels.program import (
    Point,
    Program,
    Results,
    Sample,
    Turn,
    Values,
    concluding,
    followed_by,
)
from sweepax.kernels.status import Status
from sweepax.kernels.system import Quantity, Vector, flatten, places


@dataclass(frozen=True)
class SampleTimes:
    """From the transient to `t_end`, both included. With `whole`, to the nearest iteration."""

    samples: int
    stride: float
    whole: bool

    def time(self, point: Point, sample: Array) -> Array:
        since = sample.astype(point["t_end"].dtype) * self.stride
        t = point["analysis.transient"] + (jnp.round(since) if self.whole else since)
        return jnp.where(sample < self.samples - 1, t, point["t_end"])


def trajectory(
    stepper: Stepper, sample_times: SampleTimes, stop: Quantity | None = None
) -> Program:
    def time(point: Point, sample: Array) -> Array:
        return jnp.where(sample < sample_times.samples, sample_times.time(point, sample), jnp.inf)

    within = StopsAt if stepper.system.white else SaveAt
    sampler = (IteratesAt if stepper.system.discrete and not stop else within)(stepper, time)

    def init(point: Point) -> Turn:
        track = sampler.init(point).judged(point, stop)
        return Turn(track, track.done)

    def step(point: Point, track: Track) -> Turn:
        onward, found, seen = sampler.step(point, track)
        onward, values = onward.judged(point, stop), stepper.system.observe(point, seen.t, seen.y)
        return Turn(onward, onward.done, Sample(jnp.where(found, track.memory, -1), values))

    def finish(point: Point, track: Track) -> dict[str, Array]:
        return outcome(point, track.position)

    def conclude(values: Values, results: Results) -> Results:
        if not (failed := results["status"] != Status.OK).any():
            return results
        samples = ((name, results[name]) for name in stepper.system.names)
        return results | {name: np.where(beside(failed, x), np.nan, x) for name, x in samples}

    return Program(init, step, finish, sample_times.samples, concluding(conclude))


_FEWEST = 10  # samples. Fewer are spot checks, and draw no curve
_MISSED = 1.6  # the path, over that of the samples
_SWINGS = 10  # the path, over the range: with less it is a few pulses, or dies away at once
_ZIGZAG = 3  # the samples' own path, over their range, if they show an oscillation
_PER_SWING = 8  # samples that draw it smoothly
_SCREENED = 16  # intervals
_AHEAD = 64  # iterations at most, for which a map is carried on


def doubting_samples(trajectory: Program, stepper: Stepper, most: int) -> Program:
    """`most` is the most samples that there can be."""
    if not _FEWEST <= trajectory.samples < most:
        return trajectory
    system = stepper.system

    def conclude(values: Values, results: Results) -> Results:
        path, reach = results.pop("aliasing.path"), results.pop("aliasing.reach")
        shapes = system.shapes[: own_states(system)]
        for index, (name, at) in enumerate(zip(system.names, places(shapes), strict=False)):
            # A row for each element of each point.
            samples = np.moveaxis(results[name], 1, -1).reshape(-1, trajectory.samples)
            own, angles = path[:, at].ravel(), tuple(a for a in system.angles if a.state == index)
            rows, needed = _suspects(samples, angles, own), np.zeros(len(own))
            steps = results["steps"][rows // (at.stop - at.start)]
            facts = own[rows], reach[:, at].ravel()[rows], steps
            needed[rows] = np.minimum(_samples_needed(samples[rows], angles, *facts), most)
            results[Doubt.ALIASING.key(name)] = needed.reshape(-1, *system.shapes[index])
        return results

    measuring = _looking_ahead if system.discrete else _with_path
    return followed_by(measuring(trajectory, stepper), conclude)


def _facts(stepper: Stepper, point: Point, end: Position, path: Vector, pace: Vector) -> Any:
    """How far each state has gone since the transient, and would have at its last pace."""
    noise = flatten(state_noise(stepper, point, end, tuple(map(jnp.abs, end.y))))
    noise, span = 100 * noise * end.steps, end.t - point["analysis.transient"]
    facts = {"aliasing.path": flatten(path), "aliasing.reach": jnp.abs(flatten(pace)) * span}
    return {name: jnp.where(x > noise, x, 0) for name, x in facts.items()}


def _with_path(trajectory: Program, stepper: Stepper) -> Program:
    """A flow's path is summed over its steps."""

    def init(point: Point) -> Turn:
        turn = trajectory.init(point)
        return turn._replace(
            state=(turn.state, tuple(map(jnp.zeros_like, position_in(turn.state).y)))
        )

    def step(point: Point, state: tuple[Any, Vector]) -> Turn:
        turn = trajectory.step(point, state[0])
        before, at = position_in(state[0]), position_in(turn.state)
        early = before.t < point["analysis.transient"]
        moves = zip(state[1], difference(stepper.system.angles, at.y, before.y), strict=True)
        path = tuple(jnp.where(early, 0, s + jnp.abs(dx)) for s, dx in moves)
        return turn._replace(state=(turn.state, path))

    def finish(point: Point, state: tuple[Any, Vector]) -> dict[str, Array]:
        end = position_in(state[0])
        return trajectory.finish(point, state[0]) | _facts(stepper, point, end, state[1], end.slope)

    return replace(trajectory, init=init, step=step, finish=finish)


def _looking_ahead(trajectory: Program, stepper: Stepper) -> Program:
    """A sum would slow a map's iterations, so its path is judged from two more intervals."""
    system = stepper.system

    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        span = point["t_end"] - point["analysis.transient"]
        ahead = jnp.minimum(jnp.ceil(2 * span / (trajectory.samples - 1)), _AHEAD)

        def step(state: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
            count, before, path = state
            y = wrap(system.angles, system.clip(system.rhs(point, end.t + count, before)))
            moves = map(jnp.abs, difference(system.angles, y, before))
            return count + 1, y, tuple(map(jnp.add, path, moves))

        first = jnp.zeros_like(ahead), end.y, tuple(map(jnp.zeros_like, end.y))
        _, y, path = lax.while_loop(lambda state: state[0] < ahead, step, first)
        net = zip(path, difference(system.angles, y, end.y), strict=True)
        pace = tuple((s - jnp.abs(dx)) / ahead for s, dx in net)  # to and fro alone
        since = end.t - point["analysis.transient"]
        return _facts(stepper, point, end, tuple(x * since for x in pace), pace)

    return reporting(trajectory, more)


@np.errstate(all="ignore")
def _suspects(samples: np.ndarray, angles: Angles, path: np.ndarray) -> np.ndarray:
    """The points that a few of their intervals don't clear, which spares most a look at all."""
    intervals = samples.shape[-1] - 1
    some = (np.arange(_SCREENED) * 0.618034 % 1 * intervals).astype(int)  # in step with no cycle
    drawn = np.abs(samples[:, some + 1] - samples[:, some]).mean(-1) * intervals
    return np.flatnonzero((path > 0) & (~(path <= 1.1 * drawn) | bool(angles)))


@np.errstate(all="ignore")
def _samples_needed(
    samples: np.ndarray, angles: Angles, path: np.ndarray, reach: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """For each point, or 0 if it has enough."""
    changes, needed = np.diff(samples), np.zeros(len(path))
    for angle in angles:
        changes = angle.shortest(changes)
    drawn = np.abs(changes, out=changes).sum(-1)
    stopped = np.isnan(drawn)
    drawn[stopped] = np.nansum(changes[stopped], -1)
    rows = path > _MISSED * drawn
    samples, path, drawn = samples[rows], path[rows], drawn[rows]
    span = np.fmax.reduce(samples, -1) - np.fmin.reduce(samples, -1)
    taken, intervals = np.isfinite(samples).sum(-1), changes.shape[-1]
    # Or it is one pulse that fell between samples. Samples in step with a cycle show none of it.
    goes_on = (drawn > _ZIGZAG * span) | (reach[rows] > _SWINGS * span)
    aliased = goes_on & (path >= _SWINGS * span) & (taken >= _FEWEST)
    enough = np.minimum(_PER_SWING * path / span, steps[rows])  # the solver's steps follow it
    wanted = np.maximum(enough / (taken - 1), 4) * intervals
    unit = 10 ** np.floor(np.log10(wanted))
    needed[rows] = np.where(aliased, np.ceil(wanted / unit) * unit + 1, 0)
    return needed
