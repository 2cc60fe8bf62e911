"""A model's `delay(x, tau)` and `history`. Each delayed value is one more state, out of sight.

A flow's is the value itself. A map's is a register of the latest iterates, newest first, which
makes it an ordinary map with more states.
"""

import math
from collections.abc import Collection, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions.expression import Apply, Expression, Tree, apply
from sweepax.expressions.parser import Calls, Site
from sweepax.expressions.subscripts import Subscript
from sweepax.kernels.angles import Angles
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.delays import lags
from sweepax.kernels.integrate.delays.lags import Delays, Lag, Source
from sweepax.kernels.integrate.delays.room import POINT_ROWS
from sweepax.kernels.system import Shapes, Vector
from sweepax.models.angles import Angular
from sweepax.models.delay_lengths import longest_delay
from sweepax.models.kind import Varied
from sweepax.models.packing import Packing
from sweepax.spec.indices import Key
from sweepax.spec.schema import Model, Spec

_CONSTANT = "A delay may use only parameters, and terms made of them"


class Use(NamedTuple):
    state: str
    text: str  # of the delay
    delay: Expression
    place: str  # where it is first used


class Delaying(Angular):
    def __init__(self, model: Model, dtype: np.dtype) -> None:
        self.delays: dict[str, Use] = {}  # by the name of the state that stands for each
        self._open, self._longest = True, dict[str, float]()
        super().__init__(model, dtype)

    def calls(self, place: str) -> Calls:
        return {**super().calls(place), "delay": partial(self._call, place)}

    def _call(self, place: str, site: Site) -> Tree:
        if len(site.arguments) != 2:
            raise InputError("delay takes a state and a time. Write delay(x, tau)")
        state, delay, subscript = site.arguments[0].tree, site.arguments[1], None
        if isinstance(state, Apply) and isinstance(state.operation, Subscript):
            subscript, state = state.operation, state.args[0]
        if not isinstance(state, str) or state not in self.states or state in self.delays:
            raise InputError(
                f"delay takes the name of a state, not {brief(site.texts[0])}. Delay each state "
                "in it, as in delay(x, tau)*delay(y, tau)"
            )
        name = f"delay({state},{site.texts[1]})"
        if name not in self.delays and not self._open:
            raise InputError(
                "the model itself doesn't use this delayed value. Give it a name in model.define"
            )
        if name not in self.delays:
            self.delays[name] = Use(state, site.texts[1], delay, place)
            self.moving.append(name)
        return apply(subscript, name) if subscript else name

    def add_states(self) -> None:
        for index, event in enumerate(self.model.events):
            self.table(f"events[{index}].reset", event.reset)
            with within(place := f"model.events[{index}].when"):
                self.parse(event.when or 0.0, place)
        self._history = self._histories()
        self._open, angles = False, dict(self.model.angles)
        for name, use in self.delays.items():
            with within(f"{use.place}: the delay {use.text}"):
                self.check_free_of(use.delay, [*self.moving, *self.time], _CONSTANT)
            self.states.append(name)
            if use.state in self.arrays.dims:
                self.arrays.dims[name] = self.arrays.dims[use.state]
            if use.state in angles:
                angles[name] = angles[use.state]
            self.slopes[name] = self._initial[name] = Expression(0.0, self.arrays.shape(name))
        self.model = self.model.model_copy(update={"angles": angles})

    def _histories(self) -> dict[str, Expression]:
        for key in (Key.of(key) for key in self.model.history):
            if key.name not in self.states:
                advice = suggestion(key.name, self.states)
                raise InputError(f"model.history: {brief(key.name)} is not a state. {advice}")
        if self.model.history and not self.delays:
            raise InputError("model.history: nothing reads it, since no formula uses delay(x, tau)")
        history = self.table("history", self.model.history)
        self.forbid("history", history, self.moving, "A history may use only t and parameters")
        return history

    def _kind(self, name: str) -> Hashable:
        return None if name in self.delays else super()._kind(name)

    @property
    def named_angles(self) -> Angles:
        return tuple(a for a in super().named_angles if a.name not in self.delays)

    def check_values(self, spec: Spec, varied: Mapping[str, Varied]) -> None:
        super().check_values(spec, varied)
        for use in {use.text: use for use in self.delays.values()}.values():
            with within(f"{use.place}: the delay {use.text}"):
                self._longest[use.text] = longest_delay(self, use.delay, spec, varied)

    @property
    def longest_delay(self) -> float:
        """In the sweep, as far as that is known."""
        return max(self._longest.values(), default=0)

    @property
    def delayed_elements(self) -> int:
        states = {use.state for use in self.delays.values()}
        return sum(math.prod(self.arrays.shape(state)) for state in states)

    @property
    def past_size(self) -> int:
        """Roughly how many numbers of its past a point holds, beside its states."""
        return 0 if self.discrete else 6 * POINT_ROWS * self.delayed_elements

    @property
    def shapes(self) -> Shapes:
        shapes = super().shapes
        if not (self.delays and self.discrete):
            return shapes
        rows = (max(1, round(self._longest.get(use.text, 1))) for use in self.delays.values())
        own = len(shapes) - len(self.delays)
        return shapes[:own] + tuple((n, *x) for n, x in zip(rows, shapes[own:], strict=True))

    @property
    def dimension(self) -> int:
        return sum(map(math.prod, self.shapes)) if self._longest else super().dimension

    def lags(self) -> Delays | None:
        if not self.delays:
            return None
        uses, packing = self.delays.values(), self.packing
        states = list(dict.fromkeys(use.state for use in uses))
        lengths = {use.text: use.delay for use in uses}

        def history(point: Point, t: Array) -> Vector:
            start, given = Angular.started(self, point, {}), self._history
            return tuple(
                self.evaluate([given[x]], point, t, ())[0] if x in given else packing.pick(x, start)
                for x in states
            )

        def source(state: str) -> Source:
            leaf, element = packing.places.get(state, (state, None))
            return Source(packing.leaves.index(leaf), element)

        return Delays(
            own=len(packing.leaves) - len(uses),
            lags=tuple(Lag(states.index(use.state), [*lengths].index(use.text)) for use in uses),
            sources=tuple(map(source, states)),
            times=jax.jit(lambda point: self._times(lengths.values(), point)),
            history=jax.jit(history),
        )

    def _times(self, lengths: Collection[Expression], point: Point) -> Vector:
        return tuple(x.reshape(()) for x in self.evaluate(lengths, point, 0.0, ()))

    def started(self, point: Point, others: Mapping[str, Expression]) -> Vector:
        y = super().started(point, others)
        if not (delays := self.lags()):
            return y
        if self.discrete:
            return lags.started(delays, point, y, self.shapes, guessed=bool(others))
        times, present, values = delays.times(point), delays.present(y), []
        for lag, now in zip(delays.lags, present, strict=True):
            then = delays.history(point, -times[lag.delay])[lag.source]
            values.append(jnp.where(times[lag.delay] == 0, now, then))
        return delays.holding(y, [tuple(values)])

    def evaluate(
        self,
        expressions: Collection[Expression],
        point: Point,
        t: Any,
        y: Vector,
        more: Mapping[str, Any] | None = None,
        packing: Packing | None = None,
    ) -> Vector:
        if y and self.discrete and (delays := self.lags()):
            y = lags.as_read(delays, point, y)
        return super().evaluate(expressions, point, t, y, more, packing)

    def observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        return {k: x for k, x in super().observe(point, t, y).items() if k not in self.delays}

    def admits(self, point: Point, y: Vector) -> Array:
        if self.discrete and (delays := self.lags()):
            return super().admits(point, y) & lags.fit(delays, point, y)
        return super().admits(point, y)
