"""Fields in space: their formulas, the `Field` that those become, its solver and its runs."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions.expression import Expression, apply
from sweepax.expressions.operations import BINARY
from sweepax.expressions.parser import Calls, Site
from sweepax.kernels.context import Point
from sweepax.kernels.controls import with_nudged_start
from sweepax.kernels.grids.fields.control import Even, Tolerant
from sweepax.kernels.grids.fields.evolution import Controlled, Evolution
from sweepax.kernels.grids.fields.field import Edges, Field
from sweepax.kernels.grids.fields.measuring import measuring
from sweepax.kernels.grids.fields.methods import NAMES, method_named
from sweepax.kernels.grids.fields.noise import Noise
from sweepax.kernels.grids.fields.pace import Pace, Paced
from sweepax.kernels.grids.fields.rates import grid_rates
from sweepax.kernels.grids.fields.stencil import Stencil
from sweepax.kernels.grids.fields.stops import Stop
from sweepax.kernels.grids.fields.transport import (
    Advection,
    Coefficient,
    Diffusion,
    Influx,
    Taxis,
    Transport,
    inflow,
)
from sweepax.kernels.integrate.breakpoints import Breaks, within_piece
from sweepax.kernels.integrate.noise.poles import Poles
from sweepax.kernels.jaxpr.switches import Signature, Traced
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Values
from sweepax.kernels.random import KEY
from sweepax.kernels.system import Quantity, System, Vector
from sweepax.models import settings
from sweepax.models.comparisons import Comparisons
from sweepax.models.formulas import Expressions, Formulas, states_of
from sweepax.models.grids import Goal, Gridded
from sweepax.models.kind import Computation, Length, ModelKind, More
from sweepax.models.noise import NO_VALUE, check_white
from sweepax.models.reductions import Reduced
from sweepax.models.settings import MOST_STEPS, Settings, refuse
from sweepax.spec.record import FIELD_RTOL, NOISY_FIELD_RTOL
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Model, Solver, Spec
from sweepax.storage.layout import Axis

_STEADY_STEPS = {True: 10**6, False: 10**7}  # by whether they keep to a tolerance, and so are long
_TRIED = 256  # points at a time, in the search for one whose step is unstable
_ON_EDGE = "A value on the edge may use only parameters, t and the place"
_IN_COEFFICIENT = "A coefficient may use only states, parameters, t and the place"
_REDUCED = (
    "can't use the mean, max or min of a whole field. Those are for outputs, starts and conditions"
)


class Flux(NamedTuple):
    """A flux is a call of `diffuse(D, u)` or `advect(u, vx, vy)`, or what enters by the edges.

    A name stands for it.
    """

    function: str
    state: str
    coefficients: tuple[Expression, ...]
    place: str  # in the spec, if that is known

    @property
    def names(self) -> list[list[str]]:
        return [x.names for x in self.coefficients]


@MODEL_KINDS.register("field")
class FieldEquations(Gridded):
    """A cell's values are its states, and then the random draws that the equations use."""

    keys = ("equations", "nonnegative", "grid", "noise")
    grid_keys, most_cells = ("shape", "size", "boundary", "values", "flux"), 2**26
    reductions = True

    @classmethod
    def variant(cls, model: Model) -> type[ModelKind]:
        return NoisyField if model.noise else cls

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        if callable(model.equations):
            raise InputError("model.equations: a field's equations must be expressions")
        self._bends = [f"laplace({state})" for state in states_of(model)]
        self._fluxes: dict[str, Flux] = {}  # by the call as it is written
        super().__init__(model, dtype, self._bends)
        formulas = self.formulas
        self._places = {dim for dim in self.dims if dim in formulas.added}
        self._cap = model.solver.dt if model.solver else None
        self._slopes = formulas.table("equations", model.equations)
        for name, slope in self.slopes.items():
            if self.terms.reduces(slope):
                raise InputError(f"model.equations.{name}: an equation {_REDUCED}")
        assert model.grid
        self._edges, self._on_edges_given = self._edge_values(model.grid.values), model.grid.values
        self._add_influxes(model.grid.flux)
        self._check_fluxes()
        used = self._reach([*self.slopes.values(), *self._edges.values()])
        self.autonomous = used.isdisjoint(formulas.time)
        self._assemble(used)

    def _assemble(self, used: set[str]) -> None:
        """Makes the `Field` whose cells have at hand the fluxes and draws among these names."""
        formulas, tables = self.formulas, self.formulas.tables
        if tables.bounded:  # a cell also checks the ranges of what a run watches
            used = used | self._reach([tables.watched_guard])
        self.flows = [name for name in self._fluxes if name in used]
        self._drawn = [name for name in formulas.randomness.draws if name in used]
        fluxes = [self._fluxes[name] for name in self.flows]
        moved = {x.state for x in fluxes if x.function != "influx"} | {
            *(self._on_edges_given or ())
        }
        held = [x in moved or f"laplace({x})" in used for x in self.states]
        edges = Edges(self._on_edges, (*held, *[False] * len(self._drawn)))
        spatial = {*self._bends, *(x for x in self.flows if self._fluxes[x].function != "influx")}
        still = [x for x, slope in self.slopes.items() if not self.terms.reach([slope]) & spatial]
        self._still = {*still, *self._drawn}
        nonnegative = tuple(name in self.model.nonnegative for name in self.states)
        system = System(
            self._start,
            self._rhs,
            self._observe,
            self.admits,
            nonnegative,
            self.autonomous,
            names=tuple(self.states),
        )
        if tables.bounded:
            coefficients = (x for name in self.flows for x in self._fluxes[name].coefficients)
            formulas.guarded["equations"] |= {f"flux {i}": x for i, x in enumerate(coefficients)}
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
        flux = partial(self._read_flux, formulas, place)
        return {**super().calls(formulas, place), "diffuse": flux, "advect": flux}

    def _read_flux(self, formulas: Formulas, place: str, site: Site) -> str:
        form = ["D", "u"] if site.name == "diffuse" else ["u", *(f"v{dim}" for dim in self.dims)]
        if len(site.arguments) != len(form):
            raise InputError(
                f"{site.name} takes {len(form)} arguments{' on this grid' * (form[0] == 'u')}, "
                f"not {len(site.arguments)}. Write {site.name}({', '.join(form)})"
            )
        at = form.index("u")
        if (state := site.texts[at]) not in formulas.states:
            raise InputError(
                f"in {site.name}({', '.join(form)}), u must be the name of a state, not "
                f"{brief(state)}. {suggestion(state, formulas.states)}"
            )
        flux = Flux(site.name, state, site.arguments[:at] + site.arguments[at + 1 :], place)
        name = f"{site.name}({', '.join(site.texts)})"
        # Two calls that read alike still differ, if each has its own random draw.
        while self._fluxes.get(name, flux).names != flux.names:
            name = name.replace("(", "( ", 1)
        if name not in self._fluxes:
            self._fluxes[name] = flux
            formulas.added.append(name)
            formulas.moving.append(name)
        return name

    def _reach(self, expressions: Expressions) -> set[str]:
        """Gives every name that the formulas use, with those in their fluxes' coefficients."""
        names = self.terms.reach(expressions)
        fluxes = (self._fluxes[name] for name in names & self._fluxes.keys())
        return names | self.terms.reach(x for flux in fluxes for x in flux.coefficients)

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        quantity = super().quantity(source, condition)
        self._check_fluxes()
        return (
            Reduced(quantity, self.formulas.parse(source), self.formulas) if condition else quantity
        )

    @property
    def slopes(self) -> Mapping[str, Expression]:
        return self._slopes

    def check_measurable(self, expression: Expression, more: Iterable[str]) -> None:
        def value(point: Point, t: Array, y: Vector) -> Array:
            return self.evaluate([expression], point, t, y, dict.fromkeys(more, t))[0]

        self._check_fluxes()
        if self.shapes(value).ndim:
            raise InputError("a measure needs one number for the field. Take its mean, max or min")

    def evaluate(
        self, expressions: Expressions, point: Point, t: Any, y: Vector, more: More = None
    ) -> Vector:
        used, t = self.terms.reach(expressions), jnp.asarray(t, self.dtype)
        more = self.at(self.grid.places(self.dtype)) | dict(more or {})
        if not used.isdisjoint([*self._bends, *self._fluxes]):
            spot = self.field.everywhere(point, t, y)
            more |= dict(zip(self._bends, self.field.laplacians(spot), strict=True))
        for name in (name for name in self._fluxes if name in used):
            more[name] = inflow(self.field.sides(self._transport(name), spot), self.grid.spacing)
        return self.formulas.evaluate(expressions, self.with_draws(point, used), t, y, more)

    def with_draws(self, point: Point, used: Iterable[str]) -> Point:
        """Adds each `normal()` or `uniform()` among the names `used`, for every cell."""
        draws, shape = self.formulas.randomness.draws, self.grid.shape
        lacking = (name for name in used if name in draws and name not in point)
        return point | {name: draws[name].of(point, self.dtype, shape) for name in lacking}

    def factor(
        self, name: str, state: str, point: Point, t: Array, place: Vector, y: Vector
    ) -> Array:
        """Gives the factor by which a flux is multiplied in a state's equation."""
        zero, names = jnp.zeros_like(y[0]), (*self._bends, *self.flows)

        def slope(flow: Array) -> Array:
            terms = tuple(flow if other == name else zero for other in names)
            return self._in_cell([self.slopes[state]], point, t, place, y, terms)[0] + zero

        return jax.jvp(slope, (zero,), (zero + 1,))[1]

    def _edge_values(self, values: Mapping[str, Any] | None) -> dict[str, Expression]:
        if values is not None and not self.grid.has("dirichlet"):
            raise InputError("model.grid.values: only a dirichlet boundary has values")
        for name in values or ():
            self.formulas.check_state("model.grid.values", name)
        formulas, draws = self.formulas, self.formulas.randomness.draws
        edges = formulas.table("grid.values", {**dict.fromkeys(self.states, 0.0), **(values or {})})
        formulas.forbid("grid.values", edges, formulas.moving, _ON_EDGE)
        for name, edge in edges.items():
            with within(f"model.grid.values.{name}"):
                used = self.terms.reach([edge])
                for law in (draws[x].law for x in sorted(used & draws.keys())):
                    raise InputError(
                        f"depends on {law}(), which is drawn for each cell. {_ON_EDGE}"
                    )
                if self.terms.reduces(edge) and used & self._places:
                    raise InputError(f"a value on the edge {_REDUCED}")
        return edges

    def _add_influxes(self, given: Mapping[str, Any] | None) -> None:
        if (given is not None) != self.grid.has("flux"):
            fault = (
                "only a flux boundary has one" if given else 'give it, as in { u = "k*(1 - u)" }'
            )
            raise InputError(f"model.grid.flux: {fault}")
        for state in given or ():
            self.formulas.check_state("model.grid.flux", state)
        for state, flux in self.formulas.table("grid.flux", given or {}).items():
            name, slope = f"the flux of {state}", self.slopes[state]
            self._fluxes[name] = Flux("influx", state, (flux,), "model.grid.flux")
            self.formulas.added.append(name)
            self.formulas.moving.append(name)
            self._slopes = self._slopes | {state: Expression(apply(BINARY["+"], slope.tree, name))}

    def _check_fluxes(self) -> None:
        others = [name for name in self.formulas.moving if name not in self.states]
        for name, flux in self._fluxes.items():
            with within(flux.place) if flux.place else nullcontext(), within(name):
                for coefficient in flux.coefficients:
                    self.formulas.check_free_of(coefficient, others, _IN_COEFFICIENT)
                    if self.terms.reduces(coefficient):
                        raise InputError(f"a coefficient {_REDUCED}")
            for state in self._fed(name) if flux.function == "advect" else ():
                if state != flux.state:
                    raise InputError(
                        f"model.equations.{state}: {name} is taken upwind for {flux.state}, and "
                        "belongs in no other state's equation"
                    )

    def _fed(self, name: str) -> list[str]:
        return [state for state, x in self.slopes.items() if name in self.terms.reach([x])]

    def _transport(self, name: str) -> Transport:
        flux, fed = self._fluxes[name], self._fed(name)
        common = self.states.index(flux.state), tuple(map(self.states.index, fed))
        coefficients = tuple(map(self._coefficient, flux.coefficients))
        if flux.function == "advect":
            return Advection(*common, coefficients)
        if flux.function == "influx":
            return Influx(*common, coefficients[0])
        movers = self.terms.reach(flux.coefficients) - {flux.state}
        if len(fed) == 1 and fed[0] in movers:
            return Taxis(*common, coefficients[0], partial(self.factor, name, fed[0]))
        return Diffusion(*common, coefficients[0])

    def _coefficient(self, expression: Expression) -> Coefficient:
        expression = self.formulas.tables.guarded(expression, self.terms)

        def value(point: Point, t: Array, place: Vector, y: Vector) -> Array:
            y = (*self.field.system.clip(y[: len(self.states)]), *y[len(self.states) :])
            return self._in_cell([expression], point, t, place, y)[0]

        used, values = self.terms.reach([expression]), [*self.states, *self._drawn]
        placed = not used.isdisjoint(self._places | self._still)
        still = tuple(name in self._still for name in values)
        return Coefficient(value, not used.isdisjoint(values), placed, still)

    def _in_cell(
        self,
        expressions: Expressions,
        point: Point,
        t: Array,
        place: Vector,
        y: Vector = (),
        terms: Vector = (),
        formulas: Formulas | None = None,
        known: Mapping[str, Array] = {},
    ) -> Vector:
        drawn = dict(zip(self._drawn, y[len(self.states) :], strict=False))
        more = self.at(place) | dict(zip((*self._bends, *self.flows), terms, strict=False))
        t = within_piece(point, t)
        return (formulas or self.formulas).evaluate(
            expressions, point | drawn, t, y, {**more, **known}
        )

    def _start(self, point: Point) -> Vector:
        return tuple(map(self._spread, map(self.initial(point).__getitem__, self.states)))

    def _local(self, point: Point, t: Array, place: Vector, y: Vector, terms: Vector) -> Vector:
        slopes = self._in_cell(self.slopes.values(), point, t, place, y, terms)
        return tuple(jnp.broadcast_to(slope, y[0].shape) for slope in slopes)

    def _rhs(self, point: Point, t: Array, y: Vector) -> Vector:
        return self._local(*self.field.every(point, t, y))

    def _on_edges(self, point: Point, t: Array, place: Vector) -> Vector:
        return self._in_cell(self._edges.values(), point, t, place)

    def _observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        return {k: self._spread(v) if v.ndim else v for k, v in self.observe(point, t, y).items()}

    def _spread(self, value: Array) -> Array:
        return jnp.broadcast_to(value, self.grid.shape)

    def solver(self, given: Solver, length: Length) -> Solver:
        """A model's own dt is left out: it only caps the step that each point finds stable."""
        own = self.model.solver or Solver()
        even = "heun" if self.flows else "rk4"  # only the first keeps densities positive
        usual = own.method or (even if given.dt or own.dt else "rkc")
        solver = given.filled(method=usual)
        most = MOST_STEPS[given.dtype]
        most = _STEADY_STEPS[self._is_controlled(solver)] if length == "until rest" else most
        solver = solver.filled(max_steps=own.max_steps or most)
        if solver.method not in NAMES:
            known = f"{', '.join(NAMES[:-1])} or {NAMES[-1]}"
            raise InputError(f"solver.method: a field takes {known}, not {solver.method}")
        if self._is_controlled(solver):
            solver = solver.filled(rtol=own.rtol or FIELD_RTOL[solver.dtype], atol=own.atol)
            return settings.to_tolerance(solver, None)
        if self.model.noise and not solver.dt:
            solver = solver.filled(rtol=own.rtol or NOISY_FIELD_RTOL, atol=own.atol)
            return settings.to_tolerance(solver, None)
        why = f"the dt of {'the spec' if solver.dt else 'the model'}"
        advice = "" if self.model.noise else ', or choose method = "rkc"'
        refuse(
            solver, ["rtol", "atol"], f"the steps follow {why}, not a tolerance. Remove it{advice}"
        )
        if solver.dt:
            refuse(solver, ["max_dt"], "the step is fixed by solver.dt. Keep one of the two")
        return solver

    def _is_controlled(self, solver: Solver) -> bool:
        return solver.method == "rkc" or not (solver.dt or self._cap or self.model.noise)

    def numbers(self, solver: Solver) -> dict[str, float]:
        return super().numbers(solver.filled(dt=self._cap))

    def finer(self, solver: Solver, level: int, span: float, spare: float) -> tuple[Settings, int]:
        if solver.rtol:
            return settings.finer_tolerances(solver, level, 0, 0)
        return settings.finer_step(solver, level), 0

    @property
    def step_cost(self) -> float:
        return 5e-6 + 2e-9 * len(self.states) * math.prod(self.grid.shape)

    def check_program(
        self, spec: Spec, program: Any, axes: Mapping[str, Axis], shared: Values
    ) -> None:
        self._check_directions()
        _check_step(spec, program.motion, axes, shared, self.random_columns(spec, {}, (1,)))

    def _check_directions(self) -> None:
        """A factor that is negative where every value is NaN is so at every point."""
        for name, term in zip(self.flows, self.field.transports, strict=True):
            if not isinstance(term, Advection):
                continue
            state = self.states[term.species]

            def factor(nan: Array, name: str = name, state: str = state) -> Array:
                point, cell = (
                    Point(dict.fromkeys(self.model.parameters, nan)),
                    len(self.field.edges.held),
                )
                return self.factor(name, state, point, nan, (nan,) * len(self.dims), (nan,) * cell)

            with precision(self.dtype):
                if jax.jit(factor)(np.full((), np.nan, self.dtype)) < 0:
                    raise InputError(
                        f"model.equations.{state}: {name} is subtracted, but it is already the "
                        "gain from the flow, −∇·(v u). Add it, and put any sign in the velocity"
                    )

    def evolution(self, spec: Spec, goal: Goal) -> Computation:
        if goal.stop and self.shapes(goal.stop).ndim:
            raise InputError(
                f"{goal.place}.stop: it has a value for every cell. Reduce it with mean, max or min"
            )
        evolution = self._evolution(spec.solver, goal)
        basic = self.computation(spec, evolution.program(self.observed), *goal.time)
        spread = {
            name: replace(basic.variables[name], dims=(*goal.time, *self.dims))
            for name, value in self.shapes(self.field.system.observe).items()
            if value.ndim
        }
        variables = {**basic.variables, **spread}
        whole: Any = replace(basic, variables=variables).adding({**goal.time, **self.places()})
        if not (measured := goal.measured):
            return whole
        system = measured.measures.added_to(evolution.stencil.field.system, self.is_noisy)
        adaptive = self._is_controlled(spec.solver)
        program = measuring(whole.program, evolution, system, adaptive, measured.results)
        return measured.added_to(whole, program)

    def _evolution(self, solver: Solver, goal: Goal) -> Evolution:
        own, stop = self, None
        if isinstance(goal.stop, Reduced):  # which may use fluxes and draws that no equation does
            own = copy(self)
            watched = [*self.slopes.values(), *self._edges.values(), goal.stop.condition]
            own._assemble(self._reach(watched))
            stop = goal.stop.stop(own._in_cell, self.sizes, math.prod(self.grid.shape))
        stencil = own.stencil(solver, stop)
        if self._is_controlled(solver):
            return Controlled(stencil, goal.rest, goal.sample_times)
        pace = Pace(stencil, "fixed" if solver.dt else "cap" if self._cap else "free")
        return Paced(stencil, goal.rest, goal.sample_times, pace=pace, stop=goal.stop)

    def stencil(self, solver: Solver, stop: Stop | None) -> Stencil:
        method = method_named(str(solver.method), self.dtype, bool(self.model.noise))
        control = (Tolerant if self._is_controlled(solver) else Even)(self.field, method, stop)
        return Stencil(self.field, control, self._breaks(solver))

    def _breaks(self, solver: Solver) -> Breaks | None:
        listed, switches = solver.breakpoints, None
        times = (self.times(listed, "solver.breakpoints"),) if listed else ()
        if not self.autonomous:
            with precision(self.dtype):
                switches = self.traced().in_time()
        return Breaks(times, switches) if times or switches else None

    def traced(self) -> Traced:
        shapes = (self.grid.shape,) * len(self.states)
        drawn = dict.fromkeys(self.field.draws, self.grid.shape)
        given = Signature([*self.model.parameters, *drawn], self.dtype, shapes, drawn)
        with precision(self.dtype):
            return Traced(self.field.formulas, given)

    def shapes(self, function: Callable[[Point, Array, Vector], Any]) -> Any:
        number = jax.ShapeDtypeStruct((), self.dtype)
        y = (jax.ShapeDtypeStruct(self.grid.shape, self.dtype),) * len(self.states)
        with precision(self.dtype):
            point = Point(dict.fromkeys(self.model.parameters, number))
            return jax.eval_shape(function, point | dict.fromkeys(KEY, np.uint32(0)), number, y)


