"""Running a stepper until a verdict, and reporting where it ended."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.stepper import (
    Happenings,
    Position,
    Stepper,
    first_status,
    is_jumping,
)
from sweepax.kernels.lockstep import repeat_while
from sweepax.kernels.program import Point, Program, Turn
from sweepax.kernels.status import KEPT, Status
from sweepax.kernels.system import Quantity, System, Tree, all_finite, choose, eps, some, total
from sweepax.kernels.tape import TAPE

Verdicts = list[tuple[Array, Status]]
_ITERATIONS = 512


def stopping(stop: Quantity | None, point: Point, position: Position) -> Verdicts:
    return [(stop(point, position.t, position.y) != 0, Status.OK)] if stop else []


def run_until(
    stepper: Stepper, verdicts: Callable[[Point, Position], Verdicts], stop: Quantity | None
) -> Program:
    """Step until the stepper fails, `stop` or one of `verdicts` holds, or the steps run out."""

    def turn(point: Point, position: Position) -> Turn:
        position = judge(
            point, position, stopping(stop, point, position) + verdicts(point, position)
        )
        return Turn(position, position.status != Status.PENDING.value)

    return Program(
        init=lambda point: turn(point, stepper.init(point)),
        step=lambda point, position: turn(point, stepper.step(point, position, point["t_end"])),
        finish=lambda point, position: report(stepper.system, point, position),
    )


def march(
    point: Point, state: Tree, t_stop: Array, most: int, step: Callable[[Tree], Tree]
) -> Tree:
    """Up to `most` steps in a loop of their own, which carries nothing but `state`.

    That is a tuple that starts with the position.
    """

    def position(state: Any) -> Position:
        return state[0]

    limit = jnp.minimum(position(state).steps + most, point["solver.max_steps"])

    def going(state: Tree) -> Array:
        at = position(state)
        more = (at.t < t_stop) & (at.steps < limit)
        return (at.status == Status.PENDING.value) & (
            more | is_jumping(at) if at.happened else more
        )

    if TAPE in point:  # which gets one row at a turn
        return choose(going(state), step(state), state)
    return repeat_while(going, step, state)


def iterated(stepper: Stepper, point: Point, at: Position, t_stop: Array) -> Position:
    """Steps towards `t_stop`, many at a turn, for when nothing looks at them."""
    leap = getattr(stepper, "leap", lambda point, at, t_stop: at)

    def step(state: tuple[Position]) -> tuple[Position]:
        return (stepper.step(point, leap(point, state[0], t_stop), t_stop),)

    return march(point, (at,), t_stop, _ITERATIONS, step)[0]


def judge(point: Point, position: Position, verdicts: Verdicts) -> Position:
    verdict = first_status(
        *verdicts, (position.steps >= point["solver.max_steps"], Status.MAX_STEPS)
    )
    failed = position.status != Status.PENDING.value
    waits = failed | is_jumping(position) if position.happened else failed
    return position._replace(status=jnp.where(waits, position.status, verdict))


def escaped(position: Position) -> Position:
    """Call it divergence where the steps underflowed because a state was running away."""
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
        time = at.t - point["analysis.transient"]
        known = (time > 0) & (at.status == Status.OK.value)
        results["event_rate"] = jnp.where(known, happened.late.astype(time.dtype) / time, jnp.nan)
    for index, doubts in enumerate(zip(happened.on_zero, happened.passed_over, strict=True)):
        for kind, doubt in zip((Doubt.EVENT_ON_ZERO, Doubt.EVENT_PASSED_OVER), doubts, strict=True):
            results[kind.key(f"model.events[{index}]")] = doubt
    for index, doubt in enumerate(happened.recrossed):
        results[Doubt.EVENT_RECROSSED.key(f"model.events[{index}]")] = doubt
    return results


def report(system: System, point: Point, position: Position) -> dict[str, Array]:
    """The states and outputs, NaN where the point failed, and how it ended."""
    results = outcome(point, position)
    kept = reduce(jnp.logical_or, (results["status"] == code.value for code in KEPT))
    observed = system.observe(point, position.t, position.y)
    return {name: jnp.where(kept, value, jnp.nan) for name, value in observed.items()} | results


def beside(per_point: np.ndarray, like: np.ndarray) -> np.ndarray:
    """With axes added at the end, to broadcast against the elements of an array state."""
    return per_point.reshape(per_point.shape + (1,) * (like.ndim - per_point.ndim))


More = Callable[[Point, Position, dict[str, Array]], dict[str, Array]]


def first_in(tree: Any, kind: type) -> Any:
    parts = jax.tree.leaves(tree, lambda part: isinstance(part, kind))
    return next(part for part in parts if isinstance(part, kind))


def position_in(state: Any) -> Position:
    """Where a run is: the first position in its program's state."""
    return first_in(state, Position)


def reporting(program: Program, more: More) -> Program:
    """`more` gets the run's end, and the program's own results."""

    def finish(point: Point, state: Any) -> dict[str, Array]:
        results = program.finish(point, state)
        return results | more(point, position_in(state), results)

    return replace(program, finish=finish)
