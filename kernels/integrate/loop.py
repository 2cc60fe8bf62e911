"""The loop of a run: it steps until a verdict, shows each step to the observers, and reports."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.context import ABSENT, Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.stepper import (
    Happenings,
    Position,
    Step,
    Stepper,
    Wrapper,
    first_status,
    is_jumping,
)
from sweepax.kernels.lockstep import rarely, repeat_while
from sweepax.kernels.program import Program, Turn
from sweepax.kernels.status import KEPT, Status
from sweepax.kernels.system import (
    Quantity,
    System,
    Tree,
    all_finite,
    choose,
    eps,
    smaller,
    some,
    total,
)

Verdicts = list[tuple[Array, Status]]
More = Callable[[Point, Position, dict[str, Array]], dict[str, Array]]
_ITERATIONS = 512  # at a turn, where nothing looks at them


class Observation(NamedTuple):
    memory: Any
    sample: Any = None  # as a `Turn` has it
    rejects: Array | None = None  # the step was too long to follow, and is to be taken back


class Observer:
    """An observer watches a run and remembers what it needs. Any number can watch one run.

    Only one that is within the stepper, as `Observed` puts it, may reject a step.
    """

    dense = False  # whether it reads the steps' interpolants
    skips = False  # whether it can do without the steps of a map or a noisy flow before its limit
    samples = 0  # rows that it fills. One observer of a run may do so
    many = False  # whether it may fill several in a step, and so gives `Samples`

    def init(self, point: Point, start: Position) -> Any:
        return ()

    def limit(self, point: Point, at: Position, memory: Any) -> Array | None:
        """Gives a time beyond which the next step mustn't go."""
        return None

    def observe(self, point: Point, step: Step, memory: Any) -> Observation:
        return Observation(memory)

    def verdicts(self, point: Point, at: Position, memory: Any) -> Verdicts:
        """Gives reasons to end the run here."""
        return []

    def results(self, point: Point, end: Position, memory: Any) -> dict[str, Array]:
        return {}


def follow(
    stepper: Stepper, *observers: Observer, stop: Quantity | None = None, ending: Status = Status.OK
) -> Program:
    """Steps until a failure, `stop`, a verdict, or `t_end`, where the status is `ending`.

    The program's state is a `Position`. Unless it takes samples, it reports the state at its end.
    """
    system, samples = stepper.system, sum(x.samples for x in observers)

    # A jump process looks for the stop among its events, and so needs no look after each step.
    looks = stop and not (system.reactions and any(not x.counted for x in system.events))

    def watching(at: Position) -> Any:
        return zip(observers, at.observed, strict=True)

    def turn(point: Point, at: Position, sample: Any = None) -> Turn:
        verdicts = [(stop(point, at.t, at.y) != 0, Status.OK)] if stop else []
        verdicts += [x for one, memory in watching(at) for x in one.verdicts(point, at, memory)]
        at = judge(point, at, [*verdicts, (at.t >= point.t_end, ending)])
        return Turn(at, at.status != Status.PENDING.value, sample)

    def init(point: Point) -> Turn:
        start = stepper.init(point)
        at, done, _ = turn(
            point, start._replace(observed=tuple(x.init(point, start) for x in observers))
        )
        # A run that is over at once still has a turn, in which it is sampled.
        done &= (at.status != Status.OK.value) | (not samples)
        forms = (
            x.observe(point, stepper.still(at), own).sample for x, own in watching(at) if x.many
        )
        return Turn(at, done, next((x._replace(rows=0 * x.rows) for x in forms), None))

    def advance(point: Point, start: Position, t_stop: Array) -> Step:
        if system.rough and not looks and all(x.skips for x in observers):
            return Step(start, iterated(stepper, point, start, t_stop))
        step = stepper.step(point, start, t_stop, any(x.dense for x in observers))
        if system.rough and samples:  # a map can't take a step of no length
            return Step(start, choose(_is_going(start, t_stop, point.max_steps), step.end, start))
        return step

    def step(point: Point, at: Position) -> Turn:
        limits = [one.limit(point, at, memory) for one, memory in watching(at)]
        t_stop = reduce(smaller, (x for x in limits if x is not None), point.t_end)
        taken, memories, row = advance(point, at._replace(observed=()), t_stop), [], None
        for one, memory in watching(at):
            memory, sample, _ = one.observe(point, taken, memory)
            memories.append(memory)
            row = sample or row
        return turn(point, taken.end._replace(observed=tuple(memories)), row)

    def finish(point: Point, end: Position) -> dict[str, Array]:
        results = outcome(point, end) if samples else report(system, point, end)
        for one, memory in watching(end):
            results |= one.results(point, end, memory)
        return results

    return Program(init, step, finish, samples, dense=any(x.many for x in observers))


