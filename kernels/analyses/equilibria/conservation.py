"""Tells why a Jacobian is singular: conserved totals, a continuum of equilibria, or a bifurcation.

Few points ask, so this is done on the host, and its code is compiled only once one does. Arrays
have the points on their first axis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.angles import difference
from sweepax.kernels.context import Point
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.linear.jacobian import linearise
from sweepax.kernels.program import Values, for_all
from sweepax.kernels.system import System, Vector, flatten, unflatten

_BLOCK = 256  # points in a call, so that it is compiled for one shape
_NUMBERS = 2**24  # in a call, which bounds the block of a large model
_ASIDE = 0.05  # how far to step along a neutral direction, as a share of the states' sizes


class Laws(NamedTuple):
    """Row i of `weights` is the total that fixes state i, with a 1 there, or else all zeros."""

    weights: np.ndarray
    rates: np.ndarray  # typical of each state's equation

    @property
    def dependent(self) -> np.ndarray:
        return np.count_nonzero(self.weights, axis=-1) > 0


def for_each_point(function: Callable[..., Any], block: int) -> Callable[..., Any]:
    """Compiles `function(point, *arrays)` for a batch of any size."""
    compiled = jax.jit(jax.vmap(function))

    def call(values: Values, *arrays: np.ndarray) -> Any:
        count, parts = len(arrays[0]), []
        whole = Point(for_all(values, count)), *arrays
        with precision(arrays[0].dtype):
            for first in range(0, count, block):
                rows = np.arange(first, first + block).clip(max=count - 1)
                parts.append(compiled(*jax.tree.map(lambda x, rows=rows: x[rows], whole)))
        return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:count], *parts)

    return call


def sizes_of(*states: np.ndarray) -> np.ndarray:
    """Gives each state's largest size. One that is always zero gets the largest of the others."""
    sizes = np.nan_to_num(np.abs(states), posinf=0).max(0)
    most = sizes.max(-1, keepdims=True)
    return np.where(sizes > 0, sizes, np.where(most > 0, most, 1))


def telling_sizes(*states: np.ndarray) -> np.ndarray:
    """Acts as `sizes_of`, but takes a state within the others' rounding for zero."""
    sizes = sizes_of(*states)
    return sizes_of(
        np.where(sizes < 4 * np.finfo(float).eps * sizes.max(-1, keepdims=True), 0, sizes)
    )


def imbalance(system: System, point: Point, t: Array, y: Vector) -> Vector:
    """Gives what vanishes at an equilibrium: a flow's slope, or a map's change."""
    value = system.rhs(point, t, y)
    return difference(system.angles, value, y) if system.discrete else value


class Singularities:
    def __init__(self, system: System) -> None:
        change = partial(imbalance, system)

        def terms(point: Point, y: Array) -> tuple[Array, Array]:
            measured = measure(change, point, jnp.zeros_like(y[0]), unflatten(y, system.shapes))
            return flatten(measured.values), flatten(measured.magnitudes)

        def linear(point: Point, y: Array) -> tuple[Array, Array]:
            value, jacobian = linearise(
                partial(change, point, jnp.zeros_like(y[0])), unflatten(y, system.shapes)
            )
            return flatten(value), jacobian.matrix

        block = max(1, min(_BLOCK, _NUMBERS // system.dimension**3))
        self._terms = for_each_point(lambda p, ys: lax.map(partial(terms, p), ys), block)
        self._linear = for_each_point(linear, block)

    @np.errstate(all="ignore")
    def laws(self, values: Values, start: np.ndarray) -> Laws:
        """Finds combinations of the slopes that cancel to within rounding, all round the start.

        A zero eigenvalue cancels at one state alone, and a slow rate is still far above rounding.
        """
        n, sizes, eps = start.shape[1], sizes_of(start), np.finfo(start.dtype).eps
        # Near and far, in case the equations have a narrow domain or a switch. The stream is fixed.
        widths = np.resize([0.02, 0.7, 3, 7], 4 * n + 12)[:, None]
        factors = np.exp(np.random.RandomState(0).uniform(-1, 1, (len(widths), n)) * widths)
        around = np.where(start < 0, -sizes, sizes)[:, None] * factors
        slopes, magnitudes = (
            x.astype(float) for x in self._terms(values, around.astype(start.dtype))
        )
        valid = np.isfinite(magnitudes + slopes).all(-1, keepdims=True)
        slopes, magnitudes = np.where(valid, slopes, 0), np.where(valid, magnitudes, 0)
        present = magnitudes > 0
        logs = np.log(np.where(present, magnitudes, 1)).sum(1)
        typical = np.exp(logs / np.maximum(present.sum(1), 1))
        level = (magnitudes / typical[:, None]).max(-1, keepdims=True)
        scaled = slopes / typical[:, None] / np.where(level > 0, level, 1)
        _, singular, basis = np.linalg.svd(scaled, full_matrices=False)
        null = (singular < 2 * eps * np.sqrt(scaled[0].size)) & (valid.sum(1) > n)
        weights = _echelon(basis * null[..., None], 8 * n * eps)
        return Laws(weights * typical[..., None] / typical[:, None], typical / sizes)

    @np.errstate(all="ignore")
    def continua(
        self, values: Values, y: np.ndarray, sizes: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Tells whether other equilibria with the same totals lie next to `y`.

        From a little way along the neutral direction, Gauss–Newton steps go back to an isolated
        one, if slowly. Otherwise they come to rest where they are.
        """

        def scaled(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, jacobian = self._linear(values, at.astype(y.dtype))
            fixed = np.count_nonzero(weights, axis=-1) > 0
            value = np.where(fixed, (weights @ (at - y)[..., None])[..., 0], value)
            matrix = np.where(fixed[..., None], weights, jacobian) * sizes[:, None]
            norms = np.abs(matrix).max(-1, keepdims=True)
            parts = matrix / norms, value[..., None] / norms
            return np.nan_to_num(parts[0], posinf=0, neginf=0), np.nan_to_num(parts[1])

        neutral, found = np.linalg.svd(scaled(y)[0])[2][:, -1], np.zeros(len(y), bool)
        eps = np.finfo(y.dtype).eps
        for side in (_ASIDE, -_ASIDE):
            at = y + side * neutral * sizes
            for _ in range(8):
                matrix, value = scaled(at)
                step = (np.linalg.pinv(matrix, 64 * eps) @ value)[..., 0]
                at = at - step * sizes
            met = np.abs(value).max((1, 2)) < eps**0.6
            found |= met & (np.linalg.norm((at - y) / sizes, axis=-1) > _ASIDE / 2)
        return found


def _echelon(rows: np.ndarray, noise: float) -> np.ndarray:
    """Eliminates by Gauss–Jordan. A row's largest element is its pivot, and gives it its place."""
    points, result = np.arange(len(rows)), np.zeros_like(rows)
    pivots = np.zeros(rows.shape[:2], int)
    used = np.count_nonzero(rows, axis=-1) > 0
    for i in np.flatnonzero(used.any(0)):
        pivots[:, i] = np.abs(rows[:, i]).argmax(-1)
        column = rows[points, :, pivots[:, i]]
        row = rows[:, i] / np.where(used[:, i], column[:, i], 1)[:, None]
        rows = rows - column[..., None] * row[:, None]
        rows[:, i] = row
    result[used.nonzero()[0], pivots[used]] = rows[used]
    return np.where(np.abs(result) > noise, result, 0)
