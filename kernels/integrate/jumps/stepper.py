"""The steppers of a jump process. A step holds the counts until it ends, with at most one reaction.

Rates that are constant between reactions get the direct method (Gillespie, Exact stochastic
simulation of coupled chemical reactions, 1977). Those that drift with the time get thinning (Lewis
and Shedler, Simulation of nonhomogeneous Poisson processes by thinning, 1979).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.jumps.clock import Clock
from sweepax.kernels.integrate.jumps.dependencies import Dependencies
from sweepax.kernels.integrate.jumps.reactions import Rates, Reactions
from sweepax.kernels.integrate.stepper import Position, Step, Stepper, first_status
from sweepax.kernels.jaxpr.intervals import enclose
from sweepax.kernels.lockstep import branchless
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, choose, eps, larger, smaller, summed

_GROWTH = 4  # the most by which one window is longer or shorter than the last


class Direct(Stepper):
    """With the network's `dependencies`, it leaps over the reactions that nothing sees."""

    def __init__(self, system: System, dependencies: Dependencies | None = None) -> None:
        self.system, self._dependencies = system, dependencies
        self.reactions: Reactions = system.reactions

    def init(self, point: Point) -> Position:
        t, y = jnp.zeros_like(point.t_end), self.reactions.rounded(self.system.start(point))
        valid = self.system.accepts(point, y) & self.reactions.are_whole(y)
        status = first_status((~valid, Status.INVALID))
        return Position(t, y, (), jnp.zeros((), int), status, Clock.starting(t))

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        rates = self.reactions.at(point, within_piece(point, start.t), start.y)
        # A run whose rates have no value ends where they were worked out.
        total = jnp.where(rates.total < jnp.inf, rates.total, jnp.inf)
        clock, target = start.memory.drawn(point, total)
        fires = clock.since <= t_stop
        y = self.reactions.fired(rates, jnp.where(fires, target, jnp.inf), start.y)
        t, clock = choose(fires, (clock.since, clock), (t_stop, start.memory))
        return Step(start, Position(t, y, (), start.steps + 1, self._status(rates, y), clock))

    def leap(self, point: Point, start: Position, t_stop: Array) -> Position:
        # XLA would copy the whole tree for each rate that changes, which costs more than a step.
        if not self._dependencies or branchless.value:
            return start
        return self._dependencies.leap(self.reactions, point, start, t_stop)

    def refresh(self, point: Point, at: Position) -> Position:
        return at._replace(memory=at.memory.restarted(at.t))

    def _status(self, rates: Rates, y: Vector, *more: tuple[Array, Status]) -> Array:
        sound = rates.total < jnp.inf
        if y[0].dtype == np.float32:  # the counts of float64 are out of any run's reach
            sound &= self.reactions.are_exact(y)
        return first_status((rates.negative, Status.INVALID), (~sound, Status.DIVERGED), *more)


class Thinning(Direct):
    """Candidates come at a rate that bounds the total over a window, by interval arithmetic.

    Each fires with the chance that the true total has within that bound.
    """

    def init(self, point: Point) -> Position:
        start = super().init(point)
        return start._replace(memory=start.memory._replace(window=jnp.ones_like(start.t)))

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        old: Clock = start.memory
        last = old.since + old.window
        last = smaller(last, point.piece.end) if point.piece else last
        (low, high), _ = enclose(
            lambda t: summed(self.reactions.rates(point, t, start.y)),
            *(within_piece(point, t) for t in (old.since, last)),
        )
        high = jnp.where(high < jnp.inf, larger(high, 0), jnp.inf)
        candidate, target = old.drawn(point, high)
        comes = candidate.since <= last
        clock = choose(comes, candidate, old.restarted(last))
        clock = clock._replace(window=_next_window(old, last, high - low))
        arrives = clock.since <= t_stop
        t, clock = choose(arrives, (clock.since, clock), (t_stop, old))
        rates = self.reactions.at(point, within_piece(point, t), start.y)
        y = self.reactions.fired(rates, jnp.where(comes & arrives, target, jnp.inf), start.y)
        # Firings would be lost if the bound failed, as it may for a function that has no rule.
        lost, expected = (x * (last - old.since) for x in (rates.total - high, high))
        unbounded = lost > eps(t) ** 0.5 * (1 + expected)
        stuck = clock.since + clock.window <= clock.since
        status = self._status(
            rates, y, (unbounded, Status.DIVERGED), (stuck, Status.STEP_UNDERFLOW)
        )
        return Step(start, Position(t, y, (), start.steps + 1, status, clock))


def _next_window(clock: Clock, last: Array, spread: Array) -> Array:
    """Aims at one candidate in vain to a window. Their number goes as the square of its length."""
    length = last - clock.since
    wasted = spread * length
    factor = jnp.where(wasted < _GROWTH**2, lax.rsqrt(larger(wasted, _GROWTH**-2)), 1 / _GROWTH)
    grown = smaller(length * factor, _GROWTH * (clock.since + 1))  # so that it stays finite
    # A window that a break has cut short is no reason to shorten the next.
    return jnp.where(factor < 1, length * factor, larger(grown, clock.window))
