"""The last samples of an orbit, and their period."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.angles import Angles, embed
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import (
    Observer,
    beside,
    escaped,
    follow,
    outcome,
    position_in,
)
from sweepax.kernels.integrate.observers import PoincareSection
from sweepax.kernels.integrate.stepper import Position, Stepper, embedded, state_noise
from sweepax.kernels.program import Program, Results, Sample, Turn, Values, concluding, row_by_row
from sweepax.kernels.status import Status
from sweepax.kernels.system import Vector, choose, every, larger, largest, smaller, some

PERIOD_TIME = "orbit.period_time"
_CLOSER = 1e-3  # a return must be this much nearer than every sample before it
_LASTING = 0.1  # and its drift, over a run as long again, must close less of their gap than this
_FADED = 1e-6  # a state that has fallen below this share of its peak is measured against that
_SPENT = 1e-3  # and below this, its swings are compared with the noise at that size
_GROWING = 0.02  # a state grows if its latest pace would have brought it this share of its way


class _Returns(NamedTuple):
    """The search for a period counts the samples until the orbit is back at an anchor."""

    anchor: Vector
    t: Array  # of the anchor
    low: Vector  # of each state since
    high: Vector
    since: Array  # samples since
    nearest: Array  # the least distance among them, in tolerances
    lap: Array  # samples that the latest return took; 0 if there was none
    period: Array  # `lap`, if the return before took as many
    time: Array  # that the latest return took
    origin: Vector  # the first anchor of this series of returns
    t_origin: Array


class _State(NamedTuple):
    run: Any
    returns: _Returns
    peak: Vector
    low: Vector  # of each state, since the latest sample
    high: Vector
    stored: Array


def orbit(stepper: Stepper, sampler: Observer, samples: int) -> Program:
    """Keeps the last `samples` of the times and states that `sampler` finds after the transient."""
    sampled, crossings = row_by_row(follow(stepper, sampler)), isinstance(sampler, PoincareSection)
    run = _Run(stepper, sampled, samples, crossings)
    return Program(run.init, run.step, run.finish, samples, concluding(run.conclude))


class _Run(NamedTuple):
    stepper: Stepper
    sampled: Program
    samples: int
    crossings: bool  # of which an orbit at rest has none, however its solver rattles

    def init(self, point: Point) -> Turn:
        run, done, _ = self.sampled.init(point)
        t, y, _, none, *_ = embedded(self._angles, position_in(run))
        size, never = tuple(map(jnp.abs, y)), jnp.full_like(t, jnp.inf)
        returns = _Returns(y, t, y, y, none + self.samples, never, none, none, 0 * t, y, t)
        return Turn(_State(run, returns, size, y, y, none), done)

    def step(self, point: Point, state: _State) -> Turn:
        run, done, (row, moment) = self.sampled.step(point, state.run)
        found, at = row >= 0, position_in(run)
        t, y = choose(found, (smaller(moment[0], at.t), moment[1]), at[:2])
        seen = embedded(self._angles, at._replace(t=t, y=y))
        magnitude = tuple(map(jnp.abs, seen.y))
        low, high = tuple(map(smaller, state.low, seen.y)), tuple(map(larger, state.high, seen.y))
        returns = state.returns._replace(
            low=tuple(map(smaller, state.returns.low, seen.y)),
            high=tuple(map(larger, state.returns.high, seen.y)),
        )
        peak = tuple(map(larger, state.peak, magnitude))
        state = _State((), returns, peak, low, high, state.stored)
        noted = state._replace(returns=self._note(point, state, seen), low=seen.y, high=seen.y)
        state = choose(found, noted, state)

        kept = found & (t >= point.transient)
        if self.crossings:
            if seen.floor:  # there is no atol, to say when a spiral into zero has arrived
                magnitude = tuple(x + _SPENT * p for x, p in zip(magnitude, peak, strict=True))
            noise = (100 * x for x in state_noise(self.stepper, point, seen, magnitude))
            kept &= some(map(lambda a, b, n: b - a > n, low, high, noise))
        values = self.stepper.system.observe(point, t, y) | {"t_sample": t}
        sample = Sample(jnp.where(kept, state.stored % self.samples, -1), values)
        return Turn(state._replace(run=run, stored=state.stored + kept), done, sample)

    def finish(self, point: Point, state: _State) -> dict[str, Array]:
        end = escaped(position_in(state.run))
        ending, returns = outcome(point, end), state.returns
        holds = (ending["status"] == Status.OK.value) & (end.t <= returns.t + 1.01 * returns.time)
        period = jnp.where(holds & ~self._grows(point, end, state), returns.period, 0)
        time = jnp.where(period > 0, returns.time, jnp.nan)
        return ending | {"period": period, PERIOD_TIME: time, "orbit.stored": state.stored}

    @property
    def _angles(self) -> Angles:
        return self.stepper.system.angles

    def conclude(self, values: Values, results: Results) -> Results:
        """Puts the oldest sample first, since they were written round a ring."""
        stored, ok = results.pop("orbit.stored")[:, None], results["status"][:, None] == Status.OK
        order = (
            np.arange(self.samples) + np.where(stored > self.samples, stored, 0)
        ) % self.samples
        samples = ((k, results[k]) for k in (*self.stepper.system.names, "t_sample"))
        return results | {
            name: np.where(beside(ok, x), np.take_along_axis(x, beside(order, x), 1), np.nan)
            for name, x in samples
        }

    def _grows(self, point: Point, end: Position, state: _State) -> Array:
        """A state that grows without bound returns too, once its steps are small beside its size.

        One that converges has slowed down by then, and one that grows has kept its pace.
        """
        stepper, returns = self.stepper, state.returns
        time, grows = returns.t - returns.t_origin, jnp.asarray(False)
        for i, start in enumerate(stepper.system.start(point)):
            if i in (angle.state for angle in self._angles):
                continue
            x = returns.anchor[i]
            gain, way, noise = x - returns.origin[i], x - start, stepper.noise(point, jnp.abs(x))
            noise += end.floor[i] if end.floor else 0
            pace = gain / time
            keeps_on = (jnp.abs(gain) > noise) & (pace * returns.t / way > _GROWING)
            if not (stepper.system.discrete or stepper.system.reactions):
                # A solver's own drift is slight beside the state's swing, and isn't in the slope.
                steady = jnp.abs(end.slope[i] - pace) < 0.1 * jnp.abs(pace)
                keeps_on &= steady | (jnp.abs(x) > 1.1 * jnp.abs(start) + _SPENT * state.peak[i])
            grows |= some([keeps_on & (jnp.abs(way) > 100 * noise)])
        return grows

    def _note(self, point: Point, state: _State, seen: Position) -> _Returns:
        returns, tiny = state.returns, jnp.finfo(seen.t.dtype).tiny
        system, tolerance = self.stepper.system, point["analysis.tolerance"]
        ranges = map(jnp.subtract, returns.high, returns.low)
        if system.discrete:  # a fixed point has no range, so its way there stands in
            ways = map(jnp.subtract, seen.y, embed(self._angles, system.start(point)))
            ranges = map(larger, ranges, map(jnp.abs, ways))
        faded = [_FADED * x for x in state.peak]
        sizes = tuple(map(larger, map(larger, returns.high, (-x for x in returns.low)), faded))
        asked = [tolerance * x for x in map(smaller, map(larger, ranges, faded), sizes)]
        noises = state_noise(self.stepper, point, seen, sizes)
        allowed = [x + noise + tiny for x, noise in zip(asked, noises, strict=True)]

        def distance(a: Vector, b: Vector) -> Array:
            return largest(tuple((x - y) / unit for x, y, unit in zip(a, b, allowed, strict=True)))

        gap, since = distance(seen.y, returns.anchor), returns.since + 1
        # Or a slow zigzag towards a fixed point would pass for a cycle of two.
        closer = gap <= _CLOSER * returns.nearest
        # Where the solver's noise is all of the tolerance, no return can be much closer than that.
        closer |= every(map(jnp.greater, noises, asked)) & (returns.nearest > 2)
        back = (gap <= 1) & closer & (since <= self.samples)
        moves = zip(seen.y, returns.anchor, noises, allowed, strict=True)
        drift = largest(tuple(larger(jnp.abs(x - y) - 10 * n, 0) / u for x, y, n, u in moves))
        back &= ~(drift * seen.t > _LASTING * returns.nearest * (seen.t - returns.t))
        if self.crossings:
            back &= distance(state.high, state.low) > 1 / _CLOSER  # or it is a dying spiral
        lap = jnp.where(back, since, 0)
        anchored = _Returns(
            anchor=seen.y,
            t=seen.t,
            low=seen.y,
            high=seen.y,
            since=jnp.zeros_like(since),
            nearest=jnp.full_like(gap, jnp.inf),
            lap=lap,
            period=jnp.where(lap == returns.lap, lap, 0),
            time=seen.t - returns.t,
            origin=choose(back, returns.origin, seen.y),
            t_origin=jnp.where(back, returns.t_origin, seen.t),
        )
        waiting = returns._replace(since=since, nearest=smaller(gap, returns.nearest))
        # A first lap that takes over half of the time left couldn't be confirmed by a second.
        hopeless = (returns.lap == 0) & (seen.t - returns.t > point.t_end - seen.t)
        return choose(back | hopeless | (since >= self.samples), anchored, waiting)
