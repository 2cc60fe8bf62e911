"""Takes a field's steps, as passes over its grid under a controller.

A pass is a function of one cell. It may move the grid on, keep a second grid, and give totals over
all the cells. Between steps the controller sees only those totals, so a back end can run any number
of steps without its host. `Stencil.burst` does so in JAX, on whole arrays.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Piece, Point
from sweepax.kernels.grids.fields.field import Field, Spot
from sweepax.kernels.grids.fields.methods import Into, Method, Stage, Stages
from sweepax.kernels.grids.fields.noise import Noise, added
from sweepax.kernels.grids.fields.rates import peak
from sweepax.kernels.integrate.breakpoints import Breaks
from sweepax.kernels.lockstep import repeat_while
from sweepax.kernels.system import Vector, choose, larger


class Burst(NamedTuple):
    """A burst goes on until a time, or until no work is left."""

    t: Array
    until: Array
    left: Array
    piece: Piece  # of time, if the equations switch in time
    drawn: dict[str, Array]  # the field's random draws, which are made once
    clock: Any  # the controller's own
    h: Array  # this and the next three are what the controller aims at
    steps: Array  # to take before it judges again
    first: Array  # of their passes, among the stencil's
    stages: Array  # in each
    counter: Any = ()  # of its noise

    def shown(self, point: Point) -> Point:
        return point.during(self.piece) | self.drawn


class Held(NamedTuple):
    """Holds a cell's species in the grids that a pass may read, beside the one that it moves on."""

    before: Vector  # which the last pass moved on
    start: Vector
    kept: Vector
    euler: Vector  # Euler's step from the start
    normals: Vector = ()


class Summed(NamedTuple):
    """Marks a total as a sum. Any other is a maximum, which passes over NaN."""

    value: Array


class Made(NamedTuple):
    ahead: Vector = ()
    kept: Vector = ()
    totals: Any = ()


Work = Callable[[Burst, Stage, Spot, Held], Made]


class Pass(NamedTuple):
    stage: Stage
    work: Work


class Control(ABC):
    """A controller chooses steps, and accepts or rejects them. It works on single numbers."""

    method: Method
    closing: tuple[Pass, ...] = ()  # the passes after a step that give what it judges by

    @property
    def schemes(self) -> list[Stages]:
        return [self.method.stages]

    @abstractmethod
    def clock(self, t: Array) -> Any:
        """Gives its memory for a start at `t`."""

    @abstractmethod
    def aim(self, point: Point, order: Burst) -> Burst:
        """Orders the next steps, or none if the burst is over."""

    @abstractmethod
    def judge(self, point: Point, order: Burst, totals: list[Any]) -> tuple[Burst, Array]:
        """Takes the totals of each closing pass, and tells whether the steps are accepted."""

    @property
    def firsts(self) -> list[int]:
        """Tells where each scheme begins among the stencil's passes."""
        return [0, *accumulate(len(x) + len(self.closing) for x in self.schemes[:-1])]


def is_summed(totals: Any) -> list[bool]:
    """Tells it of each leaf."""
    return [isinstance(x, Summed) for x in jax.tree.leaves(totals, lambda x: isinstance(x, Summed))]


def folded(totals: Any, add: Callable[[Array], Array], most: Callable[[Array], Array]) -> Any:
    leaves, tree = jax.tree.flatten(totals)
    pairs = zip(leaves, is_summed(totals), strict=True)
    return jax.tree.unflatten(
        tree, [add(x) if sums else most(larger(x, -jnp.inf)) for x, sums in pairs]
    )


def parked(field: Field, y: Vector, slope: Vector, heeded: Any = True) -> Vector:
    """Keeps a nonnegative species from falling once it is at zero."""
    states = zip(y, slope, field.system.nonnegative, strict=True)
    floor = jnp.where(heeded, 0, -jnp.inf).astype(y[0].dtype)
    return tuple(
        larger(jnp.where(u <= 0, floor, -jnp.inf), du) if bounded else du
        for u, du, bounded in states
    )


