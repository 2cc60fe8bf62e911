"""Chooses a field's step, and how many of them to take before the next look.

`rates` finds how fast the sharpest patterns change, by automatic differentiation of the equations.
`diagnose` probes the field itself, and `Pace` chooses from both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.grids.fields.field import Field
from sweepax.kernels.grids.fields.stencil import Stencil
from sweepax.kernels.grids.fields.transport import Advection, gauge
from sweepax.kernels.integrate.methods.method import slope_at
from sweepax.kernels.system import Vector, eps, larger, total

_SAFETY = 0.9  # share of the stable step. At the limit itself the sharpest pattern never fades
_BEND = {1: 0.002, 2: 0.02, 4: 0.1}  # by order: the share by which a slope may change in one step
_WILDEST = 2  # the same, which only catches what `rates` can't foresee
# Noise keeps the sharpest pattern alive. The step is at most these shares of the time in which it
# decays, for Euler's method, for Heun's in a split step, and for Heun's otherwise.
_OF_DECAY = 0.04, 0.1, 0.3
_OF_GROWTH = 0.02  # and of the time in which noise would double a species' square
_BEND_IN_BURST = 0.5
_BURST, _BURST_CELLS = 4096, 2**28  # at most: steps, and cell steps, so that a run stops promptly
_AT_EDGE = 1.5  # a cell loses half as much again by diffusion, if an edge's value is that close


class Rates(NamedTuple):
    """Holds extremes over cells and species."""

    least_diffusion: Array
    most_diffusion: Array  # a species' own coefficient
    moving: Array  # the decay of the sharpest pattern by its own diffusion and advection
    decay: Array  # the same, with its own reaction and cross-diffusion
    loss: Array  # twice the rate at which a cell can empty
    downwind: Array  # some advection has a negative factor


def rates(field: Field, point: Point, t: Array, y: Vector) -> Rates:
    slopes = _Linearised(field, point, t, y)
    least, *others, downwind = map(list, zip(*map(slopes.rates, range(len(y))), strict=True))
    most, moving, decay, loss = map(_peak, others)
    tiny = float(jnp.finfo(t.dtype).tiny)
    decay, loss = larger(tiny, decay), larger(tiny, loss)  # -0 would give a step of -inf
    moving = moving if field.transports else most * field.grid.sharpest
    return Rates(-_peak([-x for x in least]), most, moving, decay, loss, jnp.stack(downwind).any())


def _peak(arrays: list[Array]) -> Array:
    return reduce(jnp.maximum, arrays).max(0).max()  # across rows first, which vectorises


class _Linearised:
    """Holds each slope's derivatives by each species, by its Laplacian and by each transport."""

    def __init__(self, field: Field, point: Point, t: Array, y: Vector) -> None:
        place, terms = field.grid.places(t.dtype), field.terms(point, t, y)
        self._field, self._zero = field, jnp.zeros_like(y[0])

        def slopes(y: Vector, terms: Vector) -> Vector:
            return field.local(point, t, place, field.values(point, y), terms)

        def columns(function: Callable[[Vector], Vector], at: Vector) -> list[Vector]:
            derivative, indices = jax.linearize(function, at)[1], range(len(at))
            return [derivative(tuple(self._zero + (i == j) for i in indices)) for j in indices]

        # Apart, or a root's infinite derivative in an empty cell would make every factor NaN.
        self._by_species = columns(partial(slopes, terms=terms), y)
        by_terms = columns(partial(slopes, y), terms)
        self._by_bends = by_terms[: len(y)]
        self._transports = [
            (term, factors, gauge(field.sides(term, point, t, y), field.grid.spacing))
            for term, factors in zip(field.transports, by_terms[len(y) :], strict=True)
        ]

    def rates(self, i: int) -> Rates:
        """Gives the rates of one species, in each cell."""
        grid = self._field.grid
        spreading = total(jnp.abs(factors[i]) for factors in self._by_bends) * grid.sharpest
        own, carrying, downwind = self._by_bends[i][i], self._zero, jnp.asarray(False)
        rest = jnp.maximum(-self._reaction(i, i), 0)
        for term, factors, seen in (x for x in self._transports if i in x[0].feeds):
            if term.upwind:
                carrying += jnp.abs(factors[i]) * seen.decay
            if isinstance(term, Advection):
                downwind |= (factors[i] * seen.decay < 0).any()
            elif term.species == i:
                spreading += jnp.abs(factors[i]) * seen.decay
                own += factors[i] * seen.diffusion
            else:  # it is as stiff as the loop that it closes, in any units
                rest += jnp.sqrt(self._coupling(i, term.species) * self._coupling(term.species, i))
        loss = (_AT_EDGE if grid.has("dirichlet") else 1) * spreading + carrying + rest
        moving = spreading + carrying
        return Rates(own, own, moving, moving + rest, loss, downwind)

    def _reaction(self, i: int, j: int) -> Array:
        return jnp.nan_to_num(self._by_species[j][i], posinf=0, neginf=0)

    def _coupling(self, i: int, j: int) -> Array:
        """Tells how strongly the sharpest pattern in species `j` drives species `i`."""
        fluxes = (f[i] * seen.diffusion for term, f, seen in self._transports if term.species == j)
        diffusion = total(map(jnp.abs, (self._by_bends[j][i], *fluxes)))
        return diffusion * self._field.grid.sharpest + jnp.abs(self._reaction(i, j))


