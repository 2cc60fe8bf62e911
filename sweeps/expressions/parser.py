"""Parses text into an `Expression`, by precedence climbing, with or without subscripts.

Python's own parser won't do: `lambda` must be an ordinary name, and `^` a power.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from sweepax.errors import InputError, brief, suggestion
from sweepax.expressions import operations
from sweepax.expressions.expression import Apply, Expression, Tree, apply, walk
from sweepax.expressions.operations import BINARY, COMPARISONS, CONSTANTS, FUNCTIONS, Operation
from sweepax.expressions.subscripts import Scope, reduction, subscript


class Site(NamedTuple):
    """A site is a call, as it is written, of a function that a model adds to the language."""

    name: str
    arguments: tuple[Expression, ...]
    texts: tuple[str, ...]  # of the arguments, without spaces
    scope: Scope | None  # in a model that has indices


Calls = Mapping[str, Callable[[Site], Tree]]
"""For each function, the tree that gives a call's value. An `InputError` refuses the call."""


MAX_LENGTH = 100_000
MAX_DEPTH = 100
NAME = re.compile(r"[^\W\d]\w*")
KEYWORDS = ("and", "or", "not")

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_NOT, _COMPARE, _SIGN = 3, 4, 7
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8, "**": 8}
_BINDING |= dict.fromkeys(COMPARISONS, _COMPARE)
_INSTEAD = {"=": "==", "&": "and", "|": "or", "!": "not", "%": "mod(a, b)", "−": "-", "×": "*"}
_INSTEAD |= {"·": "*", "[": "(", "if": "where(condition, a, b)", "?": "where(condition, a, b)"}


class Token(NamedTuple):
    kind: str
    text: str
    at: int


def parse(
    source: str | float,
    names: Collection[str] = (),
    reductions: bool = False,
    calls: Calls | None = None,
) -> Expression:
    """Parses a formula in `names`, which win over the built-in constants and functions.

    A name like "laplace(u)" is written as a call, and is then a name like any other.
    """
    if not isinstance(source, str):
        return Expression(float(source))
    return Expression(Parser(source, names, reductions, calls or {}).whole())


def constant(source: str) -> float:
    return float(parse(source)({}))


