"""Translates XPP's formulas into trees, with their functions, tables and random numbers."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions import printer
from sweepax.expressions.expression import Apply, Tree, apply, fold, head, rewrite, walk
from sweepax.expressions.operations import BINARY, FUNCTIONS, LOGIC, NEGATE, NOT, Operation
from sweepax.expressions.printer import Notated, Notation, Numeral, call, to_text
from sweepax.spec.xpp.declarations import NUMBER, SIGNED, Declarations, Formula
from sweepax.spec.xpp.lines import unsupported
from sweepax.spec.xpp.syntax import Syntax, parse

MAX_OPERATIONS = 500_000
FIXED_STEPS = ("euler", "heun", "rk4")
# Stores record the names that replace these, so the list must not grow with the language.
_RESPELT = """
    abs acos acosh and asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc events exp expm1
    floor hypot lgamma ln log log10 log1p log2 max min mod not or pow round sign sin sinh sqrt
    status steps t_end t_final tan tanh time where
"""
_RESERVED = set(_RESPELT.split())
_LEAF = re.compile(rf"\w+|{NUMBER}")
_ODD = re.compile(r"^__|\W")

_SAME = """
    sin cos tan asin acos atan sinh cosh tanh exp ln log log10 sqrt abs sign ceil erf erfc lgamma
    max min atan2 mod
"""
_FUNCTIONS = {name: FUNCTIONS[name] for name in _SAME.split()}
_FUNCTIONS |= {"flr": FUNCTIONS["floor"], "not": NOT, "if": FUNCTIONS["where"]}
_OPERATORS = {x: BINARY[x] for x in ("+", "-", "*", "/", "^", "<", ">", "<=", ">=", "==", "!=")}
_OPERATORS |= {"&": BINARY["and"], "|": BINARY["or"], "unary -": NEGATE}
# XPP adds the divisor to a negative remainder.
_REMAINDER = "if(b>0)then(mod(a,b))else(if(a<0)then(mod(a,b)+b*(mod(a,b)<0))else(mod(a,-b)))"

# These change no value. They print brackets where stores have them, though none are needed.
_BRACKETED = Notated("n", float, float, Notation("({})", printer.ATOM, (printer.LOGIC,)))
PASTED = Notated("n", float, float, Notation("{}", printer.LOGIC, (printer.LOGIC,)))
_FIRST_TERM = Notated("n", float, float, Notation("{}", printer.SUM, (printer.PRODUCT,)))

Read = Callable[[str], str]  # from a file's name to its text
Scope = Mapping[str, Tree]
Form = Callable[[list[Syntax], Scope, Scope], Tree]
"""A form is a function that is given its arguments as they are written."""


def build(template: str, **values: Tree) -> Tree:
    """Gives the tree of one of the reader's own formulas, which are in XPP's syntax."""

    def built(syntax: Syntax) -> Tree:
        if isinstance(syntax, str):
            return values[syntax] if syntax.isidentifier() else Numeral(syntax)
        return apply(_OPERATORS.get(syntax[0]) or _FUNCTIONS[syntax[0]], *map(built, syntax[1:]))

    return built(parse(template))


def constant(tree: Tree) -> float | None:
    """Gives a tree's value, if it needs no name and is finite throughout."""

    def leaf(x: str | float) -> float:
        return math.pi if x == "pi" else math.nan if isinstance(x, str) else x

    return float(value) if math.isfinite(value := fold(tree, leaf, Operation.folded)) else None


def time_from(t0: float) -> Tree:
    return apply(_BRACKETED, build("t+start", t="t", start=t0))


