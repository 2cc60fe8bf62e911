"""The rightmost roots of det(λ − A₀ − Σ Aₖ exp(−λτₖ)) = 0, for a batch of points, by LAPACK.

The eigenvalues of the generator, collocated at Chebyshev nodes, are close to the roots of low
frequency (Breda, Maset and Vermiglio, 2005). Newton's method makes them exact. Nodes are added
until a bound shows that no root of a higher frequency lies further right.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.analyses.equilibria.review import CONSERVED
from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Kernel, Program, Results, Values, Watch, for_all, rows_of
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, flatten, unflatten, zero_like

FEWEST_NODES, LARGEST = 24, 1600  # the second is of the collocated matrix's side
_DEPTH = 14  # e-foldings in the longest delay: how far left of the shift roots are resolved
_NEWTON = 12  # steps
_NUMBERS = 2**21  # in the matrices that are held at once


class Linear(NamedTuple):
    """Each array has a row for each point."""

    matrices: np.ndarray  # the present's, and then one for each delay
    delays: np.ndarray  # 0, and then each delay

    def of(self, points: np.ndarray) -> "Linear":
        return Linear(self.matrices[points], self.delays[points])

    def factors(self, roots: np.ndarray) -> np.ndarray:
        """Gives exp(−λτ) by point, root and delay. It stays finite, so 0 times it is 0."""
        power = -roots[:, :, None] * self.delays[:, None]
        return np.exp(power - np.maximum(power.real - 300, 0))

    def weighed(self, factors: np.ndarray) -> np.ndarray:
        return np.einsum("prk,pkij->prij", factors, self.matrices)


@np.errstate(all="ignore")
def rightmost(linear: Linear, count: int, check: Callable[[], None]) -> np.ndarray:
    """Gives distinct roots, in order. From the first that can't be vouched for, they are NaN."""
    points, size = len(linear.delays), linear.matrices.shape[-1]
    used = np.flatnonzero(linear.matrices[:, 1:].any((0, 1, 2)))  # states that need a past
    roots, shifts = np.full((points, count), complex(np.nan, np.nan)), np.zeros(points)
    pending, nodes = np.arange(points), FEWEST_NODES
    while pending.size and nodes * max(len(used), 4) <= LARGEST:
        held = (size + nodes * len(used)) ** 2 + 32 * count * size**2
        for part in np.array_split(pending, min(1 + len(pending) * held // _NUMBERS, len(pending))):
            check()
            own = linear.of(part)
            found = _distinct(
                _polished(own, _guesses(own, shifts[part], used, nodes, count)), count
            )
            roots[part] = np.where(_complete(own, found, shifts[part], nodes), found, np.nan * 1j)
            shifts[part] = np.fmax(found[:, 0].real, shifts[part] - _DEPTH * _rate(own))
        pending, nodes = pending[np.isnan(roots[pending, 0])], 2 * nodes
    return roots


def _guesses(
    linear: Linear, shifts: np.ndarray, used: np.ndarray, nodes: int, count: int
) -> np.ndarray:
    """Guesses in the upper half plane. Roots without delay or delayed terms serve the extremes."""
    longest = linear.delays.max(1, keepdims=True)
    collocated = np.linalg.eigvals(_generator(linear, shifts, used, nodes)) + shifts[:, None]
    collocated[abs(collocated.imag) * longest > 1.2 * nodes] = -np.inf
    plain = map(np.linalg.eigvals, (linear.matrices.sum(1), linear.matrices[:, 0]))
    parts = []
    for roots in (collocated, *plain):
        order = np.argsort(np.where(roots.imag >= 0, -roots.real, np.inf))[:, : count + 2]
        parts.append(np.take_along_axis(roots, order, 1))
    return np.concatenate(parts, 1).astype(complex)


def _generator(linear: Linear, shifts: np.ndarray, used: np.ndarray, nodes: int) -> np.ndarray:
    """Discretises the generator for the present state, and the `used` states at earlier nodes."""
    points, size = len(shifts), linear.matrices.shape[-1]
    x = (1 - np.cos(np.pi * np.arange(nodes + 1) / nodes)) / 2  # shares of the longest delay
    weights = (-1.0) ** np.arange(nodes + 1) * np.r_[0.5, np.ones(nodes - 1), 0.5]
    slopes = weights / weights[:, None] / (x - x[:, None] + np.eye(nodes + 1))
    slopes -= np.diag(slopes.sum(1))
    longest = linear.delays.max(1)
    longest = np.where(longest > 1e-100, longest, 1)
    gaps = linear.delays[:, :, None] / longest[:, None, None] - x
    shares = weights / np.where(gaps == 0, 1e-100, gaps)  # the barycentric formula
    shares *= linear.factors(shifts[:, None])[:, 0, :, None] / shares.sum(-1, keepdims=True)

    matrix = np.zeros((points, *[size + nodes * len(used)] * 2))
    now = np.einsum("pk,pkij->pij", shares[:, :, 0], linear.matrices)
    then = np.einsum("pkn,pkij->pinj", shares[:, 1:, 1:], linear.matrices[:, 1:, :, used])
    matrix[:, :size, :size] = now - shifts[:, None, None] * np.eye(size)
    matrix[:, :size, size:] = then.reshape(points, size, -1)
    rows = np.kron(slopes[1:], np.eye(len(used))) / longest[:, None, None]
    matrix[:, size:, used], matrix[:, size:, size:] = np.split(rows, [len(used)], -1)
    return matrix


def _polished(linear: Linear, roots: np.ndarray) -> np.ndarray:
    """Solves successive linear problems (Ruhe, 1973), which suit repeated roots, or gives NaN."""
    identity = np.eye(linear.matrices.shape[-1])
    roots, going = roots.copy(), np.isfinite(roots)
    settled = np.zeros_like(going)
    for _ in range(_NEWTON):
        at = np.nonzero(going)
        own, guess = linear.of(at[0]), roots[at][:, None]
        factors = own.factors(guess)
        value = guess[..., None, None] * identity - own.weighed(factors)
        slope = identity + own.weighed(factors * own.delays[:, None])
        steps = np.linalg.eigvals(_finite(_solved(slope, value)))[:, 0]
        step = np.take_along_axis(steps, abs(steps).argmin(-1)[:, None], -1)[:, 0]
        roots[at] -= step
        # Where two roots meet, only half of the digits can be had.
        size = abs(roots[at]) + 1e-4 * np.minimum(
            abs(own.matrices).max((1, 2, 3)), 1e4 * _rate(own)
        )
        settled[at] = (abs(step) <= 1e-6 * size) & (abs(factors).max((1, 2)) < np.exp(299.0))
        settled[at] |= (step == 0) | (abs(step) <= 1e-6 * size) & ~own.matrices[:, 1:].any(
            (1, 2, 3)
        )
        going[at] = (abs(step) > 1e-10 * size) & np.isfinite(roots[at])
    return np.where(settled, roots, np.nan)


def _rate(linear: Linear) -> np.ndarray:
    return 1 / linear.delays.max(1)


def _distinct(roots: np.ndarray, count: int) -> np.ndarray:
    """Lists the roots with their conjugates, the rightmost first."""
    near = 1e-6 * abs(roots) + 1e-12 * np.fmin(np.fmax.reduce(abs(roots), 1, keepdims=True), 1e3)
    roots = roots.real + 1j * np.where(abs(roots.imag) <= near, 0, abs(roots.imag))
    twins = abs(roots[:, :, None] - roots[:, None]) <= near[:, :, None]
    roots[np.tril(twins, -1).any(-1)] = np.nan
    spare = np.full((len(roots), count), np.nan)
    roots = np.concatenate([roots, np.where(roots.imag > 0, roots.conj(), np.nan), spare], 1)
    return np.take_along_axis(roots, np.lexsort((-roots.imag, -roots.real))[:, :count], 1)


def _complete(linear: Linear, roots: np.ndarray, shifts: np.ndarray, nodes: int) -> np.ndarray:
    """Tells whether every root to the right of each is in the range that the nodes resolve.

    At a root, (λ − A₀)⁻¹ Σ Aₖ exp(−λτₖ) has the eigenvalue 1, which absolute values bound.
    """
    size, longest = linear.matrices.shape[-1], linear.delays.max(1, keepdims=True)
    prompt = linear.delays == 0
    present = np.einsum("pk,pkij->pij", prompt, linear.matrices)
    delayed = linear._replace(matrices=abs(linear.matrices) * ~prompt[..., None, None])
    idle = delayed.matrices.sum((1, 2, 3))[:, None] == 0
    reach, own = nodes / np.where(idle, 1, longest), np.linalg.eigvals(present)
    rates, beyond = np.nan_to_num(roots.real), abs(own.imag) >= reach
    peaks = np.sort(np.maximum(abs(own.imag), reach))[:, -8:]  # where the bound may be greatest
    frequencies = np.concatenate([reach * np.geomspace(1, 1e3, 10), peaks], 1)
    edge = rates[:, :, None] + 1j * frequencies[:, None]
    identity = np.broadcast_to(np.eye(size), (*edge.shape, size, size))
    gain = abs(_solved(edge[..., None, None] * identity - present[:, None, None], identity))
    gain = gain @ delayed.weighed(delayed.factors(rates))[:, :, None]
    bounded = abs(np.linalg.eigvals(_finite(gain))).max((-1, -2)) < 1
    bounded &= ~(beyond[:, None] & (own.real[:, None] >= rates[..., None])).any(-1)
    resolved = (rates - shifts[:, None]) * longest > -_DEPTH
    return np.logical_and.accumulate(idle | (bounded & resolved), 1) & ~np.isnan(roots)


def _solved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A singular matrix would spoil the whole batch, so it gives a huge answer instead."""
    a = _finite(a)
    singular = ~(abs(np.linalg.slogdet(a)[0]) > 0)[..., None, None]
    return np.linalg.solve(np.where(singular, 1e-100 * np.eye(a.shape[-1]), a), _finite(b))


def _finite(x: np.ndarray) -> np.ndarray:
    return np.where(abs(x) < 1e150, x, 1e150)


_BATCH = 256  # points that are linearised at once, so that one compilation serves all


def with_roots(equilibrium: Program, system: System, count: int) -> Program:
    """`equilibrium` is the analysis of the system without its delays, whose verdict is replaced."""
    linearised = jax.jit(jax.vmap(partial(_linearised, system)))
    states = system.names[: system.delays.own]

    def host(kernel: Kernel, values: Values, points: int, watch: Watch) -> Results:
        results = equilibrium.host(kernel, values, points, watch)
        y = np.concatenate([results[name].reshape(points, -1) for name in states], 1)
        found = np.flatnonzero(results["status"] == Status.OK)
        roots, scale = np.full((points, count), complex(np.nan, np.nan)), np.zeros(points)
        for part in (found[i : i + _BATCH] for i in range(0, len(found), _BATCH)):
            rows = np.resize(part, _BATCH)
            with precision(y.dtype):
                arrays = linearised(Point(rows_of(for_all(values, points), rows)), y[rows])
            linear = Linear(*(np.array(x, float)[: len(part)] for x in arrays))
            smooth = np.flatnonzero(np.isfinite(linear.matrices).all((1, 2, 3)))
            roots[part[smooth]] = rightmost(linear.of(smooth), count, watch.raise_if_stopped)
            scale[part] = abs(np.diagonal(linear.matrices, 0, 2, 3)).max((1, 2))
        return results | _verdict(results, roots, scale, y.dtype)

    return replace(equilibrium, host=host)


def _linearised(system: System, point: Point, y: Array) -> Linear:
    delays, shapes = system.delays, system.shapes[: system.delays.own]

    def slope(copies: Array) -> Array:
        now, *then = (unflatten(copy, shapes) for copy in copies)
        delayed = (delays.sources[lag.source].of(then[lag.delay]) for lag in delays.lags)
        return flatten(system.rhs(point, zero_like(now), (*now, *delayed))[: delays.own])

    times = jnp.stack([zero_like((y,)), *delays.times(point)])
    matrices = jax.jacfwd(slope)(jnp.broadcast_to(y, (len(times), len(y))))
    return Linear(matrices.swapaxes(0, 1), times)  # type: ignore[arg-type]


def _verdict(results: Results, roots: np.ndarray, scale: np.ndarray, dtype: np.dtype) -> Results:
    """The root at 0 that conserved totals have is neutral, and comes last."""
    own = results[CONSERVED][:, None] & (abs(roots) <= np.finfo(dtype).eps ** 0.5 * scale[:, None])
    order = np.argsort(own, axis=1, kind="stable")
    roots, own = (np.take_along_axis(x, order, 1) for x in (np.where(own, 0, roots), own))
    status, leading = results["status"], roots[:, 0]
    margin = 64 * np.finfo(dtype).eps * (scale + abs(leading))
    unsure = (status == Status.OK) & np.isnan(leading)
    return {
        "status": np.where(unsure, Status.NOT_CONVERGED.value, status).astype(status.dtype),
        "spectral_abscissa": leading.real,
        "stable": leading.real < -margin,
        "eigenvalue_real": roots.real,
        "eigenvalue_imag": roots.imag,
        Doubt.ROOT_AT_ZERO.key(): ((abs(roots) <= margin[:, None]) & ~own).any(1),
    }
