"""Reads what parts an event's trigger from its reset: `delay`, `priority` and `at_trigger`."""

from collections.abc import Iterable, Mapping
from functools import partial

from sweepax.errors import InputError, within
from sweepax.expressions.expression import Expression, Tree
from sweepax.expressions.parser import Site
from sweepax.kernels.integrate.events.queues import UNDELAYED_ROOM
from sweepax.kernels.system import Deferral, Quantity
from sweepax.models.kind import ModelKind
from sweepax.spec import schema
from sweepax.spec.indices import Key

AT_TRIGGER = "at_trigger"
MOST_WAITING = 32  # firings of one event


class Captures:
    """Collects each `at_trigger(e)` as resets are parsed, in which a name stands for it."""

    def __init__(self) -> None:
        self._found: dict[str, Expression] = {}

    def call(self, site: Site) -> Tree:
        if len(site.arguments) != 1 or self.used_by(site.arguments):
            raise InputError(f"{AT_TRIGGER} takes one formula, which can't use it again")
        if site.scope:
            raise InputError(f"{AT_TRIGGER} can't be used in a model with indices")
        # Texts have lost their spaces, so two formulas could share one.
        name = f"{AT_TRIGGER}({site.texts[0]},{','.join(site.arguments[0].names)})"
        self._found.setdefault(name, site.arguments[0])
        return name

    def used_by(self, expressions: Iterable[Expression]) -> dict[str, Expression]:
        names = (name for expression in expressions for name in expression.names)
        return {name: self._found[name] for name in names if name in self._found}


def deferral(
    model: ModelKind, keys: schema.Event, captures: Mapping[str, Expression], place: str
) -> Deferral | None:
    formulas, persistent = model.formulas, keys.persistent is not False
    given = {
        "delay": keys.delay is not None,
        "priority": keys.priority is not None,
        "persistent": not persistent,
        "reset": bool(captures),
    }
    if model.model.noise and keys.at_start is False:
        raise InputError(f"{place}.at_start: a flow with noise can't use this key")
    if not any(given.values()):
        return None
    if model.model.noise:
        key = next(filter(given.get, given))
        what = AT_TRIGGER if key == "reset" else "this key"
        raise InputError(f"{place}.{key}: a flow with noise can't use {what}")

    def quantity(key: str) -> Quantity | None:
        if not given[key]:
            return None
        with within(f"{place}.{key}"):
            expression = formulas.tables.guarded(formulas.parse(getattr(keys, key)), model.terms)
        return lambda *at: model.evaluate([expression], *at)[0].reshape(())

    noted = [formulas.tables.guarded(x, model.terms) for x in captures.values()]
    return Deferral(
        capture=partial(model.evaluate, noted) if noted else lambda *at: (),
        captures=len(noted),
        room=_room(model, keys),
        delay=quantity("delay"),
        priority=quantity("priority"),
        shuffle=bool(keys.shuffle),
        persistent=persistent,
    )


def _room(model: ModelKind, keys: schema.Event) -> int:
    """Bounds how many of an event's firings may wait at once."""
    if keys.persistent is False:  # it has been called off by the time that it is triggered again
        return 1
    if keys.delay is not None:
        return MOST_WAITING
    moved = {Key.of(key).name for event in model.model.events for key in event.reset}
    # An algebraic state or a delayed value may follow a reset too.
    moved |= {*model.model.constraints, *(x for x in model.states if x not in model.model.initial)}
    reach = model.terms.reach([model.formulas.parse(keys.when or 0.0)])
    is_steady = keys.when is not None and reach.isdisjoint(moved)
    return 1 if is_steady else UNDELAYED_ROOM
