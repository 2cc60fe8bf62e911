"""Tells what of an SBML network has an exact meaning as a jump process, and refuses the rest."""

from collections.abc import Iterator, Mapping
from typing import Any

from sweepax.errors import InputError, brief
from sweepax.expressions.expression import Apply, Tree
from sweepax.expressions.operations import BINARY, NEGATE


def no_meaning(what: str, advice: str) -> InputError:
    return InputError(f"{what}, which has no exact meaning for ssa. {advice}")


def check_one_way(reaction: Any, rate: Tree, terms: Mapping[str, Tree], reach: Any) -> None:
    """Refuses a net rate, which hides the firings that cancel.

    Many files call every reaction reversible, so the law must also subtract a term in a product.
    """
    reactants, products = (
        {x.getSpecies() for x in side}
        for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
    )
    if reaction.getReversible() and reach(_subtracted(rate, terms)) & (products - reactants):
        raise no_meaning(
            f"the reaction {brief(reaction.getId())} is reversible, with one net rate",
            "Write each direction as a reaction, or if it has only one, mark it irreversible",
        )


def _subtracted(rate: Tree, terms: Mapping[str, Tree]) -> Iterator[Tree]:
    """Yields what is subtracted in a formula's terms, factors and numerators."""
    waiting, seen = [rate], set[str]()
    while waiting:
        tree = waiting.pop()
        if isinstance(tree, str) and tree in terms and tree not in seen:
            seen.add(tree)
            waiting.append(terms[tree])
        elif isinstance(tree, Apply):
            if tree.operation is BINARY["-"] or tree.operation is NEGATE:
                yield tree.args[-1]
            if tree.operation is BINARY["*"] and any(map(_is_negative, tree.args)):
                yield tree
            waiting += tree.args[:1] if tree.operation is BINARY["/"] else tree.args


def _is_negative(tree: Tree) -> bool:
    if isinstance(tree, Apply) and tree.operation is BINARY["*"]:
        return any(map(_is_negative, tree.args))
    return tree < 0 if isinstance(tree, float) else getattr(tree, "operation", None) is NEGATE
