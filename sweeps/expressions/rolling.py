"""Rolls formulas that were written out one by one up into loops again.

Those that differ only in their numbers and names are worked out as one formula of arrays. So are
the like terms of a long sum.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sweepax.expressions.expression import Expression, Leaf, fold, from_postfix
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


class Rolled:
    """Works out `formulas`, each of which must come after any of them that it uses.

    One that is in `whole` has arrays of its own, and is worked out as it stands.
    """

    def __init__(self, formulas: Mapping[str, Expression], whole: Iterable[str]) -> None:
        levels: dict[str, int] = {}
        for name, formula in formulas.items():
            levels[name] = 1 + max((levels.get(x, 0) for x in formula.names), default=0)
        self._whole = {name: formulas[name] for name in whole}
        forms = {name: form_of(x) for name, x in formulas.items() if name not in self._whole}
        groups: list[Any] = _grouped(forms, lambda name, form: (levels[name], form.postfix))
        groups += ({name: None} for name in self._whole)
        self._groups = sorted(groups, key=lambda group: levels[next(iter(group))])

    def __call__(self, bank: "Bank") -> None:
        """Adds the value of each formula to `bank`."""
        for group in self._groups:
            first = next(iter(group))
            if first in self._whole:
                bank[first] = self._whole[first](bank)
            elif len(group) == 1:
                bank[first] = _value(group[first], bank)
            else:
                value = _value(_stacked([*group.values()]), bank)
                bank.add_row([*group], value)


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
