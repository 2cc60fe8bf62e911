"""A model whose switches in states are held through each step, so that its equations are smooth.

Where both sides of a switch push towards it, the motion slides along it. The slope is then the
mixture of the two sides' that keeps to the switch (Filippov, Differential Equations with
Discontinuous Righthand Sides, 1988).
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.delays.lags import own_states
from sweepax.kernels.integrate.methods.runge_kutta import slope_at
from sweepax.kernels.jaxpr.rules import Levels, Modes
from sweepax.kernels.jaxpr.switches import Choice, Signature, Switches, Traced
from sweepax.kernels.program import Point
from sweepax.kernels.system import System, Trigger, Vector, choose

HELD = "switches.held"  # in a point. Without it, each switch goes by its argument


class Held(NamedTuple):
    """Each array has an element for every signal."""

    modes: Array
    other: Array  # on the far side of a switch that the motion slides along. Otherwise the same
    normal: Array  # ±1 for that switch, as its argument rises or falls towards the side of `modes`


def with_switches(model: System, given: Signature, outputs: bool = False) -> System:
    """`outputs`: the switches in those count too. A model with none is given back as it is."""
    own = own_states(model)

    def everything(point: Point, t: Array, y: Vector) -> dict[str, Any]:
        signals = [e.signal(point, t, y) if e.signal else t for e in model.events]
        zeros = (x for x, e in zip(signals, model.events, strict=True) if e.trigger is Trigger.ZERO)
        return {
            "rhs": model.rhs(point, t, y),
            "signals": signals,
            "outputs": dict([*model.observe(point, t, y).items()][own:]) if outputs else {},
            "zeros": list(map(jnp.sign, zeros)),
            "history": model.delays.histories(point, t) if model.delays else (),
        }

    traced = Traced(everything, given)
    if not (model.events or traced.in_time() or traced.in_states("rhs", "outputs")):
        return model
    return Switched(model, traced).system


class Switched:
    """Its signals are the switches' arguments, then the events' own, then two for sliding."""

    def __init__(self, model: System, traced: Traced) -> None:
        self.model, self.size = model, len(model.nonnegative)
        self.in_time: Switches = traced.in_time()
        self.in_states: Switches = traced.in_states("rhs", "signals", "outputs")
        self.slides = self.in_states.affect("rhs")
        self.crossing = [i for i, e in enumerate(model.events) if e.trigger in _CROSSING]
        """The events that have a signal of their own."""
        own = [Levels.SIGN] * len(self.crossing)
        self.levels = Modes([*self.in_states.modes.levels, *own, *[Levels.FROM] * self._extra])
        self.is_switch = np.arange(len(self.levels)) < len(self.in_states)
        numbers = traced.graph.results["signals"]
        self.has_corners = self.in_states.have_corners(*(numbers[i] for i in self.crossing))
        self.wraps_in_state = np.isin(numbers, list(traced.wrapping(in_states=True)))
        self.wraps_in_time = np.isin(numbers, list(traced.wrapping(in_states=False)))
        self.system = replace(
            model, rhs=jax.jit(self._rhs) if self.slides else model.rhs, switched=self
        )

    @property
    def _extra(self) -> int:
        """With nothing else to watch there is one idle signal, so that no array is empty."""
        return 2 if self.slides else int(not self.in_states and not self.crossing)

    def signals(self, point: Point, t: Array, y: Vector) -> Array:
        modes, seen = point[HELD].modes, within_piece(point, t)  # type: ignore[attr-defined]
        parts = [self.in_states.arguments(point, seen, y, modes)] if self.in_states else []
        idle = [jnp.ones_like(t)] * self._extra
        rest = [*self._own(point, t, y), *(self.pushes(point, t, y) if self.slides else idle)]
        return jnp.concatenate([*parts, *([jnp.stack(rest)] if rest else [])])

    def sources(self, point: Point, t: Array, y: Vector) -> list[Array]:
        """What the signals are, or are the rates of, apart from those for sliding."""
        modes, seen = point[HELD].modes, within_piece(point, t)  # type: ignore[attr-defined]
        y = y[: self.size]
        own = self._held("signals", point, seen, y) if self.crossing else []
        parts = [self.in_states.arguments(point, seen, y, modes)] if self.in_states else []
        return [*parts, *(own[i] for i in self.crossing)]

    def conditions(self, point: Point, t: Array, y: Vector) -> list[Array]:
        """For each event, whether its condition holds. One that has none is false."""
        values = self._held("signals", point, within_piece(point, t), y)
        pairs = zip(values, self.model.events, strict=True)
        return [(x != 0) & (event.trigger is Trigger.CONDITION) for x, event in pairs]

    def chosen(self, point: Point, t: Array, y: Vector, choice: Choice) -> Array:
        """New modes, each picked by `choice` from its signal's value under the earlier ones."""
        held: Any = point[HELD]
        count, parts = len(self.in_states), []
        if count:
            parts.append(self.in_states.chosen(point, within_piece(point, t), y, choice)[1])
            modes = jnp.concatenate([parts[0], held.modes[count:]])
            other = jnp.where(held.other == held.modes, modes, held.other)
            point = {**point, HELD: held._replace(modes=modes, other=other)}
        if self.crossing:
            own = jnp.stack(self._own(point, t, y))
            signs = Modes([Levels.SIGN] * len(own)).of(own)
            parts.append(choice(slice(count, count + len(own)), own, signs))
        return jnp.concatenate([*parts, jnp.ones(self._extra, t.dtype)])

    def pushes(self, point: Point, t: Array, y: Vector) -> tuple[Array, Array]:
        """How fast this side and the other push towards the switch that it slides along, or 0."""
        t = within_piece(point, t)
        return self._pushes(point, t, y, self._sides("rhs", point, t, y))

    def outputs(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        """With their switches held, if they have any. While sliding, each is a mixture."""
        t = within_piece(point, t)
        return self._mixed("outputs", point, t, y) if self.in_states.affect("outputs") else {}

    def _own(self, point: Point, t: Array, y: Vector) -> list[Array]:
        def values(t: Array, y: Vector) -> list[Array]:
            return self._held("signals", point, within_piece(point, t), y)

        events = self.model.events
        if all(event.trigger is not Trigger.TURN for event in events):
            return list(map(values(t, y).__getitem__, self.crossing))
        slope = slope_at(self.system, point, within_piece(point, t), y)
        both = jax.jvp(values, (t, y), (jnp.ones_like(t), slope))
        return [both[events[i].trigger is Trigger.TURN][i] for i in self.crossing]

    def _rhs(self, point: Point, t: Array, y: Vector) -> Vector:
        return self._mixed("rhs", point, t, y) if HELD in point else self.model.rhs(point, t, y)

    def _held(self, name: str, point: Point, t: Array, y: Vector) -> Any:
        return self.in_states.value(name, point, t, y, point[HELD].modes)  # type: ignore[attr-defined]

    def _sides(self, name: str, point: Point, t: Array, y: Vector) -> list[Any]:
        """Beyond its switch a formula may have no value, as a root hasn't. The free one serves."""
        held: Any = point[HELD]
        free = self.in_states.value(name, point, t, y, None)
        sides = (self.in_states.value(name, point, t, y, modes) for modes in held[:2])
        return [jax.tree.map(lambda x, z: jnp.where(jnp.isfinite(x), x, z), s, free) for s in sides]

    def _pushes(self, point: Point, t: Array, y: Vector, slopes: Any) -> tuple[Array, Array]:
        held: Any = point[HELD]
        arguments = partial(self.in_states.arguments, point, modes=held.modes)
        normal = held.normal[: len(self.in_states)]
        rates = (jax.jvp(arguments, (t, y), (jnp.ones_like(t), slope))[1] for slope in slopes)
        here, there = (jnp.where(normal != 0, normal * rate, 0).sum() for rate in rates)
        return -here, there

    def _mixed(self, name: str, point: Point, t: Array, y: Vector) -> Any:
        here, there = sides = self._sides(name, point, t, y)
        if not self.slides:
            return here
        slopes = sides if name == "rhs" else self._sides("rhs", point, t, y)
        back, forth = self._pushes(point, t, y, slopes)
        sliding = back + forth != 0
        share = back / jnp.where(sliding, back + forth, 1)
        return choose(sliding, jax.tree.map(lambda a, b: a + share * (b - a), here, there), here)


_CROSSING = (Trigger.ZERO, Trigger.TURN)
