"""Rolls formulas that were written out one by one up into loops again.

Those that differ only in their numbers and names are worked out as one formula of arrays. So are
the like terms of a long sum. Sums that are all unalike, as the slopes of a network of reactions
are, become one product of a sparse matrix and their terms.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sweepax.expressions.expression import (
    Apply,
    Expression,
    Leaf,
    Tree,
    apply,
    fold,
    from_postfix,
    head,
)
from sweepax.expressions.operations import BINARY, NEGATE, Operation, as_number
from sweepax.expressions.subscripts import reduction, taken

_FEWEST = 8  # formulas or terms that are worth a loop
_NUMBER, _NAME = "number", "name"


class Form(NamedTuple):
    """A form is a tree with blanks for its leaves, flattened so that like ones hash alike."""

    postfix: tuple[Any, ...]  # a count in it sums over so many terms
    blanks: tuple[Any, ...]  # within a sum, a list with one for each term


def form_of(expression: Expression) -> Form:
    def leaf(x: Leaf) -> list[Form]:  # each value is kept as the terms of a sum
        return [Form((_NAME if isinstance(x, str) else _NUMBER,), (x,))]

    def combine(operation: Operation, *args: list[Form]) -> list[Form]:
        if operation is not BINARY["+"] and operation is not BINARY["-"]:
            return [_applied(operation, map(_sum, args))]
        terms, last = args[0], _sum(args[1])
        terms.append(last if operation is BINARY["+"] else _applied(NEGATE, [last]))
        return terms

    return _sum(fold(expression.tree, leaf, combine))


def _applied(operation: Any, args: Iterable[Form]) -> Form:
    postfix, blanks = zip(*args, strict=True)
    return Form((*sum(postfix, ()), operation), sum(blanks, ()))


def _sum(terms: list[Form]) -> Form:
    if len(terms) >= _FEWEST:
        groups = ([*x.values()] for x in _grouped(dict(enumerate(terms)), lambda _, x: x.postfix))
        terms = [_applied(len(x), [_stacked(x)]) if x[1:] else x[0] for x in groups]
    postfix, blanks = [*terms[0].postfix], [*terms[0].blanks]
    for term in terms[1:]:
        postfix += [*term.postfix, BINARY["+"]]
        blanks += term.blanks
    return Form(tuple(postfix), tuple(blanks))


def _stacked(forms: Sequence[Form]) -> Form:
    return Form(forms[0].postfix, tuple(map(list, zip(*(x.blanks for x in forms), strict=True))))


def _grouped(forms: Mapping[Any, Form], key: Any) -> list[dict[Any, Form]]:
    """Groups forms by their keys. Those that are too few for a loop each come alone."""
    groups: dict[Hashable, dict[Any, Form]] = defaultdict(dict)
    for name, form in forms.items():
        groups[key(name, form)][name] = form
    return [
        part
        for group in groups.values()
        for part in ([group] if len(group) >= _FEWEST else ({k: x} for k, x in group.items()))
    ]


Sum = list[tuple[float, str]]
"""Holds each term's weight and name."""


def _terms_of(tree: Tree) -> list[tuple[float, Tree]]:
    """Takes a sum apart, and each term's sign and leading number off it."""
    terms, waiting = list[tuple[float, Tree]](), [(1.0, tree)]
    while waiting:
        weight, tree = waiting.pop()
        outer, args = head(tree), tree.args if isinstance(tree, Apply) else ()
        if outer is BINARY["+"] or outer is BINARY["-"]:
            waiting += (weight if outer is BINARY["+"] else -weight, args[1]), (weight, args[0])
        elif outer is NEGATE:
            waiting.append((-weight, args[0]))
        elif outer is BINARY["*"] and isinstance(args[0], float) and isinstance(args[1], str):
            terms.append((weight * args[0], args[1]))
        else:
            terms.append((weight, tree))
    return terms


def _taken_apart(name: str, tree: Tree) -> dict[str, Expression | Sum]:
    """Gives a formula's terms and then their sum. A sum of names may be over a volume."""
    if isinstance(tree, Apply) and tree.operation is BINARY["/"]:
        above, volume = tree.args
        if isinstance(volume, str) and all(isinstance(x, str) for _, x in _terms_of(above)):
            quotient = Expression(apply(BINARY["/"], f"{name}/", volume))
            return _taken_apart(f"{name}/", above) | {name: quotient}
    parts: dict[str, Expression | Sum] = {}
    own: Sum = []
    for weight, term in _terms_of(tree):
        if not isinstance(term, str):
            parts[label := f"{name}+{len(own)}"] = Expression(term)
            term = label
        own.append((weight, term))
    return parts | {name: own}


