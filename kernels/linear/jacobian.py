"""Forms a Jacobian and its LU factors: written out for a few states, and else sparse or as a band.

The sparse factors have fixed pivots, and so serve only a matrix with a shifted diagonal. The others
pivot as they run. A dense matrix is the widest band. The states are put in reverse
Cuthill–McKee order if that narrows it. Columns that are a whole band apart share no row, so one
derivative gives them all (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.jaxpr.sparsity import pattern_of
from sweepax.kernels.linear.entries import sparse_entries
from sweepax.kernels.linear.sparse import Sparse
from sweepax.kernels.program import TooLarge
from sweepax.kernels.system import Vector, choose, flatten, shapes_of, total, unflatten

_UNROLLED = 16  # states. The code grows with the cube of this
_FEW = 6  # states, up to which a matrix that is written out beats a sparse one
_NARROW = 8  # entries in a row of a band, up to which nothing beats it
_LISTED = 4  # a band's multiply-adds that cost as much as one from a list, which has indices
_MAX_ENTRIES, _MAX_UPDATES = 2**22, 2**21


@dataclass(frozen=True, eq=False)
class _Band:
    """Row r of its entries starts at column max(r - below, 0), in the states' new `order`."""

    order: np.ndarray
    below: int  # diagonals
    above: int

    @classmethod
    def of(cls, pattern: Any, size: int) -> "_Band":
        """`pattern` is a sparse matrix of the entries that may be nonzero, or None for all."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

        band = cls(np.arange(size), size - 1, size - 1)
        if pattern is not None:
            orders = np.arange(size), reverse_cuthill_mckee(pattern + pattern.T, True)
            bands = (cls._holding(pattern, order) for order in orders)
            band = min(bands, key=lambda x: (x.below + 1) * x.width)
        return band

    def check_size(self) -> None:
        if (entries := self.size * self.width) > _MAX_ENTRIES:
            raise TooLarge(
                f"the Jacobian of these {self.size:,} states is a band {self.width:,} wide, with "
                f"{entries:,} entries; the limit is {_MAX_ENTRIES:,}. Use an explicit "
                "method, such as tsit5"
            )

    @classmethod
    def _holding(cls, pattern: Any, order: np.ndarray) -> "_Band":
        place, (rows, columns) = np.argsort(order), pattern.nonzero()
        offsets = place[columns] - place[rows]
        return cls(order, -int(offsets.min(initial=0)), int(offsets.max(initial=0)))

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def width(self) -> int:
        """Counts a row's entries, with room for the rows that pivoting brings up."""
        return min(self.below + self.above + 1, self.size)

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.maximum(np.arange(self.size) - self.below, 0)[:, None] + np.arange(self.width)

    @cached_property
    def _inside(self) -> np.ndarray:
        return (
            self._columns <= np.minimum(np.arange(self.size) + self.above, self.size - 1)[:, None]
        )

    def ordered(self, vector: Array) -> Array:
        return _taken(vector, self.order)

    def identity(self, dtype: Any) -> np.ndarray:
        return (self._columns == np.arange(self.size)[:, None]).astype(dtype)

    @property
    def rows(self) -> np.ndarray:
        """Gives each entry's row, among the states as they were. It is -1 outside the matrix."""
        return np.where(self._inside, self.order[:, None], -1)

    @property
    def columns(self) -> np.ndarray:
        return self.order[np.minimum(self._columns, self.size - 1)]

    def entries(
        self, product: Callable[[Array], Array], dtype: Any, rows: np.ndarray, columns: np.ndarray
    ) -> Array:
        """Gives entries, within the band, of the matrix that `product` multiplies a vector by."""
        self.check_size()
        groups = np.argsort(self.order).astype(np.int32) % self.width
        numbers = np.arange(self.width, dtype=np.int32)
        sums = lax.map(lambda k: product((k == groups).astype(dtype)), numbers)
        places = groups[columns] * self.size + np.maximum(rows, 0)
        return jnp.where(rows >= 0, _taken(sums.ravel(), places), 0)

    def diagonal(self, entries: Array) -> Array:
        rows = np.argsort(self.order)
        return _taken(entries.ravel(), rows * self.width + np.minimum(rows, self.below))

    def matrix(self, entries: Array) -> Array:
        rows, places = self._inside.nonzero()
        origins = np.full((self.size, self.size), entries.size)
        origins[self.order[rows], self.order[self._columns[rows, places]]] = (
            rows * self.width + places
        )
        return _taken(jnp.append(entries, 0), origins)

    def solver(self, entries: Array, sizes: Array | None) -> Callable[[Array], Array]:
        weights = jnp.ones(self.size, entries.dtype)
        if sizes is not None:
            tiny = float(jnp.finfo(entries.dtype).tiny) ** 0.5
            units = _taken(sizes, self.columns)
            weights = 1 / ((jnp.abs(entries) * (units + tiny)).sum(1) + tiny)
        factors = _factors(entries * weights[:, None], self.below + 1)
        solve = partial(jax.jit(_substitute), factors)  # traced once, however many solves there are
        return lambda b: _taken(solve(self.ordered(b) * weights), np.argsort(self.order))


