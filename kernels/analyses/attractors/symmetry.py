"""Finds a phase symmetry, whose copies of an attractor are one attractor.

The equations may be unchanged by a common turn of some angles, or by a rotation of the states, as a
complex amplitude's are. Either has a generator g(y) with J·g = ∇g·f, which is linear in g. Samples
are reduced by the method of slices (Cvitanović et al., Chaos 22, 2012): each is moved along the
symmetry to where a chosen phase is zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.equilibria.conservation import for_each_point, sizes_of
from sweepax.kernels.context import Point
from sweepax.kernels.program import Values, rows_of
from sweepax.kernels.system import System, flatten, places, unflatten

_MOST_ROTATED = 8  # states, among which a rotation is sought


class Symmetry(NamedTuple):
    """It is false if there is none."""

    turns: tuple[tuple[int, np.ndarray], ...] = ()  # an angle, and how far all turn with it
    generator: np.ndarray | None = None  # of a rotation

    def __bool__(self) -> bool:
        return bool(self.turns) or self.generator is not None

    def reduced(self, y: np.ndarray) -> np.ndarray:
        for pivot, shares in self.turns:
            y = y - y[..., [pivot]] * shares.astype(y.dtype)
        if self.generator is None:
            return y
        rates, modes = np.linalg.eig(self.generator)
        parts = y @ np.linalg.inv(modes).T
        slowest = np.where(rates.imag > 1e-3 * abs(rates).max(), rates.imag, np.inf).argmin()
        back = np.angle(parts[..., [slowest]]) / rates[slowest].imag
        return ((parts * np.exp(-back * rates)) @ modes.T).real.astype(y.dtype)

    def shared(self, sizes: np.ndarray) -> np.ndarray:
        """Gives the states that a rotation mixes the size of the largest."""
        if self.generator is None:
            return sizes
        mixed = (abs(self.generator) > 1e-6 * abs(self.generator).max()) | np.eye(
            sizes.shape[-1], dtype=bool
        )
        return (sizes[..., None, :] * mixed).max(-1)


class Symmetries:
    def __init__(self, system: System) -> None:
        self._system, elements = system, np.arange(system.dimension)
        own = [elements[places(system.shapes)[angle.state]] for angle in system.angles]
        self._angles = np.concatenate([elements[:0], *own])
        self._linear = for_each_point(partial(_linear, system), 1)

    @np.errstate(all="ignore")
    def __call__(self, values: Values, box: np.ndarray, count: int) -> list[Symmetry]:
        """Finds each point's, from the equations at states that are drawn from the box."""
        size = self._system.dimension
        if self._system.events or not (len(self._angles) or 1 < size <= _MOST_ROTATED):
            return [Symmetry()] * count
        sizes = sizes_of(*box)
        draws = np.random.RandomState(0).uniform(0.1, 1, (min(size, _MOST_ROTATED) + 4, size))
        states = (sizes * draws).astype(box.dtype)
        return [self._of(rows_of(values, [k]), states, sizes) for k in range(count)]

    def _of(self, point: Values, states: np.ndarray, sizes: np.ndarray) -> Symmetry:
        def at(y: np.ndarray) -> list[np.ndarray]:
            return [x[0].astype(float) for x in self._linear(point, y[None].astype(states.dtype))]

        (value, jacobian), blur = at(states), np.finfo(states.dtype).eps ** 0.6
        if not np.isfinite(jacobian).all():
            return Symmetry()
        size = abs(value).max(0) + (abs(jacobian) * sizes).sum(-1).max(0) + np.finfo(float).tiny
        if len(self._angles):
            found = self._turns(jacobian / size[:, None], blur)
        else:
            change = value - self._system.discrete * states
            found = _rotation(
                states / sizes, change / sizes, jacobian * sizes / sizes[:, None], blur
            )
            if found.generator is not None:
                found = Symmetry(generator=found.generator * sizes[:, None] / sizes)
        if not found:
            return found
        # A jump has no derivative, so the symmetry is tried on the equations themselves.
        moved = at(reduced := found.reduced(states))[0]
        if self._system.discrete:
            images = found.reduced(moved), found.reduced(value)
        else:
            step = 1e-3 / (size / sizes).max()
            images = found.reduced(reduced + step * moved), found.reduced(states + step * value)
        gap = images[0] - images[1]
        for angle in self._system.angles:
            own = places(self._system.shapes)[angle.state]
            gap[:, own] = angle.shortest(gap[:, own])
        return found if (abs(gap) <= 10 * blur * sizes).all() else Symmetry()

    def _turns(self, jacobian: np.ndarray, blur: float) -> Symmetry:
        """Each turn is one angle's, with whole multiples of that in the others."""
        rows = jacobian[..., self._angles].reshape(-1, len(self._angles))
        basis, turns = _null_space(rows, blur), []
        while len(basis):
            share = abs(basis[0]) / abs(basis[0]).max()
            pivot = np.where(share > 1e-3, share, np.inf).argmin()
            row, shares = basis[0] / basis[0, pivot], np.zeros(jacobian.shape[-1])
            shares[self._angles], basis = row, basis[1:] - np.outer(basis[1:, pivot], row)
            turns.append((int(self._angles[pivot]), shares))
        return Symmetry(tuple(turns))


def _linear(system: System, point: Point, states: Array) -> tuple[Array, Array]:
    """Gives the slopes, or a map's images, and the derivatives of the slopes or the changes."""

    def at(t: Array, y: Array) -> tuple[Array, Array]:
        def rhs(y: Array) -> Array:
            return flatten(system.rhs(point, t, unflatten(y, system.shapes)))

        return rhs(y), jax.jacfwd(rhs)(y) - system.discrete * jnp.eye(len(y), dtype=y.dtype)

    times = point.t_end * (jnp.arange(len(states)) * 0.618034 % 1)
    times = jnp.floor(times) if system.discrete else times
    return lax.map(lambda x: at(*x), (times.astype(states.dtype), states))


def _rotation(y: np.ndarray, value: np.ndarray, jacobian: np.ndarray, blur: float) -> Symmetry:
    """Solves J·A·y = A·f for A. Only a lone solution that goes round is taken."""
    size = y.shape[1]
    rows = np.einsum("sij,sk->sijk", jacobian, y) - np.einsum("ij,sk->sijk", np.eye(size), value)
    rows = rows.reshape(-1, size * size)
    basis = _null_space(rows / abs(rows).max(1, keepdims=True, initial=np.finfo(float).tiny), blur)
    if len(basis) != 1:
        return Symmetry()
    rates = np.linalg.eigvals(generator := basis.reshape(size, size))
    goes_round = abs(rates.real).max() < 1e-4 * abs(rates.imag).max()
    return Symmetry(generator=generator if goes_round else None)


def _null_space(rows: np.ndarray, blur: float) -> np.ndarray:
    _, singular, basis = np.linalg.svd(rows, full_matrices=False)
    return basis[singular <= blur * singular.max()]
