"""Writes an SBML network as the tables of a sweepax model."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from sweepax.errors import InputError, brief, within
from sweepax.expressions.expression import Apply, Tree, apply, fold, head, rewrite, walk
from sweepax.expressions.operations import BINARY, COMPARISONS, FUNCTIONS, LOGIC, Operation
from sweepax.expressions.parser import KEYWORDS
from sweepax.expressions.printer import Numeral, call, to_text
from sweepax.kernels.status import BOOKKEEPING
from sweepax.readers.sbml.mathml import DELAY, TIME, applied, op
from sweepax.readers.sbml.network import Event, Network

_RESERVED = (*KEYWORDS, *BOOKKEEPING, "t", "t_end", "time")
_RESERVED_BY_EVENTS = ("event", "events", "event_counts", "event_rate")
_STEPWISE = (*LOGIC, *(FUNCTIONS[x] for x in ("floor", "ceil", "round")))
_SYMBOLS = {id(x): symbol for symbol, x in COMPARISONS.items()}
# sweepax fires `t > 1` at 1, before a sample there. SBML fires it just afterwards, as this does.
_JUST_BEFORE = op("-", op("*", TIME, 1 - 1e-12), 1e-20)


def tables_of(network: Network) -> dict[str, Any]:
    return _Writer(network).tables()


class _Writer:
    def __init__(self, network: Network) -> None:
        self.net = network
        self.parameters: dict[str, float] = {}
        self.define: dict[str, Tree] = {}
        self.history: dict[str, Tree] = {}
        self._added: dict[str, str] = {}  # names, by those that were asked for

    def tables(self) -> dict[str, Any]:
        net = self.net
        stored = [x for x in net.species if not net.is_state(x)]
        stored += (x for x in net.terms if x not in net.reactions and net.varies(x))
        self._constants()
        self.define |= {name: self._present(x) for name, x in net.terms.items()}
        equations = {name: self._present(x) for name, x in net.slopes.items()}
        constraints = {name: self._present(x) for name, x in net.constraints.items()}
        events = [self._event(x) for x in net.events]
        initial = {name: self._start(name) for name in (*equations, *constraints)}
        # A start that other formulas use has a name, so that a sweep of it reaches them too.
        initial |= {x: self._added[f"{x}_init"] for x in initial if f"{x}_init" in self._added}
        if not equations:  # a model needs a state
            equations[clock := net.fresh("clock")], initial[clock] = 1.0, 0.0
        reacting = {name for changes in net.firings.values() for name in changes}
        formulas = {
            "define": {name: x for name, x in self.define.items() if name not in net.firings},
            "reactions": {name: self.define[name] for name in net.firings},
            "equations": {name: x for name, x in equations.items() if name not in reacting},
            "constraints": constraints,
            "initial": initial,
            "history": self.history,
            "outputs": {name: name for name in stored},
        }
        tables = {"description": net.title, **self._printed(formulas, events)}
        return {key: value for key, value in tables.items() if value}

    def _constants(self) -> None:
        """A species that nothing changes is stored all the same, so its number is its start."""
        net = self.net
        for name in [x for x in net.ids if not net.is_state(x) and x not in net.terms]:
            if name in net.species:
                self.define[name] = self._named_start(name)
            elif name in net.starts:
                self._declare(name, self._start(name))

    def _declare(self, name: str, value: Tree) -> None:
        if isinstance(value, float) and math.isfinite(value):
            self.parameters[name] = value
        else:
            self.define[name] = value

    def _named(self, wanted: str, value: Callable[[], Tree]) -> str:
        if wanted not in self._added:
            self._added[wanted] = name = self.net.fresh(wanted)
            self._declare(name, value())
        return self._added[wanted]

    def _named_start(self, name: str) -> str:
        return self._named(f"{name}_init", lambda: self._start(name))

    def _start(self, name: str, time: Tree = 0.0) -> Tree:
        """Gives an id's value at a time that is 0 or less, from constants alone."""
        net = self.net
        if name not in net.starts and name not in net.terms:
            raise InputError(f"{brief(name)} has no value")
        return self._early(net.starts[name] if name in net.starts else net.terms[name], time)

    def _early(self, tree: Tree, time: Tree) -> Tree:
        def leaf(name: str) -> Tree:
            if name in self.net.constraints:
                raise InputError(
                    f"a start depends on {brief(name)}, which an algebraic rule determines"
                )
            if name == TIME or not self.net.varies(name):
                return time if name == TIME else name
            return self._named_start(name) if time == 0 else self._start(name, time)

        return _substituted(tree, leaf, lambda x, lag: self._early(x, op("-", time, lag)))

    def _present(self, tree: Tree) -> Tree:
        return _substituted(tree, lambda name: name, self._past)

    def _past(self, tree: Tree, lag: Tree) -> Tree:
        """Takes a delay into a formula, as far as its states."""
        net = self.net

        def leaf(name: str) -> Tree:
            if name == TIME:
                return op("-", TIME, lag)
            if not net.is_state(name):
                return self._past(net.terms[name], lag) if net.varies(name) else name
            if name not in net.constraints and TIME in walk(before := self._start(name, TIME)):
                self.history[name] = before
            return apply(DELAY, name, lag)

        return _substituted(tree, leaf, lambda x, more: self._past(x, op("+", lag, more)))

    def _event(self, event: Event) -> dict[str, Any]:
        net, others = self.net, [x for x in self.net.events if x is not event]
        moved = net.reach(name for other in others for name in other.assignments)
        moved = {name for name in moved if net.is_state(name)}
        moved |= net.constraints.keys() if others else set()

        def may_change(tree: Tree) -> bool:
            """Tells whether a formula can change between the trigger and the assignments."""
            waits = event.delay is not None and net.varies(tree)
            return waits or not moved.isdisjoint(net.reach([tree]))

        values = {
            name: call("at_trigger", self._present(x))
            if event.early and may_change(x)
            else self._present(x)
            for name, x in event.assignments.items()
        }
        ranks = [x.priority for x in others if x.priority is not None]
        distinct = isinstance(event.priority, float) and all(
            isinstance(x, float) and x != event.priority for x in ranks
        )
        ranked = event.priority is not None and bool(others)
        with within(event.place):
            keys = {
                "when": self._condition(self._present(event.trigger)),
                "delay": None if event.delay is None else self._present(event.delay),
                "priority": self._present(event.priority or 0.0) if ranked else None,
                "shuffle": True if ranked and ranks and not distinct else None,
                "persistent": None if event.persistent or not may_change(event.trigger) else False,
                "at_start": None if event.at_start else False,
                "reset": self._resets(values),
            }
        return {key: x for key, x in keys.items() if x is not None}

    def _resets(self, values: Mapping[str, Tree]) -> dict[str, Tree]:
        """A concentration is set at the old size of its compartment, and then diluted with it."""
        net, resets = self.net, dict[str, Tree]()
        for name, value in values.items():
            if name in net.amounts:
                resets[net.amounts[name]] = op("*", value, net.sizes[name])
            else:
                resets[name] = value

        def afterwards(name: Tree) -> Tree:
            if not isinstance(name, str) or net.reach([name]).isdisjoint(resets):
                return name
            return resets[name] if name in resets else rewrite(self.define[name], afterwards)

        return resets | {
            name: op("/", op("*", resets.get(name, name), size), afterwards(size))
            for name, size in net.sizes.items()
            if name in net.slopes and not net.reach([size]).isdisjoint(resets)
        }

    def _condition(self, tree: Tree) -> Tree:
        """Gives a trigger as a `when` that is a comparison, and that is no equality."""
        net = self.net

        def rule(node: Tree) -> Tree:
            if not isinstance(node, Apply) or not (symbol := _SYMBOLS.get(id(node.operation))):
                return node
            if symbol in ("==", "!="):
                sides = ("and", ">=", "<=") if symbol == "==" else ("or", ">", "<")
                return op(sides[0], *(rule(op(x, *node.args)) for x in sides[1:]))
            a, b = node.args
            if a == TIME and symbol in (">", "<="):
                return op(symbol, self._named("t_just_before", lambda: _JUST_BEFORE), b)
            if b == TIME and symbol in ("<", ">="):
                return op(symbol, a, self._named("t_just_before", lambda: _JUST_BEFORE))
            return node

        terms = [node for x in net.reach([tree]) if x in net.terms for node in walk(net.terms[x])]
        # An equality with the time itself is given a short while in which to hold.
        own = [x for x in walk(tree) if isinstance(x, Apply) and TIME not in x.args]
        own += (x for x in walk(tree) if isinstance(x, Apply) and all(map(self._flows, x.args)))
        for node in (*own, *terms):
            is_equality = isinstance(node, Apply) and node.operation is BINARY["=="]
            if isinstance(node, Apply) and is_equality and any(map(self._flows, node.args)):
                raise InputError(
                    "its trigger is an equality in a value that flows, and so holds for no time. "
                    "Write >= or <="
                )
        if not any(head(tree) is x for x in LOGIC):
            tree = op("!=", tree, 0.0)
        # A `when` must be able to change, though a trigger needn't.
        return rewrite(tree, rule) if net.varies(tree) else op("and", tree, op(">=", TIME, 0.0))

    def _flows(self, tree: Tree) -> bool:
        """Tells whether a value changes between its jumps."""
        net = self.net

        def leaf(x: Tree) -> bool:
            if isinstance(x, str) and x in net.terms:
                return self._flows(net.terms[x])
            return isinstance(x, str) and (
                x == TIME or x in net.constraints or net.slopes.get(x, 0) != 0
            )

        return fold(tree, leaf, lambda how, *args: any(args) and how not in _STEPWISE)

    def _printed(
        self, formulas: dict[str, dict[str, Tree]], events: list[dict[str, Any]]
    ) -> dict[str, Any]:
        """Prints the formulas. An id that sweepax needs for itself gains an underscore."""
        trees = [x for table in formulas.values() for x in table.values()]
        for event in events:
            trees += [event.get(key, 0.0) for key in ("when", "delay", "priority")]
            trees += event["reset"].values()
        nodes = [node for tree in trees for node in walk(tree)]
        if any(isinstance(x, float) and not math.isfinite(x) for x in nodes):
            formulas["define"][zero := self.net.fresh("zero")] = 0.0
        declared = {*self.parameters, *self.define, *formulas["initial"], TIME}
        for name in (x for x in nodes if isinstance(x, str) and x not in declared):
            raise InputError(f"{brief(name)} has no value")
        heads = {id(x.operation): x.operation for x in nodes if isinstance(x, Apply)}.values()
        taken = {*_RESERVED, *(_RESERVED_BY_EVENTS if events else ()), *map(_function_name, heads)}
        names = {TIME: "t"}
        for name in sorted(x for x in declared if x in taken or x.startswith("__")):
            names[name] = self.net.fresh(f"{name}_" if name in taken else f"id{name}")

        def spelt(node: Tree) -> Tree:
            if isinstance(node, str):
                return names.get(node, node)
            if not isinstance(node, float):
                return node
            if math.isfinite(node):
                return Numeral(repr(node).removesuffix(".0"))
            return op("/", Numeral(0 if math.isnan(node) else 1 if node > 0 else -1), zero)

        def printed(value: Any) -> Any:
            if isinstance(value, dict):
                return {names.get(name, name): printed(x) for name, x in value.items()}
            is_plain = isinstance(value, bool | float) and math.isfinite(value)
            return value if is_plain else to_text(rewrite(value, spelt))

        tables = {key: printed(x) for key, x in {"parameters": self.parameters, **formulas}.items()}
        firings = zip(tables["reactions"].items(), self.net.firings.values(), strict=True)
        return tables | {
            "reactions": {
                name: {"equation": _equation(printed(changes)), "rate": rate}
                for (name, rate), changes in firings
            },
            "events": [{key: printed(x) for key, x in event.items()} for event in events],
        }


def _equation(changes: Mapping[str, float]) -> str:
    def side(way: int) -> str:
        counts = ((name, way * x) for name, x in changes.items() if way * x > 0)
        return " + ".join(name if x == 1 else f"{x:.0f} {name}" for name, x in counts)

    return f"{side(-1)} -> {side(1)}".strip()


def _function_name(operation: Operation) -> str:
    text = to_text(apply(operation, *[0.0] * len(operation.takes)))
    return match[1] if (match := re.match(r"(\w+)\(", text)) else ""


def _substituted(
    tree: Tree, name: Callable[[str], Tree], delayed: Callable[[Tree, Tree], Tree]
) -> Tree:
    """Replaces the names, and each outermost delay, whose arguments are handed over as they are."""
    done: list[Tree] = []
    waiting = [(tree, False)]
    while waiting:
        node, is_ready = waiting.pop()
        if not isinstance(node, Apply):
            done.append(name(node) if isinstance(node, str) else node)
        elif node.operation is DELAY:
            done.append(delayed(*node.args))
        elif is_ready:
            first = len(done) - len(node.args)
            done[first:] = [applied(node.operation, *done[first:])]
        else:
            waiting += [(node, True), *((x, False) for x in reversed(node.args))]
    return done[0]
