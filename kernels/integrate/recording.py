"""The path of any program that follows a run, recorded without a change to its steps.

A program may take hundreds of steps in a turn. So after each turn a follower takes the same steps
again, one at a time, samples their interpolants, and joins the program where that stands.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import position_in
from sweepax.kernels.integrate.observers import Observe, states_in
from sweepax.kernels.integrate.stepper import Dense, Position, Stepper, is_jumping
from sweepax.kernels.program import Program, Results, Sample, Turn, blank, row_by_row
from sweepax.kernels.status import Status
from sweepax.kernels.system import choose, eps, larger, smaller, some, total
from sweepax.kernels.tape import with_tape, without_tape

_SPARE = 1024  # steps beyond the program's, which an implicit method's interpolants may need


class Density(NamedTuple):
    """A density says which samples are taken, and which get a row. By default none is."""

    parts: float = 0  # samples of each step, at least
    longest: float = np.inf  # time between samples
    spacing: float = 0  # time between the rows of the thinned part
    whole_from: float = 0  # steps, from which every sample has a row
    first: float = 0  # rows, before thinning begins
    thin_parts: float = 1  # in place of `parts`, before then
    events: float = 0  # 1 if both sides of each event have a row in the thinned part too

    @classmethod
    def fitting(cls, counted: Results, rows: int, smooth: bool) -> "Density":
        """Fits the run that was `counted` into `rows`. Only a `smooth` path has interpolants."""
        steps, t, events = (float(counted[f"record.{x}"][0]) for x in ("steps", "end", "count"))
        parts = float(np.clip(rows // 4 // (steps + 1), 4, 32)) if smooth else 1
        span = t if 0 < t < np.inf else np.inf
        whole = max(0, steps - 0.7 * rows // parts)
        thin = parts if steps < rows else 1  # where a row has many steps, their ends will do
        longest = 16 * span / rows if smooth else np.inf
        return cls(
            parts, longest, 8 * span / rows, whole, rows // 32, thin, float(events < rows / 16)
        )

    def numbers(self, dtype: np.dtype) -> Results:
        return {f"record.{name}": np.asarray(x, dtype) for name, x in self._asdict().items()}


class _Follower(NamedTuple):
    began: Array  # the start of the step that is being sampled
    at: Position  # and its end
    states: Dense  # within it
    parts: Array
    left: Array  # of those samples
    joined: Array  # `at` is the program's own position
    strayed: Array  # it has come to another state than the program did


class _Row(NamedTuple):
    number: Array
    t: Array  # of the row before
    events: Array
    low: dict[str, Array]  # among the samples since then
    high: dict[str, Array]
    merged: Array  # 1 if there have been any


class _State(NamedTuple):
    inner: Any
    done: Array
    follower: _Follower
    row: _Row

    @property
    def behind(self) -> Array:
        return (self.follower.left > 0) | ~self.follower.joined


def recording(program: Program, stepper: Stepper, observe: Observe, rows: int) -> Program:
    """Adds `rows` after the program's own samples. `stepper` is the one that moves it."""
    bare = without_tape(program) if program.tape else row_by_row(program)
    run = _Run(replace(bare, step=jax.jit(bare.step)), stepper, observe, rows)  # traced once
    recorded = Program(run.init, run.step, run.finish, program.samples + rows)
    if not (tape := program.tape):
        return recorded
    return with_tape(recorded, tape._replace(entry=lambda state: tape.entry(state.inner)))


def _timed(point: Point) -> Point:
    """A stepper needs an end, which a run that only settles has under another name."""
    return point | {"t_end": point["analysis.settle"]} if point.t_end is None else point


