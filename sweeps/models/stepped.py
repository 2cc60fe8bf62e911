"""What flows and maps share: the passes that make their equations, and what analyses ask."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sweepax.errors import InputError, within
from sweepax.expressions.expression import Expression
from sweepax.expressions.operations import COMPARISONS
from sweepax.expressions.parser import Calls
from sweepax.kernels.angles import wrap
from sweepax.kernels.context import Point
from sweepax.kernels.controls import restarted
from sweepax.kernels.integrate.breakpoints import Times
from sweepax.kernels.integrate.delays.room import POINT_ROWS
from sweepax.kernels.integrate.loop import Observed
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.integrate.wrapping import Wrapping
from sweepax.kernels.jaxpr.switches import Signature
from sweepax.kernels.measures.measures import Measures
from sweepax.kernels.program import followed_by
from sweepax.kernels.system import Event, Quantity, System, Trigger, Vector, unflatten
from sweepax.models.angles import keeping_turns, periodic_states, recurring, with_angles
from sweepax.models.bounds import with_bounds, with_nonnegative
from sweepax.models.constraints import with_constraints
from sweepax.models.deferrals import AT_TRIGGER, Captures, deferral
from sweepax.models.delay_lengths import longest_delay
from sweepax.models.delays import DelayReader, with_delays
from sweepax.models.equations import Equations, Packing
from sweepax.models.formulas import Expressions, Formulas
from sweepax.models.function import Function, with_function
from sweepax.models.kind import Computation, ModelKind, More, Varied, counting
from sweepax.models.noise import with_noise
from sweepax.models.packing import MOST_LOOSE, packed, unpacking
from sweepax.spec import schema
from sweepax.spec.indices import Key
from sweepax.spec.schema import Model, Solver, Spec
from sweepax.storage.layout import Variable

_RESET = re.compile(r"model\.(events\[\d+\]\.)?reset\b")  # the places that may use at_trigger
MAX_STATES = 1_000_000
KEYS = (
    "equations",
    "nonnegative",
    "bounds",
    "equilibrium",
    "angles",
    "indices",
    "noise",
    "history",
)
FLOW_KEYS = (*KEYS, "events", "reactions", "constraints")


class Stepped(ModelKind):
    """A stepper moves this kind of model's `Equations` through time."""

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        self._reader, self.captures = DelayReader(), Captures()
        self._function: Function | None = None
        super().__init__(with_nonnegative(model), dtype)
        self.equations = self._transformed(self._written(model), model)
        if model.events:  # whose signals are quantities of the equations so far
            self.equations = _with_events(self.equations, self)
        self.autonomous, self.delays = self.equations.autonomous, self.equations.delays
        self.turns = {name: high - low for name, (low, high) in self.equations.ranges.items()}

    def _written(self, model: Model) -> Equations:
        if (size := super().dimension) > MAX_STATES:
            raise InputError(f"model: it has {size:,} states; the limit is {MAX_STATES:,}")
        formulas, written = self.formulas, isinstance(model.equations, dict)
        slopes = formulas.table("equations", model.equations) if written else {}
        slopes |= formulas.table("constraints", model.constraints)
        return Equations(
            formulas,
            self.discrete,
            slopes,
            formulas.initial,
            packing=Packing(self.states),
            seen=Packing([*formulas.outputs]),
            ranges=self.model.angles,
            autonomous=formulas.terms.reach(slopes.values()).isdisjoint(formulas.time),
        )

    def _transformed(self, equations: Equations, model: Model) -> Equations:
        """Applies the pass for each feature that the model has. Those that add states go first."""
        formulas = self.formulas
        history = self._reader.finish(formulas)
        if self._reader.delays:
            equations = with_delays(equations, self._reader.delays, history)
        if max(len(self.states), len(formulas.outputs)) > MOST_LOOSE:
            equations = packed(equations)
        if model.angles:
            equations = with_angles(equations)
        if model.bounds:
            equations = with_bounds(equations)
        if model.constraints:
            equations = with_constraints(equations)
        if model.equilibrium:
            guess = formulas.table("equilibrium", model.equilibrium)
            formulas.forbid("equilibrium", guess, self.states, "A guess may use only parameters")
            equations = replace(equations, guess=guess)
        if callable(model.equations):
            with within("model.equations"):
                self._function = Function(model.equations, formulas)
            self.fingerprint = self._function.fingerprint
            equations = with_function(equations, self._function)
        if model.noise:
            equations = with_noise(equations)
        return equations

    def function_in_full(self) -> str | None:
        return self._function.in_full() if self._function else None

    def stepper(
        self, solver: Solver, system: System | None = None, settling: bool = False
    ) -> Stepper:
        stepper = self._stepper(solver, system := system or self.system(), settling)
        stepper = Wrapping(stepper) if self.equations.angles else stepper
        for key, observer in system.observers.items():
            stepper = Observed(stepper, key, observer(stepper))
        return stepper

    def _stepper(self, solver: Solver, system: System, settling: bool) -> Stepper:
        raise NotImplementedError

    def system(self, *watched: Event, measures: Measures | None = None) -> System:
        """Gives a system that finds the `watched` events, and that takes any `measures`."""
        system = self.equations.system()
        system = measures.added_to(system) if measures else system
        return replace(
            system,
            start=lambda point: wrap(system.angles, restarted(point, system.start(point))),
            rhs=jax.jit(system.rhs),  # traced once, however many stages call it
            events=() if self.discrete else (*system.events, *watched),
            event_rate=self._has_event_rate,
        )

    def check_tangents(self) -> None:
        """Refuses a model along whose runs a tangent vector can't be carried."""

    @property
    def signature(self) -> Signature:
        drawn = {name: draw.shape for name, draw in self.formulas.randomness.draws.items()}
        numbers = [*self.model.parameters, *self.formulas.elements, *drawn]
        return Signature(numbers, self.dtype, self.equations.shapes, drawn)

    def calls(self, formulas: Formulas, place: str) -> Calls:
        captures = {AT_TRIGGER: self.captures.call} if _RESET.match(place) else {}
        return {"delay": partial(self._reader.call, formulas, place), **captures}

    def evaluate(
        self, expressions: Expressions, point: Point, t: Any, y: Vector, more: More = None
    ) -> Vector:
        return self.equations.evaluate(expressions, point, t, y, more=more)

    @property
    def slopes(self) -> Mapping[str, Expression]:
        return self.equations.slopes

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        plain = super().quantity(source, condition)
        if not self.equations.angles:
            return plain
        return recurring(self.equations, self.formulas.parse(source), condition) or plain

    def check_values(self, spec: Spec, varied: Mapping[str, Varied]) -> None:
        """Checks the values, and finds how long each delay gets, which sets room for the past."""
        super().check_values(spec, varied)
        longest = {}
        for text, use in {use.text: use for use in self.delays.values()}.items():
            with within(f"{use.place}: the delay {text}"):
                longest[text] = longest_delay(self, use.delay, spec, varied)
        self.delays = {k: use._replace(longest=longest[use.text]) for k, use in self.delays.items()}
        self.equations = replace(self.equations, delays=self.delays)
        self.past_size = 0 if self.discrete else 6 * POINT_ROWS * self.delayed_elements

    @property
    def delayed_elements(self) -> int:
        states = {use.state for use in self.delays.values()}
        return sum(math.prod(self.arrays.shape(state)) for state in states)

    @property
    def dimension(self) -> int:
        return sum(map(math.prod, self.equations.shapes))

    @property
    def step_cost(self) -> float:
        slopes = self.equations.slopes.values()
        formulas = *slopes, *self.terms.needed(slopes).values()
        return super().step_cost + 1e-8 * sum(x.terms for x in formulas)

    def undeclared_angles(self, clocks: bool) -> dict[str, float]:
        """Gives the turn of each state that is no angle, though the equations repeat in it."""
        known = {*self.turns, *self.delays, *self.model.constraints}
        others = [name for name in self.states if name not in known]
        if not self._function:
            return periodic_states(self.equations, others, clocks)
        turns = self._function.periods(self.discrete)
        return {name: turns[name] for name in others if name in turns}

    def elements_of(self, key: Key) -> np.ndarray:
        """Gives the places of a key's elements in the flat state. A bare name takes them all."""
        leaves = unflatten(np.arange(self.dimension), self.equations.shapes)
        dims = self.arrays.dims.get(key.name, ())
        where = key.within(dims, self.arrays.scope)[0] if key.subscripts else ()
        return np.ravel(np.asarray(self.equations.packing.pick(key.name, leaves))[where])

    def computation(self, spec: Spec, program: Any, *dims: str) -> Computation:
        return self.unpacked(super().computation(spec, program, *dims))

    def unpacked(self, computation: Any) -> Computation:
        """Puts a computation's results under the names that the model declares."""
        packs = self.equations.packing.packs | self.equations.seen.packs
        if not (packs or self.arrays.dims):
            return computation
        return replace(computation, program=followed_by(computation.program, unpacking(packs)))

    @property
    def _has_event_rate(self) -> bool:
        return bool(self.model.events) and not self.formulas.declares("event_rate")

    def with_counts(self, computation: Computation, transient: bool) -> Computation:
        if events := len(self.model.events):
            computation = computation.adding(events=Variable(np.dtype("int64")))
        if events > 1:
            each = Variable(np.dtype("int64"), dims=("event",))
            computation = computation.adding({"event": counting(events)}, event_counts=each)
        if transient and self._has_event_rate:
            computation = computation.adding(event_rate=self.number(unit=self.rate_unit))
        return computation


