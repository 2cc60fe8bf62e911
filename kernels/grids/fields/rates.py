"""Bounds how fast the sharpest patterns of a field change, from its equations' derivatives."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.field import Field, Spot
from sweepax.kernels.grids.fields.grid import moved
from sweepax.kernels.grids.fields.transport import Advection, gauge
from sweepax.kernels.system import Vector, larger, total

_AT_EDGE = 1.5  # a cell loses half as much again by diffusion, if an edge's value is that close


class Rates(NamedTuple):
    """Holds the rates of one species in one cell, or the greatest over several."""

    diffusion: Array  # its own coefficient
    backwards: Array  # the negative of that
    downwind: Array  # above zero if some advection has a negative factor
    carrying: Array  # the decay of the sharpest pattern by upwind transport
    moving: Array  # the same, with diffusion
    decay: Array  # the same, with its own reaction and cross-diffusion
    radius: Array  # the same, with all the reactions, which bounds the spectrum
    loss: Array  # twice the rate at which a cell can empty

    def ill_posed(self, at_start: Array | bool) -> Array:
        """Tells whether diffusion or advection runs backwards. A coefficient may dip by error."""
        return (self.downwind > 0) | (
            self.backwards > jnp.where(at_start, 0, 1e-3 * self.diffusion)
        )


def greatest(rates: list[Rates]) -> Rates:
    return Rates(*(reduce(larger, x) for x in zip(*rates, strict=True)))


def grid_rates(field: Field, point: Point, t: Array, y: Vector) -> Rates:
    """Gives the greatest over all cells and species."""
    most = Rates(*map(peak, greatest(Linearised(field, field.everywhere(point, t, y)).rates)))
    tiny = float(jnp.finfo(t.dtype).tiny)  # -0 would give a step of -inf
    return most._replace(decay=larger(tiny, most.decay), loss=larger(tiny, most.loss))


def peak(x: Array) -> Array:
    return x.max(0).max()  # across rows first, which vectorises


class Linearised:
    """Holds each slope's derivatives by each species, by its Laplacian and by each transport."""

    def __init__(self, field: Field, spot: Spot) -> None:
        cell = field.clipped(field.cell(spot))
        y = cell.values[: field.species]
        self._field, self._zero = field, jnp.zeros_like(y[0])

        def columns(function: Callable[[Vector], Vector], at: Vector) -> list[Vector]:
            """Takes each apart, or a root's infinite derivative in an empty cell would spread."""
            along = (lambda x, j=j: function(moved(at, j, x)) for j in range(len(at)))
            return [
                jax.jvp(f, (x,), (jnp.ones_like(x),))[1] for f, x in zip(along, at, strict=True)
            ]

        self._by_species = columns(lambda y: field.local(*cell.with_species(y)), y)
        by_terms = columns(lambda x: field.local(*cell._replace(terms=x)), cell.terms)
        self._by_bends = by_terms[: len(y)]
        self._transports = [
            (term, factors, gauge(field.sides(term, spot), field.grid.spacing))
            for term, factors in zip(field.transports, by_terms[len(y) :], strict=True)
        ]
        self.growth = [self._reaction(i, i) for i in range(len(y))]
        self.rates = list(map(self._rates, range(len(y))))

    def _rates(self, i: int) -> Rates:
        grid = self._field.grid
        spreading = total(jnp.abs(factors[i]) for factors in self._by_bends) * grid.sharpest
        own, carrying, crossed, downwind = self._by_bends[i][i], *[self._zero] * 3
        for term, factors, seen in (x for x in self._transports if i in x[0].feeds):
            if term.upwind:
                carrying += jnp.abs(factors[i]) * seen.decay
            if isinstance(term, Advection):
                downwind = larger(downwind, -factors[i] * seen.decay)
            elif term.species == i:
                spreading += jnp.abs(factors[i]) * seen.decay
                own += factors[i] * seen.diffusion
            else:  # it is as stiff as the loop that it closes, in any units
                crossed += jnp.sqrt(
                    self._coupling(i, term.species) * self._coupling(term.species, i)
                )
        fading = [larger(0, -x) for x in self.growth]
        moving, rest = spreading + carrying, crossed + fading[i]
        # A fast binding relaxes at the sum of its partners' rates, which is the Jacobian's trace.
        radius = moving + crossed + total(fading)
        loss = (_AT_EDGE if grid.has("dirichlet") else 1) * spreading + carrying + rest
        alone = moving if self._transports else own * grid.sharpest
        return Rates(own, -own, downwind, carrying, alone, moving + rest, radius, loss)

    def _reaction(self, i: int, j: int) -> Array:
        slope = self._by_species[j][i]
        return jnp.where(jnp.abs(slope) < jnp.inf, slope, 0)

    def _coupling(self, i: int, j: int) -> Array:
        """Tells how strongly the sharpest pattern in species `j` drives species `i`."""
        fluxes = (f[i] * seen.diffusion for term, f, seen in self._transports if term.species == j)
        diffusion = total(map(jnp.abs, (self._by_bends[j][i], *fluxes)))
        return diffusion * self._field.grid.sharpest + jnp.abs(self._reaction(i, j))