class Parser:
    def __init__(self, source: str, names: Collection[str], reductions: bool, calls: Calls) -> None:
        if len(source) > MAX_LENGTH:
            raise InputError(
                f"the expression has {len(source):,} characters; the limit is {MAX_LENGTH:,}"
            )
        self.source, self.names, self.calls = source, names, calls
        self.reductions = operations.REDUCTIONS if reductions else {}
        self.tokens = [Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(source)]
        self.tokens.append(Token("end", "", len(source)))
        self.tokens.reverse()
        self.depth = 0
        self.repeated = 0  # nodes that chained comparisons use twice

    def whole(self) -> Tree:
        tree = self.expression()
        self.expect("")
        return tree

    def expression(self, floor: int = 0) -> Tree:
        """Reads as far as operators bind more tightly than `floor`."""
        if self.depth > MAX_DEPTH:
            self.fail(self.tokens[-1], f"nested more than {MAX_DEPTH} deep")
        self.depth += 1
        tree = self.operand(floor)
        while (binding := _BINDING.get(self.tokens[-1].text, 0)) > floor:
            if binding == _COMPARE:
                tree = self.comparisons(tree)
                continue
            token = self.tokens.pop()
            groups_right = BINARY[token.text] is operations.POWER
            right = self.expression(binding - 1 if groups_right else binding)
            tree = self.apply(BINARY[token.text], token, tree, right)
        self.depth -= 1
        return tree

    def comparisons(self, left: Tree) -> Tree:
        """Reads `a < b < c` as `a < b and b < c`."""
        token, right = self.tokens.pop(), self.expression(_COMPARE)
        tree = self.apply(BINARY[token.text], token, left, right)
        while self.tokens[-1].text in COMPARISONS:
            token, left = self.tokens.pop(), right
            self.repeated += len(walk(left))
            if self.repeated > 2 * MAX_LENGTH:
                self.fail(token, "too many chained comparisons")
            right = self.expression(_COMPARE)
            link = self.apply(BINARY[token.text], token, left, right)
            tree = self.apply(BINARY["and"], token, tree, link)
        return tree

    def operand(self, floor: int) -> Tree:
        token = self.tokens.pop()
        if token.kind == "number":
            return self.finite(float(token.text), token)
        if token.text == "(":
            tree = self.expression()
            self.expect(")")
            return tree
        if token.text in ("+", "-"):
            tree = self.expression(_SIGN)
            return self.apply(operations.NEGATE, token, tree) if token.text == "-" else tree
        if token.text == "not" and floor <= _NOT:
            return self.apply(operations.NOT, token, self.expression(_NOT))
        if token.kind != "name" or token.text in KEYWORDS:
            self.unexpected(token, "a number, a name or '('")
        return self.call(token) if self.tokens[-1].text == "(" else self.name(token)

    def name(self, token: Token) -> Tree:
        if token.text in self.names:
            return token.text
        if token.text not in CONSTANTS:
            if token.text in FUNCTIONS or token.text in self.calls:
                self.fail(token, f"{token.text!r} is a function", f"Write {token.text}(…)")
            advice = suggestion(token.text, [*self.names, *CONSTANTS])
            self.fail(token, f"unknown name {brief(token.text)}", advice)
        return CONSTANTS[token.text]

    def call(self, token: Token) -> Tree:
        name = token.text
        if name in self.names:
            self.fail(token, f"{name!r} is not a function here", f"To multiply, write {name}*(…)")
        functions = self.reductions | FUNCTIONS
        if name in self.calls:
            return self.call_of_model(token)
        if name not in functions:
            return self.call_on_state(token, [*self.calls, *functions])
        args: list[Tree] = []
        while self.tokens[-1].text == ("," if args else "("):
            self.tokens.pop()
            args.append(self.expression())
        self.expect(")")
        count = len(args)
        function = self.reductions.get(name, functions[name]) if count == 1 else functions[name]
        arity, variadic = len(function.takes), name in operations.VARIADIC
        if count < arity or (count > arity and not variadic):
            wanted = f"{arity}{' or more' * variadic} argument{'s' * (arity > 1)}"
            self.fail(token, f"{name} takes {wanted}, not {count},")
        for _ in range(count - arity + 1):
            args[-arity:] = [self.apply(function, token, *args[-arity:])]
        return args[0]

    def call_of_model(self, token: Token, scope: Scope | None = None) -> Tree:
        arguments, texts = list[Expression](), list[str]()
        self.tokens.pop()
        while self.tokens[-1].text == "," if arguments else self.tokens[-1].text != ")":
            if arguments:
                self.tokens.pop()
            first = self.tokens[-1].at
            arguments.append(Expression(self.expression()))
            texts.append("".join(self.source[first : self.tokens[-1].at].split()))
        self.expect(")")
        try:
            return self.calls[token.text](Site(token.text, (*arguments,), (*texts,), scope))
        except InputError as error:
            fault, _, advice = str(error).partition(". ")
            self.fail(token, f"{fault},", advice)

    def call_on_state(self, token: Token, functions: Collection[str]) -> Tree:
        calls = [name for name in self.names if name.endswith(")")]
        known = dict.fromkeys(name.partition("(")[0] for name in calls)
        if token.text not in known:
            advice = suggestion(token.text, [*known, *functions])
            self.fail(token, f"unknown function {brief(token.text)}", advice)
        whole = token.text + "".join(part.text for part in self.tokens[:-4:-1])
        if whole not in calls:
            self.fail(token, f"{token.text} takes the name of one state", suggestion(whole, calls))
        del self.tokens[-3:]
        return whole

    def apply(self, operation: Operation, token: Token, *args: Tree) -> Tree:
        """Folds constants, in floating point, so that `9^9^9^9` fails at once."""
        if not all(isinstance(x, float) for x in args):
            return Apply(operation, args)
        return self.finite(operation.folded(*args), token)

    def finite(self, value: float, token: Token) -> float:
        if not math.isfinite(value):
            fault = "undefined" if math.isnan(value) else "too large to be a finite number"
            self.fail(token, f"the value of {brief(token.text)} is {fault}")
        return value

    def expect(self, text: str) -> None:
        token = self.tokens.pop()
        if token.text != text:
            self.unexpected(token, f"an operator or {repr(text) if text else 'the end'}")

    def unexpected(self, token: Token, wanted: str) -> NoReturn:
        found = brief(token.text) if token.text else "the end"
        advice = f"Write {_INSTEAD[token.text]}" if token.text in _INSTEAD else ""
        self.fail(token, f"expected {wanted} but found {found}", advice)

    def fail(self, token: Token, fault: str, advice: str = "") -> NoReturn:
        start, stop = max(0, token.at - 30), token.at + 30
        excerpt = "…" * (start > 0) + self.source[start:stop] + "…" * (stop < len(self.source))
        message = f"{fault} at character {token.at + 1} of {excerpt!r}"
        raise InputError(f"{message}. {advice}" if advice else message)


