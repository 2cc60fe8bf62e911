"""Finds Lyapunov exponents, from the growth of tangents (Benettin et al., 1980), and the regime.

Every test of a regime is free of units. It looks at the logarithm of a tangent's growth over the
whole run, which stays bounded on a cycle or a torus however long the run is, and grows with it in
chaos.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from enum import IntEnum
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.equilibria.conservation import Singularities
from sweepax.kernels.analyses.growth import DelayGrowth, DelayTangents, Growth, Motion
from sweepax.kernels.analyses.indicators import Indicators
from sweepax.kernels.analyses.tangents import tangents_for
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import escaped, is_kept, judge, report, reporting
from sweepax.kernels.integrate.stepper import Position, Stepper, embedded, state_noise
from sweepax.kernels.jaxpr.graph import Graph
from sweepax.kernels.jaxpr.tracing import one_point, precision
from sweepax.kernels.program import (
    Hosted,
    Kernel,
    Program,
    Results,
    Turn,
    Values,
    Watch,
    concluding,
    rows_of,
)
from sweepax.kernels.retrying import Compile, Later
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, choose, flatten, larger, shapes_of, unflatten

_START, _INDICATORS = "lyapunov.start", "indicators"
BLOCKS = 16  # the run after the transient is cut into these, and their scatter gives the error


class _Blocks(NamedTuple):
    """Holds what changes at the end of a block. Arrays have an element a vector."""

    number: Array  # 0 is the transient
    filled: Array  # blocks so far in which time passed
    t: Array  # when this block began
    length: Array  # log of each vector's length then
    mean: Array  # of the rates of growth
    scatter: Array  # their squared deviations, weighted by time
    halfway: Array  # the first vector's growth in the first half
    earlier: Array  # the range of each state in the second quarter
    middle: Array  # of that range
    units: Vector  # in which the vectors are measured, from the ranges in the transient


def lyapunov(
    stepper_for: Callable[[System], Stepper],
    system: System,
    exponents: int,
    compile_: Compile,
    indicators: Collection[str] = (),
) -> Program:
    """Finds the largest `exponents`, an error for the first, and the regime that they show.

    Two kinds of point are run again, by kernels that are compiled when one is first met.
    """

    def program(system: System, totals: int = 0) -> Program:
        """An autonomous flow always has a zero exponent, so its regime takes a second vector."""
        free_flow = system.autonomous and not system.discrete
        count = max(1 + free_flow + totals, 2 * ("sali" in indicators))
        count = max(exponents, min(count, system.dimension))
        lagging = system.delays and not system.discrete
        tangents = (DelayTangents if lagging else tangents_for)(system, count)
        carrying, observer = tangents.system, Indicators(tangents, system.discrete)
        if indicators:
            observers = {**system.observers, _INDICATORS: lambda stepper: observer}
            carrying = replace(carrying, observers=observers)

        def indicated(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
            found, kept = (
                observer.results(point, end, end.measured[_INDICATORS]),
                is_kept(results["status"]),
            )
            return {name: jnp.where(kept, found[name], jnp.nan) for name in indicators}

        run = _Run(stepper_for(carrying), tangents, exponents, free_flow, totals)
        plain = Program(run.init, run.step, run.finish, host=concluding(run.conclude))
        return reporting(plain, indicated) if indicators else plain

    @cache
    def later(totals: int | None) -> Later:
        other = program(system, totals) if totals else program(_at_origin(system))
        return Later(lambda values: Hosted(compile_(other, values), other.host))

    first, singularities = program(system), Singularities(system)

    def host(kernel: Kernel, values: Values, count: int, watch: Watch) -> Results:
        results = first.host(kernel, values, count, watch)
        start = results.pop(_START)
        if system.delays or system.events or system.white:
            return results
        escaped = np.flatnonzero(results["status"] == Status.DIVERGED)
        if escaped.size and _is_linear(system, values):
            again = later(None)(rows_of(values, escaped), len(escaped), watch.part())
            names = (
                "status",
                "t_final",
                "lyapunov",
                "lyapunov_spectrum",
                "lyapunov_error",
                *indicators,
            )
            results = _with(results, escaped, {name: again[name] for name in names})
        tori = np.flatnonzero(results["regime"] == Regime.QUASIPERIODIC)
        if tori.size and not system.discrete:
            totals = singularities.laws(rows_of(values, tori), start[tori]).dependent.sum(1)
            for k in np.unique(totals[totals > 0]).tolist():
                points = tori[totals == k]
                again = later(k)(rows_of(values, points), len(points), watch.part())
                results = _with(results, points, {"regime": again["regime"]})
        return results

    return replace(first, host=host)


def _with(results: Results, points: np.ndarray, changes: Results) -> Results:
    changed = {name: np.array(results[name]) for name in changes}
    for name, x in changes.items():
        changed[name][points] = x
    return results | changed


def _is_linear(system: System, values: Values) -> bool:
    """Tells whether the Jacobian is free of the states, so that any run has the same exponents."""
    if system.angles or any(system.nonnegative):
        return False

    def derivative(y: Vector, v: Vector, point: Point) -> Vector:
        return jax.jvp(partial(system.rhs, point, point.t_end), (y,), (v,))[1]

    with precision(values["t_end"].dtype):
        y = jax.eval_shape(system.start, point := one_point(values))
        graph = Graph(derivative, y, y, point, open_custom=True)
    # A jump has no derivative, but it does tie the motion to the states.
    moving = graph.following(range(len(y)), lambda node: True)
    jumps = any(x.rule and not moving.isdisjoint(x.inputs) for x in graph.nodes)
    return moving.isdisjoint(graph.results) and not jumps


def _at_origin(system: System) -> System:
    """Gives a linear system's homogeneous part, at rest. Its states then can't overflow."""

    def rhs(point: Point, t: Array, y: Vector) -> Vector:
        return jax.jvp(partial(system.rhs, point, t), (tuple(map(jnp.zeros_like, y)),), (y,))[1]

    def start(point: Point) -> Vector:
        return tuple(map(jnp.zeros_like, system.start(point)))

    return replace(system, rhs=rhs, start=start, admits=lambda point, y: jnp.asarray(True))


class _Run(NamedTuple):
    stepper: Stepper
    tangents: Any  # `Tangents`, or a subclass
    exponents: int
    free_flow: bool
    totals: int  # that are conserved. Each has an exponent of zero, which names no regime

    def init(self, point: Point) -> Turn:
        position = self.stepper.init(point)
        none, zeros = position.steps, jnp.zeros(self.tangents.count, position.t.dtype)
        ranges = jnp.zeros_like(flatten(self._growth.place(position)))
        units = self.tangents.units(point)
        blocks = _Blocks(
            none, none, position.t, zeros, zeros, zeros, zeros[0], ranges, ranges, units
        )
        return Turn(
            (self._growth.afresh(position), blocks), position.status != Status.PENDING.value
        )

    def step(self, point: Point, state: tuple[Motion, _Blocks]) -> Turn:
        motion, blocks = state
        t_stop = self._end_of(point, blocks.number)
        motion = self._growth.advanced(point, t_stop, motion)
        ended = motion.position.t >= t_stop
        close = partial(self._close, point, motion, blocks)
        if self.tangents.in_rows or motion.position.past:
            motion, blocks = lax.cond(ended, close, lambda: (motion, blocks))
        else:
            motion, blocks = choose(ended, close(), (motion, blocks))
        position = judge(point, motion.position, [(blocks.number > BLOCKS, Status.OK)])
        done = position.status != Status.PENDING.value
        return Turn((motion._replace(position=position), blocks), done)

    def finish(self, point: Point, state: tuple[Motion, _Blocks]) -> dict[str, Array]:
        motion, blocks = state
        low, high = flatten(motion.low), flatten(motion.high)
        duration = point.t_end - point.transient
        wiped = flatten(stretch.least == 0 for stretch in motion.stretches)
        variance = blocks.scatter / (blocks.filled - 1).astype(low.dtype)
        spread = jnp.where(blocks.filled > 1, jnp.sqrt(larger(variance, 0) * duration), jnp.inf)
        at = motion.position._replace(floor=motion.position.floor[: self.tangents.size])
        at, sizes = embedded(self.tangents.model.angles, at), larger(high, -low)
        if at.floor:  # there is no atol, to say when a dying state has gone
            start = flatten(self._growth.place(at._replace(y=self.tangents.system.start(point))))
            sizes += 0.01 * larger(jnp.abs(start), blocks.earlier)
        evidence = _Evidence(
            duration=duration,
            growth=jnp.where(wiped, -jnp.inf, blocks.mean * duration),
            spread=jnp.where(wiped, 0, spread),
            late_growth=blocks.mean[0] * duration - blocks.halfway,
            earlier=blocks.earlier,
            latest=high - low,
            shift=(high + low) / 2 - blocks.middle,
            noise=flatten(
                state_noise(self.stepper, point, at, unflatten(sizes, shapes_of(motion.low)))
            ),
            path=4 * flatten(motion.path) if motion.path else duration * (high - low),
            whole=blocks.filled == BLOCKS,
        )
        facts = {f"lyapunov.{name}": value for name, value in evidence._asdict().items()}
        facts[_START] = flatten(self.tangents.model.start(point))
        return report(self.stepper.system, point, escaped(motion.position)) | facts

    def conclude(self, values: Values, results: Results) -> Results:
        evidence = _Evidence(*(results.pop(f"lyapunov.{name}") for name in _Evidence._fields))
        ok = results["status"] == Status.OK
        if isinstance(self.tangents, DelayTangents):  # whose second vector is only rough
            evidence = evidence._replace(growth=np.minimum.accumulate(evidence.growth, 1))
        order = np.argsort(-evidence.growth, kind="stable")
        growth, spread = (
            np.where(ok[:, None], np.take_along_axis(x, order, -1), np.nan)
            for x in (evidence.growth, evidence.spread)
        )
        model = self.tangents.model
        planar = (
            model.dimension - self.totals <= 2 and evidence.latest.shape[1] < model.dimension + 2
        )  # 2 angles
        planar &= not model.delays
        judged = evidence._replace(growth=growth, spread=spread)
        if self.totals:
            kept = np.sort(
                np.argsort(abs(growth), 1)[:, min(self.totals, growth.shape[1] - 1) :], 1
            )
            others = (np.take_along_axis(x, kept, 1) for x in (growth, spread))
            judged = judged._replace(**dict(zip(("growth", "spread"), others, strict=True)))
        regime = _classify(judged, self.free_flow, planar)
        spectrum = growth[:, : self.exponents] / evidence.duration[:, None]
        return results | {
            "lyapunov": spectrum[:, 0],
            "lyapunov_spectrum": spectrum,
            "lyapunov_error": spread[:, 0] / evidence.duration,
            "regime": np.where(ok, regime, Regime.UNDECIDED).astype(np.uint8),
        }

    @property
    def _growth(self) -> Growth:
        lagging = isinstance(self.tangents, DelayTangents)
        return (DelayGrowth if lagging else Growth)(self.stepper, self.tangents)

    def _end_of(self, point: Point, block: Array) -> Array:
        transient, t_end = point.transient, point.t_end
        t = transient + (t_end - transient) * (block.astype(t_end.dtype) / BLOCKS)
        return jnp.where(block < BLOCKS, jnp.floor(t) if self.tangents.model.discrete else t, t_end)

    def _close(self, point: Point, motion: Motion, blocks: _Blocks) -> tuple[Motion, _Blocks]:
        """Adds a block to the running mean and scatter, by West's method."""
        t, index = motion.position.t, blocks.number
        ranges = tuple(map(jnp.subtract, motion.high, motion.low))
        units = choose(index == 0, self.tangents.units(point, ranges), blocks.units)
        length = 0.5 * jnp.log(self._growth.squares(point, motion.position, units))
        doublings = flatten(stretch.doublings for stretch in motion.stretches)
        time, so_far = t - blocks.t, t - point.transient
        counts = (index > 0) & (time > 0)
        rate = (doublings.astype(t.dtype) * math.log(2) + length - blocks.length) / time
        mean = jnp.where(counts, blocks.mean + (rate - blocks.mean) * (time / so_far), blocks.mean)
        scatter = blocks.scatter + jnp.where(counts, time * (rate - blocks.mean) * (rate - mean), 0)
        low, high = flatten(motion.low), flatten(motion.high)
        now = mean[0] * so_far, high - low, (high + low) / 2
        half = choose(index == BLOCKS // 2, now, (blocks.halfway, blocks.earlier, blocks.middle))

        fresh = self._growth.afresh(motion.position)
        stretches = [
            new._replace(least=jnp.where(index > 0, old.least, new.least))
            for old, new in zip(motion.stretches, fresh.stretches, strict=True)
        ]
        new_quarter = (index % (BLOCKS // 4) == 0) & (index < BLOCKS)
        motion = choose(new_quarter, fresh, motion)._replace(stretches=stretches)
        filled = blocks.filled + counts
        return motion, _Blocks(index + 1, filled, t, length, mean, scatter, *half, units)


class Regime(IntEnum):
    """These numbers are part of the store's format. A failed or pending point is undecided."""

    UNDECIDED = 0
    EQUILIBRIUM = 1
    PERIODIC = 2
    QUASIPERIODIC = 3
    CHAOTIC = 4


class _Evidence(NamedTuple):
    duration: Any
    growth: Any  # of each vector, in e-foldings
    spread: Any  # its standard error
    late_growth: Any  # of the first vector, in the second half
    earlier: Any  # the range of each state in the second quarter
    latest: Any  # and in the last
    shift: Any  # from the middle of the one to that of the other
    noise: Any  # the solver's, in each state
    path: Any  # the distance that each state travels. A map is credited its range an iteration
    whole: Any  # time passed in every block


_PLAIN, _WOBBLE = 10, 4  # e-foldings that are surely growth, and that a torus's shear can give
_RESOLUTION = 0.01  # e-foldings a swing that a run must be able to see, to rule out chaos
_SWINGS = 16  # for a cycle to have been seen to repeat


@np.errstate(all="ignore")
def _classify(run: _Evidence, free_flow: bool, planar: bool) -> np.ndarray:
    """Tells rest, cycles, tori and chaos apart, or declines to.

    A `free_flow` is autonomous, so that its direction of travel has a zero exponent. If it is
    `planar`, its states span a plane or a cylinder at most, where there is no room for a torus.
    """
    band, wobble = np.maximum(3 * run.spread, _PLAIN), np.maximum(2 * run.spread, _WOBBLE)
    grows, shrinks, level = run.growth > band, run.growth < -band, abs(run.growth) <= wobble

    still = run.latest <= 100 * run.noise
    rests = still.all(-1) & (~grows[:, 0] | (run.earlier <= 100 * run.noise).all(-1))
    # On the way to an equilibrium, or to infinity, a state's range changes as a tangent does.
    trend = np.where(still, np.nan, np.log(run.latest / run.earlier))
    pace = run.late_growth[:, None] / 2
    settles = (run.late_growth < -2) & (still | (trend < pace)).all(-1)
    bounded = ~still.all(-1) & ~(trend > np.minimum(pace, _PLAIN)).any(-1)
    # States that are dying out don't keep the others from being steady.
    steady = (abs(trend) < 0.2).any(-1) & ~(trend >= 0.2).any(-1)
    # One that has left its range behind, and slows down no faster than a logarithm, has no bound.
    steady &= ~((abs(run.shift) > 0.6 * (run.earlier + run.latest)) & (trend > -1)).any(-1)
    swings = np.where(still, 0, run.path / run.latest).max(-1)

    chaotic = grows[:, 0] & bounded & (run.late_growth > run.growth[:, 0] / 4)
    # Shear only stretches, so even slight steady shrinking is more likely a weakly stable cycle.
    fading = run.growth < -np.clip(2 * run.spread, 1, _PLAIN)
    neutral = level & ~fading & (run.growth < _PLAIN) & (wobble <= _RESOLUTION * swings[:, None])
    if free_flow:
        cycle = level[:, 0] & (shrinks[:, :2][:, -1] | planar) & (swings >= _SWINGS)
        torus = neutral[:, :2].all(-1) & (not planar)
    else:
        cycle, torus = shrinks[:, 0], neutral[:, 0]
    cases = {
        Regime.UNDECIDED: ~run.whole,
        Regime.EQUILIBRIUM: rests | settles,
        Regime.CHAOTIC: chaotic,
        Regime.PERIODIC: cycle & steady,
        Regime.QUASIPERIODIC: torus & steady,
    }
    return np.select(list(cases.values()), list(cases), Regime.UNDECIDED)