def _taken(vector: Array, places: np.ndarray) -> Array:
    if np.array_equal(places, np.arange(len(vector))):
        return vector
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    indices = places[..., None].astype(np.int32)
    return lax.gather(vector, indices, numbers, (1,), mode="promise_in_bounds")


def _factors(rows: Array, height: int) -> tuple[Array, ...]:
    """Does Gaussian elimination in a window that slides down the diagonal."""
    numbers = np.arange(height, dtype=np.int32)

    def eliminate(window: Array, incoming: Array) -> tuple[Array, tuple[Array, ...]]:
        sizes = jnp.abs(window[:, 0])
        pivot = jnp.where(sizes == sizes.max(), numbers, height - 1).min()
        top = lax.dynamic_index_in_dim(window, pivot, keepdims=False)
        rest = jnp.where((numbers[1:] == pivot)[:, None], window[0], window[1:])
        inverse = 1 / top[0]
        shares = rest[:, 0] * inverse
        rest = rest[:, 1:] - shares[:, None] * top[1:]
        rest = jnp.concatenate([rest, jnp.zeros((height - 1, 1), rest.dtype)], 1)
        return jnp.concatenate([rest, incoming[None]]), (pivot, shares, inverse, top[1:])

    return lax.scan(eliminate, *_window(rows, height))[1]