REDUCTIONS = ("sum", "mean", "prod", "min", "max")
MAX_TERMS = 2**26  # in a reduction, for all the elements of its formula together


def parse_indexed(
    source: str | float, names: Collection[str], scope: Scope, calls: Calls | None = None
) -> Expression:
    """Parses a formula with subscripts, whose shape is that of the indices that `scope` binds."""
    if not isinstance(source, str):
        return Expression(float(source), scope.shape(scope.bound))
    parser = _Indexed(source, names, scope, calls or {})
    return Expression(parser.whole(), scope.shape(scope.bound), parser.terms)


def position(text: str, index: str, scope: Scope) -> int:
    """Finds the element that a label or a number names. One below 0 counts from the end."""
    labels, text = scope.labels[index], text.strip().strip("'\"")
    if text in labels:
        return labels.index(text)
    if not text.removeprefix("-").isdecimal():
        words = [label for label in labels if isinstance(label, str)]
        advice = f". {suggestion(text, words)}" if words else ""
        raise InputError(f"{brief(text)} is not a number or a label of {index}{advice}")
    if not -len(labels) <= int(text) < len(labels):
        raise InputError(f"there is no element {text}: {index} runs from 0 to {len(labels) - 1}")
    return int(text) % len(labels)


def check_alike(index: str, declared: str, scope: Scope) -> None:
    """Refuses an index that doesn't count the same things as the one that it stands for."""
    own, other = scope.labels[index], scope.labels[declared]
    if len(own) != len(other):
        raise InputError(f"{index} has {len(own):,} values, where {declared} has {len(other):,}")
    if own != other and all(isinstance(labels[0], str) for labels in (own, other)):
        raise InputError(f"{index} has other labels than {declared}")


