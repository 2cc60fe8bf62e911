"""Which keys each kind of model takes, and its grid."""

import math

from sweepax.errors import InputError
from sweepax.kernels.fields.field import Grid
from sweepax.spec.schema import Model

MAX_CELLS = {"field": 2**26, "lattice": 2**24}
_ONLY_FOR = {
    "grid": ("field", "lattice"),
    "states": ("lattice",),
    "transitions": ("lattice",),
    "equations": ("ode", "map", "field"),
    "nonnegative": ("ode", "map", "field"),
    "events": ("ode",),
    "equilibrium": ("ode", "map"),
}
_GRID_KEYS = {
    "field": ("shape", "size", "boundary", "values"),
    "lattice": ("shape", "boundary", "neighbours"),
}


def check_keys(model: Model) -> None:
    for key, kinds in _ONLY_FOR.items():
        if getattr(model, key) and model.kind not in kinds:
            raise InputError(
                f"model.{key}: this key is for a model whose kind is {' or '.join(kinds)}, "
                f"not {model.kind}"
            )
    if model.kind == "field" and callable(model.equations):
        raise InputError("model.equations: a field's equations must be expressions")


def grid_of(model: Model) -> tuple[Grid, tuple[str, ...]]:
    """The grid, and the names of its dimensions. Without a size, a cell is one unit wide."""
    keys = model.grid
    if keys is None or keys.shape is None:
        raise InputError(
            "model.grid.shape: this key is required, as in grid = { shape = [64, 64] }"
        )
    for key in keys.model_dump(exclude_none=True).keys() - _GRID_KEYS[model.kind]:
        raise InputError(f"model.grid.{key}: a {model.kind} doesn't take this key")
    if len(keys.shape) not in (1, 2):
        raise InputError(f"model.grid.shape: expected one or two numbers, not {len(keys.shape)}")
    if math.prod(keys.shape) > MAX_CELLS[model.kind]:
        raise InputError(f"model.grid.shape: the limit is {MAX_CELLS[model.kind]:,} cells")
    size = [float(cells) for cells in keys.shape] if keys.size is None else keys.size
    if len(size) != len(keys.shape):
        raise InputError(f"model.grid.size: expected a length for each of {keys.shape}")
    if not all(
        1e-15 < length / cells < 1e15 for length, cells in zip(size, keys.shape, strict=True)
    ):
        raise InputError("model.grid.size: choose units in which a cell is from 1e-15 to 1e15 wide")
    if model.kind == "lattice" and keys.boundary not in (None, "periodic"):
        raise InputError("model.grid.boundary: a lattice is always periodic")
    return Grid(tuple(keys.shape), tuple(size), keys.boundary or "neumann"), ("x", "y")[: len(size)]
