"""The pass that packs many numbers into arrays, so that the solvers' code is in loops.

A kernel knows each pack by a name of its own. Its results get their members' names on the host.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from sweepax.expressions.expression import Expression
from sweepax.expressions.rolling import Bank, Rolled
from sweepax.kernels.doubts import is_doubt
from sweepax.kernels.program import Results, Values
from sweepax.models.equations import Equations, Loops, Packing
from sweepax.models.formulas import Expressions, Formulas

MOST_LOOSE = 16  # numbers that stay in registers
_PACK = re.compile(r"<\w+>")


def packed(equations: Equations) -> Equations:
    """Packs the states and the outputs that are single numbers, if there are many of them."""
    formulas, names = equations.formulas, equations.packing.names
    on_states, arrays = formulas.terms.following(names), formulas.arrays.dims

    def kind(name: str) -> Hashable:
        """A clock is kept apart, since a kink in it must be found, as one in time is."""
        own = equations.slopes.get(name)
        clock = own is not None and on_states.isdisjoint(own.names)
        return name in formulas.model.nonnegative, tuple(equations.ranges.get(name, ())), clock

    states = {x: kind(x) for x in names if x not in arrays and x not in equations.delays}
    outputs = {x: 0 for x in equations.seen.names if x not in arrays}
    packing = Packing(names, _packs("states", states))
    seen = Packing(equations.seen.names, _packs("outputs", outputs))
    return replace(equations, packing=packing, seen=seen, loops=_loops(formulas, packing.packs))


def _packs(role: str, kinds: Mapping[str, Hashable]) -> dict[str, list[str]]:
    groups: dict[Hashable, list[str]] = defaultdict(list)
    for name, kind in kinds.items() if len(kinds) > MOST_LOOSE else ():
        groups[kind].append(name)
    return {f"<{role}{k}>": names for k, names in enumerate(groups.values())}


def _loops(formulas: Formulas, packs: Mapping[str, list[str]]) -> Loops:
    """Evaluates the formulas that are of one form in one loop over the packs."""

    @cache
    def rolled(*expressions: Expression) -> Rolled:
        named = formulas.terms.needed(expressions) | {f"={k}": x for k, x in enumerate(expressions)}
        arrays = formulas.arrays.dims.keys()
        whole = (k for k, x in named.items() if x.shape or x.terms or arrays & x.names)
        return Rolled(named, whole)

    def evaluate(expressions: Expressions, into: Packing | None, given: dict[str, Any]) -> list:
        bank = Bank(given, formulas.dtype)
        for pack in packs.keys() & given.keys():
            bank.add_row(packs[pack], given[pack])
        rolled(*expressions)(bank)
        if not into:
            return [bank[f"={k}"] for k in range(len(expressions))]
        own = {name: f"={k}" for k, name in enumerate(into.names)}
        return [
            bank.gathered(np.array([own[x] for x in into.packs[leaf]]))
            if leaf in into.packs
            else bank[own[leaf]]
            for leaf in into.leaves
        ]

    return evaluate


def unpacking(packs: Mapping[str, list[str]]) -> Callable[[Values, Results], Results]:
    """Names the members of `packs` in results. A doubt about an element is one about its array."""

    def conclude(values: Values, results: Results) -> Results:
        named: Results = {}
        for key, x in results.items():
            if found := _PACK.search(key):
                members = enumerate(packs[found[0]])
                named |= {key.replace(found[0], name): x[..., k] for k, name in members}
            else:
                named[key] = x.max(tuple(range(1, x.ndim))) if is_doubt(key) else np.asarray(x)
        return named

    return conclude
