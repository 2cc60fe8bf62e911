"""Translates XPP's tables: even rows, from a file or a formula, extended beyond their ends."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from sweepax.errors import InputError, brief, within
from sweepax.expressions.expression import Tree, apply
from sweepax.expressions.operations import FUNCTIONS
from sweepax.expressions.printer import LOGIC, SUM, Notated, Notation, Numeral, call, to_text
from sweepax.spec.xpp.declarations import SIGNED, Formula
from sweepax.spec.xpp.notice import unsupported
from sweepax.spec.xpp.syntax import Syntax, parse
from sweepax.spec.xpp.translation import BRACKETED, Scope, Translator, build, constant

Read = Callable[[str], str]
"""The text of the file with this name."""

# Lagrange's, through the rows z, a, b and c.
_CUBIC = "(s+1)*(s-2)*((s-1)*a-s*b)/2 + s*(s-1)*((s+1)*c-(s-2)*z)/6"


def _between(low: Any, x: Any, high: Any) -> Any:
    return (low < x) & (x < high)


_BETWEEN = Notated("nnn", _between, _between, Notation("{} < {} < {}", LOGIC, (SUM,) * 3))


def tables_of(translator: Translator, read: Read) -> dict[str, Any]:
    """Adds the tables as functions. The result fills with their rows as they come to be used."""
    rows: dict[str, Any] = {}
    for key, declared in translator.file.tables.items():
        translator.forms[key] = partial(_Table(translator, declared, read, rows).at, key)
    return rows


class _Table:
    def __init__(self, translator: Translator, declared: Formula, read: Read, rows: Any) -> None:
        self._translator, self._declared, self._read, self._rows = translator, declared, read, rows
        self._entries: dict[str, Tree] = {}
        self._name, self._style, self._size, self._ends = "", "", 0, (0.0, 0.0)

    def at(self, key: str, args: list[Syntax], local: Scope, changed: Scope) -> Tree:
        if len(args) != 1:
            raise InputError(f"{key} takes 1 argument, not {len(args)}")
        u = self._translator.tree(args[0], local, changed)
        with within(f"line {self._declared.line}"), self._translator.entering(key):
            if not self._size:
                self._open()
            return self._value(u)

    def _open(self) -> None:
        _, text, line, _ = self._declared
        notice = self._translator.file.notice
        if text.startswith("@"):
            unsupported("tables of two variables", text)
        if text.startswith("%"):
            self._size, *ends = _header(text[1:].split()[:3], "expected % ROWS LOW HIGH FORMULA")
            self._ends = ends[0], ends[1]
            if getattr(self._translator.file.options.get("autoeval"), "text", "") == "0":
                notice.add(line, "the table follows its parameters, in spite of autoeval=0")
            return
        with within(text):
            lines = [x.strip() for x in self._read(text).splitlines() if x.strip()] or [""]
            self._style = lines[0][0] if lines[0].startswith(("i", "s")) else ""
            words = [x.split()[0] for x in (lines[0].lstrip("is ") or "?", *lines[1:])]
            self._size, *ends = _header(words[:3], "expected lines of ROWS, LOW and HIGH")
            self._ends, values = (ends[0], ends[1]), [*map(_number, words[3 : 3 + self._size])]
            if len(values) < self._size:
                raise InputError(f"it has {len(values):,} values, one a line, not {self._size:,}")
        self._name = self._translator.fresh(self._declared.name)
        self._rows[self._name] = {"x": list(range(self._size)), "y": values, "interpolate": "step"}

    def _value(self, u: Tree) -> Tree:
        (low, high), last = self._ends, self._size - 1
        place = self._term(build("(u-low)/step", u=u, low=low, step=(high - low) / last))
        row = self._term(build("flr(min(max(u,0),top))", u=place, top=Numeral(last - 1)))
        s = self._term(build("u-row", u=place, row=row))
        if (at := constant(place)) is None or not 0 <= at <= last:
            remark = "beyond its ends a table goes on along a line, as it does in XPP"
            self._translator.file.notice.add(self._declared.line, remark, self._declared.name)

        def entry(index: str) -> Tree:
            return self._entry(self._term(build(index, row=row, last=Numeral(last))))

        a, b = entry("row+0"), entry("row+1")
        line = build("a+(b-a)*s", a=a, b=b, s=s)
        if self._style == "i":
            inside, value = apply(_BETWEEN, Numeral(-1), place, Numeral(last)), a
        elif self._style == "s":
            inside = apply(_BETWEEN, Numeral(0), row, Numeral(last - 1))
            value = build(
                _CUBIC, a=a, b=b, z=entry("max(row-1,0)"), c=entry("min(row+2,last)"), s=s
            )
        else:
            return self._term(line)
        return self._term(apply(FUNCTIONS["where"], inside, value, line))

    def _term(self, tree: Tree) -> Tree:
        if (value := constant(tree)) is not None:
            return apply(BRACKETED, value)
        return self._translator.bare(self._declared.name, tree)

    def _entry(self, row: Tree) -> Tree:
        """Gives a row's value. A formula is worked out here, so as to follow swept parameters.

        XPP fills a table before the run, so a flag that sets one of them leaves it alone.
        """
        if self._name:
            return self._term(call(self._name, row))
        if (key := to_text(row)) not in self._entries:
            translator, (low, high) = self._translator, self._ends
            source = "".join(self._declared.text[1:].split(maxsplit=3)[3:])
            t = self._term(
                build("low+row*step", low=low, row=row, step=(high - low) / (self._size - 1))
            )
            draws = translator.draws
            with translator.drawing("once"):
                plain = translator.tree(parse(source), {}, {"t": t, **translator.as_given})
            self._check(plain, t, random=translator.draws > draws)
            self._entries[key] = self._term(plain)
        return self._entries[key]

    def _check(self, value: Tree, t: Tree, random: bool) -> None:
        translator, text = self._translator, self._declared.text
        file, own = translator.file, translator.reach([value], without=t)
        if own & {"t", *(translator.names[key] for key in (*file.states, *file.fixed))}:
            unsupported("tables whose formulas use a state or a fixed quantity", text)
        if random and constant(t) is None:
            unsupported("random tables with arguments that vary", text)
        if own & {translator.names[key] for key in file.derived}:
            remark = "derived parameters have their values in the table, where XPP has none yet"
            file.notice.add(self._declared.line, remark)


def _header(words: list[str], expected: str) -> list[Any]:
    if len(words) < 3 or not all(re.fullmatch(SIGNED, word) for word in words):
        raise InputError(f"{expected}, not {brief(' '.join(words))}")
    size, low, high = map(_number, words)
    if size < 2 or low >= high:
        raise InputError("a table needs at least 2 rows, and its low end below its high one")
    return [int(size), low, high]


def _number(word: str) -> float:
    if not re.fullmatch(SIGNED, word) or not math.isfinite(float(word)):
        raise InputError(f"{brief(word)} is not a finite number")
    return float(word)
