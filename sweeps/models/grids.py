"""What fields and lattices share: a grid, and what an analysis may ask of a run on it."""

import math
from collections.abc import Iterable, Mapping
from typing import ClassVar, Literal, NamedTuple, NoReturn

import numpy as np

from sweepax.errors import InputError
from sweepax.expressions.expression import Expression
from sweepax.expressions.parser import Calls, Site
from sweepax.kernels.analyses.trajectory import SampleTimes
from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.grid import Grid
from sweepax.kernels.system import Quantity
from sweepax.models.kind import ModelKind
from sweepax.spec.schema import SIDES, Model
from sweepax.storage.layout import Axis


class Goal(NamedTuple):
    place: str  # of the analysis in the spec
    stop: Quantity | None
    snapshots: bool
    rest: Literal["absolute", "relative"] | None = None  # the test for it
    statistics: bool = False
    sample_times: SampleTimes | None = None
    time: Mapping[str, Axis] = {}  # their dimension


class Gridded(ModelKind):
    """Its kinds add `evolution(spec, goal)`, which gives a `Computation`."""

    gridded = True
    grid_keys: ClassVar[tuple[str, ...]]
    most_cells: ClassVar[int]

    def __init__(self, model: Model, dtype: np.dtype, more: Iterable[str] = ()) -> None:
        self.grid, self.dims = _grid_of(model, self.grid_keys, self.most_cells)
        self.sizes = {f"L{dim}": size for dim, size in zip(self.dims, self.grid.size, strict=True)}
        super().__init__(model, dtype, [*self.dims, *self.sizes, *more])

    def calls(self, place: str) -> Calls:
        def delay(site: Site) -> NoReturn:
            raise InputError(f"delay is for flows and maps, and not for a {self.model.kind}")

        return {**super().calls(place), "delay": delay}

    def with_draws(self, point: Point, used: Iterable[str]) -> Point:
        """With each `normal()` or `uniform()` among the names `used`, in every cell."""
        draws, shape = self.randomness.draws, self.grid.shape
        lacking = (name for name in used if name in draws and name not in point)
        return point | {name: draws[name].of(point, self.dtype, shape) for name in lacking}

    def check_not_drawn(self, expression: Expression, why: str) -> None:
        for name in sorted(self.terms.reach([expression]) & self.randomness.draws.keys()):
            law = self.randomness.draws[name].law
            raise InputError(f"depends on {law}(), which is drawn for each cell. {why}")

    def places(self) -> dict[str, Axis]:
        units = self.model.units
        return {
            dim: Axis(self.grid.centres(axis), {"units": units[dim]} if dim in units else {})
            for axis, dim in enumerate(self.dims)
        }


def _grid_of(model: Model, allowed: Iterable[str], most: int) -> tuple[Grid, tuple[str, ...]]:
    """The grid, and the names of its dimensions. Without a size, a cell is one unit wide."""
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
    return Grid(tuple(keys.shape), tuple(size), _sides(keys.boundary, len(size))), ("x", "y")[
        : len(size)
    ]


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
