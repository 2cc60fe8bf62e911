"""XPP's formulas as sweepax expressions. Each call of a user's function becomes a named term."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions import operations, parser
from sweepax.expressions.expression import head as outermost
from sweepax.expressions.parser import KEYWORDS, constant
from sweepax.spec.xpp.declarations import Declarations
from sweepax.spec.xpp.notice import unsupported
from sweepax.spec.xpp.syntax import Tree, parse
from sweepax.spec.xpp.text import (
    LOGIC,
    OPERATORS,
    POWER,
    SIGN,
    SUM,
    TEMPLATES,
    Text,
    binary,
    is_constant,
)
from sweepax.spec.xpp.values import NUMBER, Formula

MAX_OPERATIONS = 500_000
# Stores record the names that replace these, so the list must not grow with the language.
_RESPELT = """
    abs acos acosh and asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc events exp expm1
    floor hypot lgamma ln log log10 log1p log2 max min mod not or pow round sign sin sinh sqrt
    status steps t_end t_final tan tanh time where
"""
_RESERVED = set(_RESPELT.split())
_ODD = re.compile(r"^__|\W")

Scope = Mapping[str, Text]
Form = Callable[[list[Tree], Scope, Scope], Text]
"""A function that is given its arguments as they are written."""


class Translator:
    """Only what the equations, events and outputs use is translated, into `terms`."""

    def __init__(self, file: Declarations, t0: float) -> None:
        self.file, self.terms = file, dict[str, str]()
        self._declared = {key: x for table in file.quantities for key, x in table.items()}
        self._taken = {*self._declared, *(aux.name.lower() for aux in file.aux)}
        self.names = {
            key: self.fresh(x.name) if x.name in _RESERVED or _ODD.search(x.name) else x.name
            for key, x in self._declared.items()
        }
        self.numbers = {key: Text(f"({x.text})") for key, x in file.numbers.items()}
        self.as_given: dict[str, Text] = {}  # the parameters that flags change, before they do
        self._order = {key: index for index, key in enumerate([*file.fixed, *file.derived])}
        self._given = {"t": Text(f"(t + {t0!r})" if t0 else "t"), "pi": Text("pi")}
        self._named: dict[str, Text] = {}
        self._open: list[str] = []  # the functions and quantities that are being translated
        self._operations = 0
        self.forms: dict[str, Form] = {}
        self.wieners: dict[str, str] = {}  # those that are used
        self.draws, self.draws_are = 0, "fresh"  # or else "once", or "in a flag"

    def fresh(self, wanted: str) -> str:
        """A name like the one wanted, that nothing else has."""
        name = re.sub(r"\W+", "_", wanted).strip("_")[:50] or "aux"
        name = f"_{name}" if name[0].isdigit() else name
        while name.lower() in self._taken or name in _RESERVED:
            name += "_"
        self._taken.add(name.lower())
        return name

    def output_name(self, aux: Formula, used: Mapping[str, str]) -> str:
        key = aux.name.lower()
        free = key not in self._declared or key in self.file.fixed
        valid = re.fullmatch(r"[A-Za-z]\w*", aux.name) and aux.name not in (
            *_RESERVED,
            *used,
            "t",
            "pi",
        )
        return aux.name if free and valid else self.fresh(aux.name)

    def formula(self, text: str, line: int, changed: Scope | None = None) -> Text:
        """`changed` holds what an event has already given its states."""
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
        held = (key for flag in self.file.globals for key, _ in flag.actions if key in self.names)
        return {"t", *(self.names[key] for key in (*self.file.states, *held))}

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

    def reach(self, texts: Iterable[str], without: str = "") -> set[str]:
        """Every name that translated formulas use, directly or through terms."""
        found, waiting = set[str](), list(texts)
        while waiting:
            new = set(re.findall(r"\b[^\W\d]\w*", waiting.pop())) - found - {without}
            found |= new
            waiting += (self.terms[name] for name in new if name in self.terms)
        return found

    def is_condition(self, value: Text) -> bool:
        text = value.text
        while text in self.terms:
            text = self.terms[text]
        plain = re.sub(
            r"(?<![\w.])[^\W\d]\w*(?![\w(])", lambda x: x[0] if x[0] in KEYWORDS else "t", text
        )
        return (
            outermost(parser.parse(plain, ["t"], calls={"delay": lambda _: "t"}).tree)
            in operations.LOGIC
        )

    def named(self, stem: str, value: Text) -> Text:
        if re.fullmatch(rf"\w+|{NUMBER}", value.text):
            return value
        if value.text not in self._named:
            name = self.fresh(f"{stem}_{len(self._named) + 1}")
            self.terms[name], self._named[value.text] = value.text, Text(name)
        return self._named[value.text]

    def tree(self, tree: Tree, local: Scope, changed: Scope) -> Text:
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise InputError(f"the model comes to over {MAX_OPERATIONS:,} operations")
        if isinstance(tree, str):
            return local.get(tree) or changed.get(tree) or self._name(tree)
        head, *rest = tree
        if head in self.forms and head not in self.file.functions:
            return self.forms[head](rest, local, changed)
        args = [self.tree(arg, local, changed) for arg in rest]
        if head == "neg":
            return Text(f"-{args[0].within(POWER)}", SIGN)
        if head in OPERATORS:
            return binary(*OPERATORS[head], *args)
        return self._call(head, args, changed)

    def _name(self, key: str) -> Text:
        if re.fullmatch(NUMBER, key):
            return Text(key)
        if key in self._given:
            return self._given[key]
        if key not in self._declared:
            for word in (x.name for x in self.file.noise if x.name.lower() == key):
                self.wieners[key] = self.wieners.get(key) or self.fresh(word)
                return Text(self.wieners[key])
            raise InputError(f"unknown name {brief(key)}. {suggestion(key, self.names.values())}")
        name, formula = self.names[key], self._declared[key]
        if key in self._order:
            self._check_order(key)
        if name not in self.terms and key not in (*self.file.parameters, *self.file.states):
            with self.entering(key), self.drawing("fresh" if key in self.file.fixed else "once"):
                self.terms[name] = self.formula(formula.text, formula.line).text
        return Text(name)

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

    def _call(self, name: str, args: list[Text], changed: Scope) -> Text:
        function, template = self.file.functions.get(name), TEMPLATES.get(name, "")
        if name.startswith("bessel") and not function:
            unsupported("Bessel functions", name)
        if not function and not template:
            advice = suggestion(name, [*self.file.functions, *TEMPLATES, *self.forms])
            raise InputError(f"unknown function {brief(name)}. {advice}")
        arity = len(function.arguments) if function else len(set(re.findall(r"\{\d\}", template)))
        if len(args) != arity:
            raise InputError(f"{name} takes {arity} argument{'s' * (arity > 1)}, not {len(args)}")
        if function:
            local = {
                key: self.named(key, x) for key, x in zip(function.arguments, args, strict=True)
            }
            with self.entering(name), within(f"line {function.line}"):
                value = self.tree(parse(function.text), local, changed)
            return value if is_constant(value) else self.named(function.name, value)
        if name == "mod":
            if is_constant(args[1]) and constant(args[1].text) > 0:
                return Text(f"mod({args[0].text}, {args[1].text})")
            args = [self.named(name, arg) for arg in args]
        floor = SUM if name in ("heav", "not") else LOGIC
        return Text(template.format(*(arg.within(floor) for arg in args)))