class _Indexed(Parser):
    def __init__(self, source: str, names: Collection[str], scope: Scope, calls: Calls) -> None:
        super().__init__(source, names, reductions=False, calls=calls)
        self.scope, self._free, self.terms = scope, len(scope.bound), 0

    def name(self, token: Token) -> Tree:
        name, scope = token.text, self.scope
        if name in scope.labels:
            if name not in scope.bound:
                advice = f'Put it in the key, as in "x[{name}]", or write sum(… for {name})'
                self.fail(token, f"the index {name!r} isn't bound", advice)
            return scope.counting(name)
        if name in scope.dims:
            return self._element(token)
        if name in self.names and self.tokens[-1].text == "[":
            self.fail(token, f"{name!r} is not an array")
        return super().name(token)

    def call(self, token: Token) -> Tree:
        if token.text not in REDUCTIONS or token.text in self.names or token.text in self.calls:
            return super().call(token)
        if indices := self._bound_ahead():
            return self._reduce(token, indices)
        if token.text not in ("min", "max"):
            example = f"{token.text}(… for {next(iter(self.scope.labels))})"
            self.fail(token, f"{token.text} needs an index to run over", f"Write {example}")
        return super().call(token)

    def call_of_model(self, token: Token, scope: Scope | None = None) -> Tree:
        return super().call_of_model(token, self.scope)

    def _bound_ahead(self) -> list[Token]:
        """Finds the indices after `for`, in the brackets that open next."""
        found: list[Token] | None = None
        depth = 0
        for token in reversed(self.tokens):
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            if not depth:
                break
            if token.text == "for" and depth == 1 and "for" not in self.names:
                found = found or []
            elif found is not None and token.text != ",":
                found.append(token)
        return found or []

    def _reduce(self, token: Token, indices: list[Token]) -> Tree:
        outer, names = self.scope, tuple(index.text for index in indices)
        for index in (index for index in indices if index.text not in outer.labels):
            advice = suggestion(index.text, outer.labels)
            self.fail(index, f"expected an index but found {brief(index.text)}", advice)
        self.scope = outer._replace(bound=outer.bound + names)
        if (terms := math.prod(outer.shape(self.scope.bound))) > MAX_TERMS:
            self.fail(token, f"{terms:,} terms in all are over the limit of {MAX_TERMS:,},")
        self.terms += terms
        self.tokens.pop()
        term = self.expression()
        self.expect("for")
        while self.tokens.pop().text not in (")", ""):
            continue
        self.scope = outer
        return self.apply(reduction(token.text, outer.shape(names)), token, term)

    def _element(self, token: Token) -> Tree:
        name, scope = token.text, self.scope
        dims = scope.dims[name]
        wanted = f"Write {name}[{', '.join(dims)}]"
        if self.tokens[-1].text != "[":
            self.fail(token, f"{name!r} is an array, and needs a subscript", wanted)
        places, plain = list[np.ndarray](), list[str | None]()
        while self.tokens[-1].text == ("," if places else "["):
            if len(places) == len(dims):
                self.fail(self.tokens[-1], f"{name!r} has too many subscripts", wanted)
            self.tokens.pop()
            plain.append(self._plain_index())
            places.append(self._places(name, dims[len(places)], plain[-1]))
        if len(places) < len(dims):
            self.fail(self.tokens[-1], f"{name!r} has too few subscripts", wanted)
        self.expect("]")
        own = [x and scope.axis(x) for x in plain] == list(range(self._free))
        return apply(subscript(places, scope.shape(dims), own), name)

    def _plain_index(self) -> str | None:
        alone = self.tokens[-1].text in self.scope.bound and self.tokens[-2].text in (",", "]")
        return self.tokens[-1].text if alone else None

    def _places(self, name: str, declared: str, plain: str | None) -> np.ndarray:
        """Reads one subscript. If it is worked out from an index, it wraps round."""
        first, scope = self.tokens[-1], self.scope
        label = self._label(declared)
        value = Expression(self.expression() if label is None else 0.0)
        try:
            if plain:
                check_alike(plain, declared, scope)
            for other in value.names:
                raise InputError(f"a subscript may use only indices and numbers, not {other!r},")
            at = np.asarray(value({}))
            if not np.isfinite(at).all() or (at % 1).any():
                raise InputError("a subscript must be a whole number")
            if not at.ndim:
                return np.asarray(position(label or f"{at:.0f}", declared, scope))
        except InputError as error:
            self.fail(first, f"in {name}[{', '.join(scope.dims[name])}], {error}")
        return at.astype(int) % len(scope.labels[declared])

    def _label(self, index: str) -> str | None:
        """Reads a label, if one comes next. A name stands as it is, and any other in quotes."""
        first, labels = self.tokens[-1], self.scope.labels
        if first.text in ("'", '"') and (end := self.source.find(first.text, first.at + 1)) > 0:
            while self.tokens[-1].at <= end:
                self.tokens.pop()
            return self.source[first.at + 1 : end]
        alone = first.kind == "name" and self.tokens[-2].text in (",", "]")
        known = first.text in labels[index] or not (
            first.text in labels or first.text in self.names
        )
        if alone and known and isinstance(labels[index][0], str):
            return None if first.text in self.scope.bound else self.tokens.pop().text
        return None