class Observed(Wrapper):
    """Shows every step to an observer, whatever loop takes them."""

    def __init__(self, inner: Stepper, key: str, observer: Observer) -> None:
        super().__init__(inner)
        self._key, self._observer = key, observer

    def init(self, point: Point) -> Position:
        start = self.inner.init(point)
        return self._with(start, self._observer.init(point, start))

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        others, observer = dict(start.measured), self._observer
        memory, bare = others.pop(self._key), start._replace(measured=others or ABSENT)
        if (limit := observer.limit(point, bare, memory)) is not None:
            t_stop = smaller(t_stop, limit)
        step = self.inner.step(point, bare, t_stop, dense or observer.dense)
        (memory, _, rejects), end = observer.observe(point, step, memory), step.end
        if rejects is not None:
            end = rarely(rejects, lambda: bare._replace(steps=step.end.steps), end, cheap=False)
        return Step(start, self._with(end, memory), step.dense)

    def refresh(self, point: Point, at: Position) -> Position:
        return self.inner.refresh(point, at)

    def _with(self, at: Position, memory: Any) -> Position:
        return at._replace(measured={**(at.measured or {}), self._key: memory})


def march(
    point: Point, state: Tree, t_stop: Array, most: int, step: Callable[[Tree], Tree]
) -> Tree:
    """Takes up to `most` steps in a loop of their own, which carries nothing but `state`."""
    limit = jnp.minimum(position_in(state).steps + most, point.max_steps)

    def going(state: Tree) -> Array:
        return _is_going(position_in(state), t_stop, limit)

    if point.tape is not None:  # which gets one row at a turn
        return choose(going(state), step(state), state)
    return repeat_while(going, step, state)


def _is_going(at: Position, t_stop: Array, most: Array) -> Array:
    more = (at.t < t_stop) & (at.steps < most)
    return (at.status == Status.PENDING.value) & (more | is_jumping(at) if at.happened else more)


def iterated(stepper: Stepper, point: Point, at: Position, t_stop: Array) -> Position:
    """Steps towards `t_stop`, many times at a turn."""

    def step(at: Position) -> Position:
        return stepper.step(point, stepper.leap(point, at, t_stop), t_stop).end

    return march(point, at, t_stop, _ITERATIONS, step)


def judge(point: Point, position: Position, verdicts: Verdicts) -> Position:
    verdict = first_status(*verdicts, (position.steps >= point.max_steps, Status.MAX_STEPS))
    failed = position.status != Status.PENDING.value
    waits = failed | is_jumping(position) if position.happened else failed
    return position._replace(status=jnp.where(waits, position.status, verdict))


def escaped(position: Position) -> Position:
    """Calls it divergence where the steps underflowed because a state was running away."""
    moment = 1e5 * eps(position.t) * position.t
    states = zip(position.y, position.slope, strict=False)
    runaway = some(
        [jnp.asarray(False), *(jnp.sign(x) * v * moment > jnp.abs(x) for x, v in states)]
    )
    stuck = position.status == Status.STEP_UNDERFLOW.value
    status = first_status((stuck & runaway, Status.DIVERGED), otherwise=position.status)
    return position._replace(status=status)


def outcome(point: Point, position: Position) -> dict[str, Array]:
    status = position.status
    invalid = status == Status.INVALID.value
    status = first_status((~invalid & ~all_finite(position.y), Status.DIVERGED), otherwise=status)
    results = {
        "status": status.astype(jnp.uint8),
        "t_final": jnp.where(invalid, jnp.nan, position.t),
        "steps": position.steps,
    }
    return results | (_events(point, position) if position.happened else {})


def _events(point: Point, at: Position) -> dict[str, Array]:
    happened: Happenings = at.happened
    results = {"events": total(happened.counts)} if happened.counts else {}
    if len(happened.counts) > 1:
        results["event_counts"] = jnp.stack(happened.counts)
    if happened.late is not None:
        time = at.t - point.transient
        known = (time > 0) & (at.status == Status.OK.value)
        results["event_rate"] = jnp.where(known, happened.late.astype(time.dtype) / time, jnp.nan)
    for index, doubts in enumerate(zip(happened.on_zero, happened.passed_over, strict=True)):
        for kind, doubt in zip((Doubt.EVENT_ON_ZERO, Doubt.EVENT_PASSED_OVER), doubts, strict=True):
            results[kind.key(f"model.events[{index}]")] = doubt
    for index, doubt in enumerate(happened.recrossed):
        results[Doubt.EVENT_RECROSSED.key(f"model.events[{index}]")] = doubt
    return results


def report(system: System, point: Point, position: Position) -> dict[str, Array]:
    """Gives the states and outputs, NaN where the point failed, and how it ended."""
    results = outcome(point, position)
    kept = is_kept(results["status"])
    observed = system.observe(point, position.t, position.y)
    return {name: jnp.where(kept, value, jnp.nan) for name, value in observed.items()} | results


def is_kept(status: Array) -> Array:
    return reduce(jnp.logical_or, (status == code.value for code in KEPT))


def beside(per_point: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Adds axes at the end, to broadcast against the elements of an array state."""
    return per_point.reshape(per_point.shape + (1,) * (like.ndim - per_point.ndim))


def first_in(tree: Any, kind: type) -> Any:
    parts = jax.tree.leaves(tree, lambda part: isinstance(part, kind))
    return next(part for part in parts if isinstance(part, kind))


def position_in(state: Any) -> Position:
    """Finds where a run is: the first position in its program's state."""
    return first_in(state, Position)


def reporting(program: Program, more: More) -> Program:
    """Adds results from `more`, which gets the run's end and the program's own results."""

    def finish(point: Point, state: Any) -> dict[str, Array]:
        results = program.finish(point, state)
        return results | more(point, position_in(state), results)

    return replace(program, finish=finish)