class Diagnostics(NamedTuple):
    finite: Array
    sizes: Array  # the largest |value| of each species
    speeds: Array  # the largest |slope| of each species
    bend: Array  # how fast slopes change, as a share of themselves
    slow_bend: Array  # the same, without what moves by so little in a step that it needs no check
    unstable: Array  # a step of this length amplifies the field's own motion


def diagnose(
    stencil: Stencil, point: Point, t: Array, y: Vector, h: Array, before: Array
) -> Diagnostics:
    """Probes with an Euler step of `h`. The speeds `before` carry it past a moment of rest."""
    system = stencil.field.system
    slope = slope_at(system, point, t, y)
    probe = stencil.ahead(y, h, slope)
    change = tuple(map(jnp.subtract, slope_at(system, point, t + h, probe), slope))
    sizes, speeds, changes = map(_largest, (y, slope, change))
    noise = _negligible(sizes) / h + jnp.finfo(t.dtype).tiny

    def bend(changes: Array) -> Array:
        found = (changes / (jnp.maximum(speeds, before) + 1e3 * noise)).max() / h
        return jnp.nan_to_num(found, nan=jnp.inf, posinf=jnp.inf)

    slow = changes
    if any(frozen := _needing_no_check(stencil)):
        later = _with_terms_frozen(stencil.field, point, t + h, probe, y, frozen)
        slow = jnp.minimum(changes, _largest(tuple(map(jnp.subtract, later, slope))))
    recoil = -total((a * b).sum() for a, b in zip(change, slope, strict=True))
    motion = total(jnp.square(du).sum() for du in slope)
    unstable = (recoil > 0.9995 * stencil.limit * motion) & (speeds > 1e3 * noise).any()
    # A sum, since XLA's vectorised maximum can drop a NaN.
    finite = jnp.isfinite(total(0 * u for u in (*y, *slope)).sum(0).sum())
    return Diagnostics(finite, sizes, speeds, bend(changes), bend(slow), unstable)


def outran(before: Vector, after: Vector, speeds: Array, duration: Array) -> Array:
    """Tells whether a field moved much further than its `speeds` at first could have taken it."""
    moved = _largest(tuple(map(jnp.subtract, after, before)))
    return (moved > 2 * duration * speeds + 1e3 * _negligible(_largest(before))).any()


def _negligible(sizes: Array) -> Array:
    """Motion at the level of rounding, or in a species that is all but absent, sets no step."""
    return eps(sizes) ** 0.75 * sizes + eps(sizes) * sizes.max()


def _needing_no_check(stencil: Stencil) -> list[bool]:
    """Tells of each term whether the cell's width limits its step and its error. That is so where
    slopes change whenever a front crosses a cell, and in a field that noise keeps rough."""
    field, noisy = stencil.field, stencil.noise is not None
    flows = [noisy or (stencil.method.order > 1 and x.upwind) for x in field.transports]
    return [noisy] * len(field.system.nonnegative) + flows


def _with_terms_frozen(
    field: Field, point: Point, t: Array, y: Vector, old: Vector, frozen: list[bool]
) -> Vector:
    pairs = zip(frozen, field.terms(point, t, old), field.terms(point, t, y), strict=True)
    terms = tuple(before if held else now for held, before, now in pairs)
    return field.local(point, t, field.grid.places(t.dtype), field.values(point, y), terms)


def _largest(vector: Vector) -> Array:
    return jnp.stack([_peak([jnp.abs(u)]) for u in vector])


class Taken(NamedTuple):
    """Describes the last burst."""

    steps: Array
    h: Array
    whole: Array  # the step, had nothing cut it short
    before: Array  # the steps that came before it
    peaks: Any  # with noise, the largest |value| that each species has had


