"""A stepper that ends its steps where a signal crosses a level, and makes the jump there.

The crossing is located on the step's interpolant, and the step is cut just past it. Then comes a
step of no length that makes the jump. So an observer sees both sides of it.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Held, Piece, Point
from sweepax.kernels.integrate.breakpoints import Breakpoints, is_over, limited
from sweepax.kernels.integrate.enclosure import ENDS, Path, Unseen, is_long
from sweepax.kernels.integrate.events import queues
from sweepax.kernels.integrate.events.cascade import first_counts
from sweepax.kernels.integrate.events.jump import Jump
from sweepax.kernels.integrate.events.signals import (
    Bracket,
    Look,
    Search,
    excess,
    has_crossed,
    hides_peak,
    is_resolved,
    look_at,
)
from sweepax.kernels.integrate.events.switched import Switched
from sweepax.kernels.integrate.stepper import (
    Happenings,
    Position,
    Step,
    Wrapper,
    first_status,
    within,
)
from sweepax.kernels.jaxpr.intervals import Interval
from sweepax.kernels.jaxpr.rules import Levels
from sweepax.kernels.status import Status
from sweepax.kernels.system import Trigger, Vector, choose, eps, flatten, larger, smaller

_GROWTH = 4  # of one step over the last, so that the last can vouch for its signals
_CHATTER = 40  # steps a switch, below which a run that has none left was spent on switching


class Events(Wrapper):
    """Adaptive steps are also kept from growing faster than signals can be followed."""

    inner: Breakpoints

    @property
    def switched(self) -> Switched:
        return self.system.switched

    @property
    def _is_delayed(self) -> bool:
        return any(x.deferral and x.deferral.delay for x in self.system.events)

    def init(self, point: Point) -> Position:
        """It begins with a jump, for whatever happens at t = 0."""
        switched, t = self.switched, jnp.zeros_like(point.t_end)
        zeros, y = jnp.zeros(len(switched.levels), t.dtype), self.system.start(point)
        held = Held(zeros, zeros, zeros, zeros) if switched.several else Held(zeros, zeros, zeros)
        modes = switched.chosen(point.holding(held), t, y[: switched.size], lambda _, u, own: own)
        held = held._replace(modes=modes, other=modes)
        start = self.inner.init(point.holding(held))
        look, none, no = Look(t, zeros, zeros), start.steps, jnp.asarray(False)
        never, events = t + jnp.inf, self.system.events
        fired = first_counts(self.system, point)
        truths = tuple(
            no if x.at_start or not x.signal else x.signal(point, t, y[: switched.size]) != 0
            for x in events
        )
        search = Search(
            *(held, zeros, zeros, look, look, never, never, t),
            *(truths, fired, (-never,) * len(events), t, none, none, queues.empty(events, t)),
        )
        return start._replace(search=search, happened=Happenings.none(self.system, point))

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        t_stop, seen = smaller(t_stop, start.t + start.search.longest), within(point, start)
        if self._is_delayed:
            t_stop = limited(Piece(start.t, queues.soonest(start.search.queues)), t_stop)
        step = self.inner.advance(seen, start, t_stop, dense=True)
        moved = self._judged(seen, step)
        end = lax.cond(start.happened.jumping, Jump(self.inner, point, start), lambda: moved)
        return step._replace(end=end._replace(status=self._status(point, end)))

    def refresh(self, point: Point, at: Position) -> Position:
        point = within(point, at)
        if self.switched.slides and self.system.tangents:
            projected = partial(self.switched.along_surfaces, point, at.t)
            at = at._replace(y=lax.cond((point.held.normal != 0).any(), projected, tuple, at.y))
        return self.inner.refresh(point, at)

    def turned(self, point: Point, at: Position, y: Vector) -> Position:
        """Shifts the signals too, since a whole turn is no crossing."""
        search, held = at.search, at.search.held
        whole = self.switched.levels.levels == Levels.WHOLE

        def shifted(place: slice, u: Array, own: Array) -> Array:
            turns = jnp.where(whole[place], jnp.round(u - search.here.value[place]), 0)
            return held.modes[place] + turns

        shift = self.switched.chosen(within(point, at), at.t, y[: self.switched.size], shifted)
        shift -= held.modes
        held = held._replace(modes=held.modes + shift, other=held.other + shift)
        before, here = (x._replace(value=x.value + shift) for x in (search.before, search.here))
        return at._replace(y=y, search=search._replace(held=held, before=before, here=here))

    def _judged(self, point: Point, step: Step) -> Position:
        """Takes the inner step as far as any crossing, or stays to try a shorter one."""
        (start, end), search, switched = step[:2], step.start.search, self.switched
        look, rounding, _ = look_at(switched, point, end.t, end.y, end.slope)
        h, allowance = end.t - start.t, search.slack + eps(end.t) ** -0.25 * rounding
        bounds = switched.levels.bounds(search.held.modes)
        tried = ~start.happened.jumping & (h > 0) & (end.status == Status.PENDING.value)
        rough = ~is_resolved(search.before, search.here, look, bounds, allowance)
        path = Path.between(start, end)
        unseen = self.adaptive and Unseen(partial(switched.sources, point), path, ENDS)
        if unseen or switched.has_corners:
            rough |= hides_peak(search.here, look, bounds, allowance)
        if unseen:
            rough |= unseen.matters(partial(self._may_cross, bounds, allowance))
        rough &= tried & is_long(h, end.t, point.t_end)
        crosses = tried & ~rough & self._crossed(search, look, rounding)[0].any()
        end, look, rounding, precision = lax.cond(
            crosses,
            partial(self._located, point, step, look, rounding),
            lambda: (end, look, rounding, search.precision),
        )
        onward = self._onward(search, look, self._crossed(search, look, rounding)[1], h, crosses)
        onward = choose(h > 0, onward, search)._replace(precision=precision)
        jumping = crosses | self.inner.is_at_break(end)
        if self._is_delayed:
            jumping |= is_over(Piece(start.t, queues.soonest(search.queues)), end.t)
        happened = start.happened._replace(jumping=jumping)
        return choose(
            rough,
            start._replace(steps=end.steps, search=search._replace(longest=h / 2, stride=h)),
            end._replace(search=onward, happened=happened),
        )

    def _crossed(self, search: Search, look: Look, rounding: Array) -> tuple[Array, Array]:
        """Tells which signals have crossed, and which have done so the way that fires nothing."""
        changed = has_crossed(self.switched, search, look.value, _widened(search, rounding))
        idle = self._directions * (look.value - search.here.value) < 0
        return changed & ~idle, changed & idle

    def _located(
        self, point: Point, step: Step, look: Look, rounding: Array
    ) -> tuple[Position, Look, Array, Array]:
        """Cuts the step just past its first crossing.

        It brackets the greatest excess, each taken as a share of its change in the step.
        """
        search, end, dense = step.start.search, step.end, step.dense()

        def beyond(look: Look, rounding: Array) -> Array:
            return excess(self.switched, search, look.value, _widened(search, rounding))

        first, last = beyond(search.here, rounding), beyond(look, rounding)
        change = jnp.where(last > first, last - first, 1)
        scale = jnp.where(self._crossed(search, look, rounding)[0], 1 / change, 0)

        def greatest(excesses: Array) -> Array:
            return jnp.where(scale > 0, scale * excesses, -jnp.inf).max()

        def probe(state: tuple[Bracket, Any]) -> tuple[Bracket, Any]:
            y = dense(point, t := state[0].guess())
            look, rounding, _ = look_at(self.switched, point, t, y, end.slope)
            past = self._crossed(search, look, rounding)[0].any()
            bracket = state[0].narrowed(t, greatest(beyond(look, rounding)), past)
            return bracket, choose(past, (y, look.value, rounding), state[1])

        bracket = Bracket.of((step.start.t, end.t), (smaller(greatest(first), 0), greatest(last)))
        bracket, (y, value, rounding) = lax.while_loop(
            lambda state: ~state[0].closed, probe, (bracket, (end.y, look.value, rounding))
        )
        t = bracket.t[1]  # the jump, which comes next, works out the signals' rates there
        return (
            self.inner.cut(point, step, t, y),
            Look(t, value, look.rate),
            rounding,
            bracket.precision,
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

    def _onward(self, search: Search, look: Look, passed: Array, h: Array, cut: Array) -> Search:
        held, modes = search.held, self.switched.levels.of(look.value)
        free, gone = held.other == held.modes, look.t - search.here.t
        # A sliver of a step says little of the next, so the look before it is kept.
        sliver = gone < smaller((search.here.t - search.before.t) / 8, search.longest / 2)
        return search._replace(
            held=held._replace(
                modes=jnp.where(passed, modes, held.modes),
                other=jnp.where(passed, modes, held.other),
            ),
            slack=jnp.where(passed | (free & (modes == held.modes)), 0, search.slack),
            before=choose(sliver, search.before, search.here),
            here=look,
            longest=larger(search.longest, _GROWTH * gone) if self.adaptive else h + jnp.inf,
            stride=jnp.where(sliver & ~cut, search.stride, h),
        )

    def _status(self, point: Point, at: Position) -> Array:
        if not self.switched.slides:
            return at.status
        search, leaders = at.search, at.search.held.normal != 0
        # A lone surface holds its own switch still, unless a delayed value moves it.
        watched = (search.drift > 0) & (~leaders | (leaders.sum() > 1) | bool(self.system.delays))
        strays = (watched & (jnp.abs(search.here.rate) > search.drift)).any() & ~at.happened.jumping
        spent = at.steps >= point.max_steps
        chatters = spent & (search.flips * _CHATTER > at.steps) & (at.t < point.t_end)
        return first_status((strays | chatters, Status.SLIDING), otherwise=at.status)

    @property
    def _directions(self) -> Any:
        """Gives the direction in which each signal must be found crossing, or 0 for both."""
        switched = self.switched
        directions = np.zeros(len(switched.levels), np.float32)
        for place, index in enumerate(switched.crossing, len(switched.in_states)):
            wraps = switched.wraps_in_state[index] or switched.wraps_in_time[index]
            directions[place] = 0 if wraps else self.system.events[index].direction
        return directions


def _widened(search: Search, rounding: Array) -> Array:
    """A jump that rounds the signal back finds no crossing, so the next search goes further."""
    return rounding * jnp.square(1 + search.hurried.astype(rounding.dtype))
