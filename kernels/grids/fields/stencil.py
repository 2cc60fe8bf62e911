"""Takes a field's steps."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import Piece, Point
from sweepax.kernels.grids.fields.field import Field
from sweepax.kernels.grids.fields.noise import Cell, Noise, added
from sweepax.kernels.integrate.breakpoints import Breaks
from sweepax.kernels.integrate.methods.runge_kutta import Tableau
from sweepax.kernels.lockstep import repeat_while
from sweepax.kernels.system import Vector, larger


class Burst(NamedTuple):
    t: Array
    h: Array
    steps: Array
    edges: Vector  # each species' value on a Dirichlet edge, unless those vary
    piece: Piece  # of time, if the equations switch in time
    drawn: dict[str, Array]  # the field's random draws, which are made once
    counter: Any = ()  # of its noise

    def shown(self, point: Point) -> Point:
        return point.during(self.piece) | self.drawn


class Stage(NamedTuple):
    """A stage is one pass over the grid. It ends with `base + h·ahead·slope`."""

    at: float  # share of the step
    ahead: float
    weight: float  # in the step's running sum, which is the base of the last stage


@dataclass(frozen=True)
class Stencil:
    """Takes the steps of a method in which each stage uses only the one before, as in RK4."""

    field: Field
    method: Tableau
    breaks: Breaks | None = None  # times at which the equations jump
    noise: Noise | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.field.grid.shape

    @property
    def stages(self) -> list[Stage]:
        aheads = [*(row[-1] for row in self.method.a), self.method.b[-1]]
        return list(map(Stage, (0.0, *self.method.c), aheads, self.method.b))

    @property
    def limit(self) -> float:
        """Gives the largest product of a step and a rate of decay at which the method is stable."""
        return {1: 2.0, 2: 2.0, 4: 2.7852935634}[self.method.order]

    def ahead(self, base: Vector, stride: Array, slope: Vector) -> Vector:
        states = zip(base, slope, self.field.system.nonnegative, strict=True)
        return tuple(
            larger(0, u + stride * du) if bounded else u + stride * du for u, du, bounded in states
        )

    def with_noise(
        self, cell: Cell, stage: Stage, h: Array, normals: Vector, base: Vector, running: Vector
    ) -> tuple[Vector, Vector]:
        """Gives what a stage ends with, and the running sum after it."""
        assert self.noise
        slope, scheme = self.field.local(*cell), self.noise.scheme
        if scheme != "split":
            kick, first = self.noise.kick(cell, normals, h), jnp.asarray(stage.at == 0, h.dtype)
            shares = (first, first) if scheme == "ito" else (stage.ahead, stage.weight)
            base, running = added(base, shares[0], kick), added(running, shares[1], kick)
        ahead = self.ahead(base, h * stage.ahead, slope)
        if scheme == "split":
            last = jnp.asarray(stage.at == self.stages[-1].at)
            ahead = lax.cond(
                last, partial(self.noise.kicked, cell, ahead, normals, h), lambda: ahead
            )
        return ahead, added(running, h * stage.weight, slope)

    def burst(self, point: Point, cells: Vector, order: Burst) -> Vector:
        point, field = order.shown(point), self.field

        def step(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            index, y = carry
            trial = running = y
            normals = self.noise.normals(order.counter, index, order.t.dtype) if self.noise else ()
            for number, stage in enumerate(self.stages, 1):
                t = order.t + (index.astype(order.t.dtype) + stage.at) * order.h
                base = running if number == len(self.stages) else y
                if self.noise:
                    cell = Cell.every(field, point, t, trial)
                    trial, running = self.with_noise(cell, stage, order.h, normals, base, running)
                    continue
                slope = field.system.rhs(point, t, trial)
                trial = self.ahead(base, order.h * stage.ahead, slope)
                running = added(running, order.h * stage.weight, slope)
            return index + 1, trial

        # Two steps at a time pass the grid back and forth, where one would have to copy it.
        start = jnp.zeros_like(order.steps), cells
        return repeat_while(lambda carry: carry[0] < order.steps, step, start, unroll=2)[1]
