"""A reaction–diffusion model, parsed and checked, and the `Field` that it becomes."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, brief, suggestion
from sweepax.kernels.fields.field import Field, Grid
from sweepax.kernels.program import Point
from sweepax.kernels.system import System, Vector
from sweepax.kernels.tracing import precision
from sweepax.models.formulas import Formulas
from sweepax.models.kinds import grid_of
from sweepax.models.names import states_of
from sweepax.spec.schema import Model


class FieldEquations(Formulas):
    def __init__(self, model: Model, dtype: np.dtype) -> None:
        self.grid, self.dims = grid_of(model)
        self._sizes = {f"L{dim}": size for dim, size in zip(self.dims, self.grid.size, strict=True)}
        self._bends = [f"laplace({state})" for state in states_of(model)]
        super().__init__(model, dtype, [*self.dims, *self._sizes, *self._bends])
        self._slopes = self.table("equations", model.equations)
        for name, slope in self._slopes.items():
            if self.terms.reduces(slope):
                raise InputError(
                    f"model.equations.{name}: an equation can't use the mean, max or min of a "
                    "whole field. Those are for outputs, starts and conditions"
                )
        self.autonomous = self.terms.reach(self._slopes.values()).isdisjoint(self.time)
        self._edges = self._edge_values(model.grid.values if model.grid else None, self.grid)

        nonnegative = tuple(name in model.nonnegative for name in self.states)
        system = System(
            self._start, self._rhs, self._observe, self.admits, nonnegative, self.autonomous
        )
        self.field = Field(self.grid, system, self._local, self._on_edges)

    def shapes(self, function: Callable[[Point, Array, Vector], Any]) -> Any:
        number = jax.ShapeDtypeStruct((), self.dtype)
        y = (jax.ShapeDtypeStruct(self.grid.shape, self.dtype),) * len(self.states)
        with precision(self.dtype):
            return jax.eval_shape(function, dict.fromkeys(self.model.parameters, number), number, y)

    def surroundings(self, point: Point, y: Vector) -> Mapping[str, Any]:
        return self._around(self.grid.places(self.dtype), y and self.field.laplacians(point, y))

    def _edge_values(self, values: Mapping[str, Any] | None, grid: Grid) -> dict[str, Any]:
        if values is not None and grid.boundary != "dirichlet":
            raise InputError("model.grid.values: only a dirichlet boundary has values")
        for name in (values or {}).keys() - self.states:
            advice = suggestion(name, self.states)
            raise InputError(f"model.grid.values: {brief(name)} is not a state. {advice}")
        edges = self.table("grid.values", dict.fromkeys(self.states, 0.0) | dict(values or {}))
        varying = [*self.states, *(name for name in self.added if name not in self._sizes)]
        self.forbid("grid.values", edges, varying, "A value on the edge may use only parameters")
        return edges

    def _around(self, place: Vector, bends: Vector) -> dict[str, Any]:
        return self._sizes | dict(zip((*self.dims, *self._bends), place + bends, strict=False))

    def _start(self, point: Point) -> Vector:
        return tuple(map(self._spread, map(self.initial(point).__getitem__, self.states)))

    def _local(self, point: Point, t: Array, place: Vector, y: Vector, bends: Vector) -> Vector:
        slopes = self.evaluate(self._slopes.values(), point, t, y, self._around(place, bends))
        return tuple(jnp.broadcast_to(slope, y[0].shape) for slope in slopes)

    def _rhs(self, point: Point, t: Array, y: Vector) -> Vector:
        return self._local(
            point, t, self.grid.places(self.dtype), y, self.field.laplacians(point, y)
        )

    def _on_edges(self, point: Point) -> Vector:
        return self.evaluate(self._edges.values(), point, 0.0, (), self._sizes)

    def _observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        return {k: self._spread(v) if v.ndim else v for k, v in self.observe(point, t, y).items()}

    def _spread(self, value: Array) -> Array:
        return jnp.broadcast_to(value, self.grid.shape)
