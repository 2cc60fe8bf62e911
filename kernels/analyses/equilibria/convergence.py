"""When a Newton correction is small enough, in any units."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.system import Vector, all_finite, eps, larger, largest

_SPREAD = 1e3  # states whose sizes are further apart than this count as if they were this far


def excess_of(
    point: Point, y: Vector, peaks: Vector, correction: Vector, rounding: Vector
) -> Callable[[Vector], Array]:
    """The size of what a correction has beyond the tolerance."""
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
