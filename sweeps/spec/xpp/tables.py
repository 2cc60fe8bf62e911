"""XPP's tables: evenly spaced values, from a file or a formula, extended beyond their ends."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from sweepax.errors import InputError, brief, within
from sweepax.expressions.parser import constant
from sweepax.spec.xpp.notice import unsupported
from sweepax.spec.xpp.syntax import Tree, parse
from sweepax.spec.xpp.text import LOGIC, SUM, Text, is_constant
from sweepax.spec.xpp.translation import Scope, Translator
from sweepax.spec.xpp.values import NUMBER, Formula

Read = Callable[[str], str]
"""The text of the file with this name."""

_LINE = "{0} + ({1} - {0})*{s}"
_CUBIC = (  # Lagrange's, through rows -1, 0, 1 and 2
    "({s} + 1)*({s} - 2)*(({s} - 1)*{0} - {s}*{1})/2"
    " + {s}*({s} - 1)*(({s} + 1)*{3} - ({s} - 2)*{2})/6"
)


def tables_of(translator: Translator, read: Read) -> dict[str, Any]:
    """Adds each as a function. The result fills with the files' rows as they come to be used."""
    rows: dict[str, Any] = {}
    for key, declared in translator.file.tables.items():
        translator.forms[key] = partial(_Table(translator, declared, read, rows).at, key)
    return rows


class _Table:
    def __init__(self, translator: Translator, declared: Formula, read: Read, rows: Any) -> None:
        self._translator, self._declared, self._read, self._rows = translator, declared, read, rows
        self._entries: dict[str, Text] = {}
        self._name, self._style, self._size, self._ends = "", "", 0, (0.0, 0.0)

    def at(self, key: str, trees: list[Tree], local: Scope, changed: Scope) -> Text:
        if len(trees) != 1:
            raise InputError(f"{key} takes 1 argument, not {len(trees)}")
        u = self._translator.tree(trees[0], local, changed)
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

    def _value(self, u: Text) -> Text:
        (low, high), last = self._ends, self._size - 1
        place = self._term(f"({u.within(SUM)} - {low!r})/{(high - low) / last!r}")
        row = self._term(f"floor(min(max({place}, 0), {last - 1}))")
        share = self._term(f"{place} - {row}")
        if not is_constant(u) or not 0 <= constant(place) <= last:
            remark = "beyond its ends a table goes on along a line, as it does in XPP"
            self._translator.file.notice.add(self._declared.line, remark, self._declared.name)
        values = [self._entry(self._term(f"{row} + {k}")) for k in (0, 1)]
        value = _LINE.format(*values, s=share)
        if self._style == "i":
            value = f"where(-1 < {place} < {last}, {values[0]}, {value})"
        elif self._style == "s":
            outer = (f"max({row} - 1, 0)", f"min({row} + 2, {last})")
            cubic = _CUBIC.format(*values, *(self._entry(self._term(x)) for x in outer), s=share)
            value = f"where(0 < {row} < {last - 1}, {cubic}, {value})"
        return Text(self._term(value))

    def _term(self, text: str) -> str:
        if is_constant(value := Text(text, LOGIC)):
            return f"({constant(text)!r})"
        return self._translator.named(self._declared.name, value).text

    def _entry(self, row: str) -> str:
        """A formula is worked out where it is wanted, so that it follows swept parameters.

        XPP fills a table before the run, so a flag that sets one of them leaves it alone.
        """
        if self._name:
            return self._term(f"{self._name}({row})")
        if row not in self._entries:
            translator, (low, high) = self._translator, self._ends
            source = "".join(self._declared.text[1:].split(maxsplit=3)[3:])
            t = Text(self._term(f"{low!r} + {row}*{(high - low) / (self._size - 1)!r}"))
            draws = translator.draws
            with translator.drawing("once"):
                plain = translator.tree(parse(source), {}, {"t": t, **translator.as_given})
            self._check(plain, t, random=translator.draws > draws)
            self._entries[row] = Text(self._term(plain.text))
        return self._entries[row].text

    def _check(self, value: Text, t: Text, random: bool) -> None:
        translator, text = self._translator, self._declared.text
        file, own = translator.file, translator.reach([value.text], without=t.text)
        if own & {"t", *(translator.names[key] for key in (*file.states, *file.fixed))}:
            unsupported("tables whose formulas use a state or a fixed quantity", text)
        if random and not is_constant(t):
            unsupported("random tables with arguments that vary", text)
        if own & {translator.names[key] for key in file.derived}:
            remark = "derived parameters have their values in the table, where XPP has none yet"
            file.notice.add(self._declared.line, remark)


def _header(words: list[str], expected: str) -> list[Any]:
    if len(words) < 3 or not all(re.fullmatch(rf"[-+]?{NUMBER}", word) for word in words):
        raise InputError(f"{expected}, not {brief(' '.join(words))}")
    size, low, high = map(_number, words)
    if size < 2 or low >= high:
        raise InputError("a table needs at least 2 rows, and its low end below its high one")
    return [int(size), low, high]


def _number(word: str) -> float:
    if not re.fullmatch(rf"[-+]?{NUMBER}", word) or not math.isfinite(float(word)):
        raise InputError(f"{brief(word)} is not a finite number")
    return float(word)
