"""Parses XPP's formulas, by its own rules of precedence.

Those are unusual: comparisons bind as tightly as powers, powers group to the left, `&` ranks with
`*`, and `|` with `+`.
"""

import re
from functools import lru_cache
from typing import Any, NoReturn

from sweepax.errors import InputError, brief
from sweepax.spec.xpp.declarations import NAME, NUMBER
from sweepax.spec.xpp.lines import check_subscripts

Syntax = Any
"""A number or a name as lower-case text, or a tuple of an operation and its arguments."""

_TOKEN = re.compile(rf"{NUMBER}|{NAME}'?|\*\*|[<>=!]=|\S")
# XPP drops every space. These are the ones that leave no doubt of what was meant.
_GAP = re.compile(r"(?<=[<>=])\s+(?==)|(?<=\*)\s+(?=\*)")
_EXPONENT = re.compile(r"(?<![\w.])([\d.]+)\s*e\s*([-+]?)\s*(?=\d)")
_BINDING = dict.fromkeys("+-|", 1) | dict.fromkeys("*/&", 2)
_BINDING |= dict.fromkeys(("^", "**", "<", ">", "<=", ">=", "==", "!="), 3)
_MAX_DEPTH = 60


@lru_cache  # a function is parsed at each call
def parse(text: str) -> Syntax:
    check_subscripts(text)
    parser = _Parser(text)
    tree = parser.formula()
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.depth = text.strip(), 0
        closed = _EXPONENT.sub(r"\1e\2", _GAP.sub("", text.lower()))
        self.tokens = ["", *reversed(_TOKEN.findall(closed))]

    def formula(self, floor: int = 0) -> Syntax:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise InputError(f"the formula is nested more than {_MAX_DEPTH} deep")
        tree = self.operand(floor)
        while (binding := _BINDING.get(self.tokens[-1], 0)) > floor:
            tree = (self.tokens.pop().replace("**", "^"), tree, self.formula(binding))
        self.depth -= 1
        return tree

    def operand(self, floor: int) -> Syntax:
        token = self.tokens[-1]
        if token == "(":
            return self.bracketed()
        if token in ("-", "+", "not"):
            self.tokens.pop()
            operand = self.formula(max(floor, 2))
            return operand if token == "+" else ("unary -" if token == "-" else token, operand)
        if not re.fullmatch(rf"{NUMBER}|{NAME}'?", token):
            self.fail("a number, a name or '('")
        self.tokens.pop()
        if token == "if":
            return token, self.bracketed(), self.bracketed("then"), self.bracketed("else")
        if self.tokens[-1] != "(" or not re.match(NAME, token):
            return token
        call = [token]
        while self.tokens[-1] == ("," if len(call) > 1 else "("):
            self.tokens.pop()
            call.append(self.formula())
        self.expect(")")
        return (*call, self.bracketed("of")) if token == "sum" else tuple(call)

    def bracketed(self, word: str | None = None) -> Syntax:
        for token in (word, "(") if word else "(":
            self.expect(token)
        tree = self.formula()
        self.expect(")")
        return tree

    def expect(self, token: str) -> None:
        if self.tokens[-1] != token:
            self.fail(repr(token) if token else "an operator or the end")
        self.tokens.pop()

    def fail(self, wanted: str) -> NoReturn:
        found = repr(self.tokens[-1]) if self.tokens[-1] else "the end"
        raise InputError(f"expected {wanted} but found {found} in {brief(self.text)}")
