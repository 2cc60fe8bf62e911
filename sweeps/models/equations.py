"""A flow or a map as data, which passes transform, and the `System` that it stands for.

A pass takes `Equations` and gives new ones. Beside changing the data, it may add a *view*, which
changes what formulas see of the states, or a *wrapper*, which changes the system.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sweepax.expressions.expression import Expression
from sweepax.kernels.angles import Angles
from sweepax.kernels.context import Point
from sweepax.kernels.program import Results
from sweepax.kernels.system import Event, Shapes, System, Vector
from sweepax.models.formulas import Computed, Expressions, Formulas
from sweepax.models.tables import WATCHED
from sweepax.spec.indices import Key


class Packing:
    """The `leaves` of a `Vector` stand for `names`. Each of the `packs` holds several."""

    def __init__(self, names: Sequence[str], packs: dict[str, list[str]] | None = None) -> None:
        self.names, self.packs = [*names], packs or {}
        self.places = {x: (pack, k) for pack, xs in self.packs.items() for k, x in enumerate(xs)}
        self.leaves = [*self.packs, *(name for name in names if name not in self.places)]

    def members(self, leaf: str) -> list[str]:
        return self.packs.get(leaf, [leaf])

    def pick(self, name: str, leaves: Sequence[Any]) -> Any:
        pack, place = self.places.get(name, (name, None))
        value = leaves[self.leaves.index(pack)]
        return value if place is None else value[place]

    def flat(self, results: Results) -> np.ndarray:
        """Gives a row for each point, with the elements of all the leaves."""
        return np.concatenate([results[x].reshape(len(results[x]), -1) for x in self.leaves], 1)

    def updated(self, leaves: Sequence[Any], new: Mapping[str, Any]) -> tuple[Any, ...]:
        values = dict(zip(self.leaves, leaves, strict=True))
        for name, value in new.items():
            pack, place = self.places.get(name, (name, None))
            values[pack] = value if place is None else values[pack].at[place].set(value)
        return tuple(values.values())


class Delayed(NamedTuple):
    """Stands for `delay(state, text)`."""

    state: str
    text: str
    delay: Expression
    place: str  # where it is first used
    longest: float = 0  # in the sweep, as far as that is known


class Moment(NamedTuple):
    """Formulas are evaluated at a moment."""

    point: Point
    t: Any
    y: Vector  # empty for formulas that use no state
    more: dict[str, Array]  # the values of any further names


View = Callable[["Equations", Expressions, Moment], Moment]
Wrapper = Callable[["Equations", System], System]
Loops = Callable[[Expressions, Packing | None, dict[str, Any]], Iterable[Any]]


@dataclass(frozen=True, eq=False)
class Equations:
    formulas: Formulas
    discrete: bool
    slopes: Mapping[str, Expression]  # or a map's next values
    initial: Mapping[str, Expression]
    packing: Packing  # of the states
    seen: Packing  # of the outputs
    ranges: Mapping[str, list[float]]  # of the states that are angles
    autonomous: bool
    guess: Mapping[str, Expression] = field(default_factory=dict)  # of an equilibrium
    delays: Mapping[str, Delayed] = field(default_factory=dict)  # by the state that holds each
    angles: Angles = ()  # among the leaves
    events: tuple[Event, ...] = ()
    loops: Loops | None = None  # which evaluate formulas that read or fill packs
    views: tuple[View, ...] = ()
    wrappers: tuple[Wrapper, ...] = ()

    @property
    def shapes(self) -> Shapes:
        """Gives each leaf's shape. A map's delayed value is a register of the latest iterates."""
        shapes = {pack: (len(members),) for pack, members in self.packing.packs.items()}
        if self.discrete:
            shapes |= {name: (max(1, round(x.longest)),) for name, x in self.delays.items()}
        shape = self.formulas.arrays.shape
        return tuple((*shapes.get(leaf, ()), *shape(leaf)) for leaf in self.packing.leaves)

    def evaluate(
        self,
        expressions: Expressions,
        point: Point,
        t: Any,
        y: Vector,
        into: Packing | None = None,
        more: Mapping[str, Array] | None = None,
    ) -> Vector:
        """Gives the formulas' values, or the leaves of the packing that they go `into`."""
        formulas, at = self.formulas, Moment(point, t, y, dict(more or {}))
        for view in self.views:
            at = view(self, expressions, at)
        given = dict.fromkeys(formulas.time, t) | at.more
        used = formulas.terms.reach(expressions) | self.packing.packs.keys()
        if WATCHED in used:
            (given[WATCHED],) = self.evaluate([formulas.tables.watched_guard], point, t, y)
        given |= zip(self.packing.leaves, at.y, strict=False)
        values: Computed = partial(formulas.terms.evaluate, expressions)
        if self.loops and (self.packing.packs or (into and into.packs)):
            values = partial(self.loops, expressions, into)
        return formulas.finitely(values, used, point, given)

    def started(self, point: Point, others: Mapping[str, Expression]) -> Vector:
        """Gives the start, with `others` in place of some of its formulas."""
        formulas, packing, starts = self.formulas, self.packing, {**self.initial, **others}
        y = self.evaluate([starts[x] for x in packing.names], point, 0.0, (), packing)
        new, keys = {}, {Key.of(key).name for key in point}
        for key, name in formulas.starts.items():
            if key in keys and name not in others:
                own, array = packing.pick(name, y), name in formulas.arrays.dims
                new[name] = formulas.overlaid(name, own, point, key, point) if array else point[key]
        return packing.updated(y, new)

    def system(self) -> System:
        packing, nonnegative = self.packing, self.formulas.model.nonnegative
        system = System(
            start=partial(self.started, others={}),
            rhs=partial(self.evaluate, self.slopes.values(), into=packing),
            observe=self._observe,
            admits=partial(self.formulas.admits, self.evaluate),
            nonnegative=tuple(packing.members(x)[0] in nonnegative for x in packing.leaves),
            autonomous=self.autonomous,
            discrete=self.discrete,
            angles=self.angles,
            guess=partial(self.started, others=self.guess),
            events=self.events,
            shapes=self.shapes,
            names=(*(x for x in packing.leaves if x not in self.delays), *self.seen.leaves),
        )
        for wrapper in self.wrappers:
            system = wrapper(self, system)
        return system

    def _observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        outputs = self.evaluate(self.formulas.outputs.values(), point, t, y, self.seen)
        values = zip(self.packing.leaves + self.seen.leaves, y + outputs, strict=True)
        return {name: x for name, x in values if name not in self.delays}
