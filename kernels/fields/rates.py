"""How fast a field's sharpest patterns change, by automatic differentiation of its equations."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.fields.field import Field
from sweepax.kernels.fields.transport import Advection, gauge
from sweepax.kernels.system import Vector, larger, total

_AT_EDGE = 1.5  # a cell loses half as much again by diffusion, if an edge's value is that close


class Rates(NamedTuple):
    """Extremes over cells and species."""

    least_diffusion: Array
    most_diffusion: Array  # a species' own coefficient
    moving: Array  # the decay of the sharpest pattern by its own diffusion and advection
    decay: Array  # the same, with its own reaction and cross-diffusion
    loss: Array  # twice the rate at which a cell can empty
    downwind: Array  # some advection has a negative factor


def rates(field: Field, point: Point, t: Array, y: Vector) -> Rates:
    slopes = _Linearised(field, point, t, y)
    least, *others, downwind = map(list, zip(*map(slopes.rates, range(len(y))), strict=True))
    most, moving, decay, loss = map(peak, others)
    tiny = float(jnp.finfo(t.dtype).tiny)
    decay, loss = larger(tiny, decay), larger(tiny, loss)  # -0 would give a step of -inf
    moving = moving if field.transports else most * field.grid.sharpest
    return Rates(-peak([-x for x in least]), most, moving, decay, loss, jnp.stack(downwind).any())


def peak(arrays: list[Array]) -> Array:
    return reduce(jnp.maximum, arrays).max(0).max()  # across rows first, which vectorises


class _Linearised:
    """The derivatives of every slope by each species, by its Laplacian and by each transport."""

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
        """Of one species, in each cell."""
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
        """How strongly the sharpest pattern in species `j` drives species `i`."""
        fluxes = (f[i] * seen.diffusion for term, f, seen in self._transports if term.species == j)
        diffusion = total(map(jnp.abs, (self._by_bends[j][i], *fluxes)))
        return diffusion * self._field.grid.sharpest + jnp.abs(self._reaction(i, j))
