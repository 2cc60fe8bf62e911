"""Explicit steps while they are cheaper, and implicit ones while a run is stiff.

An explicit step that stability limits has a length h of about 3.5/ρ, where ρ is the Jacobian's
spectral radius. Two stages at one time give hρ for nothing (Hairer and Wanner, Solving Ordinary
Differential Equations II, section IV.2). A kernel at first only watches that, and gives up a run
that proves stiff. The host makes such runs again with a kernel that changes between two methods,
as LSODA does (Petzold, 1983). So a sweep that isn't stiff compiles no Jacobian. The second
kernel also takes the runs in which a state underflows.
"""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point, Stiffness
from sweepax.kernels.integrate.control import Aim, PIControl, Verdict, faintest, mean_square
from sweepax.kernels.integrate.interpolant import Terms
from sweepax.kernels.integrate.methods.automatic import Automatic
from sweepax.kernels.integrate.methods.method import Method, Trial
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, eps, larger, least, smaller, some

STIFF = 255  # in place of a status, for a run that is to be made again

_LIMITED = 2.5  # hρ from which stability limits a step
# hρ from which a fast rate does so through its error, as at a tight tolerance or on the way to rest
_STRAINED = 1.0
_PAYS = 7.0  # hρ from which an implicit step does the work of the two explicit ones that it costs
_EVERY = 128  # steps between looks, while stiffness is only watched
_BRIEF = 1024  # roundings of t in a step, below which each is looked at, before they underflow
# Explicit steps still to come, below which implicit ones wouldn't repay a new start: if stability
# limits them, and if they are only strained, as a neuron's also are for a while after each spike.
_WORTH, _WORTH_TRYING = 10**4, 10**6
_SUNK, _JOLT = 0.95, 0.85  # powers of the least float: a state put on zero; what that can move
_PATIENCE = 8  # a method changes after twice as many more steps against it than for it


@dataclass(frozen=True)
class StiffControl(PIControl):
    """Controls an `Automatic` method. Its memory's `stiff` is above 0 while steps are implicit."""

    def init(self, system: System, method: Method, point: Point, start: Position) -> Position:
        assert isinstance(method, Automatic)
        if point.stiffness is not Stiffness.FOLLOWED:
            return super().init(system, method.methods[0], point, start)
        start = super().init(system, method, point, start)
        return start._replace(memory=start.memory._replace(stiff=start.t - 2 * _PATIENCE))

    def aim(self, system: System, point: Point, start: Position, t_stop: Array) -> Aim:
        aim, score = super().aim(system, point, start, t_stop), start.memory.stiff
        return aim if score is None else aim._replace(stiff=score > 0)

    def flushed(self, system: System, point: Point, trial: Trial) -> Trial:
        """Flushes to zero a state near underflow, which would rattle and come back too soon."""
        if point.stiffness is not Stiffness.FOLLOWED or not self.automatic:
            return trial
        own = len(trial.y) - system.tangents
        y, slope = (
            tuple(jnp.where(_is_sunk(x), 0, x) for x in vector[:own]) + vector[own:]
            for vector in (trial.y, trial.slope)
        )
        # A state that is still fed jumps to zero at every step, and jolts those that follow it. No
        # step is held to an error as small as that, or each would be as short as the fastest rate.
        jolted = some(_is_sunk(x) & (x != 0) for x in trial.y[:own])
        errors = tuple(
            tuple(
                jnp.where((jolted | _is_sunk(x)) & _is_sunk(e, _JOLT), 0, e)
                for x, e in zip(trial.y, error, strict=True)
            )
            for error in trial.errors
        )

        def terms() -> Terms:
            """Flushes the interpolant too, from which a delay would otherwise feed the state."""
            return tuple(
                tuple(jnp.where(_is_sunk(x) & _is_sunk(c, _JOLT), 0, c) for c in own)
                for x, own in zip(trial.y, trial.terms(), strict=True)
            )

        kept = terms if system.delays else trial.terms
        return trial._replace(y=y, slope=slope, errors=errors, terms=kept)

    def judge(
        self, system: System, method: Method, point: Point, start: Position, aim: Aim, trial: Trial
    ) -> Verdict:
        judged = partial(super().judge, system, method, point, start, aim, trial)
        if point.stiffness is Stiffness.IGNORED:
            return judged()

        def is_limited(eager: Array | bool) -> Array:
            own = system.delays.own if system.delays else len(start.y) - system.tangents
            assert trial.probe and isinstance(method, Automatic)
            # With its terms in it, no state's scale vanishes where the state passes zero.
            terms = trial.measured.magnitudes if trial.measured else map(jnp.abs, trial.slope)
            sizes = (jnp.abs(x) + aim.h * dx for x, dx in zip(start.y[:own], terms, strict=False))
            scale = tuple(self.noise(point, x) + faintest(x) for x in sizes)
            slopes, states, error = (
                mean_square(x[:own], scale) for x in (*trial.probe(), trial.errors[0])
            )
            # In a skewed system the first ratio may mislead. A smooth step has a small second one.
            strained, limited = (
                (error > (method.methods[0].error_over_probe(-z) / 2) ** 2 * states)
                & (slopes > z**2 * states)
                for z in (_STRAINED, _LIMITED)
            )
            return limited | strained & (eager | self.settling)

        if aim.stiff is None:
            # Nobody knows when a run will come to rest, so it is taken to be halfway.
            done = start.steps.astype(aim.h.dtype)
            to_come = done * aim.h if self.settling else point.t_end - start.t
            due = (start.steps & (_EVERY - 1) == _EVERY - 1) | (
                aim.h < _BRIEF * eps(aim.h) * start.t
            )

            def gives_up() -> Array:
                own = start.y[: (len(start.y) - system.tangents) * self.automatic]
                sinking = (
                    _is_sunk(x) & (x != 0) & (jnp.sign(x) * dx < 0)
                    for x, dx in zip(own, start.slope, strict=False)
                )
                limited = is_limited(to_come > _WORTH_TRYING * aim.h)
                return some([limited & (to_come > _WORTH * aim.h), *sinking])

            stiff = rarely(due, gives_up, due)
            verdict = judged()  # afterwards, so that it needs no register for the stages
            return verdict._replace(status=jnp.where(stiff, STIFF, verdict.status))

        verdict = judged()
        # The largest entry on the Jacobian's diagonal stands for ρ.
        stiff = jnp.where(aim.stiff, least(trial.damping) < 1 / (1 + _PAYS), is_limited(True))
        score, most = start.memory.stiff + jnp.where(stiff, 1, -1), 2 * _PATIENCE
        changes = (score > 0) != aim.stiff
        score = jnp.where(changes, jnp.where(aim.stiff, -most, most), score)
        # Where an explicit step can't be made short enough, an implicit one may be long.
        rescued = ~aim.stiff & stiff & (verdict.status != Status.PENDING.value)
        score = jnp.where(rescued, most, larger(smaller(score, most), -most))
        h = jnp.where(rescued, aim.h * 2**10, verdict.memory.h)
        return verdict._replace(
            status=jnp.where(rescued, Status.PENDING.value, verdict.status),
            memory=verdict.memory._replace(h=h, stiff=score),
        )


def _is_sunk(x: Array, power: float = _SUNK) -> Array:
    """Tells whether it is near underflow, by a margin in which a periodic look can find it."""
    return jnp.abs(x) < float(jnp.finfo(x.dtype).tiny) ** power
