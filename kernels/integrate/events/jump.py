"""The step of no length at a crossing or a breakpoint: new modes, resets, sliding, and tangents.

A signal that has only just crossed a level, and now heads back, either rebounds or slides.

A neighbouring orbit meets the crossing a little sooner or later. Carrying a tangent to that moment,
through the resets and back again is the saltation matrix (di Bernardo et al., Piecewise-smooth
Dynamical Systems, 2008).
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import Held, Point
from sweepax.kernels.integrate.breakpoints import Breakpoints, within_piece
from sweepax.kernels.integrate.events import queues
from sweepax.kernels.integrate.events.cascade import (
    Cascade,
    along,
    cascade,
    crosses,
    for_each,
    tallied,
    with_times,
)
from sweepax.kernels.integrate.events.signals import Look, Search, has_crossed, look_at
from sweepax.kernels.integrate.events.switched import Switched, first_of
from sweepax.kernels.integrate.methods.method import slope_at, stage
from sweepax.kernels.integrate.stepper import Happenings, Position, first_status, within
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    Trigger,
    Vector,
    all_finite,
    choose,
    counted,
    eps,
    larger,
    some,
)

_PILE = 32  # hurried jumps in a row, beyond four for each signal, at which they have piled up


class Passage(NamedTuple):
    """A passage is an event's own signal, from just before a jump to just after, with no reset."""

    modes: tuple[Array, Array]
    values: tuple[Array, Array]
    rate: Array
    blur: Array  # within which it is at zero

    @property
    def touches(self) -> Array:
        before, after = map(jnp.abs, self.values)
        return (jnp.minimum(before, after) <= self.blur) & (self.rate != 0)

    @property
    def leaps(self) -> Array:
        return jnp.abs(self.values[1] - self.values[0]) > 4 * self.blur


def _fires(switched: Switched, index: int, passage: Passage) -> Array:
    """A remainder's jump is no crossing, unless it starts or ends at zero. So it is one a turn."""
    event = switched.model.events[index]
    plain = crosses(event, *passage.modes)
    if event.trigger is Trigger.TURN:
        return plain
    touch = passage.touches & along(event, passage.rate > 0, passage.rate < 0)
    if switched.wraps_in_state[index]:
        return jnp.where(passage.leaps, touch, plain)
    if switched.wraps_in_time[index]:  # time runs one way, so a jump may be all that goes the other
        against = along(event, passage.values[1] > passage.values[0], passage.rate > 0)
        other_way = (plain | (passage.touches & against)) & (event.direction != 0)
        return jnp.where(passage.leaps, touch | other_way, plain)
    return jnp.where(passage.leaps & passage.touches, touch, plain)


class _Seen(NamedTuple):
    modes: Array
    truths: Vector  # of each event's condition


class Contact(NamedTuple):
    """A contact holds how things stood as the jump began."""

    search: Search
    look: Look
    rounding: Array
    crossed: Array
    was_reset: Array  # since then
    slope: Vector  # with the rates of any delayed values, which the equations don't give


class Turn(NamedTuple):
    held: Held
    slack: Array
    drift: Array
    value: Array  # of each signal


def _turned(switched: Switched, point: Point, y: Vector, contact: Contact) -> Turn:
    search, old, t = contact.search, contact.search.held.modes, contact.look.t
    held = _released(switched, point, y, contact) if switched.slides else point.held
    point = point.holding(held)
    slope = slope_at(switched.system, point, within_piece(point, t), y)
    if delays := switched.system.delays:
        slope = delays.holding(slope, delays.delayed(contact.slope)[:1])
    look, rounding, derivative = look_at(switched, point, t, y, slope)

    way = jnp.sign(switched.levels.of(contact.look.value) - old)
    low, high = switched.levels.bounds(old)
    level = jnp.where(way > 0, high, low)
    near = jnp.abs(look.value - level) <= 2 * jnp.abs(contact.look.value - level) + contact.rounding
    back = contact.crossed & near & (held.modes != old) & (look.rate != contact.look.rate)
    # At a standstill it counts as turned back, so that it can't then pass through unseen.
    rebounds = back & contact.was_reset & (look.rate * way <= 0)
    slides = (
        back & ~contact.was_reset & (look.rate * way < 0) & switched.is_switch & switched.slides
    )

    modes = jnp.where(rebounds, old, held.modes)
    held = held._replace(modes=modes, other=jnp.where(slides | rebounds, old, held.other))
    if switched.several:
        leaders, surface = _surfaces(slides, derivative, t, y)
        held = held._replace(surface=jnp.where(slides, surface, held.surface))
    else:
        leaders = first_of(slides) & (held.normal == 0).all()
    held = held._replace(normal=jnp.where(leaders, way, held.normal))
    shared = held.other != modes

    beyond = jnp.maximum(-switched.levels.margin(modes, look.value), 0)
    needs = rebounds | (switched.levels.of(look.value) != modes)
    slack = jnp.where(needs, beyond + rounding + float(jnp.finfo(t.dtype).tiny) ** 0.9, 0)
    # A switch that moves while it should slide is coupled to another surface, or to the past.
    drift = jnp.where(slides, eps(t) ** 0.4 * jnp.abs(look.rate - contact.look.rate), search.drift)
    return Turn(held, jnp.where(shared, jnp.inf, slack), jnp.where(shared, drift, 0), look.value)


