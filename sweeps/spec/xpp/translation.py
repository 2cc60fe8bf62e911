"""Translates XPP's formulas into trees. Each call of a user's function becomes a named term."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial, reduce

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions import printer
from sweepax.expressions.expression import Apply, Tree, apply, fold, head, rewrite, walk
from sweepax.expressions.operations import BINARY, FUNCTIONS, LOGIC, NEGATE, NOT, Operation
from sweepax.expressions.printer import Notated, Notation, Numeral, call, to_text
from sweepax.spec.xpp.declarations import NUMBER, Declarations, Formula
from sweepax.spec.xpp.notice import unsupported
from sweepax.spec.xpp.syntax import Syntax, parse

MAX_OPERATIONS = 500_000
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
    max min atan2
"""
_FUNCTIONS = {name: FUNCTIONS[name] for name in _SAME.split()}
_FUNCTIONS |= {
    "flr": FUNCTIONS["floor"],
    "not": NOT,
    "if": FUNCTIONS["where"],
    "mod": FUNCTIONS["mod"],
}
_OPERATORS = {x: BINARY[x] for x in ("+", "-", "*", "/", "^", "<", ">", "<=", ">=", "==", "!=")}
_OPERATORS |= {"&": BINARY["and"], "|": BINARY["or"], "unary -": NEGATE}
# XPP adds the divisor to a negative remainder.
_REMAINDER = "if(b>0)then(mod(a,b))else(if(a<0)then(mod(a,b)+b*(mod(a,b)<0))else(mod(a,-b)))"

# These change no value. They print brackets where stores have them, though none are needed.
BRACKETED = Notated("n", float, float, Notation("({})", printer.ATOM, (printer.LOGIC,)))
PASTED = Notated("n", float, float, Notation("{}", printer.LOGIC, (printer.LOGIC,)))
_FIRST_TERM = Notated("n", float, float, Notation("{}", printer.SUM, (printer.PRODUCT,)))

Scope = Mapping[str, Tree]
Form = Callable[[list[Syntax], Scope, Scope], Tree]
"""A function that is given its arguments as they are written."""

_template = cache(parse)


def build(template: str, **values: Tree) -> Tree:
    """Gives the tree of one of the reader's own formulas, which are in XPP's syntax."""

    def built(syntax: Syntax) -> Tree:
        if isinstance(syntax, str):
            return values[syntax] if syntax.isidentifier() else Numeral(syntax)
        return apply(_OPERATORS.get(syntax[0]) or _FUNCTIONS[syntax[0]], *map(built, syntax[1:]))

    return built(_template(template))


def constant(tree: Tree) -> float | None:
    """Gives a tree's value, if it needs no name and is finite throughout."""

    def leaf(x: str | float) -> float:
        return math.pi if x == "pi" else math.nan if isinstance(x, str) else x

    def combine(operation: Operation, *args: float) -> float:
        try:
            return operation(*args) if all(map(math.isfinite, args)) else math.nan
        except (ValueError, OverflowError):
            return math.nan

    return float(value) if math.isfinite(value := fold(tree, leaf, combine)) else None


def time_from(t0: float) -> Tree:
    return apply(BRACKETED, build("t+start", t="t", start=t0))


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
        self.numbers = {key: apply(BRACKETED, Numeral(x.text)) for key, x in file.numbers.items()}
        self.as_given: dict[str, Tree] = {}  # the parameters that flags change, before they do
        self.held: dict[str, Tree] = {}  # the states that only flags change, with their starts
        self._order = {key: index for index, key in enumerate([*file.fixed, *file.derived])}
        self._given = {"t": time_from(t0) if t0 else "t", "pi": "pi"}
        self._named: dict[str, str] = {}  # the name of each term, by its text
        self._open: list[str] = []  # the functions and quantities that are being translated
        self._operations = 0
        self.forms: dict[str, Form] = {"sum": self._sum, "shift": self._shift}
        self.forms |= {"delay": self._delay, "del_shft": self._delay_shifted}
        self.delayed: dict[str, None] = {}  # the states that are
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
        """The names whose values change along a run."""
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
        if function:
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
        return reduce(
            partial(apply, BINARY["+"]), terms, apply(_FIRST_TERM, next(terms, Numeral(0)))
        )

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
