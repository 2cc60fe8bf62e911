"""Steps a flow with white noise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.integrate.methods.method import stage
from sweepax.kernels.integrate.noise import brownian
from sweepax.kernels.integrate.noise.brownian import Brownian, Increments, Path
from sweepax.kernels.integrate.noise.control import (
    End,
    StepSize,
    first_pace,
    looked_ahead,
    next_pace,
    renewed_pace,
)
from sweepax.kernels.integrate.noise.methods import Method, Terms, euler_maruyama, towards_middle
from sweepax.kernels.integrate.noise.poles import Equations, Poles
from sweepax.kernels.integrate.noise.zero import Ledger
from sweepax.kernels.integrate.stepper import Position, Step, Stepper, first_status
from sweepax.kernels.lockstep import repeat_while
from sweepax.kernels.program import blank
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, all_finite, choose, eps, smaller

_LEAP = 512  # steps at most


class _Memory(NamedTuple):
    path: Path
    pace: StepSize | None
    ledger: Ledger


class Trial(NamedTuple):
    """Holds a step whose nonnegative states may still be below zero."""

    t: Array
    y: Vector
    increments: Increments
    path: Path


def _spoilt(failed: Array, trial: Trial) -> Trial:
    return trial._replace(y=tuple(jnp.where(failed, jnp.nan, x) for x in trial.y))


@dataclass(frozen=True)
class Stochastic(Stepper):
    """Takes steps of `solver.dt`, or else `automatic` ones. A position's slope is the drift."""

    system: System
    method: Method
    automatic: bool
    poles: Poles

    def init(self, point: Point) -> Position:
        system, terms = self.system, Terms(self.system, point)
        t, y, steps = jnp.zeros_like(point.t_end), system.start(point), jnp.zeros((), int)
        cell, pace = point.dt, None
        if self.automatic:
            signs = brownian.signs(system.white, point, steps, t)
            cell, pace = first_pace(terms, self.method.share, y, signs)
        slope = terms.drift(t, y)
        status = first_status(
            (~system.accepts(point, y), Status.INVALID), (~all_finite(slope), Status.DIVERGED)
        )
        memory = _Memory(self._motion(point).first(cell), pace, Ledger.first(y, system.guarded))
        return Position(t, y, slope, steps, status, memory)

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        ready = self.paced(point, start, t_stop - start.t)
        return Step(start, self.finished(point, ready, self.trial(point, ready, t_stop)))

    def paced(self, point: Point, at: Position, room: Array) -> Position:
        """Makes a position ready for a step of at most `room`."""
        return self._with_pace(partial(looked_ahead, room=room), point, at)

    def leap(self, point: Point, position: Position, t_stop: Array) -> Position:
        """Takes fixed steps that nothing looks at, without the sums that only a cut step needs.

        They end short of `t_stop`, and give what `step` would.
        """
        if self.automatic:
            return position
        motion, path = self._motion(point), position.memory.path
        room = smaller((t_stop - position.t) / path.cell - 1, _LEAP).astype(int)
        count = jnp.minimum(room, point.max_steps - position.steps - 1)
        whole = (path.part == 0) & (point.get(STEP_SHARE, 1.0) == 1)
        last = path.tick + jnp.where(whole & (path.tick & motion.stride - 1 == 0), count, 0)

        def at(tick: Array, ahead: Vector, y: Vector, slope: Vector, ledger: Ledger) -> Position:
            here, steps = path._replace(tick=tick, ahead=ahead), position.steps + tick - path.tick
            memory = _Memory(here, None, ledger)
            return Position(here.time, y, slope, steps, position.status, memory)

        def stride(state: tuple) -> tuple:
            now, sound = at(*state[:-1]), state[-1]
            steps, onward = motion.strode(now.memory.path)
            for k, increments in enumerate(steps, 1):
                y = self.method.step(*self._given(point, now), increments)
                t = onward._replace(tick=state[0] + k).time
                trial = Trial(t, y, increments, onward)
                trial = _spoilt(self._leapt(point, now, trial), trial) if self.poles else trial
                now = self.finished(point, now, trial)
                sound += all_finite(now.y)
            return onward.tick, onward.ahead, now.y, now.slope, now.memory.ledger, sound

        # Were the loop to ask whether the states are finite, each draw would wait for them.
        _, ahead, y, slope, ledger, sound = repeat_while(
            lambda state: state[0] + motion.stride <= last,
            stride,
            (path.tick, path.ahead, position.y, position.slope, position.memory.ledger, path.tick),
        )
        moved = at(sound, ahead, y, slope, ledger)
        return moved._replace(t=jnp.where(sound > path.tick, moved.t, position.t))

    def trial(
        self, point: Point, start: Position, t_stop: Array, longest: Array | None = None
    ) -> Trial:
        path, pace, _ = start.memory
        limit = path.cell if longest is None else smaller(path.cell, longest)
        limit *= point.get(STEP_SHARE, 1.0)
        limit = smaller(limit, pace.h) if pace else limit
        tried = partial(self._tried, point, start, t_stop)
        if not self.poles:
            return tried(limit)

        def again(state: tuple) -> tuple:
            trial = tried(state[2])
            return state[0] + 1, self._leapt(point, start, trial), trial.increments.h / 4, trial

        # A pole that a shorter step can't avoid either is one that the path may really reach.
        _, leapt, _, trial = lax.while_loop(
            lambda state: state[1] & (state[0] < 1 + self.automatic),
            again,
            (0, jnp.asarray(True), limit, blank(jax.eval_shape(tried, limit))),
        )
        return _spoilt(leapt, trial)

    def _tried(self, point: Point, start: Position, t_stop: Array, limit: Array) -> Trial:
        t, increments, path = self._motion(point).walked(start.memory.path, start.t, t_stop, limit)
        given = *self._given(point, start), increments
        y = self.method.step(*given)
        if self.system.events:  # beyond a boundary, a stage may find no value, as under a root
            y = choose(all_finite(y), y, euler_maruyama(*given))
        return Trial(t, y, increments, path)

    def _leapt(self, point: Point, start: Position, trial: Trial) -> Array:
        (terms, t, y, slope), step, ends = self._given(point, start), trial.increments, [trial.y]
        if self.method.areas:  # a little beyond the stage, so that one just short of a pole counts
            slope = terms.ito_drift(t, y, slope, step.sign)
            ends.append(towards_middle(terms, t, y, slope, step, 1.0))
            if pace := start.memory.pace:  # and those of a noise too steep for the least step
                root = jnp.sqrt(step.h)
                far, kick = (
                    2 * root * (root * pace.kicks.value > 0.25),
                    terms.diffusion(t, y, step.sign),
                )
                ends += [stage(y, far, (side,), [kick]) for side in (1.0, -1.0)]

        def both(t: Array, y: Vector) -> Vector:  # apart, or the noise would hide a weak pole
            return *terms.drift(t, y), *terms.diffusion(t, y, step.sign)

        return self.poles.leapt(Equations(self.system, point, both), t, step.h, y, *ends)

    def finished(self, point: Point, start: Position, trial: Trial) -> Position:
        terms, pace = Terms(self.system, point), start.memory.pace
        y, ledger = start.memory.ledger.bounded(terms, start, trial.y, trial.increments)
        end, stuck = End(trial.t, y, terms.drift(trial.t, y)), jnp.asarray(False)
        if pace:
            share, cell = self._share(point), trial.path.cell
            ends = End(start.t, start.y, start.slope), end
            pace = next_pace(terms, share, pace, cell, ends, trial.increments.sign)
            stuck = pace.h <= 2 * eps(cell) * trial.path.gone
        status = first_status((~all_finite(y), Status.DIVERGED), (stuck, Status.STEP_UNDERFLOW))
        return Position(*end, start.steps + 1, status, _Memory(trial.path, pace, ledger))

    def interrupted(self, point: Point, start: Position, h: Array, t: Array, y: Vector) -> Position:
        """Gives the position at an event, a time `h` into the step from `start`."""
        path = self._motion(point).interrupted(start.memory.path, h)
        at = start._replace(
            t=t, y=y, steps=start.steps + 1, memory=start.memory._replace(path=path)
        )
        return self._sloped(point, at)

    def refresh(self, point: Point, position: Position) -> Position:
        return self._with_pace(renewed_pace, point, self._sloped(point, position))

    def _sloped(self, point: Point, at: Position) -> Position:
        return at._replace(slope=Terms(self.system, point).drift(at.t, at.y))

    def _with_pace(self, change: Callable[..., StepSize], point: Point, at: Position) -> Position:
        path, pace, _ = at.memory
        if pace:
            here = End(at.t, at.y, at.slope)
            pace = change(Terms(self.system, point), self._share(point), pace, path.cell, here)
        return at._replace(memory=at.memory._replace(pace=pace))

    def _share(self, point: Point) -> Array | float:
        return self.method.share * point.get(STEP_SHARE, 1.0)

    def _given(self, point: Point, start: Position) -> tuple[Terms, Array, Vector, Vector]:
        y = start.memory.ledger.less_debts(start.y)
        return Terms(self.system, point), start.t, y, start.slope

    def _motion(self, point: Point) -> Brownian:
        return Brownian(self.system.white, point, self.method.areas)
