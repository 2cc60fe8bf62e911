"""What fields and lattices share: a grid, and what an analysis may ask of a run on it."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, NoReturn

import numpy as np
from jax import Array

from sweepax.errors import InputError
from sweepax.expressions.parser import Calls, Site
from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.grid import Grid
from sweepax.kernels.integrate.observers import Schedule
from sweepax.kernels.system import Quantity, Vector
from sweepax.models.formulas import Expressions, Formulas
from sweepax.models.kind import Computation, ModelKind, More
from sweepax.spec.schema import SIDES, Model, Spec
from sweepax.storage.layout import Axis


class Goal(NamedTuple):
    place: str  # of the analysis in the spec
    stop: Quantity | None
    snapshots: bool
    rest: Literal["absolute", "relative"] | None = None  # the test for it
    statistics: bool = False
    sample_times: Schedule | None = None
    time: Mapping[str, Axis] = {}  # their dimension
    measured: Any = None  # its `Measured`


class Gridded(ModelKind):
    gridded = True
    grid_keys: ClassVar[tuple[str, ...]]
    most_cells: ClassVar[int]

    def __init__(self, model: Model, dtype: np.dtype, more: Iterable[str] = ()) -> None:
        self.grid = _grid_of(model, self.grid_keys, self.most_cells)
        self.dims = ("x", "y")[: len(self.grid.shape)]
        self.sizes = {f"L{dim}": size for dim, size in zip(self.dims, self.grid.size, strict=True)}
        super().__init__(model, dtype, [*self.dims, *self.sizes, *more])
        self.admits = partial(self.formulas.admits, self.evaluate)

    def evolution(self, spec: Spec, goal: Goal) -> Computation:
        raise NotImplementedError

    def evaluate(
        self, expressions: Expressions, point: Point, t: Any, y: Vector, more: More = None
    ) -> Vector:
        everywhere = self.at(self.grid.places(self.dtype)) | dict(more or {})
        return self.formulas.evaluate(expressions, point, t, y, everywhere)

    def at(self, place: Vector) -> dict[str, Any]:
        """Gives the values of the names that describe a place."""
        return self.sizes | dict(zip(self.dims, place, strict=True))

    def initial(self, point: Point) -> dict[str, Array]:
        given = {state: point[key] for key, state in self.formulas.starts.items() if key in point}
        rest = {name: start for name, start in self.formulas.initial.items() if name not in given}
        return given | dict(zip(rest, self.evaluate(rest.values(), point, 0.0, ()), strict=True))

    def observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        outputs = self.evaluate(self.formulas.outputs.values(), point, t, y)
        return dict(zip(self.observed, y + outputs, strict=True))

    def calls(self, formulas: Formulas, place: str) -> Calls:
        def delay(site: Site) -> NoReturn:
            raise InputError(f"delay is for flows and maps, and not for a {formulas.model.kind}")

        return {"delay": delay}

    def places(self) -> dict[str, Axis]:
        return {dim: self.axis(dim, self.grid.centres(k)) for k, dim in enumerate(self.dims)}


def _grid_of(model: Model, allowed: Iterable[str], most: int) -> Grid:
    """Without a size, a cell is one unit wide."""
    keys = model.grid
    if keys is None or keys.shape is None:
        raise InputError(
            "model.grid.shape: this key is required, as in grid = { shape = [64, 64] }"
        )
    for key in keys.model_dump(exclude_none=True).keys() - allowed:
        raise InputError(f"model.grid.{key}: a {model.kind} doesn't take this key")
    if len(keys.shape) not in (1, 2):
        raise InputError(f"model.grid.shape: expected one or two numbers, not {len(keys.shape)}")
    if math.prod(keys.shape) > most:
        raise InputError(f"model.grid.shape: the limit is {most:,} cells")
    size = [float(cells) for cells in keys.shape] if keys.size is None else keys.size
    if len(size) != len(keys.shape):
        raise InputError(f"model.grid.size: expected a length for each of {keys.shape}")
    if not all(
        1e-15 < length / cells < 1e15 for length, cells in zip(size, keys.shape, strict=True)
    ):
        raise InputError("model.grid.size: choose units in which a cell is from 1e-15 to 1e15 wide")
    return Grid(tuple(keys.shape), tuple(size), _sides(keys.boundary, len(size)))


def _sides(boundary: str | Mapping[str, str] | None, dims: int) -> tuple[tuple[str, str], ...]:
    names = SIDES[: 2 * dims]
    given = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    for name in (name for name in given if name not in names):
        raise InputError(f"model.grid.boundary.{name}: a line has only a left and a right end")
    kinds = [given.get(name) or "neumann" for name in names]
    for low in range(0, len(names), 2):
        if kinds[low : low + 2].count("periodic") == 1:
            raise InputError(
                f"model.grid.boundary: {names[low]} and {names[low + 1]} must both be periodic, "
                "or neither"
            )
    return tuple(zip(kinds[::2], kinds[1::2], strict=True))
