"""A model whose switches in states are held through each step, so that its equations are smooth.

Where both sides of a switch push towards it, the motion slides along it. The slope is then the
mixture of the two sides' that keeps to the switch (Filippov, Differential Equations with
Discontinuous Righthand Sides, 1988). Several surfaces each have their own share in the mixture.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.methods.method import slope_at
from sweepax.kernels.jaxpr.rules import Levels, Modes
from sweepax.kernels.jaxpr.switches import Choice, Signature, Switches, Traced
from sweepax.kernels.system import System, Trigger, Vector, choose, eps, some


class Mixture(NamedTuple):
    """Filippov's mixture gives a result, and how fast each side pushes towards each switch."""

    value: Any
    back: Array  # from the side that the switch is held on. Both are 0 where nothing slides
    forth: Array


def first_of(flags: Array) -> Array:
    places = jnp.arange(len(flags))
    return flags & (places == jnp.where(flags, places, len(flags)).min())


def with_switches(model: System, given: Signature) -> System:
    """Finds the switches, in what is watched too. A model with none is given back as it is."""

    def everything(point: Point, t: Array, y: Vector) -> dict[str, Any]:
        signals = [e.signal(point, t, y) if e.signal else t for e in model.events]
        zeros = (x for x, e in zip(signals, model.events, strict=True) if e.trigger is Trigger.ZERO)
        return {
            "rhs": model.rhs(point, t, y),
            "signals": signals,
            "outputs": model.watch(point, t, y) if model.watch else {},
            "zeros": list(map(jnp.sign, zeros)),
            "history": model.delays.histories(point, t) if model.delays else (),
        }

    traced = Traced(everything, given)
    if not (model.events or traced.in_time() or traced.in_states("rhs", "outputs")):
        return model
    return Switched(model, traced).system


