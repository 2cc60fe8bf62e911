"""Takes damped Newton steps to an equilibrium, and can follow the system there first.

Convergence is judged alike in any units. `WithinTotals` is the same search held to given totals,
and is compiled when a point first needs it.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.equilibria.transit import InTransit
from sweepax.kernels.angles import difference
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.stepper import first_status
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.linear.jacobian import Jacobian, linearise
from sweepax.kernels.program import Kernel, Program, Results, Turn, Values, Watch
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    System,
    Vector,
    all_finite,
    choose,
    eps,
    every,
    flatten,
    larger,
    largest,
    smaller,
    unflatten,
    zero_like,
)

FOLLOW = "stability.follow"  # the most steps in which to follow the system, before Newton's
MOST_STEPS = 200
BATCH = 4096  # points, at most, in a search within totals
_LEAST_DAMPING = 2.0**-40
_IMPLICIT = 0.55  # the weight of a following step's end. At a half, stiff states would ring
_ROUGH = 0.02  # the share of a state by which an Euler step may be out
_SPREAD = 1e3  # states whose sizes are further apart than this count as if they were this far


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
    """Takes Newton's steps. If it `follows`, a point can ask for rough steps of the system first.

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
        excess = _excess_of(point, search.y, search.peak, correction, rounding)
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
        """Sets the pace of the first step that follows the system."""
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
    """Changes a search in a branch, so that XLA copies no earlier work into each of its results."""
    return lax.cond(condition, change, lambda search: search, search)


def _excess_of(
    point: Point, y: Vector, peaks: Vector, correction: Vector, rounding: Vector
) -> Callable[[Vector], Array]:
    """Gives a function that measures what a correction has beyond the tolerance."""
    dtype = y[0].dtype
    rtol, resolution = point.get("solver.rtol", eps(y[0]) ** 0.5), jnp.finfo(dtype)
    if point.atol is not None:
        floors = (point.atol,) * len(correction)
    else:
        pairs = zip(peaks, rounding, strict=True)
        floors = tuple(resolution.eps * (peak + 4 * jnp.abs(noise)) for peak, noise in pairs)
    allowed = [floor + rtol * jnp.abs(x) for floor, x in zip(floors, y, strict=True)]
    sizes = tuple(larger(jnp.abs(dx), peak) for dx, peak in zip(correction, peaks, strict=True))
    most = largest(sizes)
    weights = [jnp.where(size > 0, larger(most / (_SPREAD * size), 1), 1) for size in sizes]

    def excess(change: Vector) -> Array:
        rows = zip(change, allowed, weights, strict=True)
        size = largest(tuple(larger(jnp.abs(dx) - limit, 0) * weight for dx, limit, weight in rows))
        return jnp.where(all_finite(change), size, jnp.nan)

    return excess


Finish = Callable[[Point, Search, Vector], dict[str, Array]]
Compile = Callable[[Program, Values], Kernel]


class WithinTotals:
    """Each total makes one equation redundant, which gains a term that pulls the total back."""

    def __init__(
        self, newton: Newton, finish: Finish, compile_: Compile, transit: InTransit | None
    ) -> None:
        self._counted = transit.at_rest if transit else lambda point, y: y
        self._plain, self._newton = newton.residual, replace(newton, residual=self._residual)
        self._shapes, self._compile = newton.system.shapes, compile_
        self._program = Program(
            self._init,
            self._step,
            lambda point, search: finish(point, search, self._vector(point, "start")),
        )
        self._kernel: Kernel | None = None
        self._lock = threading.Lock()

    def __call__(
        self, values: Values, begin: np.ndarray, start: np.ndarray, pull: np.ndarray
    ) -> Results:
        columns = {"totals.begin": begin, "totals.start": start, "totals.pull": pull}
        with self._lock:
            self._kernel = self._kernel or self._compile(self._program, {**values, **columns})
        results = self._kernel({**values, **columns}, len(begin), Watch())
        return {name: np.array(x) for name, x in results.items()}

    def _init(self, point: Point) -> Turn:
        search = self._newton.init(point, self._vector(point, "begin"))
        return Turn(search, search.status != Status.PENDING.value)

    def _step(self, point: Point, search: Search) -> Turn:
        search = self._newton.step(point, search)
        return Turn(search, search.status != Status.PENDING.value)

    def _residual(self, point: Point, y: Vector) -> Vector:
        pull = point["totals.pull"] @ (flatten(self._counted(point, y)) - point["totals.start"])
        return tuple(map(jnp.subtract, self._plain(point, y), unflatten(pull, self._shapes)))

    def _vector(self, point: Point, name: str) -> Vector:
        return unflatten(point[f"totals.{name}"], self._shapes)