class NoisyField(FieldEquations):
    """A field with noise that is white in space and time."""

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        super().__init__(model, dtype)
        check_white(self.formulas, self.slopes)

    def solver(self, given: Solver, length: Length) -> Solver:
        own = self.model.solver or Solver()
        solver = given.filled(method=own.method or "heun", calculus=own.calculus or "ito")
        if solver.method not in ("euler", "heun"):
            raise InputError(
                f"solver.method: a field with noise takes euler or heun, not {solver.method}"
            )
        if (solver.method, solver.calculus) == ("euler", "stratonovich"):
            raise InputError(
                "solver.method: euler gives Itô's solution. For stratonovich, use heun"
            )
        return super().solver(settings.with_counted_steps(solver, own), length)

    def stencil(self, solver: Solver, stop: Stop | None) -> Stencil:
        reach, names = self.terms.reach, {*self.model.noise}
        driven = (x for x, slope in self.slopes.items() if reach([slope]) & names)
        scheme: Any = solver.calculus
        if scheme == "ito" and any(name in self.model.nonnegative for name in driven):
            scheme = "split"
        traced = self.traced()
        poles = Poles(traced, traced.graph.results[0])
        noise = Noise(self.field, (*self.model.noise,), scheme, poles)
        return replace(super().stencil(solver, stop), noise=noise)

    @property
    def step_cost(self) -> float:
        """The bursts are short under noise, so the looks between them count."""
        return super().step_cost + 1e-5 + 4e-9 * len(self.model.noise) * math.prod(self.grid.shape)

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        expression = self.formulas.parse(source)
        self.formulas.check_free_of(expression, self.model.noise, NO_VALUE)
        whole = super().quantity(source, condition)
        return Comparisons(expression, self.terms).boundary(whole, self.evaluate)