def _surfaces(slides: Array, derivative: Any, t: Array, y: Vector) -> tuple[Array, Array]:
    """Picks one switch of each surface that begins to slide, and numbers the rest after it.

    Switches share a surface if their gradients are parallel. Then their derivatives along any two
    directions have one ratio.
    """

    def derived(turn: float) -> Array:
        weights = (1 + (i + 1.5) * turn % 1 for i in counted(y))
        return derivative(t * 0 + 1, tuple(x * 0 + w for x, w in zip(y, weights, strict=True)))

    a, b = derived(0.7548776662466927), derived(0.5698402909980532)  # a low-discrepancy pair
    numbers = jnp.arange(1, len(slides) + 1, dtype=t.dtype)

    def one(surface: Array) -> Array:
        waiting = slides & (surface == 0)
        leader = first_of(waiting)
        p, q, number = (jnp.where(leader, x, 0).sum() for x in (a, b, numbers))
        parallel = jnp.abs(a * q - b * p) <= eps(t) ** 0.5 * (jnp.abs(a * q) + jnp.abs(b * p))
        return jnp.where(leader | (waiting & parallel), number, surface)

    surface = lax.while_loop(lambda x: (slides & (x == 0)).any(), one, 0 * numbers)
    return surface == numbers, surface


def _past_zero(turn: Turn, place: int, passage: Passage) -> Turn:
    """A signal that has leapt onto its zero, as a remainder does, counts as having crossed it."""
    here = jnp.arange(len(turn.value)) == place
    lands = here & passage.leaps & passage.touches & (jnp.abs(turn.value) <= passage.blur)
    way = jnp.sign(passage.rate)
    modes, other = (jnp.where(lands, way, x) for x in turn.held[:2])
    held = turn.held._replace(modes=modes, other=other)
    return turn._replace(held=held, slack=jnp.where(lands, passage.blur, turn.slack))


def _released(switched: Switched, point: Point, y: Vector, contact: Contact) -> Held:
    """Sliding ends where the state is moved off its surface, or a side stops pushing towards it."""
    held, t, count = point.held, contact.look.t, len(switched.in_states)
    now = switched.in_states.arguments(point, within_piece(point, t), y, held.modes)
    moved = jnp.abs(now - contact.look.value[:count]) > 16 * contact.rounding[:count]
    moved = jnp.pad(moved, (0, len(held.modes) - count))
    back, forth = switched.pushes(point, t, y)
    ends = moved | (back < 0) | (forth < 0)
    modes = jnp.where((forth < 0) & ~moved, held.other, held.modes)
    other, normal = jnp.where(ends, modes, held.other), jnp.where(ends, 0, held.normal)
    return held._replace(modes=modes, other=other, normal=normal)


def _moved(vectors: Sequence[Vector], delays: list[Array], slope: Vector) -> list[Vector]:
    return for_each(lambda delay, v: stage(v, delay, (1.0,), [slope]), delays, vectors)


