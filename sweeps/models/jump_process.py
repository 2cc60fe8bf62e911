"""A flow's reactions as an exact jump process on whole numbers, which `method = "ssa"` asks for."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from sweepax.errors import InputError
from sweepax.expressions.expression import Expression, Tree, apply
from sweepax.expressions.operations import BINARY, FUNCTIONS
from sweepax.kernels.integrate.jumps.reactions import Reactions
from sweepax.kernels.integrate.jumps.stepper import Direct, Thinning
from sweepax.kernels.integrate.jumps.triggers import Timing, Triggers
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.measures.measures import Measures
from sweepax.kernels.system import Event, Quantity, System, Trigger
from sweepax.models import settings
from sweepax.models.dependencies import dependencies_of
from sweepax.models.equations import Equations, Packing
from sweepax.models.kind import Length, Varied
from sweepax.models.reactions import with_reactions
from sweepax.models.stepped import FLOW_KEYS, Stepped
from sweepax.spec.schema import Model, Solver, Spec

_WHOLE = "ssa counts whole individuals"
_SERVED = ("reactions", "events", "equations", "nonnegative", "indices", "equilibrium", "history")
_OUTPUT_RTOL = {"float64": 1e-8, "float32": 1e-5}  # of the statistics of one that drifts in time


class JumpProcess(Stepped):
    """Its states have no slopes. They change only when a reaction or an event fires."""

    keys, counts = FLOW_KEYS, True

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        _check_keys(model)
        self._changes = {name: x.changes for name, x in model.reactions.items()}
        self._species = {species for own in self._changes.values() for species in own}
        self._watched = set[str]()  # the names that events and stops depend on
        super().__init__(with_reactions(model, as_slopes=False), dtype)

    def _written(self, model: Model) -> Equations:
        equations, formulas = super()._written(model), self.formulas
        for name, slope in equations.slopes.items():
            if _may_move(formulas.guarded.get("equations", {}).get(name, slope)):
                raise InputError(
                    f"model.equations.{name}: with ssa a state changes only by reactions and "
                    "events, so its equation must be 0. Write it as a reaction, or as a term in t"
                )
        # Parsed as equations are, a rate fails a run that leaves the range of a table.
        rates = formulas.table("equations", {name: name for name in self._changes})
        self._rates = [_if_possible(rates[name], own) for name, own in self._changes.items()]
        timeless = self.terms.reach(self._rates).isdisjoint(formulas.time)
        return replace(equations, autonomous=timeless)

    def _transformed(self, equations: Equations, model: Model) -> Equations:
        for use in self._reader.delays.values():
            raise InputError(f"{use.place}: ssa can't follow a delay. An event may have one")
        return super()._transformed(equations, model)

    def solver(self, given: Solver, length: Length) -> Solver:
        keys = ["dt", "max_dt", "rtol", "atol", "breakpoints"]
        settings.refuse(given, keys, "ssa is exact, and has no step to choose. Remove the key")
        solver = given.filled(method="ssa")
        return settings.with_counted_steps(solver, self.model.solver, settings.LONG_RUN_STEPS)

    def numbers(self, solver: Solver) -> dict[str, float]:
        return super().numbers(solver) | {"solver.rtol": _OUTPUT_RTOL[solver.dtype]}

    @property
    def is_exact(self) -> bool:
        return True

    def check_tangents(self) -> None:
        raise InputError("analysis.kind: lyapunov isn't for ssa, whose counts have no tangents")

    def check_values(self, spec: Spec, varied: Mapping[str, Varied]) -> None:
        """Refuses the starts that are plainly no counts. Any other gives its point a status."""
        super().check_values(spec, varied)
        for key, name in self.formulas.starts.items():
            if name not in self._species:
                continue
            own = self.formulas.initial[name].tree
            place = f"set.{key}" if key in spec.set else f"model.initial.{name}"
            start = spec.set.get(key, own if isinstance(own, float) else 0.0)
            _check_counts(varied.get(key) or Varied(place, np.array([start])), key, self.dtype)

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        expression = self.formulas.parse(source)
        used = self.terms.reach([expression])
        if self.terms.outermost(expression) is BINARY["=="] and used & {*self.formulas.time}:
            raise InputError("an equality in t may hold for no time. Write >=, or use at")
        self._watched |= used
        return super().quantity(source, condition)

    def system(self, *watched: Event, measures: Measures | None = None) -> System:
        system = replace(super().system(*watched, measures=measures), reactions=self._reactions())
        with precision(self.dtype):
            timing = Timing(system, self.signature)
        for index, event in enumerate(system.events):
            if event.trigger is Trigger.ZERO and timing.wraps[index]:
                raise InputError(
                    f"model.events[{index}].when: ssa can't tell the zeros of a remainder from "
                    "its jumps. Write a comparison, or use every"
                )
        return replace(system, timing=timing)

    def _stepper(self, solver: Solver, system: System, settling: bool) -> Stepper:
        timing: Timing = system.timing
        if timing.rates_drift:
            stepper: Direct = Thinning(system)
        elif timing.follows_states or system.reactions.pack is None:
            stepper = Direct(system)
        else:
            changes = [*self._changes.values()]
            stepper = Direct(
                system, dependencies_of(self.equations, self._rates, changes, self._watched)
            )
        stepper.adaptive = timing.outputs_drift
        return Triggers(stepper, timing) if system.events or timing.switches else stepper

    def _reactions(self) -> Reactions:
        packing, names = self.equations.packing, [*self._changes]
        counts = tuple(
            np.isin(packing.packs[leaf], [*self._species])
            if leaf in packing.packs
            else leaf in self._species
            for leaf in packing.leaves
        )
        # Species have no slopes and are all nonnegative, so they share a pack if they have one.
        pack = next((k for k, own in enumerate(counts) if np.ndim(own) and np.any(own)), None)
        members = packing.leaves if pack is None else packing.packs[packing.leaves[pack]]
        places = {name: k for k, name in enumerate(members)}
        changes = [{places[k]: x for k, x in own.items() if x} for own in self._changes.values()]
        into = None if pack is None else Packing(names, {"<rates>": names})
        rates = partial(self.equations.evaluate, self._rates, into=into)
        return Reactions(rates, changes, counts, pack)


def _check_keys(model: Model) -> None:
    if not model.reactions:
        raise InputError(
            "solver.method: ssa simulates model.reactions, and this model has none. Write its "
            "births, deaths and other changes as reactions, or give an SBML file that has some"
        )
    for key in (key for key in FLOW_KEYS if key not in _SERVED and getattr(model, key)):
        raise InputError(f"model.{key}: {_WHOLE}, and so can't have {key}")
    for name, reaction in model.reactions.items():
        for species, change in ((k, x) for k, x in reaction.changes.items() if x % 1):
            raise InputError(
                f"model.reactions.{name}.equation: it changes {species} by {change:g}, but {_WHOLE}"
            )


def _may_move(slope: Expression) -> bool:
    return bool(slope.names or np.any(slope({})))


def _if_possible(rate: Expression, changes: Mapping[str, float]) -> Expression:
    """Makes a rate zero while its reaction would take a species below zero."""
    tree: Tree = rate.tree
    for species, change in changes.items():
        if change < 0:
            tree = apply(FUNCTIONS["where"], apply(BINARY[">="], species, -change), tree, 0.0)
    return replace(rate, tree=tree)


def _check_counts(starts: Varied, key: str, dtype: np.dtype) -> None:
    if starts.continuous:
        raise InputError(
            f"analysis.parameter: {_WHOLE}, so {key} can't be bisected. Search a parameter n "
            'instead, and write the start as "floor(n)"'
        )
    values, most = starts.values, 2 / float(np.finfo(dtype).eps)
    for x in values[~np.isclose(values, np.round(values), 1e-14, 0) | (values < 0)]:
        raise InputError(f"{starts.place}: {_WHOLE}, so a species can't start at {x:.15g}")
    for x in values[values >= most]:
        raise InputError(f"{starts.place}: {dtype} can count only below {most:,.0f}, not {x:g}")
