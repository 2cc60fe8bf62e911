"""What a look at a field says of the steps that it can take."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.fields.field import Field
from sweepax.kernels.fields.rates import peak
from sweepax.kernels.fields.stencil import Stencil
from sweepax.kernels.integrate.methods.method import slope_at
from sweepax.kernels.system import Vector, eps, total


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
    """Probe with an Euler step of `h`. The speeds `before` carry it past a moment of rest."""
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
    """Whether a field moved much further than its `speeds` at first could have taken it."""
    moved = _largest(tuple(map(jnp.subtract, after, before)))
    return (moved > 2 * duration * speeds + 1e3 * _negligible(_largest(before))).any()


def _negligible(sizes: Array) -> Array:
    """Motion at the level of rounding, or in a species that is all but absent, sets no step."""
    return eps(sizes) ** 0.75 * sizes + eps(sizes) * sizes.max()


def _needing_no_check(stencil: Stencil) -> list[bool]:
    """For each term. A front's slopes change whenever it crosses a cell, and so do those of a field
    that noise keeps rough. There the cell's width limits the step, and the error."""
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
    return jnp.stack([peak([jnp.abs(u)]) for u in vector])
