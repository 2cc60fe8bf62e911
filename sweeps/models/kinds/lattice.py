"""A lattice model, parsed and checked, and the `Lattice` that it becomes."""

from functools import partial
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, within
from sweepax.expressions.expression import Expression
from sweepax.expressions.parser import Calls, Site
from sweepax.kernels.context import Point
from sweepax.kernels.grids.lattices.evolution import Evolution
from sweepax.kernels.grids.lattices.lattice import Lattice, Transition
from sweepax.kernels.system import Quantity, Vector, total
from sweepax.models.formulas import Formulas
from sweepax.models.grids import Goal, Gridded
from sweepax.models.kind import Computation, Length
from sweepax.models.settings import iterated, with_models_own
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Model, Solver, Spec
from sweepax.storage.layout import Variable

MAX_STATES, MAX_COUNTED, MAX_TRANSITIONS = 64, 6, 64
_WHOLE = "Here a state's name is its density over the whole lattice"


@MODEL_KINDS.register("lattice")
class LatticeRules(Gridded):
    """A state's name is its density. In a probability, `count(state)` counts neighbours."""

    keys = ("grid", "states", "transitions")
    grid_keys, most_cells = ("shape", "boundary", "neighbours"), 2**24
    discrete = True

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        if model.grid and model.grid.boundary not in (None, "periodic"):
            raise InputError("model.grid.boundary: a lattice is always periodic")
        self._counts = [f"count({state})" for state in model.states]
        super().__init__(model, dtype, self._counts)
        self._check_sizes()
        self._local = [name for name in self.formulas.added if name in (*self.dims, *self._counts)]
        self.formulas.forbid("outputs", self.formulas.outputs, self._local, _WHOLE)
        self.formulas.forbid("requires", self.formulas.requires, self._local, _WHOLE)

        chances = [self._probability(index) for index in range(len(model.transitions))]
        reach = self.terms.reach(chances)
        self._counted = [name for name in self._counts if name in reach]
        if len(self._counted) > MAX_COUNTED:
            raise InputError(f"model.transitions: at most {MAX_COUNTED} states can be counted")
        trials = list(dict.fromkeys(way.trial for way in model.transitions))
        transitions = tuple(
            Transition(
                trials.index(way.trial),
                self.states.index(way.source),
                self.states.index(way.target),
                partial(self._chance, chance),
                not self.terms.reach([chance]).isdisjoint(self._counted),
            )
            for way, chance in zip(model.transitions, chances, strict=True)
        )
        mixed = bool(model.grid and model.grid.neighbours == "global")
        counted = tuple(map(self._counts.index, self._counted))
        self.lattice = Lattice(
            self.grid.shape,
            mixed,
            len(self.states),
            self._shares,
            self.observe,
            self.admits,
            transitions,
            counted,
        )

    def calls(self, formulas: Formulas, place: str) -> Calls:
        def draw(site: Site) -> NoReturn:
            raise InputError(
                f"{site.name}() isn't for a lattice. Its starts and transitions are chances "
                "already, and each site draws its own"
            )

        return {**super().calls(formulas, place), "normal": draw, "uniform": draw}

    def solver(self, given: Solver, length: Length) -> Solver:
        if given.dtype != "float64":
            raise InputError(
                "solver.dtype: a lattice's random numbers need 64 bits. Remove the key"
            )
        return iterated(with_models_own(given, self.model.solver), "lattice")

    @property
    def extra_numbers(self) -> dict[str, float]:
        return {"seed": 0.0}

    def evolution(self, spec: Spec, goal: Goal) -> Computation:
        numbers = (
            [] if self.model.common_random else [*self.model.parameters, *self.formulas.starts]
        )
        keyed = ("seed", *sorted(numbers))
        evolution = Evolution(self.lattice, keyed, goal.statistics, goal.stop, goal.sample_times)
        computation = self.computation(spec, evolution.program(self.observed), *goal.time).adding(
            goal.time, extinction_time=self.number(unit=self.unit("t_end"))
        )
        if goal.statistics:
            computation = computation.summarising(self.observed)
        if not (goal.snapshots or "sites" in (spec.analysis.keep or ())):
            return computation
        flags = {
            "flag_values": [*range(1, len(self.states) + 1)],
            "flag_meanings": " ".join(self.states),
        }
        sites = Variable(np.dtype("uint8"), flags, (*goal.time, *self.dims))
        return computation.adding(self.places(), sites=sites)

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        self.formulas.check_free_of(self.formulas.parse(source), self._local, _WHOLE)
        return super().quantity(source, condition)

    def _check_sizes(self) -> None:
        for key, least, most in (("states", 2, MAX_STATES), ("transitions", 1, MAX_TRANSITIONS)):
            if not least <= len(getattr(self.model, key)) <= most:
                raise InputError(f"model.{key}: a lattice needs from {least} to {most} of these")
        if self.states[0] in self.model.initial:
            raise InputError(
                f"model.initial.{self.states[0]}: the first state takes the sites that the others "
                "leave. Remove its share"
            )

    def _probability(self, index: int) -> Expression:
        way, place = self.model.transitions[index], f"model.transitions[{index}]"
        self.formulas.check_state(f"{place}.from", way.source)
        self.formulas.check_state(f"{place}.to", way.target)
        if way.source == way.target:
            raise InputError(f"{place}: it leads from {way.source!r} back to it")
        with within(f"{place}.probability"):
            chance = self.formulas.parse(way.probability)
            places = (name for name in self.formulas.added if name in ("t", *self.dims))
            why = "A probability may use only parameters, and neighbours as count(state)"
            self.formulas.check_free_of(chance, [*self.states, *places], why)
        return chance

    def _chance(self, chance: Expression, point: Point, counts: Vector) -> Array:
        around = self.sizes | dict(zip(self._counted, counts, strict=True))
        return self.formulas.evaluate([chance], point, 0.0, (), around)[0]

    def _shares(self, point: Point) -> Vector:
        given = self.initial(point)
        shares = [jnp.broadcast_to(given[name], self.grid.shape) for name in self.states[1:]]
        return (1 - total(shares), *shares)
