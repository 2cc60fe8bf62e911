"""Reads what the statements of an XPP file declare. Names are keyed in lower case.

A value is read as it looks, and also as XPP reads it, so that the notice can say where they part.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from sweepax.errors import InputError, brief, within
from sweepax.spec.xpp.lines import (
    RANGE,
    Command,
    Notice,
    Statement,
    check_subscripts,
    command_in,
    is_spaced_definition,
    missing_feature,
    statements,
    unsupported,
)

NAME = r"[A-Za-z_][\w.$]*"
NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
SIGNED = rf"[-+]?{NUMBER}"
_START = re.compile(rf"({SIGNED})\s*[,;]?\s*(%.*)?")
# The rest change no solution.
_OPTIONS = ("total", "dt", "meth", "tol", "atol", "t0", "delay", "seed", "autoeval")


class Formula(NamedTuple):
    name: str  # as it was spelt
    text: str
    line: int
    arguments: tuple[str, ...] = ()


def plain_number(value: Formula) -> Formula:
    check_subscripts(value.text)
    if not re.fullmatch(SIGNED, value.text):
        raise InputError(
            f"{value.name} needs a plain number, not {brief(value.text)}. XPP reads only the "
            "digits that such a value begins with"
        )
    return value


def listed_values(command: Command, statement: Statement, notice: Notice) -> list[Formula]:
    """Reads a `par`, `number` or `init`. A name alone is 0, unless it is among other words."""
    line, text, *_ = statement
    joined = re.sub(r"\s*=\s*", "=", command.rest.partition("%")[0])
    items = re.findall(r"[^\s,;]+", joined)
    if not command.usual and not re.match("par|num|ini|ic", command.word, re.I):
        items = [item for item in items if re.fullmatch(f"{NAME}={SIGNED}", item)]  # in prose
    values, words = _read_items(items, line)
    if words or not command.usual:
        values = [value for value in values if value.text]
    if not command.usual:
        notice.add(line, f"taken for '{command.kind}', as XPP takes it", text)
    elif words:
        notice.pass_over(line, " ".join(words), "it gives no value")
    elif values and "=" not in joined:
        notice.add(line, f"taken for '{command.kind}', as XPP takes it, so each name is 0", text)
    packed = re.search(r"=[^ ,]*[\t;][A-Za-z]", joined) or text.startswith(f"{command.word}\t")
    if command.kind == "init" and packed:
        notice.add(line, "every start is read, where XPP needs a space or a comma before each")
    return [value._replace(text=value.text or "0") for value in values]


def _read_items(items: list[str], line: int) -> tuple[list[Formula], list[str]]:
    """Gives the values, and any words such as units that stand between them."""
    values, words = list[Formula](), list[str]()
    for item in items:
        name, equals, number = item.partition("=")
        if re.fullmatch(f"{NAME}'?" if equals else r"[A-Za-z_]\w*", name):
            if unit := re.fullmatch(rf"({SIGNED})(?!pi|e$)([a-z]+(/[a-z]+)*)", number, re.I):
                number = unit[1]
                words.append(unit[2])
            value = Formula(name, number or "0" * bool(equals), line)
            values.append(plain_number(value) if number else value)
        elif not words and (equals or item[0] in "+-*/^.0123456789"):
            check_subscripts(item)
            raise InputError(f"expected NAME=NUMBER, not {brief(item)}")
        else:
            words.append(item)
    return values, words


def is_array_start(statement: Statement) -> bool:
    """Tells whether it is like x[1..9](0)=…, the only start whose formula XPP works out."""
    return "](0)" in statement.raw and bool(RANGE.search(statement.raw))


def start_value(start: Formula, statement: Statement, notice: Notice) -> Formula:
    """Reads the start that x(0)=… gives."""
    if is_array_start(statement):
        return start
    number = _START.fullmatch(start.text)
    if statement.in_array and not number:
        notice.add(start.line, "the formula is worked out, which XPP does only in x[1..9](0)=…")
        return start
    start = plain_number(start._replace(text=number[1]) if number else start)
    given = start.text if statement.in_array else statement.raw.partition("=")[2]
    read = re.fullmatch(rf"-{NUMBER}.*|\s*{NUMBER}\s*(,.*)?", given)
    if float(start.text) and (not read or ("](0)" in statement.raw and not statement.in_array)):
        remark = "the start is read as written, where XPP starts from 0. With init the two agree"
        notice.add(start.line, remark, statement.raw.strip())
    return start


def start_and_history(
    given: Formula, statement: Statement, notice: Notice
) -> tuple[Formula, Formula]:
    """Reads x(0)=… in a file with delays. If it is a formula, its first digits are the start."""
    if _START.fullmatch(given.text):
        return (start := start_value(given, statement, notice)), start
    digits = re.match(rf"-?{NUMBER}", given.text)
    start = given._replace(text=digits[0] if digits else "0")
    remark = "the formula is the history. As in XPP, the start is its first digits, or a later init"
    notice.add(given.line, remark)
    return start, given


def options_in(statement: Statement, notice: Notice) -> dict[str, Formula]:
    line, text, raw, _ = statement
    pairs = re.findall(r"(\w+)\s*=\s*([^\s,]+)", text)
    ours = {_option(name): Formula(name, value.rstrip(";"), line) for name, value in pairs}
    # XPP splits the line at spaces and commas, drops the first piece, and knows no comment there.
    pieces = re.findall(r"[^ ,]+", raw)[1:] if raw.startswith("@") else []
    theirs = {_option(piece) for piece in pieces if re.match(r"\w+=\S", piece)}
    for key in _OPTIONS:
        if key in ours and key not in theirs:
            remark = "is read, where XPP ignores it unless it is spaced as in '@ total=5, dt=0.1'"
            notice.add(line, f"{ours[key].name} {remark}")
        elif key in theirs and key not in ours:
            notice.add(line, f"{key} is in a comment and isn't read, though XPP reads it")
        elif key not in ours and key in map(_option, re.findall(r"(\w+)\s*=", text)):
            notice.pass_over(line, key, "XPP ignores an option that follows a semicolon")
    return {key: value for key, value in ours.items() if key}


def _option(name: str) -> str:
    key = name.lower()  # XPP goes by how it begins
    return next((stem for stem in _OPTIONS if key.startswith(stem) and key[:3] != "dtm"), "")


_UNSUPPORTED = {
    r"\bint\s*[\[{]": "Volterra terms (int)",
    r"\bpoisson\s*\(": "noise terms (poisson)",
}
_DELAY = re.compile(r"=.*\b(delay|del_shft)\s*\(", re.I)
_GLOBAL = re.compile(
    r"([-+]?[01])(?:\.0*)?(?:\s*\{([^{}]+)\}\s*|\s+([^{}]+))\{([^{}]*)\}[\s,;]*(%.*|[^={}]*)"
)


class Global(NamedTuple):
    direction: int
    when: str
    actions: list[tuple[str, str]]
    line: int


@dataclass
class Declarations:
    parameters: dict[str, Formula] = field(default_factory=dict)
    numbers: dict[str, Formula] = field(default_factory=dict)
    derived: dict[str, Formula] = field(default_factory=dict)
    states: dict[str, Formula] = field(default_factory=dict)
    fixed: dict[str, Formula] = field(default_factory=dict)
    functions: dict[str, Formula] = field(default_factory=dict)
    starts: dict[str, Formula] = field(default_factory=dict)
    array_starts: set[str] = field(default_factory=set)
    options: dict[str, Formula] = field(default_factory=dict)
    aux: list[Formula] = field(default_factory=list)
    globals: list[Global] = field(default_factory=list)
    tables: dict[str, Formula] = field(default_factory=dict)
    histories: dict[str, Formula] = field(default_factory=dict)
    noise: list[Formula] = field(default_factory=list)  # the words after a command in w
    zeros: list[Formula] = field(default_factory=list)  # from 0=…
    guesses: list[Formula] = field(default_factory=list)  # from solve
    delayed: bool = False
    discrete: bool = False
    notice: Notice = field(default_factory=Notice)

    @classmethod
    def of(cls, text: str) -> "Declarations":
        found = cls()
        if old := re.match(r"[ \t]*\d+[ \t]*[\r\n]", text):
            with within("line 1"):
                unsupported("files in the old style, which begin with a count,", old[0].strip())
        listed = statements(text, found.notice)
        found.delayed = any(_DELAY.search(statement.text) for statement in listed)
        for statement in listed:
            with within(f"line {statement.line}"):
                found._read(statement)
        found._pair_algebraic()
        if not found.states:
            raise InputError("there is no equation, such as x' = -x")
        return found

    @property
    def quantities(self) -> list[dict[str, Formula]]:
        return [self.parameters, self.numbers, self.derived, self.states, self.fixed]

    def _pair_algebraic(self) -> None:
        """Makes a state of each name in a `solve`, whose formula is one of the equations 0=…."""
        for extra in (*self.zeros[len(self.guesses) :], *self.guesses[len(self.zeros) :]):
            raise InputError(f"line {extra.line}: each algebraic equation 0=… needs one 'solve'")
        for zero, guess in zip(self.zeros, self.guesses, strict=True):
            with within(f"line {guess.line}"):
                self._declare(self.states, zero._replace(name=guess.name))
            self.starts[guess.name.lower()] = guess
            self.array_starts.add(guess.name.lower())  # as its formula is worked out too

    def _read(self, statement: Statement) -> None:
        line, text, *_ = statement
        if text.startswith("@"):
            self.options |= options_in(statement, self.notice)
        elif is_spaced_definition(text):
            self._definition(statement)
            remark = "read as a definition, which XPP misses for the space after the first word"
            self.notice.add(line, remark, text)
        elif command := command_in(text):
            self._command(command, statement)
        elif text:
            self._definition(statement)

    def _command(self, command: Command, statement: Statement) -> None:
        kind, (line, text, *_) = command.kind, statement
        if feature := missing_feature(text):
            unsupported(feature, text)
        if kind in ("par", "number"):
            for value in listed_values(command, statement, self.notice):
                self._declare(self.parameters if kind == "par" else self.numbers, value)
        elif kind == "init":
            self._init(command, statement)
        elif kind == "aux" and ("=" in text or command.word == "aux"):
            name, _, formula = _supported(command.rest).partition("=")
            if not formula or not name.strip():
                raise InputError(f"expected aux NAME=FORMULA, not {brief(text)}")
            self.aux.append(Formula(name.strip(), formula, line))
        elif kind == "solve":
            if not (match := re.fullmatch(rf"({NAME})(?:\s*=(.+))?", _supported(command.rest))):
                raise InputError(f"expected solve NAME=GUESS, not {brief(text)}")
            self.guesses.append(Formula(match[1], (match[2] or "0").strip(), line))
        elif kind == "global":
            self._global(_supported(command.rest), line)
        elif kind == "boundary":
            self.notice.pass_over(line, text, "a run from a start needs no boundary condition")
        elif kind == "table":
            name, source = command.rest.split(maxsplit=1)
            self._declare(self.tables, Formula(name, source, line))
        elif kind == "wiener":
            self.noise += (Formula(x, text, line) for x in re.findall(NAME, command.rest) or [""])
        elif kind not in ("set", "only"):
            self.notice.pass_over(line, text)

    def _init(self, command: Command, statement: Statement) -> None:
        if not command.usual and not re.match("ini|ic", command.word, re.I):
            raise InputError(
                f"XPP would take {brief(statement.text)} for 'init', as it begins with i. "
                "Put # in front of it, or write init"
            )
        for value in listed_values(command, statement, self.notice):
            self._start(value, statement)

    def _start(self, start: Formula, statement: Statement) -> None:
        key = start.name.lower()
        if is_array_start(statement):
            self.array_starts.add(key)
        elif key in self.array_starts:
            self.array_starts.remove(key)
            self.notice.add(start.line, "this start holds, where XPP keeps the array's from above")
        self.starts[key] = start

    def _global(self, text: str, line: int) -> None:
        if not (match := _GLOBAL.fullmatch(text)):
            raise InputError(
                f"expected global SIGN CONDITION {{NAME=FORMULA;…}}, not {brief(text)}"
            )
        if match[5][:1] not in ("", "%"):
            self.notice.pass_over(line, match[5], "it follows the flag's actions")
        parts = [part.partition("=") for part in match[4].split(";") if part.strip()]
        actions = [(name.strip().lower(), formula) for name, _, formula in parts]
        self.globals.append(Global(int(match[1]), match[2] or match[3], actions, line))

    def _definition(self, statement: Statement) -> None:
        line, text, *_ = statement
        left, equals, right = _supported(text).partition("=")
        left = re.sub(r"\s", "", left) if equals else ""

        def named(pattern: str) -> Formula | None:
            match = re.fullmatch(pattern, left, re.I)
            return match and Formula(match[1], right.strip(), line)

        if formula := named(rf"({NAME})'(\(t\))?") or named(rf"d({NAME})/dt"):
            self._declare(self.states, formula)
        elif formula := named(rf"d({NAME})/d{NAME}"):
            self._declare(self.states, formula)
            self.notice.add(line, "taken for a derivative by t, as XPP takes it", left)
        elif formula := named(rf"({NAME})\(t\+1\)"):
            self._declare(self.states, formula)
            self.discrete = True
        elif formula := named(rf"({NAME})\(0\)"):
            self._start(self._start_or_history(formula, statement), statement)
        elif formula := named(rf"({NAME})\({NAME}(,{NAME})*\)"):
            arguments = tuple(left.lower().partition("(")[2][:-1].split(","))
            self._declare(self.functions, formula._replace(arguments=arguments))
        elif formula := named("(0)"):
            self.zeros.append(formula)
        elif formula := named(rf"!({NAME})"):
            self._declare(self.derived, formula)
        elif formula := named(rf"({NAME})"):
            self._declare(self.fixed, formula)
        else:
            check_subscripts(left)
            raise InputError(f"{brief(text)} is not a statement of XPP's")

    def _start_or_history(self, formula: Formula, statement: Statement) -> Formula:
        if not self.delayed or is_array_start(statement):
            return start_value(formula, statement, self.notice)
        start, history = start_and_history(formula, statement, self.notice)
        self.histories[formula.name.lower()] = history
        return start

    def _declare(self, table: dict[str, Formula], formula: Formula) -> None:
        key = formula.name.lower()
        for other in (*self.quantities, self.functions, self.tables):
            if key in other:
                raise InputError(f"{formula.name!r} is already declared on line {other[key].line}")
        if key in ("t", "pi", "if", "then", "else", "not", "sum", "of"):
            raise InputError(f"XPP reserves the name {formula.name!r}")
        table[key] = formula


def _supported(text: str) -> str:
    for pattern, feature in _UNSUPPORTED.items():
        if re.search(pattern, text, re.I):
            unsupported(feature, text)
    return text
