"""Making again the runs that a kernel gave up: those that are stiff, and those that are long."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.context import Point, Stiffness
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.integrate.stiffness import STIFF
from sweepax.kernels.program import Kernel, Program, Results, TooLarge, Values, Watch, rows_of
from sweepax.kernels.status import BOOKKEEPING, Status

FIRST_LIMIT, _LAST_LIMIT = 10**6, 10**9  # of steps, where a spec gives none
_MAX_STEPS = "solver.max_steps"
_REACHED = "run.reached"  # the share of its time at which a run had no steps left, or -1 if stiff

Compile = Callable[[Program, Values], Kernel]


class Later:
    """Compiles a kernel when it is first needed."""

    def __init__(self, compile_: Callable[[Values], Kernel]) -> None:
        self._compile, self._lock, self._kernels = compile_, Lock(), dict[Any, Kernel]()

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        key = tuple(sorted((name, x.ndim) for name, x in values.items()))
        with self._lock:
            if key not in self._kernels:
                self._kernels[key] = self._compile(values)
        return self._kernels[key](values, count, watch)


def retried(
    results: Results, points: np.ndarray, run: Callable[..., Results], values: Values, watch: Watch
) -> Results:
    """Replaces the results of some points by those of another `run`."""
    if not len(points):
        return results
    again = run(rows_of(values, points), len(points), watch.part())
    if len(points) == len(results["status"]):
        return again
    results = {name: np.require(x, requirements="W") for name, x in results.items()}
    for name, x in again.items():
        results[name][points] = x
    return results


def unresolved(results: Results, points: np.ndarray) -> Results:
    """Gives some points the status that says that none of their results can be trusted."""
    if not len(points):
        return results
    results = {name: np.array(x) for name, x in results.items()}
    for name in results.keys() - BOOKKEEPING:
        results[name][points] = np.nan if results[name].dtype.kind == "f" else 0
    results["status"][points] = Status.UNRESOLVED
    return results


class Persistent:
    """Runs a flow's program, and then again wherever that gave up too soon.

    A run that proves stiff goes to a second kernel. With `patient`, one that has used up the first
    limit gets ten times the steps for as long as its latest pace would end it within the last.
    """

    def __init__(self, program: Program, example: Values, compile_: Compile, patient: bool) -> None:
        def following(values: Values) -> Kernel:
            try:
                return compile_(_treating(program, Stiffness.FOLLOWED), values)
            except TooLarge:  # explicit steps are slow, but they are right
                return compile_(_treating(program, Stiffness.IGNORED), values)

        self._kernel = kernel = compile_(_treating(program, Stiffness.WATCHED), example)
        self._stiff, self._patient = Later(following), patient
        self.backend, self.device, self.lanes = kernel.backend, kernel.device, kernel.lanes

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        usual = bool((values[_MAX_STEPS] == FIRST_LIMIT).all())  # and not an audit's own
        patient = self._patient and usual
        results = self._run(patient, np.zeros(count), values, count, watch)
        del results[_REACHED]
        return results

    def _run(
        self, patient: bool, before: np.ndarray, values: Values, count: int, watch: Watch
    ) -> Results:
        """Each point had reached a share `before` of its time with a tenth of the steps."""
        results = self._kernel(values, count, watch)
        if not results[_REACHED].any():
            return results
        stiff = results[_REACHED] < 0
        results = retried(results, np.flatnonzero(stiff), self._stiff, values, watch)
        limit, reached = values[_MAX_STEPS], results[_REACHED]
        most = min(_LAST_LIMIT, 2 ** (np.finfo(reached.dtype).nmant + 1))  # counted exactly
        steps = int(limit.max())
        hopeful = (reached > 0) & ((1 - reached) * steps < (reached - before) * (most - steps))
        points = np.flatnonzero(hopeful & patient)
        more = {**values, _MAX_STEPS: np.full_like(limit, min(10 * steps, most))}
        return retried(results, points, partial(self._run, patient, reached[points]), more, watch)


def in_context(program: Program, **context: Any) -> Program:
    """Gives the program whose points have these further attributes."""

    def given(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda point, *state: function(replace(point, **context), *state)

    return replace(
        program, init=given(program.init), step=given(program.step), finish=given(program.finish)
    )


def _treating(program: Program, stiffness: Stiffness) -> Program:
    def finish(point: Point, state: Any) -> dict[str, Array]:
        parts = jax.tree.leaves(state, lambda part: isinstance(part, Position))
        reached = jnp.zeros_like(point.dt)
        for at in [x for x in parts if isinstance(x, Position)][:1]:
            spent = (at.status == Status.MAX_STEPS.value) & (at.steps >= point.max_steps)
            reached = reached if point.t_end is None else jnp.where(spent, at.t / point.t_end, 0)
            reached = jnp.where(at.status == STIFF, -1, reached)
        return program.finish(point, state) | {_REACHED: reached}

    return in_context(replace(program, finish=finish), stiffness=stiffness)
