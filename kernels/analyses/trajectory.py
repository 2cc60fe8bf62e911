"""The states at given times, and whether evenly spaced ones are too far apart to follow them.

A sine that is sampled twice a cycle travels π/2 times as far as the line through its samples, and
further still if it is sampled less often. Small and brief swings count for as little as they show.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.angles import Angles, difference, wrap
from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.delays.lags import own_states
from sweepax.kernels.integrate.loop import Observation, Observer, beside, follow
from sweepax.kernels.integrate.observers import Sampling, Schedule
from sweepax.kernels.integrate.stepper import Position, Step, Stepper, state_noise
from sweepax.kernels.program import Program, Results, Values, concluding, row_by_row
from sweepax.kernels.status import Status
from sweepax.kernels.system import Quantity, System, Vector, flatten, larger, places, smaller

_FEWEST = 10  # samples. Fewer are spot checks, and draw no curve
_MISSED = 1.6  # the path, over that of the samples
_SWINGS = 10  # the path, over the range: with less it is a few pulses, or dies away at once
_ZIGZAG = 3  # the samples' own path, over their range, if they show an oscillation
_PER_SWING = 8  # samples that draw it smoothly
_SCREENED = 16  # intervals
_AHEAD = 64  # iterations at most, for which a map is carried on


@dataclass(frozen=True)
class SampleTimes(Schedule):
    """The times run from the transient to `t_end`, and with `whole` are rounded to iterations."""

    samples: int
    stride: float
    whole: bool

    def time(self, point: Point, sample: Array) -> Array:
        since = sample.astype(point.t_end.dtype) * self.stride
        t = point.transient + (jnp.round(since) if self.whole else since)
        return jnp.where(sample < self.samples - 1, t, point.t_end)

    def passed(self, point: Point, t: Array, known: Array) -> Array:
        """Needs no loop, since the nearest sample is the only one that is in doubt."""
        gone = (t - point.transient) * (1 / self.stride if self.stride else 0)
        nearest = smaller(larger(gone + 0.5, 0), self.samples - 1).astype(known.dtype)
        passed = jnp.where(
            t >= point.t_end, self.samples, nearest + (self.time(point, nearest) <= t)
        )
        return jnp.maximum(passed, known)


class ListedTimes(Schedule):
    """The times rise. After the last comes `t_end`, to which a grid is then taken."""

    def __init__(self, times: np.ndarray) -> None:
        self.samples, self._times = len(times), times

    def time(self, point: Point, sample: Array) -> Array:
        listed = jnp.asarray(self._times, point.t_end.dtype)[jnp.minimum(sample, self.samples - 1)]
        return jnp.where(sample < self.samples, listed, point.t_end)


def trajectory(stepper: Stepper, times: Schedule, stop: Quantity | None, most: int) -> Program:
    """Samples a run. `most` is the most samples that could be asked for, or 0 for no advice."""
    system = stepper.system
    doubts = _FEWEST <= times.samples < most
    observers = [Sampling(system, times, system.observe)] + [_Path(stepper, times)] * doubts
    program = follow(stepper, *observers, stop=stop)

    def conclude(values: Values, results: Results) -> Results:
        if (failed := results["status"] != Status.OK).any():
            samples = ((name, results[name]) for name in system.names)
            results |= {name: np.where(beside(failed, x), np.nan, x) for name, x in samples}
        doubted = _aliasing(system, results, times.samples, most) if doubts else {}
        return results | doubted

    program = replace(program, host=concluding(conclude))
    return row_by_row(program) if system.rough and not system.reactions else program


class _Path(Observer):
    """Finds how far each state has gone since the transient, and would have at its last pace.

    A flow's path is summed over its steps. A sum would slow a map, which is carried on instead.
    """

    skips = True

    def __init__(self, stepper: Stepper, times: Schedule) -> None:
        self._stepper, self._system, self._intervals = stepper, stepper.system, times.samples - 1

    def init(self, point: Point, start: Position) -> Vector:
        return () if self._system.discrete else tuple(map(jnp.zeros_like, start.y))

    def observe(self, point: Point, step: Step, path: Vector) -> Observation:
        moves = zip(path, difference(self._system.angles, step.end.y, step.start.y), strict=False)
        early = step.start.t < point.transient
        return Observation(tuple(jnp.where(early, 0, s + jnp.abs(dx)) for s, dx in moves))

    def results(self, point: Point, end: Position, path: Vector) -> dict[str, Array]:
        span, pace = end.t - point.transient, end.slope
        if self._system.discrete:
            pace = self._to_and_fro(point, end)
            path = tuple(x * span for x in pace)
        noise = flatten(state_noise(self._stepper, point, end, tuple(map(jnp.abs, end.y))))
        facts = {"aliasing.path": flatten(path), "aliasing.reach": jnp.abs(flatten(pace)) * span}
        return {name: jnp.where(x > 100 * noise * end.steps, x, 0) for name, x in facts.items()}

    def _to_and_fro(self, point: Point, end: Position) -> Vector:
        """Gives a map's pace over two more intervals, less its net change."""
        system = self._system
        ahead = jnp.minimum(jnp.ceil(2 * (point.t_end - point.transient) / self._intervals), _AHEAD)

        def step(state: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
            count, before, path = state
            y = wrap(system.angles, system.clip(system.rhs(point, end.t + count, before)))
            moves = map(jnp.abs, difference(system.angles, y, before))
            return count + 1, y, tuple(map(jnp.add, path, moves))

        first = jnp.zeros_like(ahead), end.y, tuple(map(jnp.zeros_like, end.y))
        _, y, path = lax.while_loop(lambda state: state[0] < ahead, step, first)
        net = zip(path, difference(system.angles, y, end.y), strict=True)
        return tuple((s - jnp.abs(dx)) / ahead for s, dx in net)


def _aliasing(system: System, results: Results, count: int, most: int) -> Results:
    """Raises a doubt for each state that needs more samples than `count`."""
    path, reach, doubts = results.pop("aliasing.path"), results.pop("aliasing.reach"), {}
    shapes = system.shapes[: own_states(system)]
    for index, (name, at) in enumerate(zip(system.names, places(shapes), strict=False)):
        samples = np.moveaxis(results[name], 1, -1).reshape(-1, count)  # by element and point
        own, angles = path[:, at].ravel(), tuple(a for a in system.angles if a.state == index)
        rows, needed = _suspects(samples, angles, own, results["steps"].max()), np.zeros(len(own))
        facts = (
            own[rows],
            reach[:, at].ravel()[rows],
            results["steps"][rows // (at.stop - at.start)],
        )
        needed[rows] = np.minimum(_samples_needed(samples[rows], angles, *facts), most)
        doubts[Doubt.ALIASING.key(name)] = needed.reshape(-1, *system.shapes[index])
    return doubts


@np.errstate(all="ignore")
def _suspects(samples: np.ndarray, angles: Angles, path: np.ndarray, steps: int) -> np.ndarray:
    """Finds the points that a few of their intervals don't clear, so that most need no look."""
    intervals = samples.shape[-1] - 1
    some = (np.arange(_SCREENED) * 0.618034 % 1 * intervals).astype(int)  # in step with no cycle
    drawn = np.abs(samples[:, some + 1] - samples[:, some]).mean(-1) * intervals
    cleared = path <= 1.1 * drawn
    if intervals > steps and not cleared.all():  # a line through fewer samples is no longer
        fewer = samples[:, :: _PER_SWING * intervals // max(steps, 1)]
        cleared |= path <= _MISSED * np.abs(np.diff(fewer)).sum(-1)
    return np.flatnonzero((path > 0) & (~cleared | bool(angles)))


@np.errstate(all="ignore")
def _samples_needed(
    samples: np.ndarray, angles: Angles, path: np.ndarray, reach: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Gives the samples that each point needs, or 0 if it has enough."""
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