def _substitute(factors: tuple[Array, ...], b: Array) -> Array:
    pivots, shares, inverses, uppers = factors
    numbers = np.arange(shares.shape[1] + 1, dtype=np.int32)

    def forward(window: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        pivot, share, incoming = row
        top = lax.dynamic_index_in_dim(window, pivot, keepdims=False)
        rest = jnp.where(numbers[1:] == pivot, window[0], window[1:])
        return jnp.append(rest - share * top, incoming), top

    def back(known: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        top, inverse, upper = row
        x = (top - (upper * known).sum()) * inverse if known.size else top * inverse
        return jnp.append(x, known[:-1])[: known.size], x

    window, incoming = _window(b, len(numbers))
    tops = lax.scan(forward, window, (pivots, shares, incoming))[1]
    return lax.scan(back, jnp.zeros_like(uppers[0]), (tops, inverses, uppers), reverse=True)[1]


def _window(rows: Array, height: int) -> tuple[Array, Array]:
    """Gives the first rows, and the one that joins them at each step: zeros, once all have."""
    return rows[:height], jnp.concatenate([rows[height:], jnp.zeros_like(rows[:height])])


@dataclass(frozen=True)
class Jacobian:
    """A Jacobian's `entries` can be scaled, and added to its `identity`, in any layout."""

    entries: Array
    shapes: tuple[tuple[int, ...], ...]  # of the states
    band: _Band | None = None

    def holding(self, entries: Array) -> "Jacobian":
        return replace(self, entries=entries)

    @property
    def identity(self) -> Array:
        if self.band:
            return jnp.asarray(self.band.identity(self.entries.dtype))
        return jnp.eye(len(self.shapes), dtype=self.entries.dtype)

    def by_row(self, vector: Vector) -> Array:
        """Lays a vector out as a factor for each row of the entries."""
        flat = flatten(vector)
        return (self.band.ordered(flat) if self.band else flat)[:, None]

    @property
    def diagonal(self) -> Vector:
        if self.band:
            return unflatten(self.band.diagonal(self.entries), self.shapes)
        return tuple(self.entries[i, i] for i in range(len(self.shapes)))

    @property
    def matrix(self) -> Array:
        return self.band.matrix(self.entries) if self.band else self.entries

    def solver(self, sizes: Vector = ()) -> Callable[[Vector], Vector]:
        """Factors once, with partial pivoting. A singular matrix's solutions aren't finite.

        Given the `sizes` of the unknowns, pivots are chosen alike whatever the rows' units are.
        """
        if not self.band:
            return _unrolled_solver(self.entries, sizes)
        solve = self.band.solver(self.entries, flatten(sizes) if sizes else None)
        return lambda b: unflatten(solve(flatten(b)), self.shapes)


class Shifted(NamedTuple):
    diagonal: Vector  # of the Jacobian
    solve: Callable[[Vector], Vector]


def linearise(function: Callable[[Vector], Vector], y: Vector) -> tuple[Vector, Jacobian]:
    """Gives the value and the Jacobian. Forward mode takes no NaN from a branch not chosen."""
    shapes = shapes_of(y)
    if _is_loose(y, _UNROLLED):
        value, entries = _unrolled_entries(function, y)
        return value, Jacobian(entries, shapes)
    return function(y), _Derivative(function, y).in_band()


def shifted(
    function: Callable[[Vector], Vector], y: Vector, shift: float, h: Array, sizes: Vector
) -> Shifted:
    """Factors `shift`·I - h·J. Its solutions aren't finite if a shorter `h` is needed.

    A root's derivative is infinite at zero. It counts as 0, so that an explicit step can begin.
    """
    derivative = None if _is_loose(y, _FEW) else _Derivative(function, y)
    if derivative and (sparse := derivative.sparse()):
        entries, shapes = finite(derivative.entries(sparse)), shapes_of(y)
        solve = sparse.solver(sparse.identity(entries.dtype) * shift - h * entries, shift)
        diagonal = unflatten(sparse.diagonal(entries), shapes)
        return Shifted(diagonal, lambda b: unflatten(solve(flatten(b)), shapes))
    jacobian = derivative.in_band() if derivative else linearise(function, y)[1]
    matrix = jacobian.holding(jacobian.identity * shift - h * finite(jacobian.entries))
    return Shifted(tuple(map(finite, jacobian.diagonal)), matrix.solver(sizes))


def finite(derivative: Array) -> Array:
    return jnp.where(jnp.isfinite(derivative), derivative, 0)


def _is_loose(y: Vector, most: int) -> bool:
    return len(y) <= most and not any(shapes_of(y))


class _Derivative:
    """Finds a function's pattern, and works out its Jacobian in a layout that suits that."""

    def __init__(self, function: Callable[[Vector], Vector], y: Vector) -> None:
        self._function, self._y, self._like = function, y, jax.eval_shape(flatten, y)
        self._pattern = pattern_of(self._product, self._like)
        self._band = _Band.of(self._pattern, self._like.size)
        narrow = self._band.width <= _NARROW and not _is_loose(y, _UNROLLED)
        self._irregular = self._pattern is not None and not narrow

    def sparse(self) -> Sparse | None:
        """Gives the sparse layout, unless the band is cheaper to factor."""
        if not self._irregular:
            return None
        band = self._band
        most = min(band.size * (band.below + 1) * band.width / _LISTED, _MAX_UPDATES)
        return Sparse.of(self._pattern, np.inf if band.size <= _UNROLLED else most)

    def in_band(self) -> Jacobian:
        self._band.check_size()
        return Jacobian(self.entries(self._band), shapes_of(self._y), self._band)

    def entries(self, layout: _Band | Sparse) -> Array:
        like, wanted = self._like, (layout.rows, layout.columns)
        found = sparse_entries(self._product, like, *wanted) if self._irregular else None
        if found is not None:
            return found
        derivative, shapes = jax.linearize(self._function, self._y)[1], shapes_of(self._y)
        return self._band.entries(
            lambda direction: flatten(derivative(unflatten(direction, shapes))), like.dtype, *wanted
        )

    def _product(self, direction: Array) -> Array:
        """Shows the indices and matrices that `jax.linearize` would hide."""
        tangent = unflatten(direction, shapes_of(self._y))
        return flatten(jax.jvp(self._function, (self._y,), (tangent,))[1])


def _unrolled_entries(function: Callable[[Vector], Vector], y: Vector) -> tuple[Vector, Array]:
    def twice(y: Vector) -> tuple[Array, Vector]:
        value = function(y)
        return jnp.stack(value), value

    jacobian, value = jax.jacfwd(lambda x: twice(tuple(x)), has_aux=True)(jnp.stack(y))
    return value, jacobian


def _unrolled_solver(matrix: Array, sizes: Vector = ()) -> Callable[[Vector], Vector]:
    norms: Any = [None] * len(matrix)
    if sizes:
        tiny = float(jnp.finfo(matrix.dtype).tiny) ** 0.5
        norms = (jnp.abs(matrix) * (jnp.stack(sizes) + tiny)).sum(1)
    rows, columns = list(matrix), []
    while rows:
        (top, *others), (norm, *later) = rows, norms
        rest, swaps, norms = [], [], []
        for row, own in zip(others, later, strict=True):
            a, b = jnp.abs(row[0]), jnp.abs(top[0])
            swaps.append((a * norm > b * own) | (b == 0) if sizes else a > b)
            pairs = (top, norm), (row, own)
            (top, norm), (row, own) = choose(swaps[-1], pairs[::-1], pairs)
            rest.append(row)
            norms.append(own)
        inverse = 1 / top[0]
        shares = [row[0] * inverse for row in rest]
        rows = [row[1:] - share * top[1:] for row, share in zip(rest, shares, strict=True)]
        columns.append((swaps, shares, inverse, top[1:]))
    return partial(
        jax.jit(_unrolled_substitute), columns
    )  # traced once, however many solves there are


def _unrolled_substitute(
    columns: list[tuple[list[Array], list[Array], Array, Array]], b: Vector
) -> Vector:
    tops = []
    for swaps, shares, _, _ in columns:
        top, rest = b[0], []
        for swap, x in zip(swaps, b[1:], strict=True):
            top, x = choose(swap, (x, top), (top, x))
            rest.append(x)
        b = tuple(x - share * top for x, share in zip(rest, shares, strict=True))
        tops.append(top)
    solution: Vector = ()
    for top, (_, _, inverse, upper) in zip(tops[::-1], columns[::-1], strict=True):
        known = (-weight * x for weight, x in zip(upper, solution, strict=True))
        solution = (total([top, *known]) * inverse, *solution)
    return solution
