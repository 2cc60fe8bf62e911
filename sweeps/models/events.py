"""A model's events, parsed and checked."""

from jax import Array

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions.operations import COMPARISONS
from sweepax.kernels.program import Point
from sweepax.kernels.solvers.breakpoints import Times
from sweepax.kernels.system import Event, Trigger, Vector
from sweepax.models.angles import keeping_turns
from sweepax.models.equations import Equations
from sweepax.models.formulas import Formulas
from sweepax.models.kind import ModelKind
from sweepax.spec import schema
from sweepax.spec.indices import Key


def event_of(model: ModelKind, equations: Equations, index: int) -> Event:
    keys, place = model.model.events[index], f"events[{index}]"
    for name in {Key.of(key).name for key in keys.reset}.difference(model.states):
        advice = suggestion(name, model.states)
        raise InputError(f"model.{place}.reset: {brief(name)} is not a state. {advice}")
    changes = model.formulas.table(f"{place}.reset", keys.reset)

    def reset(point: Point, t: Array, y: Vector) -> Vector:
        new = dict(zip(changes, model.evaluate(changes.values(), point, t, y), strict=True))
        return keeping_turns(equations, y, new)

    if keys.when is None:
        event = Event(Trigger.TIME, schedule=_schedule(model, keys, f"model.{place}"))
    else:
        event = _when(model, keys.when, keys.direction, f"model.{place}")
    return event._replace(stop=keys.stop, reset=reset if changes else None, chain=bool(keys.chain))


def uses_time(formulas: Formulas, keys: schema.Event) -> bool:
    if keys.when is None:
        return True
    used = [formulas.parse(keys.when), *formulas.table("reset", keys.reset).values()]
    return not formulas.terms.reach(used).isdisjoint(formulas.time)


def listed_times(model: ModelKind, sources: list[str | float], place: str) -> Times:
    times = []
    for index, source in enumerate(sources):
        with within(f"{place}[{index}]"):
            times.append(model.constant(source))
    return Times(lambda point: tuple(time(point) for time in times))


def _schedule(model: ModelKind, keys: schema.Event, place: str) -> Times:
    if keys.at is not None:
        return listed_times(model, keys.at, f"{place}.at")
    with within(f"{place}.every"):
        return Times(every=model.constant(keys.every))


def _when(model: ModelKind, source: str, direction: int, place: str) -> Event:
    with within(f"{place}.when"):
        expression, terms = model.formulas.parse(source), model.formulas.terms
        # Equality lasts no time, so it is refused with the advice to write a difference.
        exact = any(terms.outermost(expression) is COMPARISONS[x] for x in ("==", "!="))
        condition = terms.is_condition(expression) and not exact
        signal = model.quantity(source, condition)
    if condition and direction:
        raise InputError(f"{place}.direction: a comparison fires whenever it turns true. Remove it")
    return Event(Trigger.CONDITION if condition else Trigger.ZERO, signal, direction)
