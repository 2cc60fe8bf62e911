"""A stepper that ends its steps where a signal crosses a level, and makes the jump there.

To its caller, the search looks like rejected steps: each retakes the step, cut short, and so is as
accurate as it. Then comes a step that ends just past the crossing, and one of no length that makes
the jump. So an analysis sees both sides of it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.controls import RESUMED
from sweepax.kernels.integrate.breakpoints import Breakpoints
from sweepax.kernels.integrate.enclosure import ENDS, Path, Unseen, is_long
from sweepax.kernels.integrate.events.jump import Jump
from sweepax.kernels.integrate.events.signals import (
    Bracket,
    Look,
    Memory,
    excess,
    has_crossed,
    hides_peak,
    holding,
    is_resolved,
    look_at,
)
from sweepax.kernels.integrate.events.switched import Held, Switched
from sweepax.kernels.integrate.stepper import Happenings, Position, first_status
from sweepax.kernels.jaxpr.intervals import Interval
from sweepax.kernels.jaxpr.rules import Levels
from sweepax.kernels.program import Point
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Trigger, Vector, choose, eps, flatten, larger, smaller

_GROWTH = 4  # of one step over the last, so that the last can vouch for its signals
_CHATTER = 40  # steps a switch, below which a run that has none left was spent on switching


@dataclass(frozen=True)
class Events:
    """With `adaptive`, steps may also be kept from growing faster than signals can be followed."""

    inner: Breakpoints
    adaptive: bool

    @property
    def system(self) -> System:
        return self.inner.system

    @property
    def switched(self) -> Switched:
        return self.system.switched

    def init(self, point: Point) -> Position:
        """It begins with a jump, for whatever happens at t = 0."""
        switched, t = self.switched, jnp.zeros_like(point["t_end"])
        zeros, y = jnp.zeros(len(switched.levels), t.dtype), self.system.start(point)
        unheld = holding(point, Held(zeros, zeros, zeros))
        modes = switched.chosen(unheld, t, y[: switched.size], lambda place, u, own: own)
        held = Held(modes, modes, zeros)
        start = self.inner.init(holding(point, held))
        look, none, no = Look(t, zeros, zeros), start.steps, jnp.asarray(False)
        never, events = t + jnp.inf, len(self.system.events)
        resumed = none + (point[RESUMED] > 0) if RESUMED in point else none
        fired = tuple(
            resumed if x.schedule and x.schedule.every else none for x in self.system.events
        )
        memory = Memory(
            *(start.memory, held, zeros, zeros, look, look, never, never, no),
            *(Bracket.of((t, t), (t, t)), zeros, (no,) * events, fired),
            *((-never,) * events, t, none, none),
        )
        return start._replace(memory=memory, happened=Happenings.none(self.system, point))

    def step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> Position:
        memory: Memory = position.memory
        own = ~jnp.asarray(forced)
        # A caller that takes a step back, and asks for a shorter one, ends the search.
        memory = memory._replace(searching=own & memory.searching & (t_stop >= memory.bracket.t[1]))
        position = position._replace(memory=memory)
        aim = jnp.where(own, smaller(t_stop, position.t + memory.longest), t_stop)
        aim = jnp.where(memory.searching, memory.bracket.guess(), aim)
        within = self.within(point, position)
        start = position._replace(memory=memory.inner)
        end = self.inner.advance(within, start, aim, forced | memory.searching)
        moved = self._judged(within, position, end, own)
        jump = Jump(self.inner, self.adaptive, point, position)
        result = lax.cond(own & position.happened.jumping, jump, lambda: moved)
        return result._replace(status=self._status(point, result))

    def refresh(self, point: Point, position: Position) -> Position:
        memory: Memory = position.memory
        start = position._replace(memory=memory.inner)
        renewed = self.inner.refresh(holding(point, memory.held), start)
        return renewed._replace(memory=memory._replace(inner=renewed.memory))

    def noise(self, point: Point, size: Array) -> Array:
        return self.inner.noise(point, size)

    def within(self, point: Point, position: Position) -> Point:
        return self.inner.shown(holding(point, position.memory.held), position.memory.inner)

    def turned(self, point: Point, position: Position, y: Vector) -> Position:
        """With states `y` that differ by whole turns of angles, which is no crossing."""
        memory: Memory = position.memory
        whole = self.switched.levels.levels == Levels.WHOLE

        def shifted(place: slice, u: Array, own: Array) -> Array:
            turns = jnp.where(whole[place], jnp.round(u - memory.here.value[place]), 0)
            return memory.held.modes[place] + turns

        within = self.within(point, position)
        shift = self.switched.chosen(within, position.t, y[: self.switched.size], shifted)
        shift -= memory.held.modes
        held = memory.held._replace(
            modes=memory.held.modes + shift, other=memory.held.other + shift
        )
        before, here = (x._replace(value=x.value + shift) for x in (memory.before, memory.here))
        return position._replace(y=y, memory=memory._replace(held=held, before=before, here=here))

    def _judged(self, point: Point, start: Position, end: Position, own: Array) -> Position:
        """Take the inner step, or stay: to try a shorter one, or to close in on a crossing."""
        memory: Memory = start.memory
        switched, h = self.switched, end.t - start.t
        look, rounding, _ = look_at(switched, point, end.t, end.y, end.slope)
        allowance = memory.slack + eps(h) ** -0.25 * rounding
        # A jump that rounds the signal back finds no crossing. The next search goes further past.
        rounding *= jnp.square(1 + memory.hurried.astype(h.dtype))
        changed = has_crossed(switched, memory, look.value, rounding)
        idle = self._directions * (look.value - memory.here.value) < 0  # it fires the other way
        crossed = changed & ~idle
        bounds = switched.levels.bounds(memory.held.modes)
        tried = own & ~memory.searching & (h > 0) & (end.status == Status.PENDING.value)
        rough = tried & ~is_resolved(memory.before, memory.here, look, bounds, allowance)
        path = Path.between(start, end)
        unseen = self.adaptive and Unseen(partial(switched.sources, point), path, ENDS)
        if unseen or switched.has_corners:
            hidden = hides_peak(memory.here, look, bounds, allowance)
            if unseen:
                hidden |= unseen.matters(partial(self._may_cross, bounds, allowance))
            rough |= tried & hidden & is_long(h, end.t, point["t_end"])
        begins = tried & ~rough & crossed.any()

        search = self._search(memory, look, rounding, crossed, begins)
        arrives = memory.searching & search.bracket.closed & (end.t >= search.bracket.t[1])
        stays = rough | begins | (memory.searching & ~arrives)
        waiting = search._replace(
            searching=~rough,
            longest=jnp.where(rough, h / 2, memory.longest),
            stride=jnp.where(tried, h, memory.stride),
        )
        onward = self._onward(search, look, changed & idle, h)
        onward = choose(h > 0, onward, memory)._replace(inner=end.memory, searching=h < 0)
        happened = start.happened._replace(jumping=arrives | self.inner.is_at_break(end))
        return choose(
            stays,
            start._replace(steps=start.steps + 1, memory=waiting),
            end._replace(memory=onward, happened=happened),
        )

    def _may_cross(
        self, bounds: tuple[Array, Array], allowance: Array, sources: list[Interval]
    ) -> Array:
        """Tells whether what a step hides could take a signal to a level, or make it turn."""
        low, high = (flatten(side) for side in zip(*sources, strict=True))
        floor, ceiling, allowance = (x[: len(low)] for x in (*bounds, allowance))
        # The bounds lie round the middle of the step, and the rest of the signal moves too.
        width, events = high - low, [self.system.events[i] for i in self.switched.crossing]
        turns = np.array(
            [False] * len(self.switched.in_states) + [x.trigger is Trigger.TURN for x in events]
        )
        reaches = (low - width < floor) | (high + width > ceiling)
        bends = width > eps(low) ** 0.5 * larger(jnp.abs(low), jnp.abs(high))
        return jnp.where(turns, bends, reaches & (width > allowance)).any()

    def _search(
        self, memory: Memory, look: Look, rounding: Array, crossed: Array, begins: Array
    ) -> Memory:
        """It brackets the greatest excess, each taken as a share of its change in the step."""
        first, now = (excess(self.switched, memory, x.value, rounding) for x in (memory.here, look))
        change = jnp.where(now > first, now - first, 1)
        scale = jnp.where(begins, jnp.where(crossed, 1 / change, 0), memory.scale)
        a, b = (jnp.where(scale > 0, scale * x, -jnp.inf).max() for x in (first, now))
        fresh = Bracket.of((memory.here.t, look.t), (smaller(a, 0), b))
        narrowed = memory.bracket.narrowed(look.t, b, crossed.any() | memory.bracket.closed)
        bracket = choose(begins, fresh, choose(memory.searching, narrowed, memory.bracket))
        return memory._replace(bracket=bracket, scale=scale)

    def _onward(self, memory: Memory, look: Look, passed: Array, h: Array) -> Memory:
        held, modes = memory.held, self.switched.levels.of(look.value)
        free = held.other == held.modes
        # A sliver of a step says little of the next, so the look before it is kept.
        sliver = h < smaller((memory.here.t - memory.before.t) / 8, memory.longest / 2)
        return memory._replace(
            held=held._replace(
                modes=jnp.where(passed, modes, held.modes),
                other=jnp.where(passed, modes, held.other),
            ),
            slack=jnp.where(passed | (free & (modes == held.modes)), 0, memory.slack),
            before=choose(sliver, memory.before, memory.here),
            here=look,
            longest=larger(memory.longest, _GROWTH * h) if self.adaptive else h + jnp.inf,
            stride=jnp.where(memory.searching | sliver, memory.stride, h),
        )

    def _status(self, point: Point, at: Position) -> Array:
        if not self.switched.slides:
            return at.status
        memory: Memory = at.memory
        strays = ((jnp.abs(memory.here.rate) > memory.drift) & (memory.drift > 0)).any()
        spent = at.steps >= point["solver.max_steps"]
        chatters = spent & (memory.flips * _CHATTER > at.steps) & (at.t < point["t_end"])
        return first_status((strays | chatters, Status.SLIDING), otherwise=at.status)

    @property
    def _directions(self) -> Any:
        """In which each signal must be found crossing: 0 for both."""
        switched = self.switched
        directions = np.zeros(len(switched.levels), np.float32)
        for place, index in enumerate(switched.crossing, len(switched.in_states)):
            wraps = switched.wraps_in_state[index] or switched.wraps_in_time[index]
            directions[place] = 0 if wraps else self.system.events[index].direction
        return directions
