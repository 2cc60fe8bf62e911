"""Samples the late part of a run, to stand for the set that it has reached."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.analyses.additions import position_in
from sweepax.kernels.analyses.dense_output import IteratesAt, SaveAt, Track
from sweepax.kernels.analyses.ending import escaped, outcome
from sweepax.kernels.angles import difference
from sweepax.kernels.program import Point, Program, Sample, Turn
from sweepax.kernels.status import Status
from sweepax.kernels.stepper import Position, Stepper, first_status
from sweepax.kernels.system import Vector, choose, dot, eps, flatten, larger

Every = Callable[[Point], Array] | None
SIZES = "trace.sizes"  # in a point: of the states, for the distance by which a return is judged
_BACK = 2e-3  # of the furthest that a run has been, within which it has returned


def trace(stepper: Stepper, samples: int, every: Every) -> Program:
    """Samples the last multiples of `every`, or without it uneven times from the transient on.

    It gives the samples `y`, each state's `begin` and `peak`, and the `stride` that `every` gave.
    """

    def time(point: Point, sample: Array) -> Array:
        transient, t_end = point["analysis.transient"], point["t_end"]
        k = sample.astype(t_end.dtype)
        if every:
            last = jnp.floor(t_end / every(point) * (1 + 2 * eps(t_end)))
            t = larger(last - (samples - 1 - k), 0) * every(point)
        else:
            t = transient + (t_end - transient) * ((k + k * k * 0.6180339887 % 1) / samples)
        return jnp.where(sample < samples, t, jnp.inf)

    sampler = (IteratesAt if stepper.system.discrete else SaveAt)(stepper, time)

    def init(point: Point) -> Turn:
        track = sampler.init(point)
        if every:
            bad = ~((every(point) > 0) & (every(point) <= point["t_end"]))
            status = first_status((bad, Status.INVALID), otherwise=track.position.status)
            track = track._replace(position=track.position._replace(status=status))
        track = track.judged(point)
        return Turn((track, tuple(map(jnp.abs, track.position.y))), track.done)

    def step(point: Point, state: tuple[Track, Vector]) -> Turn:
        track, peak = state
        onward, found, seen = sampler.step(point, track)
        onward, peak = onward.judged(point), tuple(map(larger, map(jnp.abs, seen.y), peak))
        sample = Sample(jnp.where(found, track.memory, -1), {"y": flatten(seen.y)})
        return Turn((onward, peak), onward.done, sample)

    def finish(point: Point, state: tuple[Track, Vector]) -> dict[str, Array]:
        ending = outcome(point, escaped(state[0].position))
        stride = every(point) if every else jnp.zeros_like(point["t_end"])
        kept = {name: ending[name] for name in ("status", "steps")}
        begin = flatten(stepper.system.start(point))
        return kept | {"begin": begin, "peak": flatten(state[1]), "stride": stride}

    def to_the_last(point: Point) -> Point:
        """A map is iterated to its last sample and no further."""
        whole = every and stepper.system.discrete
        return {**point, "t_end": time(point, jnp.asarray(samples - 1))} if whole else point

    return Program(init, lambda point, state: step(to_the_last(point), state), finish, samples)


class _Lap(NamedTuple):
    t: Array  # of the anchor: the first place at which a step ends after the transient
    anchor: Vector
    normal: Vector  # the slope there
    furthest: Array  # squared
    period: Array


def with_period(program: Program, stepper: Stepper, sizes: Callable[[Point], Vector]) -> Program:
    """Adds an autonomous flow's `period`: the time to its first return, or 0 if there is none."""
    angles = stepper.system.angles

    def init(point: Point) -> Turn:
        turn = program.init(point)
        at = position_in(turn.state)
        return turn._replace(state=(turn.state, _Lap(at.t, at.y, at.slope, 0 * at.t, 0 * at.t)))

    def step(point: Point, state: tuple[Any, _Lap]) -> Turn:
        turn, lap = program.step(point, state[0]), state[1]
        before, at = position_in(state[0]), position_in(turn.state)

        def scaled(vector: Vector) -> Vector:
            return tuple(map(jnp.divide, vector, sizes(point)))

        h, offset = at.t - before.t, scaled(difference(angles, before.y, lap.anchor))
        change, first, last = map(scaled, (_change(before, at), before.slope, at.slope))
        s, gap = _crossing(offset, change, first, last, scaled(lap.normal), h)
        furthest = larger(dot(offset, offset), lap.furthest)
        back = (h > 0) & (s > 0) & (s <= 1) & (gap < _BACK**2 * furthest) & (before.t > lap.t)
        period = jnp.where(back & (lap.period == 0), before.t + s * h - lap.t, lap.period)
        afresh = _Lap(at.t, at.y, at.slope, 0 * h, 0 * h)
        early = (before.t < point["analysis.transient"]) | (h > 0) & (lap.t == 0)
        lap = choose(early, afresh, lap._replace(furthest=furthest, period=period))
        return turn._replace(state=(turn.state, lap))

    def finish(point: Point, state: tuple[Any, _Lap]) -> dict[str, Array]:
        return program.finish(point, state[0]) | {"period": state[1].period}

    return replace(program, init=init, step=step, finish=finish)


def _change(before: Position, after: Position) -> Vector:
    return tuple(map(jnp.subtract, after.y, before.y))


def _crossing(
    start: Vector, change: Vector, first: Vector, last: Vector, normal: Vector, h: Array
) -> tuple[Array, Array]:
    """Gives the share of a step at which its cubic rises through the plane, and its squared gap."""
    cubic = [
        (x, h * a, 3 * dx - h * (2 * a + b), h * (a + b) - 2 * dx)
        for x, dx, a, b in zip(start, change, first, last, strict=True)
    ]
    c = [dot(terms, normal) for terms in zip(*cubic, strict=True)]
    s = c[0] / -(c[1] + c[2] + c[3])
    for _ in range(3):
        s -= (c[0] + s * (c[1] + s * (c[2] + s * c[3]))) / (c[1] + s * (2 * c[2] + 3 * s * c[3]))
    there = tuple(x + s * (a + s * (b + s * d)) for x, a, b, d in cubic)
    rises = (c[0] < 0) & (c[0] + c[1] + c[2] + c[3] >= 0)
    return jnp.where(rises, jnp.clip(s, 1e-9, 1), -1), dot(there, there)
