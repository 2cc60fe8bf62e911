"""Works out what each id of an SBML model is: a number, a term or a state.

Formulas here are in SBML's own terms. A start may use any id, meaning its value at time 0.
"""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from sweepax.errors import InputError, brief, within
from sweepax.expressions.expression import Apply, Tree, fold, head, rewrite, walk
from sweepax.expressions.operations import NEGATE, Operation
from sweepax.readers.sbml.jumps import check_one_way, no_meaning
from sweepax.readers.sbml.mathml import DELAY, RATE_OF, TIME, applied, op, tree_of


@dataclass
class Event:
    place: str
    trigger: Tree
    assignments: dict[str, Tree]
    delay: Tree | None
    priority: Tree | None
    persistent: bool
    at_start: bool
    early: bool  # its assignments are worked out at the trigger


class Network:
    def __init__(self, model: Any, jumps: bool = False) -> None:
        """For `jumps`, reactions fire one by one, and add nothing to the slopes."""
        self._model, self._jumps = model, jumps
        self._functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        self.title: str = model.getName() or model.getId()
        self.starts: dict[str, Tree] = {}  # and the values of constants
        self.terms: dict[str, Tree] = {}
        self.slopes: dict[str, Tree] = {}
        self.constraints: dict[str, Tree] = {}
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        self.amounts: dict[str, str] = {}  # the states of species whose compartments vary
        self.sizes: dict[str, str] = {}  # the compartment of each species that is a concentration
        self.reactions = [x.getId() for x in model.getListOfReactions() if x.isSetId()]
        self.firings: dict[str, dict[str, float]] = {}  # for jumps: what each does to the states

        self._shares: dict[str, list[tuple[str, str, Tree]]] = {}  # of each reaction
        self._has_delay = False
        self._declare()
        self._read_rules()
        self.events = [x for k, y in enumerate(model.getListOfEvents()) for x in self._event(k, y)]
        assigned = [name for event in self.events for name in event.assignments]
        for name in (name for name in assigned if name in self.terms):
            raise InputError(f"{brief(name)} is set both by an event and by a rule or a rate law")
        changes = self._read_reactions()
        self._match_constraints(changes)
        ruled = {*self.terms, *self.slopes, *self.constraints}
        self.slopes |= {name: 0.0 for name in assigned if name not in ruled}
        # Before time 0 an initial assignment still holds, so a constant may have had a past.
        self._dated = self._with_history() if self._has_delay else []
        self.slopes |= {name: 0.0 for name in self._dated if name not in ruled}
        if jumps:
            self._check_jumps()
        self._place_species(dict.fromkeys(changes, 0.0) if jumps else changes, ruled)
        if jumps:
            self._count_firings()
        self._resolve_rates()

    def fresh(self, name: str) -> str:
        """Takes a name that the model doesn't have."""
        while name in self.ids:
            name += "_"
        self.ids[name] = name
        return name

    def reach(self, trees: Iterable[Tree]) -> set[str]:
        """Gives every name that the formulas use, directly or through terms."""
        found, waiting = set[str](), list(trees)
        while waiting:
            new = {x for x in walk(waiting.pop()) if isinstance(x, str)} - found
            found |= new
            waiting += (self.terms[x] for x in new if x in self.terms)
        return found

    def is_state(self, name: str) -> bool:
        return name in self.slopes or name in self.constraints

    def varies(self, tree: Tree) -> bool:
        return any(x == TIME or self.is_state(x) for x in self.reach([tree]))

    def _math(self, element: Any, place: str, local: Mapping[str, Tree] | None = None) -> Any:
        """Gives an element's formula, or None, since Level 3 lets any of them be left out."""
        if element is None or element.getMath() is None:
            return None
        with within(place):
            names = ChainMap[str, Tree](dict(local or {}), self.ids)
            tree = tree_of(element.getMath(), names, self._functions)
        self._has_delay |= any(head(x) is DELAY for x in walk(tree))
        return tree

    def _with_history(self) -> list[str]:
        """Lists the ids whose initial assignments depend on the time."""
        reaches, found = {name: self.reach([x]) for name, x in self.starts.items()}, {TIME}
        while new := {k for k, x in reaches.items() if not x.isdisjoint(found)} - found:
            found |= new
        return [name for name in self.starts if name in found]

    def _declare(self) -> None:
        model, self._given_amounts = self._model, dict[str, float]()
        references = [
            x
            for reaction in model.getListOfReactions()
            for x in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if x.isSetId() and model.getLevel() > 2
        ]
        things = *self.species.values(), *model.getListOfParameters()
        things += (*model.getListOfCompartments(), *references)
        self.ids: dict[str, Tree] = {}
        for name in (*(x.getId() for x in things), *self.reactions):
            if self.fresh(name) != name:
                raise InputError(f"the id {brief(name)} is declared twice")
        self._free = [x.getId() for x in things if model.getLevel() < 2 or not x.getConstant()]
        for x in model.getListOfCompartments():
            self.starts[x.getId()] = x.getSize() if x.isSetSize() else 1.0
        self.starts |= {x.getId(): x.getValue() for x in model.parameters if x.isSetValue()}
        for x in references:
            self.starts[x.getId()] = x.getStoichiometry() if x.isSetStoichiometry() else 1.0
        for name, x in self.species.items():
            if (home := model.getCompartment(size := x.getCompartment())) is None:
                raise InputError(f"the species {brief(name)}: unknown compartment {brief(size)}")
            if not x.getHasOnlySubstanceUnits() and home.getSpatialDimensionsAsDouble() != 0:
                self.sizes[name] = size
            if x.isSetInitialAmount():
                amount = self._given_amounts[name] = x.getInitialAmount()
                self.starts[name] = (
                    op("/", amount, size) if name in self.sizes and amount else amount
                )
            elif x.isSetInitialConcentration():
                level = x.getInitialConcentration()
                self.starts[name] = level if name in self.sizes else op("*", level, size)

    def _target(self, name: str, place: str) -> str:
        if name not in self.ids or name in self.reactions:
            raise InputError(f"{place}: {brief(name)} is no species, parameter or compartment")
        return name

    def _read_rules(self) -> None:
        for x in self._model.getListOfInitialAssignments():
            place = f"the initial assignment to {brief(x.getSymbol())}"
            if (tree := self._math(x, place)) is not None:
                self.starts[self._target(x.getSymbol(), place)] = tree
                self._given_amounts.pop(x.getSymbol(), None)
        self._algebraic: list[Tree] = []
        for x in self._model.getListOfRules():
            name = x.getVariable()
            place = "an algebraic rule" if x.isAlgebraic() else f"the rule for {brief(name)}"
            if (tree := self._math(x, place)) is None:
                continue
            if x.isAlgebraic():
                self._algebraic.append(tree)
            elif name in self.terms or name in self.slopes:
                raise InputError(f"{brief(name)} has two rules")
            elif x.isRate():
                self.slopes[self._target(name, place)] = tree
            else:
                self.terms[self._target(name, place)] = tree
                self.starts.pop(name, None)

    def _event(self, index: int, event: Any) -> list[Event]:
        place = f"the event {brief(event.getId()) if event.isSetId() else index + 1}"
        if (trigger := self._math(keys := event.getTrigger(), place)) is None:
            return []
        values = {x.getVariable(): self._math(x, place) for x in event.getListOfEventAssignments()}
        return [
            Event(
                place,
                trigger,
                {self._target(name, place): x for name, x in values.items() if x is not None},
                self._math(event.getDelay(), place),
                self._math(event.getPriority(), place),
                persistent=keys.getPersistent(),
                at_start=not keys.getInitialValue(),
                early=event.getUseValuesFromTriggerTime(),
            )
        ]

    def _read_reactions(self) -> dict[str, Tree]:
        """Makes each rate a term, and gives how fast they change each species' amount."""
        changes: dict[str, Tree] = {}
        for reaction in self._model.getListOfReactions():
            name = reaction.getId() or self.fresh("reaction")
            place, law = f"the reaction {brief(name)}", reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                raise InputError(f"{place} is fast, which sweepax can't run. Give it a large rate")
            local: dict[str, Tree] = {}
            for x in map(law.getParameter, range(law.getNumParameters())) if law else ():
                local[x.getId()] = own = self.fresh(f"{name}_{x.getId()}")
                self.starts |= {own: x.getValue()} if x.isSetValue() else {}
            if (rate := self._math(law, place, local)) is None:
                raise InputError(f"{place} has no rate law")
            self.terms[name] = rate
            if self._jumps:
                check_one_way(reaction, rate, self.terms, self.reach)
            self._shares[name] = self._net_counts(reaction, place)
            for species, sign, count in self._shares[name]:
                share = 0.0 if count == 0 else name if count == 1 else op("*", count, name)
                if species not in changes:
                    changes[species] = share if sign == "+" else applied(NEGATE, share)
                elif count != 0:
                    changes[species] = op(sign, changes[species], share)
        for name in changes:
            if name in self.terms or name in self.slopes:
                raise InputError(f"the species {brief(name)} is changed by a rule and a reaction")
            if factor := self._factor(name):
                changes[name] = op("*", factor, changes[name])
        return changes

    def _factor(self, species: str) -> str | None:
        factor = self.species[species].getConversionFactor() or self._model.conversion_factor
        return self._target(factor, "a conversion factor") if factor else None

    def _check_jumps(self) -> None:
        advice = "Write it as reactions, or as an assignment rule"
        for name in (name for name, slope in self.slopes.items() if slope != 0):
            raise no_meaning(f"{brief(name)} has a rate rule", advice)
        for name in self.constraints:
            raise no_meaning(f"{brief(name)} has an algebraic rule", advice)
        if self._has_delay:
            raise no_meaning("a formula uses delay()", "An event may have a delay")

    def _count_firings(self) -> None:
        for reaction, shares in self._shares.items():
            changes: dict[str, float] = {}
            for species, sign, count in shares:
                place = f"the reaction {brief(reaction)} changes {brief(species)}"
                size = self._fixed(count, place) * self._fixed(self._factor(species) or 1.0, place)
                changes[species] = changes.get(species, 0.0) + (size if sign == "+" else -size)
            for species, change in ((k, x) for k, x in changes.items() if x % 1):
                what = f"the reaction {brief(reaction)} changes {brief(species)} by {change:g}"
                raise no_meaning(what, "Amounts must be whole numbers")
            if any(changes.values()):
                self.firings[reaction] = {
                    self.amounts.get(k, k): x for k, x in changes.items() if x
                }

    def _fixed(self, count: Tree, place: str) -> float:
        """Works out a stoichiometry or a factor. The ids in it become terms, which can't be set."""
        if self.varies(count):
            raise no_meaning(f"{place} by an amount that varies", "Give each amount a reaction")

        def value(leaf: Any) -> float:
            if not isinstance(leaf, str):
                return leaf
            if leaf not in self.terms:
                if leaf not in self.starts:
                    raise InputError(f"{brief(leaf)} has no value")
                self.terms[leaf] = self._fixed(self.starts.pop(leaf), place)
            return self._fixed(self.terms[leaf], place)

        return fold(count, value, Operation.__call__)

    def _net_counts(self, reaction: Any, place: str) -> list[tuple[str, str, Tree]]:
        """Lists species, signs and counts. A catalyst's cancel here, and so add no rounding."""
        numbers, formulas = dict[str, float](), list[tuple[str, str, Tree]]()
        sides = {"-": reaction.getListOfReactants(), "+": reaction.getListOfProducts()}
        for sign, x in ((sign, x) for sign, side in sides.items() for x in side):
            if (species := x.getSpecies()) not in self.species:
                raise InputError(f"{place}: unknown species {brief(species)}")
            if self.species[species].getBoundaryCondition():
                continue
            if isinstance(count := self._stoichiometry(x, place), float):
                numbers[species] = numbers.get(species, 0.0) + (count if sign == "+" else -count)
            else:
                formulas.append((species, sign, count))
        return [(k, "-" if x < 0 else "+", abs(x)) for k, x in numbers.items()] + formulas

    def _stoichiometry(self, reference: Any, place: str) -> Tree:
        if reference.getLevel() > 2 and reference.isSetId():
            return str(reference.getId())
        if (tree := self._math(reference.getStoichiometryMath(), place)) is not None:
            return tree
        count = float(reference.getStoichiometry() / reference.getDenominator())
        return 1.0 if math.isnan(count) else count

    def _match_constraints(self, changes: Mapping[str, Tree]) -> None:
        """Pairs each algebraic rule with an id that nothing else determines."""
        if not self._algebraic:
            return
        taken = {*self.terms, *self.slopes, *changes}
        assigned = {name for event in self.events for name in event.assignments}
        free = [x for x in self._free if x not in taken and x not in assigned]
        reaches = [self.reach([tree]) for tree in self._algebraic]
        # Level 1 calls nothing constant, so species go first, and compartments last.
        for count in (sum(x in self.species for x in free), len(free)):
            uses = np.array([[x in reach for x in free[:count]] for reach in reaches], bool)
            matches = maximum_bipartite_matching(csr_array(uses), "column")
            if (matches >= 0).all():
                break
        else:
            raise InputError("an algebraic rule has no variable of its own to determine")
        self.constraints = {free[k]: x for k, x in zip(matches, self._algebraic, strict=True)}
        for name in self.constraints:
            self.starts.setdefault(name, 1.0)

    def _place_species(self, changes: Mapping[str, Tree], ruled: set[str]) -> None:
        """A species in a compartment that varies keeps its amount, which is then the state.

        So does any that jumps change.
        """
        self.slopes |= dict.fromkeys(changes, 0.0)
        while moved := [
            name
            for name, size in self.sizes.items()
            if name not in ruled and name not in self.amounts
            if self.varies(size) or (self._jumps and name in changes)
        ]:
            for name in moved:
                amount = self.amounts[name] = self.fresh(f"{name}_amount")
                self.slopes.pop(name, None)
                self.slopes[amount] = changes.get(name, 0.0)
                self.terms[name] = op("/", amount, self.sizes[name])
                if name in self._given_amounts:
                    self.starts[amount] = self._given_amounts[name]
                    del self.starts[name]
                elif name in self.starts:
                    self.starts[amount] = op("*", name, self.sizes[name])
                else:
                    raise InputError(f"{brief(name)} has no value")
        for name in (name for name in changes if name not in self.amounts):
            size = self.sizes.get(name)
            self.slopes[name] = op("/", changes[name], size) if size else changes[name]
        order = [self.amounts.get(name, name) for name in self.ids]
        self.slopes = {name: self.slopes[name] for name in order if name in self.slopes}

    def _resolve_rates(self) -> None:
        def rate(name: Any) -> Tree:
            if any(self.amounts.get(name, name) in own for own in self.firings.values()):
                raise no_meaning(
                    f"a formula takes rateOf {brief(name)}", "Use the reactions' rates"
                )
            if name in self.amounts and name not in self._dated:
                size = self.sizes[name]
                return op("/", op("-", rate(self.amounts[name]), op("*", name, rate(size))), size)
            if name in self._dated:
                raise InputError(f"rateOf can't take {brief(name)}, whose past varies with time")
            if name in self.slopes and self._has_delay:  # nothing moved before time 0
                return op("where", op(">=", TIME, 0.0), resolved(self.slopes[name]), 0.0)
            if name in self.slopes:
                return resolved(self.slopes[name])
            if not self.varies(name):
                return 0.0
            what = brief(name) if isinstance(name, str) else "a formula"
            raise InputError(f"rateOf can't take {what}, which has no rate rule and no reactions")

        def rule(node: Tree) -> Tree:
            if isinstance(node, Apply) and node.operation is DELAY and self.varies(node.args[1]):
                raise InputError("a delay() whose length varies can't be run. It must be constant")
            is_rate = isinstance(node, Apply) and node.operation is RATE_OF
            return rate(node.args[0]) if isinstance(node, Apply) and is_rate else node

        def resolved(tree: Any) -> Any:
            return None if tree is None else rewrite(tree, rule)

        for table in (self.slopes, self.terms, self.starts, self.constraints):
            table.update({name: resolved(x) for name, x in table.items()})
        for x in self.events:
            x.trigger, x.delay, x.priority = map(resolved, (x.trigger, x.delay, x.priority))
            x.assignments = {name: resolved(tree) for name, tree in x.assignments.items()}