class Translator:
    """Translates only what the equations, events and outputs use, and gathers it in `terms`."""

    def __init__(self, file: Declarations, t0: float) -> None:
        self.file, self.terms = file, dict[str, Tree]()
        self._declared = {key: x for table in file.quantities for key, x in table.items()}
        self._taken = {*self._declared, *(aux.name.lower() for aux in file.aux)}
        self.names = {
            key: self.fresh(x.name) if x.name in _RESERVED or _ODD.search(x.name) else x.name
            for key, x in self._declared.items()
        }
        self.numbers = {key: apply(_BRACKETED, Numeral(x.text)) for key, x in file.numbers.items()}
        self.as_given: dict[str, Tree] = {}  # the parameters that flags change, before they do
        self.held: dict[str, Tree] = {}  # the states that only flags change, with their starts
        self._order = {key: index for index, key in enumerate([*file.fixed, *file.derived])}
        self._given = {"t": time_from(t0) if t0 else "t", "pi": "pi"}
        self._named: dict[str, str] = {}  # the name of each term, by its text
        self._open: list[str] = []  # the functions and quantities that are being translated
        self._operations = 0
        self.forms: dict[str, Form] = {"sum": self._sum, "shift": self._shift}
        self.forms |= {"delay": self._delay, "del_shft": self._delay_shifted}
        self.delayed: dict[str, None] = {}  # the states that are delayed, in order
        self.wieners: dict[str, str] = {}  # those that are used
        self.firings = ""  # the state that numbers the flags' draws, if there are any
        self.draws, self.draws_are = 0, "fresh"  # or else "once", "derived" or "in a flag"

    def fresh(self, wanted: str) -> str:
        """Gives a name like the one wanted, that nothing else has."""
        name = re.sub(r"\W+", "_", wanted).strip("_")[:50] or "aux"
        name = f"_{name}" if name[0].isdigit() else name
        while name.lower() in self._taken or name in _RESERVED:
            name += "_"
        self._taken.add(name.lower())
        return name

    def output_name(self, aux: Formula, used: Scope) -> str:
        key = aux.name.lower()
        free = key not in self._declared or key in self.file.fixed
        taken = aux.name in (*_RESERVED, *used, "t", "pi")
        valid = re.fullmatch(r"[A-Za-z]\w*", aux.name) and not taken
        return aux.name if free and valid else self.fresh(aux.name)

    def formula(self, text: str, line: int, changed: Scope | None = None) -> Tree:
        """Translates a formula, in which `changed` holds what a flag has already assigned."""
        try:
            with within(f"line {line}"):
                return self.tree(parse(text), {}, changed or {})
        except RecursionError:
            raise InputError(f"line {line}: the formula is nested too deeply") from None
        except InputError as error:  # only the line with the fault, not those that led to it
            raise InputError(re.sub(r"^(line \d+: )+", r"\1", str(error))) from None

    @property
    def moving(self) -> set[str]:
        """Gives the names whose values change along a run."""
        return {"t", *self.held, *(self.names[key] for key in self.file.states)}

    @contextmanager
    def drawing(self, when: str) -> Iterator[None]:
        outer, self.draws_are = self.draws_are, when
        yield
        self.draws_are = outer

    @contextmanager
    def entering(self, key: str) -> Iterator[None]:
        if key in self._open:
            raise InputError(f"{key!r} is defined in terms of itself")
        self._open.append(key)
        yield
        self._open.pop()

    def reach(self, trees: Iterable[Tree], without: Tree = "") -> set[str]:
        """Gives every name that the trees use, directly or through terms."""
        found, waiting = set[str](), list(trees)
        while waiting:
            new = {x for x in walk(waiting.pop()) if isinstance(x, str) and x != without} - found
            found |= new
            waiting += (self.terms[name] for name in new if name in self.terms)
        return found

    def is_condition(self, tree: Tree) -> bool:
        while True:
            if isinstance(tree, str) and tree in self.terms:
                tree = self.terms[tree]
            elif isinstance(tree, Apply) and tree.operation is _FIRST_TERM:
                tree = tree.args[0]
            else:
                return head(tree) in LOGIC

    def named(self, stem: str, value: Tree) -> Tree:
        """Gives a term that stands for the value, unless that is a name or a number already.

        A flag's draw stays where it is too, since it may stand only in a reset.
        """
        if _LEAF.fullmatch(text := to_text(value)) or self.firings in walk(value):
            return value
        if text not in self._named:
            self._named[text] = self.fresh(f"{stem}_{len(self._named) + 1}")
            self.terms[self._named[text]] = value
        return self._named[text]

    def bare(self, stem: str, value: Tree) -> Tree:
        """Does as `named` does, but drops the brackets that a name or a number may have."""
        return walk(value)[0] if _LEAF.fullmatch(to_text(value)) else self.named(stem, value)

    def substituted(self, tree: Tree, values: Scope) -> Tree:
        """Puts `values` in place of names, both in the tree and in copies of its terms."""

        def rule(node: Tree) -> Tree:
            return new.get(node, node) if isinstance(node, str) else node

        new, used = dict(values), self.reach([tree])
        for name, term in list(self.terms.items()) if used & new.keys() else ():
            if name in used and any(x in new for x in walk(term)):  # each follows those it uses
                new[name] = self.named(name, rewrite(term, rule))
        return rewrite(tree, rule)

    def tree(self, syntax: Syntax, local: Scope, changed: Scope) -> Tree:
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise InputError(f"the model comes to over {MAX_OPERATIONS:,} operations")
        if isinstance(syntax, str):
            scope = local if syntax in local else changed
            return scope[syntax] if syntax in scope else self._name(syntax)
        name, *rest = syntax
        if name in self.forms and name not in self.file.functions:
            return self.forms[name](rest, local, changed)
        args = [self.tree(arg, local, changed) for arg in rest]
        if name in _OPERATORS:
            return apply(_OPERATORS[name], *args)
        return self._call(name, args, changed)

    def _name(self, key: str) -> Tree:
        if re.fullmatch(NUMBER, key):
            return Numeral(key)
        if key in self._given:
            return self._given[key]
        if key not in self._declared:
            for word in (x.name for x in self.file.noise if x.name.lower() == key):
                self.wieners[key] = self.wieners.get(key) or self.fresh(word)
                return self.wieners[key]
            raise InputError(f"unknown name {brief(key)}. {suggestion(key, self.names.values())}")
        name, formula = self.names[key], self._declared[key]
        if key in self._order:
            self._check_order(key)
        if name not in self.terms and key not in (*self.file.parameters, *self.file.states):
            with self.entering(key), self.drawing("fresh" if key in self.file.fixed else "derived"):
                self.terms[name] = self.formula(formula.text, formula.line)
        return name

    def _check_order(self, key: str) -> None:
        alike = self.file.fixed if key in self.file.fixed else self.file.derived
        user = next((other for other in reversed(self._open) if other in alike), None)
        if user and self._order[key] > self._order[user]:
            self.file.notice.add(
                alike[user].line,
                "a quantity is used above its definition. Each is worked out when it is needed, "
                "where XPP takes the value that was left from the evaluation before",
                self.names[key],
            )

    def _call(self, name: str, args: list[Tree], changed: Scope) -> Tree:
        function, operation = self.file.functions.get(name), _FUNCTIONS.get(name)
        if name.startswith("bessel") and not function:
            unsupported("Bessel functions", name)
        if not function and not operation and name != "heav":
            advice = suggestion(name, [*self.file.functions, *_FUNCTIONS, "heav", *self.forms])
            raise InputError(f"unknown function {brief(name)}. {advice}")
        arity = len(function.arguments) if function else len(operation.takes) if operation else 1
        if len(args) != arity:
            raise InputError(f"{name} takes {arity} argument{'s' * (arity > 1)}, not {len(args)}")
        if function:  # each call becomes a named term
            local = {
                key: self.named(key, x) for key, x in zip(function.arguments, args, strict=True)
            }
            with self.entering(name), within(f"line {function.line}"):
                value = self.tree(parse(function.text), local, changed)
            return self.named(function.name, value) if constant(value) is None else value
        if name == "mod" and (constant(args[1]) or 0) <= 0:
            return build(_REMAINDER, a=self.bare(name, args[0]), b=self.bare(name, args[1]))
        return apply(operation, *args) if operation else build("if(u<0)then(0)else(1)", u=args[0])

    def _sum(self, args: list[Syntax], local: Scope, changed: Scope) -> Tree:
        if len(args) != 3:
            raise InputError("expected sum(FIRST,LAST)of(FORMULA)")
        first, last = (self._whole(limit, local, changed) for limit in args[:2])
        scopes = ({**local, "i'": Numeral(i)} for i in range(first, last + 1))
        terms = (self.tree(args[2], scope, changed) for scope in scopes)
        start = apply(_FIRST_TERM, next(terms, Numeral(0)))
        return reduce(partial(apply, BINARY["+"]), terms, start)

    def _shift(self, args: list[Syntax], local: Scope, changed: Scope) -> Tree:
        return self.tree(self._name_after(args, local, changed), {}, changed)

    def _name_after(self, args: list[Syntax], local: Scope, changed: Scope) -> str:
        """Finds the name some places after another, in the order of their declarations."""
        order = next((list(table) for table in self.file.quantities if args[0] in table), [])
        if len(args) != 2 or not order:
            raise InputError("expected shift(NAME,OFFSET)")
        index = order.index(args[0]) + self._whole(args[1], local, changed)
        if not 0 <= index < len(order):
            raise InputError(f"the shift leaves the names that are declared like {args[0]!r}")
        return order[index]

    def _whole(self, syntax: Syntax, local: Scope, changed: Scope) -> int:
        tree = self.tree(syntax, {**self.numbers, **local}, changed)
        if (value := constant(tree)) is None:
            unsupported("sums and shifts with limits that vary", to_text(tree))
        return int(value)

    def _delay(self, args: list[Syntax], local: Scope, changed: Scope) -> Tree:
        if len(args) != 2 or args[0] not in self.file.states or args[0] in local:
            raise InputError("expected delay(STATE,DELAY), with the name of a state")
        lag = self.tree(args[1], local, changed)
        if self.reach([lag]) & self.moving:
            unsupported("delays that vary along a run", to_text(lag))
        self.delayed[args[0]] = None
        return call("delay", self.names[args[0]], lag)

    def _delay_shifted(self, args: list[Syntax], local: Scope, changed: Scope) -> Tree:
        if len(args) != 3:
            raise InputError("expected del_shft(STATE,OFFSET,DELAY)")
        return self._delay([self._name_after(args[:2], local, changed), args[2]], local, changed)