class Advice(NamedTuple):
    h: Array  # the step to go on with
    spoilt: Array  # the last burst's own was too long, and it must be taken again
    unstable: Array  # a fixed step is
    ill_posed: Array  # diffusion or advection runs backwards


@dataclass(frozen=True)
class Pace:
    """`kind` says what solver.dt is: "fixed", a "cap" that the model vouches for, or "free"."""

    stencil: Stencil
    kind: str

    def first(self, point: Point, t: Array, y: Vector) -> Advice:
        start, no = rates(self.stencil.field, point, t, y), jnp.asarray(False)
        h = point.dt if self.kind == "fixed" else self._stable(point, start)
        h = h * 1e-3 if self.kind == "free" else h
        h = h if self.kind == "fixed" else self._rounded(h)
        return Advice(h, no, no, (start.least_diffusion < 0) | start.downwind)

    def next(self, point: Point, last: Taken, t: Array, y: Vector, seen: Diagnostics) -> Advice:
        now, no, h = rates(self.stencil.field, point, t, y), jnp.asarray(False), last.whole
        unstable, ill_posed = seen.unstable & (last.before > 16), no
        if self.stencil.field.transports:
            # A limiter can keep an unstable run finite, so that nothing else would show it.
            unstable |= h * now.moving > self.stencil.limit * (1 + 64 * eps(t))
            ill_posed = now.downwind | (now.least_diffusion < -1e-3 * now.most_diffusion)
        if self.kind == "fixed":
            return Advice(h, no, unstable, ill_posed)
        stable, accurate = self._stable(point, now), self._accurate(seen) * self._share(point)
        if noise := self.stencil.noise:
            share = _OF_DECAY[
                0 if self.stencil.method.order == 1 else 1 + (noise.scheme != "split")
            ]
            growth = noise.rate(point, t, y, last.peaks)
            accurate = jnp.fmin(accurate, jnp.fmin(share / now.decay, _OF_GROWTH / growth))
        rough = (last.h > 4 * accurate) & (last.before > 0)
        spoilt = ~seen.finite | rough | (last.h * _SAFETY > 1.01 * stable)
        spoilt &= (last.steps > 0) & (h > 256 * eps(t) * jnp.maximum(t, eps(t) * point.t_end))
        wanted = jnp.minimum(jnp.minimum(stable, 8 * h), jnp.maximum(accurate, h / 8))
        wanted = jnp.where(spoilt, jnp.clip(jnp.nan_to_num(wanted), h / 8, h / 2), wanted)
        return Advice(self._rounded(wanted), spoilt, no, ill_posed)

    def longest(self, steps: Array, h: Array, seen: Diagnostics, watchful: bool) -> Array:
        field = self.stencil.field
        most = max(8, min(_BURST, _BURST_CELLS // math.prod(self.stencil.shape)))
        length = jnp.clip(steps.astype(h.dtype) / (4 if watchful else 1), 32, max(32, most))
        # A flow may quicken and slacken again between two looks.
        if self.kind == "free" or (field.transports and not field.system.autonomous):
            length = jnp.clip(_BEND_IN_BURST / (seen.slow_bend * h), 4, length)
        return jnp.minimum(length, most)

    def _accurate(self, seen: Diagnostics) -> Array:
        if self.kind == "cap":
            return _WILDEST / seen.bend
        return jnp.minimum(_BEND[self.stencil.method.order] / seen.slow_bend, _WILDEST / seen.bend)

    def _stable(self, point: Point, now: Rates) -> Array:
        """Gives the longest stable step. With transport, it also keeps a density positive."""
        cap = point.dt if self.kind == "cap" else jnp.where(point.t_end > 0, point.t_end / 256, 1)
        cap = jnp.minimum(cap, point.get("solver.max_dt", jnp.inf))
        transports = self.stencil.field.transports
        limit, rate = (2, now.loss) if transports else (self.stencil.limit, now.decay)
        return jnp.fmin(_SAFETY * limit / rate, cap) * self._share(point)

    def _share(self, point: Point) -> Array | float:
        """With noise, an audit halves the steps after they are chosen."""
        return 1 if self.stencil.noise else point.get(STEP_SHARE, 1)

    def _rounded(self, h: Array) -> Array:
        """Rounds a noisy step down to a power of two, so that rounding can't change the path."""
        if not self.stencil.noise:
            return h
        return jnp.where(h > 0, jnp.ldexp(jnp.full_like(h, 0.5), jnp.frexp(h)[1]), h)
