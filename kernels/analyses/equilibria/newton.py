"""Damped Newton steps to an equilibrium, which can also follow the system there first."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.equilibria.convergence import excess_of
from sweepax.kernels.angles import difference
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.stepper import first_status
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.linear.jacobian import Jacobian, linearise
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    System,
    Vector,
    all_finite,
    choose,
    eps,
    every,
    larger,
    largest,
    smaller,
    zero_like,
)

FOLLOW = "stability.follow"  # the most steps in which to follow the system, before Newton's
MOST_STEPS = 200
_LEAST_DAMPING = 2.0**-40
_IMPLICIT = 0.55  # the weight of a following step's end. At a half, stiff states would ring
_ROUGH = 0.02  # the share of a state by which an Euler step may be out


class Search(NamedTuple):
    y: Vector
    begin: Vector
    peak: Vector  # of each state's size
    damping: Array  # the share of Newton's step to try
    steps: Array
    status: Array
    pace: Array  # 1/h while following, and 0 for Newton's steps
    slowest: Array  # the pace at which the system has arrived
    followed: Vector  # where following ended
    deflated: Vector  # states that are kept from zero


def residual(system: System, point: Point, y: Vector) -> Vector:
    value = system.rhs(point, zero_like(y), y)
    return difference(system.angles, system.clip(value), y) if system.discrete else value


@dataclass(frozen=True)
class Newton:
    """If it `follows`, a point can ask for rough steps of the system itself first.

    They solve the same linear system with a shifted diagonal, so they take almost no code of their
    own (pseudo-transient continuation: Kelley and Keyes, 1998). If it `deflates`, it starts again
    wherever it finds a state extinct that would grow, with that state's equation divided by it.
    """

    system: System
    residual: Callable[[Point, Vector], Vector]
    follows: bool = False
    deflates: bool = False

    def init(self, point: Point, y: Vector) -> Search:
        one, none, sizes = zero_like(y) + 1, jnp.zeros((), int), tuple(map(jnp.abs, y))
        pace = jnp.where(point[FOLLOW] > 0, -one, 0) if self.follows else 0 * one  # -1: not known
        deflated = tuple(jnp.zeros(x.shape, bool) for x in y) if self.deflates else ()
        followed = y if self.follows else ()
        return Search(y, y, sizes, one, none, none, pace, 0 * one, followed, deflated)

    def step(self, point: Point, search: Search) -> Search:
        value, jacobian = linearise(partial(self.residual, point), search.y)
        terms = measure(
            lambda p, _, y: self.residual(p, y), point, search.pace, search.y
        ).magnitudes
        if self.follows:
            search = _if(search.pace < 0, partial(self._paced, jacobian, value), search)
        solve = jacobian.holding(self._matrix(search, jacobian, value)).solver(search.peak)
        exact = all_finite(value) & every(
            jnp.abs(f) <= eps(f) * size for f, size in zip(value, terms, strict=True)
        )
        smooth = jnp.isfinite(jacobian.entries).all()
        moves = partial(self._tried, point, solve, solve(value), solve(terms), exact, smooth)
        moved = _if(search.status == Status.PENDING.value, moves, search)
        peak = tuple(larger(jnp.abs(x), p) for x, p in zip(moved.y, search.peak, strict=True))
        moved = moved._replace(steps=search.steps + 1, peak=peak)
        if not self.deflates:
            return moved
        return _if(moved.status != Status.PENDING.value, partial(self._again, jacobian), moved)

    def _tried(
        self,
        point: Point,
        solve: Callable[[Vector], Vector],
        correction: Vector,
        rounding: Vector,
        exact: Array,
        smooth: Array,
        search: Search,
    ) -> Search:
        excess = excess_of(point, search.y, search.peak, correction, rounding)
        near = excess(correction) == 0
        damping = jnp.where(near, 1, search.damping)
        trial = self._moved(search, tuple(damping * dx for dx in correction))
        later = self.residual(point, trial)
        if self.deflates:
            rows = zip(search.deflated, later, search.y, trial, strict=True)
            later = tuple(jnp.where(d, f * (a / b), f) for d, f, a, b in rows)
        onward = solve(later)
        # Deuflhard's test: the next correction must be shorter. It ignores the equations' units.
        better = excess(onward) <= (1 - damping / 4) * excess(correction)

        def judged() -> Search:
            hopeless = ~all_finite(correction) | (damping < _LEAST_DAMPING) | (near & ~better)
            status = first_status(
                (exact | (near & better & smooth), Status.OK),
                (hopeless | (search.steps + 1 >= self._limit(point)), Status.NOT_CONVERGED),
            )
            return search._replace(
                y=choose(better & ~exact, trial, search.y),
                damping=jnp.where(better, smaller(2 * damping, 1), damping / 2),
                status=status,
            )

        errors = tuple(map(jnp.subtract, onward, correction))
        follow = partial(self._follow, point, search, trial, errors)
        return lax.cond(search.pace > 0, follow, judged) if self.follows else judged()

    def _limit(self, point: Point) -> Array | int:
        if self.deflates:  # solver.max_steps is for the run that went before
            return 3 * MOST_STEPS
        return point.max_steps + (point[FOLLOW] if self.follows else 0)

    def _matrix(self, search: Search, jacobian: Jacobian, value: Vector) -> Array:
        entries, identity = jacobian.entries, jacobian.identity
        if self.deflates:
            rows = zip(search.deflated, value, search.y, strict=True)
            rates = tuple(jnp.where(d, f / x, 0) for d, f, x in rows)
            return entries - identity * jacobian.by_row(rates)
        if not self.follows:
            return entries
        weight = 0 if self.system.discrete else _IMPLICIT
        return jnp.where(search.pace > 0, weight * entries - search.pace * identity, entries)

    def _moved(self, search: Search, fall: Vector) -> Vector:
        trial = tuple(map(jnp.subtract, search.y, fall))
        if self.deflates:  # these never reach zero
            rows = zip(search.deflated, search.y, fall, trial, strict=True)
            trial = tuple(jnp.where(d & (dx > 0), x / (1 + dx / x), b) for d, x, dx, b in rows)
        return self.system.clip(trial)

    def _paced(self, jacobian: Jacobian, value: Vector, search: Search) -> Search:
        """With the first step's pace."""
        if self.system.discrete:
            return search._replace(pace=jnp.abs(search.pace))
        pairs = zip(value, search.y, strict=True)
        rates = *(jnp.where(x != 0, f / x, 0) for f, x in pairs), *jacobian.diagonal
        first = 10 * largest(tuple(jnp.where(jnp.isfinite(rate), rate, 0) for rate in rates))
        first = jnp.where(first > 0, first, 1)
        return search._replace(pace=first, slowest=1e-15 * first)

    def _follow(self, point: Point, search: Search, trial: Vector, errors: Vector) -> Search:
        accepted, pace = all_finite(trial), search.pace
        if not self.system.discrete:
            tiny = jnp.finfo(pace.dtype).tiny
            sizes = (
                jnp.abs(a) + jnp.abs(b) + 1e-6 * peak + tiny
                for a, b, peak in zip(search.y, trial, search.peak, strict=True)
            )
            shares = zip(errors, sizes, search.peak, strict=True)
            # A state that is just leaving zero has no size by which to judge it.
            error = largest(tuple(jnp.where(p > 0, e / s, 0) for e, s, p in shares)) / (2 * _ROUGH)
            accepted &= all_finite(errors) & (error <= 1)
            pace *= jnp.where(accepted, larger(1.2 * jnp.sqrt(error), 0.25), 4)
        y = choose(accepted, trial, search.y)
        ended = (search.steps + 1 >= point[FOLLOW]) | (pace < search.slowest)
        return search._replace(y=y, followed=y, pace=jnp.where(ended, 0, pace))

    def _again(self, jacobian: Jacobian, search: Search) -> Search:
        failed = search.status == Status.NOT_CONVERGED.value
        found = search.status == Status.OK.value
        wanted = [
            (begin > 0) & (failed | (found & (jnp.abs(x) <= 1e-6 * begin) & (own > 0)))
            for x, begin, own in zip(search.y, search.begin, jacobian.diagonal, strict=True)
        ]
        more = ~every(~new | old for new, old in zip(wanted, search.deflated, strict=True))
        afresh = search._replace(
            y=search.begin,
            damping=jnp.ones_like(search.damping),
            status=jnp.zeros_like(search.status),
            deflated=tuple(map(jnp.logical_or, wanted, search.deflated)),
        )
        return choose(more, afresh, search)


def _if(condition: Array, change: Callable[[Search], Search], search: Search) -> Search:
    """A branch also keeps XLA from copying all that went before it into each of its results."""
    return lax.cond(condition, change, lambda search: search, search)