# Lagrange's, through the rows z, a, b and c.
_CUBIC = "(s+1)*(s-2)*((s-1)*a-s*b)/2 + s*(s-1)*((s+1)*c-(s-2)*z)/6"


def _between(low: Any, x: Any, high: Any) -> Any:
    return (low < x) & (x < high)


_BETWEEN = Notated(
    "nnn", _between, _between, Notation("{} < {} < {}", printer.LOGIC, (printer.SUM,) * 3)
)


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
        self._name, self._style, self._size, self._low, self._step = "", "", 0, 0.0, 0.0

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
            self._header(text[1:].split()[:3], "expected % ROWS LOW HIGH FORMULA")
            if getattr(self._translator.file.options.get("autoeval"), "text", "") == "0":
                notice.add(line, "the table follows its parameters, in spite of autoeval=0")
            return
        with within(text):
            lines = [x.strip() for x in self._read(text).splitlines() if x.strip()] or [""]
            self._style = lines[0][0] if lines[0].startswith(("i", "s")) else ""
            words = [x.split()[0] for x in (lines[0].lstrip("is ") or "?", *lines[1:])]
            self._header(words[:3], "expected lines of ROWS, LOW and HIGH")
            values = [*map(_number, words[3 : 3 + self._size])]
            if len(values) < self._size:
                raise InputError(f"it has {len(values):,} values, one a line, not {self._size:,}")
        self._name = self._translator.fresh(self._declared.name)
        self._rows[self._name] = {"x": list(range(self._size)), "y": values, "interpolate": "step"}

    def _header(self, words: list[str], expected: str) -> None:
        if len(words) < 3 or not all(re.fullmatch(SIGNED, word) for word in words):
            raise InputError(f"{expected}, not {brief(' '.join(words))}")
        size, low, high = map(_number, words)
        if size < 2 or low >= high:
            raise InputError("a table needs at least 2 rows, and its low end below its high one")
        self._size, self._low, self._step = int(size), low, (high - low) / (int(size) - 1)

    def _value(self, u: Tree) -> Tree:
        last = self._size - 1
        place = self._term(build("(u-low)/step", u=u, low=self._low, step=self._step))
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
            z, c = entry("max(row-1,0)"), entry("min(row+2,last)")
            value = build(_CUBIC, z=z, a=a, b=b, c=c, s=s)
        else:
            return self._term(line)
        return self._term(apply(FUNCTIONS["where"], inside, value, line))

    def _term(self, tree: Tree) -> Tree:
        if (value := constant(tree)) is not None:
            return apply(_BRACKETED, value)
        return self._translator.bare(self._declared.name, tree)

    def _entry(self, row: Tree) -> Tree:
        """Gives a row's value. A formula is worked out here, so as to follow swept parameters.

        XPP fills a table before the run, so a flag that sets one of them leaves it alone.
        """
        if self._name:
            return self._term(call(self._name, row))
        if (key := to_text(row)) not in self._entries:
            translator = self._translator
            source = "".join(self._declared.text[1:].split(maxsplit=3)[3:])
            t = self._term(build("low+row*step", low=self._low, row=row, step=self._step))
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