class Jump:
    """Calling it gives the position after the jump."""

    def __init__(self, inner: Breakpoints, point: Point, position: Position) -> None:
        self.inner, self.point, self.position, self.t = inner, point, position, position.t
        self.switched: Switched = inner.system.switched
        self.search = position.search
        self.events, size = inner.system.events, self.switched.size
        self.y, *self.vectors = (position.y[i : i + size] for i in range(0, len(position.y), size))

    def __call__(self) -> Position:
        search, switched, t = self.search, self.switched, self.t
        old = within(self.point, self.position)
        self.look, self.rounding, derivative = look_at(
            switched, old, t, self.y, self.position.slope
        )
        self.crossed = has_crossed(switched, search, self.look.value, self.rounding) & (t > 0)
        self.crossing = self.inner.crossed(self.point, self.position)
        self.piece = self.point.during(self.crossing.piece)
        if switched.system.delays:  # a delayed value may jump at a break
            self.y = self.crossing.y[: switched.size]

        leader = first_of(self.crossed)

        def delay(v: Vector) -> Array:
            time = jnp.where(leader, -derivative(0 * t, v) / self.look.rate, 0).sum()
            return jnp.where(jnp.isfinite(time), time, 0)

        delays = [
            (jax.vmap(delay) if v[0].ndim > self.y[0].ndim else delay)(v) for v in self.vectors
        ]
        arrival, passages = self._arrival(delays)
        end = arrival
        if self.events:
            end = cascade(switched.model, self.point, t, arrival, self._reacted, delays)
        turn = self._turn(end, passages)
        return self._onward(arrival, end, turn, delays)

    def _within(self, modes: Array) -> Point:
        """A switch goes on sliding while its mode is what it was."""
        old = self.search.held
        goes_on = (old.other != old.modes) & (modes == old.modes)
        other, normal = jnp.where(goes_on, old.other, modes), jnp.where(goes_on, old.normal, 0)
        return self.piece.holding(old._replace(modes=modes, other=other, normal=normal))

    def _settle(self, y: Vector) -> tuple[Array, list[Array]]:
        """A signal with slack keeps its mode, unless it has been moved."""
        old, kept = self.search.held.modes, (self.search.slack > 0) & ~self.crossed

        def choice(place: slice, u: Array, own: Array) -> Array:
            still = jnp.abs(u - self.look.value[place]) <= 16 * self.rounding[place]
            return jnp.where(kept[place] & still, old[place], own)

        modes = self.switched.chosen(self._within(old), self.t, y, choice)
        return modes, self.switched.conditions(self._within(modes), self.t, y)

    def _arrival(self, delays: list[Array]) -> tuple[Cascade, dict[int, Passage]]:
        """Finds what is due before any reset."""
        search, switched, t = self.search, self.switched, self.t
        modes, truths = self._settle(self.y)
        values = switched.signals(self._within(modes), t, self.y)
        moment = 4 * search.precision * self.crossed.any() + 64 * eps(t) * t
        blur = jnp.abs(self.look.rate) * moment + 2 * self.rounding
        due, passages = [jnp.asarray(False)] * len(self.events), {}
        for i, index in enumerate(switched.crossing, len(switched.in_states)):
            pairs = (search.held.modes[i], modes[i]), (self.look.value[i], values[i])
            passages[i] = passage = Passage(*pairs, self.look.rate[i], blur[i])
            fresh = (t - search.latest[index] > 4 * moment) | ~passage.leaps
            due[index] = _fires(switched, index, passage) & fresh & (t > 0)
        timed = with_times(switched.model, self.point, t, tuple(due), search.fired, search.queues)
        # A run that reaches its stop along the flow ends there, before any reset.
        halts = self.crossed.any() & self._stops(truths)
        queue = tuple(x & ~halts for x in self._with_turned(timed, search.truths, truths))
        tangents = _moved(self.vectors, delays, self.position.slope[: switched.size])
        waiting = queues.called_off(self.events, search.queues, truths)
        if waiting:
            waiting = choose(halts, queues.empty(self.events, t), waiting)
        seen = _Seen(modes, tuple(truths))
        return Cascade(self.y, seen, queue, search.fired, tangents, waiting), passages

    def _reacted(self, before: Cascade, after: Cascade) -> Cascade:
        """A condition that has turned true is due, as is a chained signal that has crossed."""
        (modes, truths), switched = self._settle(after.y), self.switched
        due = self._with_turned(after.due, before.seen.truths, truths)
        for place, i in enumerate(switched.crossing, len(switched.in_states)):
            if self.events[i].chain:
                carried_across = crosses(self.events[i], before.seen.modes[place], modes[place])
                due[i] |= carried_across & (after.fired[i] == self.search.fired[i])
        waiting = queues.called_off(self.events, after.queues, truths)
        return after._replace(seen=_Seen(modes, tuple(truths)), due=tuple(due), queues=waiting)

    def _with_turned(self, due: Vector, old: Vector, new: list[Array]) -> list[Array]:
        each = zip(due, old, new, self.events, strict=True)
        return [waiting | (now & ~was & event.counted) for waiting, was, now, event in each]

    def _stops(self, truths: list[Array] | Vector) -> Array:
        own = (x for x, e in zip(truths, self.events, strict=True) if e.stop and not e.counted)
        return reduce(jnp.logical_or, own, jnp.asarray(False))

    def _turn(self, end: Cascade, passages: dict[int, Passage]) -> Turn:
        was_reset = some(map(jnp.not_equal, end.y, self.y))
        contact = Contact(
            self.search, self.look, self.rounding, self.crossed, was_reset, self.crossing.slope
        )
        turn = _turned(self.switched, self._within(end.seen.modes), end.y, contact)
        for place, passage in passages.items():
            turn = _past_zero(turn, place, passage)
        return turn

    def _onward(self, arrival: Cascade, end: Cascade, turn: Turn, delays: list[Array]) -> Position:
        search, switched, t = self.search, self.switched, self.t
        point = self.piece.holding(turn.held)
        y = end.y
        if delays:
            slope = slope_at(switched.system, point, within_piece(point, t), end.y)
            y = sum(_moved(end.tangents, [-delay for delay in delays], slope), y)
        after = self.inner.refresh(point, self.crossing._replace(y=y))
        here = look_at(switched, point, t, after.y, after.slope)[0]
        truths = switched.conditions(point, t, end.y)
        fired = [new > old for new, old in zip(end.fired, search.fired, strict=True)]
        flipped = (switched.is_switch & (turn.held.modes != search.held.modes)).any()
        hurried = self._hurried()
        renewed = self._restarted(here, flipped | self._changes(after, turn.held))._replace(
            held=turn.held,
            slack=turn.slack,
            drift=turn.drift,
            truths=tuple(map(jnp.logical_and, truths, end.seen.truths)),
            fired=end.fired,
            latest=tuple(jnp.where(x, t, old) for x, old in zip(fired, search.latest, strict=True)),
            jumped=t,
            hurried=hurried,
            flips=search.flips + flipped,
            queues=end.queues,
        )
        stops = (x for x, event in zip(fired, self.events, strict=True) if event.stop)
        piled = end.is_unfinished(t) | (hurried > _PILE + 4 * len(switched.levels))
        sliding = piled
        if switched.several:
            entangled = partial(switched.are_entangled, point, t, end.y)
            sliding |= lax.cond((turn.held.normal != 0).sum() > 1, entangled, lambda: t < 0)
        status = first_status(
            (~all_finite(y), Status.DIVERGED),
            *queues.failures(end.queues),
            (reduce(jnp.logical_or, stops, self._stops(end.seen.truths)), Status.OK),
            (
                piled & reduce(jnp.logical_or, fired, jnp.logical_not(flipped)),
                Status.STEP_UNDERFLOW,
            ),
            (sliding, Status.SLIDING),
        )
        # Turning back from a level may itself make a condition true.
        turned = (new & ~old for new, old in zip(truths, end.seen.truths, strict=True))
        again = reduce(jnp.logical_or, turned, jnp.asarray(False)) & (status == 0)
        happened = self._happened(arrival, end, fired)._replace(jumping=again)
        return after._replace(status=status, search=renewed, happened=happened)

    def _changes(self, after: Position, held: Held) -> Array:
        moved = [
            *map(jnp.not_equal, after.y, self.y),
            (held.normal != self.search.held.normal).any(),
        ]
        at_break = self.inner.is_at_break(self.position)
        return some([at_break | (self.t == 0), *moved])

    def _restarted(self, here: Look, changed: Array) -> Search:
        """After a change no earlier look can vouch for the signals, so the first step is short."""
        search, t = self.search, self.t
        short = larger(search.stride / 4, 64 * eps(t) * t + float(jnp.finfo(t.dtype).tiny) ** 0.5)
        before = Look(*(jnp.where(changed, a, b) for a, b in zip(here, search.before, strict=True)))
        longest = jnp.where(changed & self.inner.adaptive, short, search.longest)
        return search._replace(before=before, here=here, longest=longest)

    def _hurried(self) -> Array:
        search, t = self.search, self.t
        soon = t - search.jumped <= larger(256 * search.precision, eps(t) ** 0.75 * t)
        never_back = (self.crossed & (search.slack > 0)).any()
        return jnp.where(soon | never_back, search.hurried + 1, 0)

    def _happened(self, arrival: Cascade, end: Cascade, fired: list[Array]) -> Happenings:
        switched, old = self.switched, self.position.happened
        on_zero, passed_over = list(old.on_zero), list(old.passed_over)
        own = [index for index, event in enumerate(self.events) if event.counted]
        for i, index in enumerate(switched.crossing, len(switched.in_states)):
            event = self.events[index]
            if index in own and not (switched.wraps_in_state | switched.wraps_in_time)[index]:
                was, now, place = self.search.held.modes[i], arrival.seen.modes[i], own.index(index)
                leaves = (was == 0) & along(event, now > 0, now < 0)
                on_zero[place] |= leaves & (end.fired[index] == 0)
                passed_over[place] |= crosses(event, now, end.seen.modes[i]) & ~fired[index]
        watched = (
            x for x, e in zip(fired, self.events, strict=True) if not e.counted and not e.stop
        )
        section = reduce(jnp.logical_or, watched, jnp.asarray(False))
        new = tallied(old, self.point, self.t, end, self.search.fired)
        return new._replace(section=section, on_zero=tuple(on_zero), passed_over=tuple(passed_over))
