"""Works out which rates each reaction of a large network changes, and whether that saves work."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.expressions.expression import Expression, Tree, fold, from_postfix, head, rewrite, walk
from sweepax.expressions.operations import as_number
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.jumps.dependencies import Dependencies, depth_for
from sweepax.kernels.system import Vector
from sweepax.models.equations import Equations, Packing

_SCATTERED = 4  # operations along an array, in the time of one access to an element out of order
_NUMBER = "number"  # in a form, beside its operations and the ordinals of its names

Form = tuple[Any, ...]


def dependencies_of(
    equations: Equations,
    rates: Sequence[Expression],
    changes: Sequence[Mapping[str, float]],
    watched: Collection[str],
) -> Dependencies | None:
    """Gives them for a network whose species are packed, unless all the rates cost less."""
    formulas, changed = equations.formulas, [[k for k, x in own.items() if x] for own in changes]
    if formulas.model.indices or formulas.tables.watched:  # whose formulas aren't all of numbers
        return None
    species = equations.packing.packs[equations.packing.places[next(iter(changes[0]))][0]]
    terms, moving = formulas.terms.needed(rates), formulas.terms.following(species)
    terms = {name: x for name, x in terms.items() if name in moving}
    uses, sizes = {name: {name} for name in species}, dict[str, int]()

    def measured(formula: Expression) -> tuple[set[str], int]:
        """Gives the species in a formula, and its size with its terms written out."""
        used = set[str]().union(*(uses.get(name, ()) for name in formula.names))
        return used, fold(formula.tree, lambda x: sizes.get(x, 1), lambda _, *x: 1 + sum(x))

    for name, term in terms.items():
        uses[name], sizes[name] = measured(term)
    users, longest = defaultdict(set), 0
    for reaction, (used, size) in enumerate(map(measured, rates)):
        longest = max(longest, size)
        for name in used:
            users[name].add(reaction)
    renewed = np.mean([sum(len(users[name]) for name in own) for own in changed])
    work = _SCATTERED * (1 + renewed) * (longest + 2 * depth_for(len(rates)))
    seen = np.array([any(name in watched for name in own) for own in changed])
    # A watched reaction takes a step of its own, and then the tree is built again.
    whole = sum(len(walk(x.tree)) for x in (*rates, *terms.values()))
    if work + 2 * whole * seen.mean() > whole:
        return None

    trees: dict[str, Tree] = {}

    def written_out(formula: Expression) -> Tree:
        return rewrite(formula.tree, lambda x: trees.get(x, x) if isinstance(x, str) else x)

    for name, term in terms.items():
        trees[name] = written_out(term)
    forms, operands = _forms([*map(written_out, rates)], formulas.dtype)
    names = [*dict.fromkeys(x for own in operands for x in own[1:] if isinstance(x, str))]
    names = [name for name in names if name not in uses]
    numbers = [*dict.fromkeys(x for own in operands for x in own[1:] if isinstance(x, float))]
    places = {x: k for k, x in enumerate([*species, *names, *numbers])}
    table = np.zeros((len(rates), max(map(len, operands))), np.int32)
    for row, (form, *own) in zip(table, operands, strict=True):
        row[: 1 + len(own)] = form, *(places[x] for x in own)
    return Dependencies(
        _others(equations, names, numbers),
        forms,
        table,
        [sorted(set[int]().union(*(users[name] for name in own))) for own in changed],
        seen,
    )


def _forms(trees: Sequence[Tree], dtype: np.dtype) -> tuple[list[Any], list[list[Any]]]:
    """Groups the rates that differ only in names and numbers.

    It gives a function for each group, and for each rate its group and then its operands.
    """
    groups: dict[Form, dict[int, tuple[list[str], list[float]]]] = defaultdict(dict)
    for reaction, tree in enumerate(trees):
        heads: list[Any] = [head(node) for node in walk(tree)]
        names = [*dict.fromkeys(x for x in heads if isinstance(x, str))]
        form = (
            names.index(x) if isinstance(x, str) else _NUMBER if isinstance(x, float) else x
            for x in heads
        )
        groups[tuple(form)][reaction] = names, [x for x in heads if isinstance(x, float)]
    functions, operands = list[Any](), [list[Any]() for _ in trees]
    for shared, members in groups.items():
        numbers = np.array([own for _, own in members.values()])
        varies = (numbers != numbers[0]).any(0)
        for (reaction, (names, _)), own in zip(members.items(), numbers, strict=True):
            operands[reaction] = [len(functions), *names, *own[varies].tolist()]
        # A number that the whole group shares is compiled in, as an exponent should be.
        ordinals = iter(range(len(names), len(names) + len(varies)))
        fixed = zip(numbers[0].tolist(), varies, strict=True)
        blanks = [str(next(ordinals)) if differs else x for x, differs in fixed]
        functions.append(_function(shared, blanks, dtype))
    return functions, operands


def _function(form: Form, numbers: list[Any], dtype: np.dtype) -> Callable[..., Array]:
    blanks = iter(numbers)
    heads = (str(x) if isinstance(x, int) else next(blanks) if x is _NUMBER else x for x in form)
    formula = Expression(from_postfix(heads))

    def rate(*operands: Array) -> Array:
        return jnp.asarray(as_number(formula({str(k): x for k, x in enumerate(operands)})), dtype)

    return rate


def _others(
    equations: Equations, names: list[str], numbers: list[float]
) -> Callable[[Point, Array, Vector], Array]:
    named, into = [*map(Expression, names)], Packing(names, {"<others>": names})

    def others(point: Point, t: Array, y: Vector) -> Array:
        values = equations.evaluate(named, point, t, y, into) if names else ()
        return jnp.concatenate([*values, np.array([*numbers, 0], t.dtype)])  # never empty

    return others