def _check_step(
    spec: Spec, stencil: Stencil, swept: Mapping[str, Axis], shared: Values, keys: Values
) -> None:
    """Refuses a fixed step that diffusion or advection would make unstable.

    It climbs along each axis from the worst of a sample. What it misses diverges when run.
    """
    if (dt := spec.solver.dt) is None or spec.solver.rtol:
        return
    axes = dict(swept)
    for name, (_, tried, continuous) in spec.analysis.varies().items():
        axes[name] = Axis(np.linspace(tried.min(), tried.max(), _TRIED) if continuous else tried)
    first = {name: x[0] for name, x in keys.items()}
    field, dtype = stencil.field, shared["solver.dt"].dtype

    def moving(swept: Point) -> jax.Array:
        point = Point(jax.tree.map(jnp.asarray, {**shared, **first})) | swept
        y = field.system.start(point)
        most = grid_rates(field, point, jnp.zeros((), dtype), y).moving
        return jnp.where(field.system.admits(point, y) & jnp.isfinite(most), most, 0)

    each = jax.jit(lambda columns: jax.lax.map(moving, columns))

    def values(rows: Mapping[str, Any]) -> dict[str, np.ndarray]:
        return {
            name: x.values[rows[dim]] for dim in axes for name, x in axes[dim].varying(dim).items()
        }

    def worst(rows: Mapping[str, Any]) -> tuple[float, dict[str, int]]:
        rows = {dim: np.resize(row, _TRIED) for dim, row in rows.items()}
        columns = values(rows) or {"solver.dt": np.full(1, dt)}
        found = np.asarray(each({name: x.astype(dtype) for name, x in columns.items()}))
        return float(found.max()), {dim: row[found.argmax()] for dim, row in rows.items()}

    random = np.random.default_rng(0)
    with precision(dtype):
        most, at = worst(
            {dim: random.integers(len(x.values), size=_TRIED) for dim, x in axes.items()}
        )
        for dim, axis in [*axes.items()] * min(2, len(axes)):
            for column in axis.varying(dim).values():
                line = column.values.argsort()[
                    np.linspace(0, len(axis.values) - 1, _TRIED).round().astype(int)
                ]
                most, at = max((most, at), worst(at | {dim: line}), key=lambda found: found[0])
    limit = stencil.control.method.limit
    if dt * most > limit * (1 + 8 * np.finfo(dtype).eps):
        where = ", ".join(f"{name} = {value:g}" for name, value in values(at).items())
        cause = f"a diffusion coefficient of {most / field.grid.sharpest:g}"
        raise InputError(
            f"solver.dt: {dt:g} is unstable. On this grid the limit is {limit / most:.6g} "
            f"for {'the transport at the start' if field.transports else cause}"
            f"{f', as at {where}' * bool(axes)}. Lower it, or remove it to have a stable step "
            "chosen for each point"
        )