@dataclass(frozen=True)
class Stencil:
    field: Field
    control: Control
    breaks: Breaks | None = None  # times at which the equations jump
    noise: Noise | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.field.grid.shape

    @cached_property
    def passes(self) -> list[Pass]:
        """Lists each scheme's stages, with the closing passes after each.

        Stages that are alike share their code. Most are plain, and read two grids alone.
        """

        def kind(stage: Stage) -> tuple[bool, bool]:
            plain = not (stage.start or stage.kept or stage.into or stage.mends or self.noise)
            return plain, plain and stage.clips

        groups = defaultdict(list)
        for stage in chain(*self.control.schemes):
            groups[kind(stage)].append(stage)
        works = {
            key: partial(self._stage, Stage(*map(set, zip(*group, strict=True))))
            for key, group in groups.items()
        }
        schemes = ([Pass(x, works[kind(x)]) for x in scheme] for scheme in self.control.schemes)
        return [one for scheme in schemes for one in (*scheme, *self.control.closing)]

    @cached_property
    def works(self) -> list[Work]:
        return list(dict.fromkeys(x.work for x in self.passes))

    def table(self, dtype: np.dtype) -> np.ndarray:
        return np.array([x.stage for x in self.passes], dtype)

    def _stage(self, among: Stage, order: Burst, stage: Stage, spot: Spot, held: Held) -> Made:
        """Takes any stage whose coefficients are `among` these sets. One that is sure is known."""
        stage = Stage(
            *(x if len(own) > 1 else float(*own) for x, own in zip(stage, among, strict=True))
        )
        field, h, noise = self.field, order.h, self.noise
        cell = field.cell(spot)
        u = ahead = kept = cell.values[: field.species]
        cell = cell if all(among.clips) else field.clipped(cell)
        slope = field.local(*cell)
        if Into.EULER in among.into:
            slope = parked(field, u, slope, stage.into == Into.EULER.value)
        others = (stage.back, held.before), (stage.start, held.start), (stage.kept, held.kept)
        for share, other in others:
            if not isinstance(share, float) or share:
                ahead = added(ahead, share, tuple(map(jnp.subtract, other, u)))
        if noise and noise.scheme != "split":
            kick, first = noise.kick(cell, held.normals, h), jnp.asarray(stage.at == 0, h.dtype)
            shares = (first, first) if noise.scheme == "ito" else (stage.slope, stage.keeps)
            ahead, kept = added(ahead, shares[0], kick), added(kept, shares[1], kick)

        floor = jnp.where(stage.clips != 0, 0, -jnp.inf).astype(h.dtype)
        states = zip(added(ahead, h * stage.slope, slope), field.system.nonnegative, strict=True)
        ahead = tuple(
            larger(floor, x) if bounded and any(among.clips) else x for x, bounded in states
        )
        if any(among.mends):
            pairs = zip(ahead, order.clock.forgiven, strict=True)
            ahead = tuple(jnp.where(x > -stage.mends * most, larger(0, x), x) for x, most in pairs)
        if noise and noise.scheme == "split":
            kicked = partial(noise.kicked, cell, ahead, held.normals, h)
            ahead = lax.cond(jnp.asarray(stage.ends != 0), kicked, lambda: ahead)
        return Made(ahead, added(kept, h * stage.keeps, slope) if any(among.into) else ())

    def result(self, point: Point, cells: Vector, order: Burst) -> tuple[Vector, Burst]:
        return cells, order

    def burst(self, point: Point, cells: Vector, order: Burst) -> tuple[Vector, Burst]:
        control, drawn = self.control, order.drawn

        def turn(carry: tuple[Vector, Burst]) -> tuple[Vector, Burst]:
            start, order = carry
            end, totals = self._steps(order.shown(point) | drawn, start, order)
            order, accepted = control.judge(point, order, totals)
            return choose(accepted, end, start), control.aim(point, order)

        first = cells, control.aim(point, order._replace(drawn={}))
        cells, order = lax.while_loop(lambda carry: carry[1].steps > 0, turn, first)
        return cells, order._replace(drawn=drawn)

    def _steps(self, point: Point, cells: Vector, order: Burst) -> tuple[Vector, list[Any]]:
        dtype, schemes = order.t.dtype, self.control.schemes

        def take(work: Work, stage: Stage, index: Any, u: Vector, held: Held) -> Any:
            t = order.t + (index + stage.at) * order.h
            ahead, kept, totals = work(order, stage, self.field.everywhere(point, t, u), held)
            for into, name in ((Into.KEPT, "kept"), (Into.EULER, "euler")) if kept else ():
                chosen = choose(stage.into == into.value, kept, getattr(held, name))
                held = held._replace(**{name: chosen})
            return (ahead, held._replace(before=u), totals) if ahead else (u, held, totals)

        def step(index: Array, y: Vector) -> tuple[Vector, Held]:
            normals = self.noise.normals(order.counter, index, dtype) if self.noise else ()
            u, held, index = y, Held(y, y, y, y, normals), index.astype(dtype)
            if len(schemes) == 1:
                for stage, work in self.passes[: len(schemes[0])]:
                    u, held, _ = take(work, stage, index, u, held)
                return u, held
            table = jnp.asarray(self.table(dtype))
            works = [x for x in self.works if all(x is not y.work for y in self.control.closing)]
            kinds = jnp.array([works.index(x) if x in works else 0 for _, x in self.passes])

            def next_stage(carry: Any) -> Any:
                number, u, held = carry
                ways = (
                    lambda x=x: take(x, Stage(*table[number]), index, u, held)[:2] for x in works
                )
                return number + 1, *lax.switch(kinds[number], list(ways))

            last = order.first + order.stages
            return repeat_while(lambda carry: carry[0] < last, next_stage, (order.first, u, held))[
                1:
            ]

        if not self.control.closing:
            # Two steps at a time pass the grid back and forth, where one would have to copy it.
            return repeat_while(
                lambda carry: carry[0] < order.steps,
                lambda carry: (carry[0] + 1, step(*carry)[0]),
                (jnp.zeros_like(order.steps), cells),
                unroll=2,
            )[1], []
        end, held = step(jnp.zeros_like(order.steps), cells)
        u, found = end, []
        for stage, work in self.control.closing:
            u, held, totals = take(work, stage, 0, u, held)
            whole = jax.tree.map(lambda x: jnp.broadcast_to(x, self.shape), totals)
            found.append(folded(whole, jnp.sum, peak))
        return end, found
