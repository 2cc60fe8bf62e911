"""A field's formulas, parsed and checked, and the `Field` that they become."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions.expression import Expression
from sweepax.expressions.parser import Calls
from sweepax.kernels.fields.field import Edges, Field
from sweepax.kernels.fields.transport import (
    Advection,
    Coefficient,
    Diffusion,
    Taxis,
    Transport,
    inflow,
)
from sweepax.kernels.program import Point
from sweepax.kernels.solvers.audit_controls import with_nudged_start
from sweepax.kernels.solvers.breakpoints import within_piece
from sweepax.kernels.system import Quantity, System, Vector
from sweepax.models.formulas import Formulas
from sweepax.models.grids import Gridded
from sweepax.models.names import states_of
from sweepax.models.transport import Fluxes
from sweepax.spec.schema import Model

_ON_EDGE = "A value on the edge may use only parameters, t and the place"
_IN_COEFFICIENT = "A coefficient may use only states, parameters, t and the place"
_REDUCED = (
    "can't use the mean, max or min of a whole field. Those are for outputs, starts and conditions"
)


class FieldFormulas(Gridded):
    """A cell's values are its states, and then the random draws that the equations use."""

    reductions = True

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        if callable(model.equations):
            raise InputError("model.equations: a field's equations must be expressions")
        self._bends = [f"laplace({state})" for state in states_of(model)]
        self._fluxes = Fluxes(states_of(model))
        super().__init__(model, dtype, self._bends)
        self.slopes = self.formulas.table("equations", model.equations)
        for name, slope in self.slopes.items():
            if self.formulas.terms.reduces(slope):
                raise InputError(f"model.equations.{name}: an equation {_REDUCED}")
        self._edges = self._edge_values(model.grid.values if model.grid else None)
        self._check_fluxes()

        used = self._fluxes.reach(
            self.formulas.terms, [*self.slopes.values(), *self._edges.values()]
        )
        self.autonomous = used.isdisjoint(self.formulas.time)
        if self.formulas.tables.bounded:  # a cell also checks the ranges of what a run watches
            used |= self._fluxes.reach(self.formulas.terms, [self.formulas.tables.watched_guard])
        self.flows = [name for name in self._fluxes if name in used]
        self._drawn = [name for name in self.formulas.randomness.draws if name in used]
        moved = {self._fluxes[name].state for name in self.flows} | set(self._given_edges)
        held = [x in moved or f"laplace({x})" in used for x in self.states]
        vary = not self.formulas.terms.reach(self._edges.values()).isdisjoint(
            {*self.formulas.time, *self._places}
        )
        edges = Edges(self._on_edges, vary, (*held, *[False] * len(self._drawn)))
        nonnegative = tuple(name in model.nonnegative for name in self.states)
        system = System(
            self._start,
            self._rhs,
            self._observe,
            self.admits,
            nonnegative,
            self.autonomous,
            names=tuple(self.states),
        )
        if self.formulas.tables.bounded:
            coefficients = (x for name in self.flows for x in self._fluxes[name].coefficients)
            self.formulas.guarded["equations"] |= {
                f"flux {i}": x for i, x in enumerate(coefficients)
            }
        transports = tuple(map(self._transport, self.flows))
        self.field = Field(
            self.grid,
            with_nudged_start(system),
            self._local,
            edges,
            transports,
            tuple(self._drawn),
            self.with_draws,
        )

    def calls(self, formulas: Formulas, place: str) -> Calls:
        fluxes = self._fluxes.calls(place, self.dims, formulas.added, formulas.moving)
        return {**super().calls(formulas, place), **fluxes}

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        quantity = super().quantity(source, condition)
        self._check_fluxes()
        return quantity

    def evaluate(
        self, expressions: Collection[Expression], point: Point, t: Any, y: Vector
    ) -> Vector:
        used, t = self.formulas.terms.reach(expressions), jnp.asarray(t, self.dtype)
        more = self.at(self.grid.places(self.dtype))
        if not used.isdisjoint(self._bends):
            more |= dict(zip(self._bends, self.field.laplacians(point, t, y), strict=True))
        for name in (name for name in self._fluxes if name in used):
            sides = self.field.sides(self._transport(name), point, t, y)
            more[name] = inflow(sides, self.grid.spacing)
        return self.formulas.evaluate(expressions, self.with_draws(point, used), t, y, more)

    def with_draws(self, point: Point, used: Iterable[str]) -> Point:
        """With each `normal()` or `uniform()` among the names `used`, in every cell."""
        draws, shape = self.formulas.randomness.draws, self.grid.shape
        lacking = (name for name in used if name in draws and name not in point)
        return {**point, **{name: draws[name].of(point, self.dtype, shape) for name in lacking}}

    def check_not_drawn(self, expression: Expression, why: str) -> None:
        for name in sorted(
            self.formulas.terms.reach([expression]) & self.formulas.randomness.draws.keys()
        ):
            law = self.formulas.randomness.draws[name].law
            raise InputError(f"depends on {law}(), which is drawn for each cell. {why}")

    def factor(
        self, name: str, state: str, point: Point, t: Array, place: Vector, y: Vector
    ) -> Array:
        """By which a flux is multiplied in a state's equation."""
        zero, names = jnp.zeros_like(y[0]), (*self._bends, *self.flows)

        def slope(flow: Array) -> Array:
            terms = tuple(flow if other == name else zero for other in names)
            return self._in_cell([self.slopes[state]], point, t, place, y, terms)[0] + zero

        return jax.jvp(slope, (zero,), (zero + 1,))[1]

    @property
    def _places(self) -> list[str]:
        return [dim for dim in self.dims if dim in self.formulas.added]

    @property
    def _given_edges(self) -> Mapping[str, Any]:
        return (self.model.grid and self.model.grid.values) or {}

    def _edge_values(self, values: Mapping[str, Any] | None) -> dict[str, Expression]:
        if values is not None and not self.grid.has("dirichlet"):
            raise InputError("model.grid.values: only a dirichlet boundary has values")
        for name in (values or {}).keys() - self.states:
            advice = suggestion(name, self.states)
            raise InputError(f"model.grid.values: {brief(name)} is not a state. {advice}")
        edges = self.formulas.table(
            "grid.values", dict.fromkeys(self.states, 0.0) | dict(values or {})
        )
        self.formulas.forbid("grid.values", edges, self.formulas.moving, _ON_EDGE)
        for name, edge in edges.items():
            with within(f"model.grid.values.{name}"):
                self.check_not_drawn(edge, _ON_EDGE)
                if self.formulas.terms.reduces(edge) and self.formulas.terms.reach([edge]) & {
                    *self._places
                }:
                    raise InputError(f"a value on the edge {_REDUCED}")
        return edges

    def _check_fluxes(self) -> None:
        others = [name for name in self.formulas.moving if name not in self.states]
        for name, flux in self._fluxes.items():
            with within(flux.place) if flux.place else nullcontext(), within(name):
                for coefficient in flux.coefficients:
                    self.formulas.check_free_of(coefficient, others, _IN_COEFFICIENT)
                    if self.formulas.terms.reduces(coefficient):
                        raise InputError(f"a coefficient {_REDUCED}")
            for state in self._fed(name) if flux.function == "advect" else ():
                if state != flux.state:
                    raise InputError(
                        f"model.equations.{state}: {name} is taken upwind for {flux.state}, and "
                        "belongs in no other state's equation"
                    )

    def _fed(self, name: str) -> list[str]:
        return [state for state, x in self.slopes.items() if name in self.formulas.terms.reach([x])]

    def _transport(self, name: str) -> Transport:
        flux, fed = self._fluxes[name], self._fed(name)
        common = self.states.index(flux.state), tuple(map(self.states.index, fed))
        coefficients = tuple(map(self._coefficient, flux.coefficients))
        if flux.function == "advect":
            return Advection(*common, coefficients)
        movers = self.formulas.terms.reach(flux.coefficients) - {flux.state}
        if len(fed) == 1 and fed[0] in movers:
            return Taxis(*common, coefficients[0], partial(self.factor, name, fed[0]))
        return Diffusion(*common, coefficients[0])

    def _coefficient(self, expression: Expression) -> Coefficient:
        expression = self.formulas.tables.guarded(expression, self.formulas.terms)

        def value(point: Point, t: Array, place: Vector, y: Vector) -> Array:
            return self._in_cell([expression], point, t, place, y)[0]

        varies = not self.formulas.terms.reach([expression]).isdisjoint(
            [*self.states, *self._drawn]
        )
        return Coefficient(value, varies)

    def _in_cell(
        self,
        expressions: Collection[Expression],
        point: Point,
        t: Array,
        place: Vector,
        y: Vector = (),
        terms: Vector = (),
    ) -> Vector:
        drawn = dict(zip(self._drawn, y[len(self.states) :], strict=False))
        more = self.at(place) | dict(zip((*self._bends, *self.flows), terms, strict=False))
        return self.formulas.evaluate(
            expressions, {**point, **drawn}, within_piece(point, t), y, more
        )

    def _start(self, point: Point) -> Vector:
        return tuple(map(self._spread, map(self.initial(point).__getitem__, self.states)))

    def _local(self, point: Point, t: Array, place: Vector, y: Vector, terms: Vector) -> Vector:
        slopes = self._in_cell(self.slopes.values(), point, t, place, y, terms)
        return tuple(jnp.broadcast_to(slope, y[0].shape) for slope in slopes)

    def _rhs(self, point: Point, t: Array, y: Vector) -> Vector:
        field, place = self.field, self.grid.places(self.dtype)
        return self._local(point, t, place, field.values(point, y), field.terms(point, t, y))

    def _on_edges(self, point: Point, t: Array, place: Vector) -> Vector:
        return self._in_cell(self._edges.values(), point, t, place)

    def _observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        return {k: self._spread(v) if v.ndim else v for k, v in self.observe(point, t, y).items()}

    def _spread(self, value: Array) -> Array:
        return jnp.broadcast_to(value, self.grid.shape)