class _Run(NamedTuple):
    program: Program
    stepper: Stepper
    observe: Observe
    rows: int

    def init(self, point: Point) -> Turn:
        inner, done, _ = self.program.init(point)
        at, yes = _position(inner), jnp.asarray(True)
        zero, wanted = jnp.zeros((), int), (point["record.parts"] > 0).astype(int)
        follower = _Follower(
            at.t, at, states_in(self.stepper.still(at), ~yes), zero + 1, wanted, yes, ~yes
        )
        row = _empty(zero, at.t - jnp.inf, zero, self._observed(point, at))
        return _turn(_State(inner, done, follower, row))

    def step(self, point: Point, state: _State) -> Turn:
        own = jax.eval_shape(self.program.step, point, state.inner).sample
        ours = jax.eval_shape(self._written, point, state.row, state.follower.at)[1]
        blanks = blank((own.values if own else {}) | ours)

        def filled(part: Callable[[Point, _State], tuple[_State, Sample]]) -> Any:
            onward, sample = part(point, state)
            return onward, Sample(sample.row.astype(int), blanks | sample.values)

        branches = (lambda: filled(self._follow)), (lambda: filled(self._lead))
        return _turn(*lax.cond(state.behind, *branches))

    def finish(self, point: Point, state: _State) -> dict[str, Array]:
        end = position_in(state.inner)
        facts = {"steps": end.steps, "end": end.t, "count": _count(end)}
        facts["strayed"] = state.follower.strayed
        return self.program.finish(point, state.inner) | _named("", facts)

    def _lead(self, point: Point, state: _State) -> tuple[_State, Sample]:
        inner, done, sample = self.program.step(point, state.inner)
        start, end = _position(state.inner), _position(inner)
        wanted = (point["record.parts"] > 0) & _has_moved(start, end)
        joined = ~wanted | (
            (end.steps <= start.steps + 1) & (self.stepper.system.rough | (end.t == start.t))
        )
        parts = self._parts(point, start, end)
        left = jnp.where(wanted & joined, parts, 0)
        at = choose(joined, end, start)
        follower = state.follower._replace(at=at, parts=parts, left=left, joined=joined)
        row, values = sample or (jnp.asarray(-1), {})
        row = jnp.where(row < self.program.samples, row, -1)
        return _State(inner, done, follower, state.row), Sample(row, values)

    def _follow(self, point: Point, state: _State) -> tuple[_State, Sample]:
        """Takes one more step if the latest has no sample left, and then the next sample."""
        was, goal = state.follower, _position(state.inner)
        now = lax.cond(was.left == 0, lambda: self._walked(point, was, goal), lambda: was)
        t = now.at.t - ((now.left - 1) / now.parts).astype(goal.t.dtype) * (now.at.t - now.began)
        inside = now.at._replace(t=t, y=now.states(point, t))
        if inside.happened:
            inside = inside._replace(happened=inside.happened._replace(jumping=t < 0))
        row, values = self._written(point, state.row, choose(now.left == 1, now.at, inside))
        due = now.left > 0
        place = jnp.where(due, self.program.samples + state.row.number, -1)
        follower, row = now._replace(left=now.left - due), choose(due, row, state.row)
        return state._replace(follower=follower, row=row), Sample(place, values)

    def _walked(self, point: Point, was: _Follower, goal: Position) -> _Follower:
        system, strayed = self.stepper.system, was.strayed
        step = self.stepper.step(_timed(point), was.at, goal.t, dense=True)
        new = step.end
        there = (new.t >= goal.t) & ~(is_jumping(new) & (_count(new) < _count(goal)))
        there |= is_jumping(new) & is_jumping(goal) & (new.steps >= goal.steps)
        lost = (new.steps > goal.steps + _SPARE) | (_count(new) > _count(goal))
        if system.discrete:  # only its tangents can fail, since nothing renormalises them here
            pairs = list(zip(new.y, goal.y, strict=True))[: len(new.y) - system.tangents]
            apart = (jnp.abs(a - b) > eps(a) ** 0.25 * (jnp.abs(a) + jnp.abs(b)) for a, b in pairs)
            strayed |= there & some(apart)
        else:
            lost |= new.status != Status.PENDING.value
        at = choose(there | lost, goal, new)
        parts = jnp.where(lost, 1, self._parts(point, was.at, at))
        left = jnp.where(_has_moved(was.at, at), parts, 0)
        states = states_in(step, parts > 1)
        return _Follower(was.at.t, at, states, parts, left, there | lost, strayed)

    def _parts(self, point: Point, start: Position, end: Position) -> Array:
        h = end.t - start.t
        least = jnp.where(_is_whole(point, end), point["record.parts"], point["record.thin_parts"])
        parts = larger(jnp.ceil(h / point["record.longest"]), least)
        sound = (h > 0) & (end.status != Status.DIVERGED.value)
        return jnp.where(sound, larger(parts, 1), 1).astype(int)

    def _observed(self, point: Point, at: Position) -> dict[str, Array]:
        seen = self.observe(point, at.t, at.y)
        return {name: jnp.asarray(x, at.t.dtype) for name, x in seen.items()}

    def _written(self, point: Point, row: _Row, at: Position) -> tuple[_Row, dict[str, Array]]:
        """A sample takes the place of the one before it, unless that one closed its row."""
        seen, events = self._observed(point, at), _count(at)
        low, high = jax.tree.map(smaller, seen, row.low), jax.tree.map(larger, seen, row.high)
        uneven = 0.5 + row.number.astype(at.t.dtype) * 0.618034 % 1  # in step with no cycle
        closes = _is_whole(point, at) | (at.t >= row.t + uneven * point["record.spacing"])
        closes |= row.number < point["record.first"].astype(int)
        if at.happened and at.happened.counts:
            closes |= (point["record.events"] > 0) & (is_jumping(at) | (events > row.events))
        closes &= row.number < self.rows - 1
        counts = jnp.stack(at.happened.counts) if at.happened and at.happened.counts else events
        facts = {"t": at.t, "merged": row.merged, "events": counts.astype(at.t.dtype)}
        values = _named("", facts) | _named("at.", seen) | _named("low.", low)
        kept = row._replace(low=low, high=high, merged=jnp.ones_like(at.t))
        onward = choose(closes, _empty(row.number + 1, at.t, events, seen), kept)
        return onward, values | _named("high.", high)


def _position(state: Any) -> Position:
    return position_in(state)._replace(observed=())


def _turn(state: _State, sample: Sample | None = None) -> Turn:
    return Turn(state, state.done & ~state.behind, sample)


def _empty(number: Array, t: Array, events: Array, like: dict[str, Array]) -> _Row:
    low, high = ({k: jnp.full_like(x, way * jnp.inf) for k, x in like.items()} for way in (1, -1))
    return _Row(number, t, events, low, high, jnp.zeros_like(t))


def _named(part: str, values: dict[str, Array]) -> dict[str, Array]:
    return {f"record.{part}{name}": x for name, x in values.items()}


def _count(at: Position) -> Array:
    return total(at.happened.counts) if at.happened and at.happened.counts else 0 * at.steps


def _is_whole(point: Point, at: Position) -> Array:
    return at.steps.astype(at.t.dtype) >= point["record.whole_from"]


def _has_moved(start: Position, end: Position) -> Array:
    moved = (end.t != start.t) | (_count(end) != _count(start))
    return moved | (is_jumping(start) & some(map(jnp.not_equal, start.y, end.y)))
