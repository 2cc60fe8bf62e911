"""Prints a tree as the text that a spec holds, for the readers of other formats.

Stores are matched with their specs by this text, so its spaces and brackets must not change.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from sweepax.expressions.expression import Apply, Tree, fold
from sweepax.expressions.operations import BINARY, COMPARISONS, FUNCTIONS, NEGATE, NOT, Operation

LOGIC, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)  # from the loosest binding to the tightest


class Notation(NamedTuple):
    template: str
    binding: int
    floors: tuple[int, ...]  # an argument that binds more loosely than its own is bracketed


@dataclass(frozen=True)
class Notated(Operation):
    """An operation that isn't one of the language's own brings its notation with it."""

    notation: Notation


class Numeral(float):
    """A numeral is a number that is printed as its author spelt it."""

    def __init__(self, spelling: str | int) -> None:
        self._spelling = str(spelling)

    def __str__(self) -> str:
        return self._spelling


def _function(name: str, arity: int) -> Notation:
    return Notation(f"{name}({', '.join(['{}'] * arity)})", ATOM, (LOGIC,) * arity)


_NOTATIONS = {  # by identity, since `ln` equals `log`
    **{id(x): _function(name, len(x.takes)) for name, x in FUNCTIONS.items()},
    **{
        id(BINARY[x]): Notation(f"{{}} {x} {{}}", LOGIC, (SUM, SUM))
        for x in ("or", "and", *COMPARISONS)
    },
    **{id(BINARY[x]): Notation(f"{{}} {x} {{}}", SUM, (SUM, PRODUCT)) for x in "+-"},
    **{id(BINARY[x]): Notation(f"{{}}{x}{{}}", PRODUCT, (PRODUCT, SIGN)) for x in "*/"},
    id(BINARY["^"]): Notation("{}^{}", POWER, (ATOM, ATOM)),
    id(NEGATE): Notation("-{}", SIGN, (POWER,)),
    id(NOT): Notation("(not {})", ATOM, (SUM,)),
}


def call(name: str, *args: Tree) -> Apply:
    """Calls a function that the model will add, such as a table. Until then its value is NaN."""

    def unknown(*args: Any) -> float:
        return math.nan

    return Apply(Notated("n" * len(args), unknown, unknown, _function(name, len(args))), args)


def to_text(tree: Tree) -> str:
    """Gives text that parses to the same operations in the same order. Arrays have none."""
    return fold(tree, lambda x: (str(x), SIGN if str(x)[0] in "+-" else ATOM), _joined)[0]


def _joined(operation: Operation, *args: tuple[str, int]) -> tuple[str, int]:
    own = operation.notation if isinstance(operation, Notated) else _NOTATIONS[id(operation)]
    pairs = zip(args, own.floors, strict=True)
    texts = (text if binding >= floor else f"({text})" for (text, binding), floor in pairs)
    return own.template.format(*texts), own.binding