def _number(word: str) -> float:
    if not re.fullmatch(SIGNED, word) or not math.isfinite(float(word)):
        raise InputError(f"{brief(word)} is not a finite number")
    return float(word)


class Noise:
    """Translates `ran` and `normal`, by how often XPP would draw them. A map's `method` is None.

    A `wiener` is a normal number over the root of dt, held through a step.
    """

    def __init__(self, translator: Translator, method: str | None, dt: float) -> None:
        self._translator, self._method, self._dt = translator, method, dt
        self._fresh: dict[str, str] = {}  # the law of each that is drawn at every evaluation
        self._derived: dict[str, str] = {}  # the law of each state that flags draw again
        self._places = 0  # how many draws the flags have
        self.has_draws = False  # that are made once, or by a flag
        translator.forms |= {law: partial(self._call, law) for law in ("ran", "normal")}

    @property
    def names(self) -> list[str]:
        return [*self._translator.wieners.values(), *self._fresh]

    def used_by(self, trees: Iterable[Tree]) -> list[str]:
        used = self._translator.reach(trees) if self.names else ()
        return [name for name in self.names if name in used]

    def terms_with_only(self, names: Iterable[str]) -> dict[str, Tree]:
        """Drops the terms that hold any other noise, as one that served only an aux does."""
        terms, others = self._translator.terms, {*self.names}.difference(names)
        return {
            k: x for k, x in terms.items() if not others or others.isdisjoint(self.used_by([x]))
        }

    def completed(self, reset: dict[str, Tree], sets_parameter: bool) -> dict[str, Tree]:
        """Adds what a flag does besides its actions, once every formula has been translated.

        When it sets any parameter, XPP goes on to work out all the derived quantities again.
        """
        if sets_parameter:
            reset = reset | {state: self._numbered(law) for state, law in self._derived.items()}
        if (count := self._translator.firings) in self._translator.reach(reset.values()):
            reset = reset | {count: build("n+1", n=count)}
        return reset

    def check(self, equation: Tree, line: int) -> None:
        for name in self.used_by([equation]) if self._method else ():
            with within(f"line {line}"):
                if name in self._fresh and (self._fresh[name], self._method) != ("normal", "euler"):
                    raise InputError(
                        f"XPP draws {self._fresh[name]}() anew at each evaluation of a derivative, "
                        "which is white noise only for normal() with meth=euler. Use a wiener"
                    )
                if self._method not in FIXED_STEPS:
                    unsupported(
                        "noise terms with any method but euler, modeuler and rungekutta", name
                    )

    def solver(self) -> dict[str, Any]:
        """Gives the solver's keys. Noise held through a step of higher order is Stratonovich's."""
        if self._method == "euler":
            return {"method": "euler", "dt": self._dt}
        return {"dt": self._dt, "calculus": "stratonovich"}

    def _call(self, law: str, args: list[Syntax], local: Scope, changed: Scope) -> Tree:
        if len(args) != 1 + (law == "normal"):
            raise InputError("expected ran(MOST) or normal(MEAN,DEVIATION)")
        *mean, scale = (self._translator.tree(arg, local, changed) for arg in args)
        self._translator.draws += 1
        product = build("scale*u", scale=scale, u=self._draw(law))
        return build("mean+u", mean=mean[0], u=product) if mean else product

    def _draw(self, law: str) -> Tree:
        translator = self._translator
        if translator.draws_are == "in a flag":
            return self._numbered(law)
        name = translator.fresh(f"{law}_{translator.draws}")
        if translator.draws_are == "fresh":
            self._fresh[name] = law
            if law == "ran":
                return build("(1+erf(u/sqrt(2)))/2", u=name)
            return build("sqrt(dt)*u", dt=self._dt, u=name) if self._method else name
        translator.terms[name], self.has_draws = call(law.replace("ran", "uniform")), True
        if translator.draws_are == "once" or not translator.as_given:
            return name
        state = translator.fresh(f"{name}_now")
        translator.held[state], self._derived[state] = name, law
        return state

    def _numbered(self, law: str) -> Tree:
        """Gives a draw that is fresh in each reset, since a state counts those that have drawn."""
        if law == "normal":  # by the method of Box and Muller
            u, v = self._numbered("ran"), self._numbered("ran")
            return build("sqrt(-2*log(u))*cos(2*pi*v)", u=u, v=v, pi="pi")
        translator = self._translator
        if not translator.firings:
            translator.firings, self.has_draws = translator.fresh("firings"), True
            translator.held[translator.firings] = Numeral(0)
        self._places += 1
        return call("uniform_at", translator.firings, Numeral(self._places))