class Switched:
    """A model's signals are its switches' arguments, then its events', then two for sliding."""

    def __init__(self, model: System, traced: Traced) -> None:
        self.model, self.size = model, len(model.nonnegative)
        self.in_time: Switches = traced.in_time()
        self.in_states: Switches = traced.in_states("rhs", "signals", "outputs")
        self.slides = self.in_states.count_in("rhs") > 0
        self.several = self.in_states.count_in("rhs") > 1  # surfaces may be slid along at once
        self.crossing = [i for i, e in enumerate(model.events) if e.trigger in _CROSSING]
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
        modes, seen = point.held.modes, within_piece(point, t)
        parts = [self.in_states.arguments(point, seen, y, modes)] if self.in_states else []
        extra = [jnp.ones_like(t)] * self._extra
        if self.slides:  # the weakest pushes, since sliding ends where one turns negative
            leaders, pushes = point.held.normal != 0, self.pushes(point, t, y)
            weakest = (jnp.where(leaders, x, jnp.inf).min() for x in pushes)
            extra = [jnp.where(leaders.any(), x, 0) for x in weakest]
        rest = [*self._own(point, t, y), *extra]
        return jnp.concatenate([*parts, *([jnp.stack(rest)] if rest else [])])

    def sources(self, point: Point, t: Array, y: Vector) -> list[Array]:
        """Gives what the signals are, or are the rates of, apart from those for sliding."""
        modes, seen = point.held.modes, within_piece(point, t)
        y = y[: self.size]
        own = self._held("signals", point, seen, y) if self.crossing else []
        parts = [self.in_states.arguments(point, seen, y, modes)] if self.in_states else []
        return [*parts, *(own[i] for i in self.crossing)]

    def conditions(self, point: Point, t: Array, y: Vector) -> list[Array]:
        """Tells for each event whether its condition holds. One that has none is false."""
        values = self._held("signals", point, within_piece(point, t), y)
        pairs = zip(values, self.model.events, strict=True)
        return [(x != 0) & (event.trigger is Trigger.CONDITION) for x, event in pairs]

    def chosen(self, point: Point, t: Array, y: Vector, choice: Choice) -> Array:
        """Gives new modes, each picked by `choice` from its signal under the earlier ones."""
        held, count, parts = point.held, len(self.in_states), []
        if count:
            parts.append(self.in_states.chosen(point, within_piece(point, t), y, choice)[1])
            modes = jnp.concatenate([parts[0], held.modes[count:]])
            other = jnp.where(held.other == held.modes, modes, held.other)
            point = point.holding(held._replace(modes=modes, other=other))
        if self.crossing:
            own = jnp.stack(self._own(point, t, y))
            signs = Modes([Levels.SIGN] * len(own)).of(own)
            parts.append(choice(slice(count, count + len(own)), own, signs))
        return jnp.concatenate([*parts, jnp.ones(self._extra, t.dtype)])

    def pushes(self, point: Point, t: Array, y: Vector) -> tuple[Array, Array]:
        """Gives each signal's `back` and `forth`, as a `Mixture` has them."""
        return self._mixed("rhs", point, within_piece(point, t), y)[1:]

    def along_surfaces(self, point: Point, t: Array, state: Vector) -> Vector:
        """Projects any tangents onto the surfaces of sliding, to which a neighbour soon returns."""
        y, *vectors = (state[i : i + self.size] for i in range(0, len(state), self.size))

        def projected(v: Vector) -> Vector:
            return self._mixed("rhs", point, within_piece(point, t), y, v=v).value

        rows = vectors[0][0].ndim > y[0].ndim
        return sum(map(jax.vmap(projected) if rows else projected, vectors), y)

    def are_entangled(self, point: Point, t: Array, y: Vector) -> Array:
        """Tells whether crossing all the surfaces at once does more than each crossing adds up to.

        The motion along their meeting then depends on more than the equations say.
        """
        t, found = within_piece(point, t), []
        for name in filter(self.in_states.count_in, ("rhs", "outputs")):
            here, there = (self._side(name, point, t, y, modes) for modes in point.held[:2])
            added = self._mixed(name, point, t, y, whole=True).value
            for a, b, c in zip(*map(jax.tree.leaves, (here, there, added)), strict=True):
                found.append(jnp.abs(b - c) > eps(t) ** 0.5 * (jnp.abs(a) + jnp.abs(b)))
        return some(found)

    def outputs(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        """Gives what is watched with its switches held, if it has any. Sliding mixes it too."""
        t = within_piece(point, t)
        return self._mixed("outputs", point, t, y)[0] if self.in_states.count_in("outputs") else {}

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
        return self._mixed("rhs", point, t, y).value if point.held else self.model.rhs(point, t, y)

    def _held(self, name: str, point: Point, t: Array, y: Vector) -> Any:
        return self.in_states.value(name, point, t, y, point.held.modes)

    def _side(self, name: str, point: Point, t: Array, y: Vector, modes: Array) -> Any:
        """Beyond its switch a formula may have no value, as a root hasn't. The free one serves."""
        own, free = (self.in_states.value(name, point, t, y, x) for x in (modes, None))
        return jax.tree.map(lambda x, z: jnp.where(jnp.isfinite(x), x, z), own, free)

    def _mixed(
        self, name: str, point: Point, t: Array, y: Vector, whole: bool = False, v: Vector = ()
    ) -> Mixture:
        """Each surface adds a share of what crossing it changes, or with `whole`, all of that.

        The share keeps the slope along the surface. Given a tangent `v`, it does so for that.
        """
        held, count = point.held, len(self.in_states)
        here, none = self._side(name, point, t, y, held.modes), jnp.zeros_like(held.modes)
        if not self.slides:
            return Mixture(here, none, none)
        arguments = partial(self.in_states.arguments, point, modes=held.modes)

        def rates(side: Any, modes: Array) -> Array:
            slope = side if name == "rhs" else self._side("rhs", point, t, y, modes)
            return held.normal[:count] * jax.jvp(arguments, (t, y), (jnp.ones_like(t), slope))[1]

        near = rates(here, held.modes)
        if v:
            across = held.normal[:count] * jax.jvp(partial(arguments, t), (y,), (v,))[1]

        def adding(leader: Array, so_far: Mixture) -> Mixture:
            group = held.other != held.modes
            if self.several:
                group &= held.surface == jnp.where(leader, held.surface, 0).sum()
            there = self._side(name, point, t, y, modes := jnp.where(group, held.other, held.modes))
            back, forth = (
                jnp.where(leader[:count], x, 0).sum() for x in (-near, rates(there, modes))
            )
            sliding = back + forth != 0
            excess = -jnp.where(leader[:count], across, 0).sum() if v else back
            share = 1 if whole else excess / jnp.where(sliding, back + forth, 1)
            value = jax.tree.map(lambda x, a, b: x + share * (b - a), so_far.value, here, there)
            pushes = (
                jnp.where(group, a, b) for a, b in zip((back, forth), so_far[1:], strict=True)
            )
            return Mixture(choose(sliding, value, so_far.value), *pushes)

        leaders = held.normal != 0
        first = first_of(leaders) if self.several else leaders
        mixture = adding(first, Mixture(v or here, none, none))
        if not self.several:
            return mixture
        # The rest are summed apart, since bounds and magnitudes can't be followed through a loop.
        _, rest = lax.while_loop(
            lambda state: state[0].any(),
            lambda state: (state[0] & ~first_of(state[0]), adding(first_of(state[0]), state[1])),
            (leaders & ~first, mixture._replace(value=jax.tree.map(jnp.zeros_like, here))),
        )
        return rest._replace(value=jax.tree.map(jnp.add, mixture.value, rest.value))


_CROSSING = (Trigger.ZERO, Trigger.TURN)
