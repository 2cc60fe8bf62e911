"""The pass for `delay(x, tau)` and `history`. Each delayed value is one more state, out of sight.

A flow's is the value itself. A map's is a register of the latest iterates, newest first, which
makes it an ordinary map with more states.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.errors import InputError, brief, within
from sweepax.expressions.expression import Apply, Expression, Tree, apply
from sweepax.expressions.parser import Site
from sweepax.expressions.subscripts import Subscript
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.delays import lags
from sweepax.kernels.integrate.delays.lags import Delays, Lag, Source
from sweepax.kernels.system import System, Vector
from sweepax.models.equations import Delayed, Equations, Moment, Packing
from sweepax.models.formulas import Expressions, Formulas
from sweepax.spec.indices import Key

History = Mapping[str, Expression]
_CONSTANT = "A delay may use only parameters, and terms made of them"


class DelayReader:
    """Collects the delayed values as formulas are parsed, in which a name stands for each."""

    def __init__(self) -> None:
        self.delays: dict[str, Delayed] = {}
        self._closed = False

    def call(self, formulas: Formulas, place: str, site: Site) -> Tree:
        if len(site.arguments) != 2:
            raise InputError("delay takes a state and a time. Write delay(x, tau)")
        state, delay, subscript = site.arguments[0].tree, site.arguments[1], None
        if isinstance(state, Apply) and isinstance(state.operation, Subscript):
            subscript, state = state.operation, state.args[0]
        if not isinstance(state, str) or state not in formulas.states or state in self.delays:
            raise InputError(
                f"delay takes the name of a state, not {brief(site.texts[0])}. Delay each state "
                "in it, as in delay(x, tau)*delay(y, tau)"
            )
        name = f"delay({state},{site.texts[1]})"
        if name not in self.delays and self._closed:
            raise InputError(
                "the model itself doesn't use this delayed value. Give it a name in model.define"
            )
        if name not in self.delays:
            self.delays[name] = Delayed(state, site.texts[1], delay, place)
            formulas.moving.append(name)
        return apply(subscript, name) if subscript else name

    def finish(self, formulas: Formulas) -> History:
        """Reads the model's remaining formulas, after which none may use a new delayed value."""
        model = formulas.model
        for index, event in enumerate(model.events):
            formulas.table(f"events[{index}].reset", event.reset)
            for word in ("when", "delay", "priority"):
                with within(place := f"model.events[{index}].{word}"):
                    formulas.parse(getattr(event, word) or 0.0, place)
        for key in map(Key.of, model.history):
            formulas.check_state("model.history", key.name)
        if model.history and not self.delays:
            raise InputError("model.history: nothing reads it, since no formula uses delay(x, tau)")
        history = formulas.table("history", model.history)
        why = "A history may use only t and parameters"
        formulas.forbid("history", history, formulas.moving, why)
        self._closed = True
        return history


def with_delays(equations: Equations, delays: Mapping[str, Delayed], history: History) -> Equations:
    """Adds a state for each delayed value, and declares it among the model's names."""
    formulas, ranges = equations.formulas, equations.ranges
    for name, use in delays.items():
        with within(f"{use.place}: the delay {use.text}"):
            formulas.check_free_of(use.delay, [*formulas.moving, *formulas.time], _CONSTANT)
        formulas.states.append(name)
        if use.state in formulas.arrays.dims:
            formulas.arrays.dims[name] = formulas.arrays.dims[use.state]
    zeros = {name: Expression(0.0, formulas.arrays.shape(name)) for name in delays}
    views = [partial(_from_registers, history)] if equations.discrete else []
    return replace(
        equations,
        slopes={**equations.slopes, **zeros},
        initial={**equations.initial, **zeros},
        packing=Packing(formulas.states),
        ranges={**ranges, **{k: ranges[x.state] for k, x in delays.items() if x.state in ranges}},
        delays=delays,
        views=(*equations.views, *views),
        wrappers=(*equations.wrappers, partial(_with_past, history)),
    )


def _with_past(given: History, equations: Equations, system: System) -> System:
    """Starts the delayed values from the history. Later a flow's stepper fills them in."""
    delays = _lags(given, equations)

    def filled(start: Callable[[Point], Vector], guessed: bool, point: Point) -> Vector:
        y = start(point)
        if system.discrete:
            return lags.started(delays, point, y, system.shapes, guessed)
        times, present, values = delays.times(point), delays.present(y), []
        for lag, now in zip(delays.lags, present, strict=True):
            then = delays.history(point, -times[lag.delay])[lag.source]
            values.append(jnp.where(times[lag.delay] == 0, now, then))
        return delays.holding(y, [tuple(values)])

    def shifted(point: Point, t: Array, y: Vector) -> Vector:
        return lags.shifted(delays, y, system.rhs(point, t, y))

    def admits(point: Point, y: Vector) -> Array:
        return system.admits(point, y) & lags.fit(delays, point, y)

    guess = system.guess and partial(filled, system.guess, bool(equations.guess))
    delayed = replace(
        system, start=partial(filled, system.start, False), guess=guess, delays=delays
    )
    return replace(delayed, rhs=shifted, admits=admits) if system.discrete else delayed


def _from_registers(given: History, equations: Equations, _: Expressions, at: Moment) -> Moment:
    return at._replace(y=lags.as_read(_lags(given, equations), at.point, at.y)) if at.y else at


def _lags(given: History, equations: Equations) -> Delays:
    uses, packing, evaluate = equations.delays.values(), equations.packing, equations.evaluate
    states = list(dict.fromkeys(use.state for use in uses))
    lengths = {use.text: use.delay for use in uses}

    def times(point: Point) -> Vector:
        return tuple(x.reshape(()) for x in evaluate(lengths.values(), point, 0.0, ()))

    def history(point: Point, t: Array) -> Vector:
        start = equations.started(point, {})
        return tuple(
            evaluate([given[x]], point, t, ())[0] if x in given else packing.pick(x, start)
            for x in states
        )

    def source(state: str) -> Source:
        leaf, element = packing.places.get(state, (state, None))
        return Source(packing.leaves.index(leaf), element)

    return Delays(
        own=len(packing.leaves) - len(uses),
        lags=tuple(Lag(states.index(use.state), [*lengths].index(use.text)) for use in uses),
        sources=tuple(map(source, states)),
        times=jax.jit(times),
        history=jax.jit(history),
    )
