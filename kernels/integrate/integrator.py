"""The steppers for smooth flows and for maps."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from sweepax.kernels import random
from sweepax.kernels.angles import difference
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.control import Aim, Controller
from sweepax.kernels.integrate.interpolant import Interpolant
from sweepax.kernels.integrate.methods.method import Attempt, Method, Trial, slope_at
from sweepax.kernels.integrate.stepper import Dense, Position, Step, Stepper, first_status
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, all_finite, choose, eps, larger, smaller, summed


class Integrator(Stepper):
    """A method takes each step, and a controller chooses its length and accepts or rejects it."""

    def __init__(self, system: System, method: Method, controller: Controller) -> None:
        self.system, self.method, self.controller = system, method, controller
        self.adaptive = controller.adaptive

    def init(self, point: Point) -> Position:
        system, t, y = self.system, jnp.zeros_like(point.t_end), self.system.start(point)
        slope, valid = slope_at(system, point, t, y), system.accepts(point, y)
        status = first_status((~valid, Status.INVALID), (~all_finite(slope), Status.DIVERGED))
        start = Position(t, y, slope, jnp.zeros((), int), status)
        return self.controller.init(system, self.method, point, start)

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        aim = self.controller.aim(self.system, point, start, t_stop)
        attempt = Attempt(
            self.system, point, start.t, start.y, start.slope, aim.h, aim.gauge, dense, aim.stiff
        )
        trial = self.method.step(attempt)

        def interpolant() -> Dense:
            return Partial(self._read, Interpolant(start.t, 1 / aim.h, trial.terms()))

        return Step(start, self._judged(point, start, aim, trial)[0], interpolant)

    def still(self, at: Position) -> Step:
        return Step(at, at, lambda: Partial(self._read, self._line(at)))

    def cut(self, point: Point, step: Step, t: Array, y: Vector) -> Position:
        """Ends an accepted step at `t`, where its interpolant gives `y`."""
        memory, slope = self.controller.cut(*step[:2], t), slope_at(self.system, point, t, y)
        return step.end._replace(t=t, y=y, slope=slope, memory=memory)

    def refresh(self, point: Point, at: Position) -> Position:
        return at._replace(slope=slope_at(self.system, point, at.t, at.y))

    def noise(self, point: Point, size: Array) -> Array:
        return self.controller.noise(point, size)

    def _judged(
        self, point: Point, start: Position, aim: Aim, trial: Trial
    ) -> tuple[Position, Array]:
        """Gives where a trial leaves the run, and whether it was accepted."""
        if self.system.project:
            trial = trial._replace(y=self.system.project(point, aim.t, trial.y))
        trial = self.controller.flushed(self.system, point, trial)
        accepted, status, memory, floor = self.controller.judge(
            self.system, self.method, point, start, aim, trial
        )
        tried, kept = (aim.t, trial.y, trial.slope, floor), (*start[:3], start.floor)
        t, y, slope, floor = choose(accepted, tried, kept)
        end = start._replace(t=t, y=y, slope=slope, floor=floor, status=status, memory=memory)
        return end._replace(steps=start.steps + 1), accepted

    def _line(self, at: Position) -> Interpolant:
        flat = self.method.degree - 1
        terms = ((x, dx, *[jnp.zeros_like(x)] * flat) for x, dx in zip(at.y, at.slope, strict=True))
        return Interpolant(at.t, jnp.ones_like(at.t), tuple(terms))

    def _read(self, interpolant: Interpolant, point: Point, t: Array) -> Vector:
        return self.system.clip(interpolant(t))


@dataclass(frozen=True)
class Iterate(Stepper):
    """Iterates a map. With `changes`, a position's slope is the latest change, and else empty."""

    system: System
    changes: bool = False

    def init(self, point: Point) -> Position:
        y = self.system.start(point)
        status = first_status((~self.system.accepts(point, y), Status.INVALID))
        change = tuple(jnp.full_like(x, jnp.inf) for x in y if self.changes)
        return Position(jnp.zeros_like(point.t_end), y, change, jnp.zeros((), int), status)

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        y = self.system.clip(self.system.rhs(point, start.t, start.y))
        if point.freed:
            own = len(y) - self.system.tangents
            y = _freed(start.y[:own], y[:own], start.steps) + y[own:]
        change = difference(self.system.angles, y, start.y) if self.changes else ()
        status = first_status((~jnp.isfinite(summed(y)), Status.DIVERGED))
        return Step(start, Position(start.t + 1, y, change, start.steps + 1, status))


def _freed(old: Vector, new: Vector, steps: Array) -> Vector:
    """Fills at random the bits that an iteration may have left empty.

    Each element moves towards its last value, and so can't leave an interval that the map keeps to.
    All move by one share, which keeps any symmetry. Counts, and falls beyond rounding, are exact.
    """
    chance, _ = random.uniforms(random.counter(0), random.counter(steps), new[0].dtype)

    def moved(a: Array, b: Array) -> Array:
        # Over too few floats, a slope that shifts several bits would find them unevenly filled.
        rounding = eps(b) ** 0.85 * larger(jnp.abs(a), jnp.abs(b))
        counts = (a == jnp.round(a)) & (b == jnp.round(b))
        move = jnp.sign(a - b) * smaller(jnp.abs(a - b) / 8, (1 + chance) * rounding)
        return jnp.where((jnp.abs(b) > 16 * rounding) & ~counts, b + move, b)

    return tuple(map(moved, old, new))