def _with_events(equations: Equations, model: Stepped) -> Equations:
    formulas, tables = equations.formulas, model.model.events

    def uses_time(keys: schema.Event) -> bool:
        if keys.when is None:
            return True
        used = [formulas.parse(x or 0.0) for x in (keys.when, keys.delay, keys.priority)]
        used += formulas.table("reset", keys.reset).values()
        used += model.captures.used_by(used).values()
        return not formulas.terms.reach(used).isdisjoint(formulas.time)

    events = tuple(_event(equations, model, keys, f"events[{k}]") for k, keys in enumerate(tables))
    autonomous = equations.autonomous and not any(map(uses_time, tables))
    return replace(equations, events=events, autonomous=autonomous)


def _event(equations: Equations, model: Stepped, keys: schema.Event, place: str) -> Event:
    for key in map(Key.of, keys.reset):
        model.formulas.check_state(f"model.{place}.reset", key.name)
    changes = model.formulas.table(f"{place}.reset", keys.reset)

    captures = model.captures.used_by(changes.values())

    def reset(point: Point, t: Array, y: Vector, captured: Vector = ()) -> Vector:
        more = dict(zip(captures, captured, strict=True))
        values = model.equations.evaluate(changes.values(), point, t, y, more=more)
        return keeping_turns(equations, y, dict(zip(changes, values, strict=True)))

    if keys.when is not None:
        event = _when(model, keys.when, keys.direction, f"model.{place}")
    elif keys.at is not None:
        event = Event(Trigger.TIME, schedule=model.times(keys.at, f"model.{place}.at"))
    else:
        event = Event(Trigger.TIME, schedule=_regimen(model, keys, f"model.{place}"))
    for word in ("persistent", "at_start"):
        if getattr(keys, word) is False and event.trigger is not Trigger.CONDITION:
            raise InputError(f"model.{place}.{word}: it needs a `when` that is a comparison")
    return event._replace(
        stop=keys.stop,
        reset=reset if changes else None,
        chain=bool(keys.chain),
        at_start=keys.at_start is not False,
        deferral=deferral(model, keys, captures, f"model.{place}"),
    )


def _regimen(model: ModelKind, keys: schema.Event, place: str) -> Times:
    def given(key: str) -> Callable[[Point], Array] | None:
        with within(f"{place}.{key}"):
            return None if (source := getattr(keys, key)) is None else model.constant(source)

    return Times(every=given("every"), start=given("start"), limit=given("count"))


def _when(model: ModelKind, source: str, direction: int, place: str) -> Event:
    with within(f"{place}.when"):
        expression, terms = model.formulas.parse(source), model.terms
        # Only between counts does equality last, so else it is refused in favour of a difference.
        exact = any(terms.outermost(expression) is COMPARISONS[x] for x in ("==", "!="))
        condition = terms.is_condition(expression) and (model.counts or not exact)
        signal = model.quantity(source, condition)
    if condition and direction:
        raise InputError(f"{place}.direction: a comparison fires whenever it turns true. Remove it")
    return Event(Trigger.CONDITION if condition else Trigger.ZERO, signal, direction)