class Rolled:
    """Works out `formulas`, each of which must come after any of them that it uses.

    One that is in `whole` has arrays of its own, and is worked out as it stands.
    """

    def __init__(self, formulas: Mapping[str, Expression], whole: Iterable[str]) -> None:
        self._whole = {name: formulas[name] for name in whole}
        forms = {name: form_of(x) for name, x in formulas.items() if name not in self._whole}
        used = {name for formula in formulas.values() for name in formula.names}
        last = {name: form for name, form in forms.items() if name not in used}
        loops = len(_grouped(last, lambda _, form: form.postfix))
        parts: dict[str, Expression | Sum] = dict(formulas)
        for name in last if loops >= max(_FEWEST, len(last) / _FEWEST) else ():
            del parts[name], forms[name]
            own = _taken_apart(name, formulas[name].tree)
            parts |= own
            forms |= {k: form_of(x) for k, x in own.items() if isinstance(x, Expression)}

        self._sums = {name: x for name, x in parts.items() if isinstance(x, list)}
        levels: dict[str, int] = {}
        for name, part in parts.items():  # the sums wait for each other, to be one product
            if isinstance(part, Expression):
                levels[name] = 1 + max((levels.get(x, 0) for x in part.names), default=0)
            else:
                levels[name] = len(parts)
        groups: list[Any] = _grouped(forms, lambda name, form: (levels[name], form.postfix))
        groups += ({name: None} for name in self._whole)
        groups += [self._sums] if self._sums else []
        self._groups = sorted(groups, key=lambda group: levels[next(iter(group))])

    def __call__(self, bank: "Bank") -> None:
        """Adds the value of each formula to `bank`."""
        for group in self._groups:
            first = next(iter(group))
            if first in self._whole:
                bank[first] = self._whole[first](bank)
            elif group is self._sums:
                bank.add_row([*group], _product([*group.values()], bank))
            elif len(group) == 1:
                bank[first] = _value(group[first], bank)
            else:
                value = _value(_stacked([*group.values()]), bank)
                bank.add_row([*group], value)


def _product(sums: list[Sum], bank: "Bank") -> Any:
    """Adds every sum's first term, then every second, so that few additions wait for the last."""
    listed = sorted((k, row, *term) for row, own in enumerate(sums) for k, term in enumerate(own))
    _, rows, weights, names = map(np.array, zip(*listed, strict=True))
    terms = bank.gathered(names)
    if isinstance(terms, np.ndarray):
        return np.bincount(rows, weights * terms)
    keys: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    totals = jnp.zeros(len(sums), terms.dtype).at[rows.astype(np.int32)]
    return totals.add(weights.astype(terms.dtype) * terms, **keys)


def _value(form: Form, bank: "Bank") -> Any:
    blanks = iter(form.blanks)

    def filled(item: Any) -> Any:
        if isinstance(item, Operation):
            return item
        if isinstance(item, int):
            return reduction("sum", (item,))
        values = _squeezed(np.array(next(blanks)))
        if values.size == 1:
            return values.item()
        return values if item == _NUMBER else bank.gathered(values)

    return Expression(from_postfix(map(filled, form.postfix)))(bank)


def _squeezed(values: np.ndarray) -> np.ndarray:
    """Cuts to length 1 any axis along which the values don't change."""
    for axis in range(values.ndim):
        first = values.take([0], axis)
        values = first if (values == first).all() else values
    return values


class Bank(dict[str, Any]):
    """Holds values by name. One that lies in an array is picked out only when it is asked for."""

    def __init__(self, values: Mapping[str, Any], dtype: np.dtype) -> None:
        super().__init__(values)
        self._dtype, self._rows = dtype, list[Any]()
        self._places: dict[str, tuple[int, int]] = {}  # its row, and its place there
        self._gathered: dict[Hashable, Any] = {}

    def add_row(self, names: Sequence[str], values: Any) -> None:
        xp = np if isinstance(values, float | np.ndarray) else jnp
        self._places |= {name: (len(self._rows), k) for k, name in enumerate(names)}
        self._rows.append(xp.broadcast_to(as_number(values), (len(names),)))

    def __missing__(self, name: str) -> Any:
        row, place = self._places[name]
        value = self._rows[row][place]
        self[name] = float(value) if isinstance(value, np.floating) else value
        return self[name]

    def gathered(self, names: np.ndarray) -> Any:
        """Gives an array of the names' values. It is made once, so that what cancels is seen to."""
        if (key := (names.shape, names.tobytes())) not in self._gathered:
            self._gathered[key] = self._gather(names)
        return self._gathered[key]

    def _gather(self, names: np.ndarray) -> Any:
        distinct = dict.fromkeys(names.ravel().tolist())
        loose = [name for name in distinct if name not in self._places]
        used = (self._places[name][0] for name in distinct if name in self._places)
        rows = {row: self._rows[row] for row in used}
        if loose:
            rows[-1] = jnp.stack([jnp.asarray(as_number(self[x]), self._dtype) for x in loose])
        starts = dict(zip(rows, np.cumsum([0, *map(len, rows.values())]), strict=False))
        places = {name: (-1, k) for k, name in enumerate(loose)}
        for name in distinct:
            row, place = places.get(name) or self._places[name]
            distinct[name] = starts[row] + place
        xp = np if all(isinstance(x, np.ndarray) for x in rows.values()) else jnp
        at = np.array([distinct[name] for name in names.ravel().tolist()]).reshape(names.shape)
        return taken(xp.concatenate([*rows.values()]), at)
