"""Describes a grid of cells, and what lies beyond its edges."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.system import Vector, total

Pair = tuple[Array, Array]
"""A pair has a value at the low and at the high end of an axis."""


@dataclass(frozen=True)
class Grid:
    """A grid is cell-centred, and runs from 0 to `size` on each axis."""

    shape: tuple[int, ...]
    size: tuple[float, ...]
    sides: tuple[tuple[str, str], ...]  # of each axis: the kinds of its two edges

    @property
    def spacing(self) -> list[float]:
        return [length / cells for length, cells in zip(self.size, self.shape, strict=True)]

    @property
    def sharpest(self) -> float:
        """Gives the magnitude of the Laplacian's most negative eigenvalue, or a close bound."""
        return sum(4 / dx**2 for dx in self.spacing)

    def has(self, kind: str) -> bool:
        return any(kind in pair for pair in self.sides)

    def wraps(self, axis: int) -> bool:
        return self.sides[axis][0] == "periodic"

    def centres(self, axis: int) -> np.ndarray:
        return (2 * np.arange(self.shape[axis]) + 1) * self.size[axis] / (2 * self.shape[axis])

    def faces(self, axis: int) -> np.ndarray:
        """Gives the coordinates of all faces. Round a wrap, the last is the first again."""
        faces = np.linspace(0, self.size[axis], self.shape[axis] + 1)
        return np.append(faces[:-1], 0) if self.wraps(axis) else faces

    def places(self, dtype: np.dtype) -> Vector:
        """Gives the coordinates, shaped to broadcast."""
        axes = range(len(self.shape))
        return tuple(self.along(axis, self.centres(axis).astype(dtype)) for axis in axes)

    def along(self, axis: int, values: np.ndarray) -> Array:
        return jnp.asarray(values.reshape(-1, *[1] * (len(self.shape) - 1 - axis)))[(None,) * axis]

    def on_edge(self, place: Vector, axis: int, end: int) -> Vector:
        """Gives the place on an edge that is level with this one. `end` is 0 or 1."""
        return moved(place, axis, jnp.asarray(end * self.size[axis], place[axis].dtype))

    def ghost(self, axis: int, end: int, u: Array, edge: Array) -> Array:
        """Gives the value just beyond an edge, from the cell inside or the one round a wrap."""
        return 2 * edge - u if self.sides[axis][end] == "dirichlet" else u

    def laplace(self, u: Array, neighbours: list[Pair]) -> Array:
        """Gives the Laplacian, from `neighbours` on each axis. A uniform field's is exactly 0."""
        sums = [a + b for a, b in neighbours]
        if len(set(self.spacing)) == 1:
            return (total(sums) - 2 * len(sums) * u) * self.spacing[0] ** -2
        return total((s - 2 * u) * dx**-2 for s, dx in zip(sums, self.spacing, strict=True))

    def mirrored(self, axis: int, number: Array, u: Array, edges: Pair) -> Array:
        """Gives the cell of that `number`, which holds `u` or else is a ghost of one that does."""
        for end, beyond in enumerate((number < 0, number >= self.shape[axis])):
            if self.sides[axis][end] == "dirichlet":
                u = jnp.where(beyond, self.ghost(axis, end, u, edges[end]), u)
        return u

    def padded(self, values: Any, axis: int, width: int) -> Any:
        """Continues an array, or a list of cells along the axis, round a wrap or with its ends."""
        widths = [(width * (values.ndim == 1 or i == axis),) * 2 for i in range(values.ndim)]
        pad: Any = np.pad if isinstance(values, np.ndarray) else jnp.pad
        return pad(values, widths, "wrap" if self.wraps(axis) else "edge")


def moved(place: Vector, axis: int, to: Array) -> Vector:
    return (*place[:axis], to, *place[axis + 1 :])
