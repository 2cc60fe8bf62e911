"""Which events fire at a jump, and their resets, which may set off others in turn."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.integrate.breakpoints import Breakpoints, within_piece
from sweepax.kernels.integrate.events.signals import Look, Memory, has_crossed, holding, look_at
from sweepax.kernels.integrate.events.switched import HELD, Held, Switched
from sweepax.kernels.integrate.methods.runge_kutta import slope_at, stage
from sweepax.kernels.integrate.stepper import Happenings, Position, first_status
from sweepax.kernels.program import Point
from sweepax.kernels.status import Status
from sweepax.kernels.system import Event, Trigger, Vector, all_finite, choose, eps, larger, some

_ROUNDS = 64  # of resets at one moment, beyond four for each event


class Passage(NamedTuple):
    """An event's own signal, from just before a jump to just after it, with no reset yet."""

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


def crosses(event: Event, before: Array, after: Array) -> Array:
    """By the signal's modes. Leaving zero is no crossing."""
    return along(event, (before < 0) & (after >= 0), (before > 0) & (after <= 0))


def along(event: Event, up: Array, down: Array) -> Array:
    return {1: up, -1: down, 0: up | down}[event.direction]


def fires(switched: Switched, index: int, passage: Passage) -> Array:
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


class Cascade(NamedTuple):
    y: Vector
    vectors: list[Vector]  # tangents, as at the moment at which their own orbits jump
    modes: Array
    truths: Vector
    due: Vector
    fired: Vector
    rounds: Array

    @property
    def unfinished(self) -> Array:
        return reduce(jnp.logical_or, self.due, jnp.asarray(False))


Settle = Callable[[Vector], tuple[Array, list[Array]]]
"""The modes, and the truth of each event's condition, at these states."""


def cascade(
    switched: Switched, point: Point, t: Array, delays: list[Array], settle: Settle, start: Cascade
) -> Cascade:
    """One reset at a time, in the listed order, until none is due. One that is due stays so."""
    events, clip = switched.model.events, switched.model.clip

    def one(state: Cascade) -> Cascade:
        y, vectors, waiting, turns = state.y, state.vectors, jnp.asarray(True), []
        for event, due in zip(events, state.due, strict=True):
            turns.append(due & waiting)
            waiting &= ~due
            if event.reset:
                after, carry = _with_derivative(partial(event.reset, point), t, state.y, delays)
                carried = for_each(carry, delays, state.vectors)
                y, vectors = choose(turns[-1], (clip(after), carried), (y, vectors))
        modes, truths = settle(y)
        fired = tuple(map(jnp.add, state.fired, turns))
        queued = [due & ~turn for due, turn in zip(state.due, turns, strict=True)]
        for place, i in enumerate(switched.crossing, len(switched.in_states)):
            if events[i].chain:
                carried_across = crosses(events[i], state.modes[place], modes[place])
                queued[i] |= carried_across & (fired[i] == start.fired[i])
        later = now_due(switched, point, t, state._replace(due=tuple(queued), fired=fired), truths)
        return Cascade(y, vectors, modes, tuple(truths), later, fired, state.rounds + 1)

    most = _ROUNDS + 4 * len(events)
    return lax.while_loop(lambda state: state.unfinished & (state.rounds < most), one, start)


def for_each(function: Any, delays: list[Array], vectors: list[Vector]) -> list[Vector]:
    """`function(delay, tangent)`. An array of delays goes with tangents that are rows."""
    pairs = zip(delays, vectors, strict=True)
    return [(jax.vmap(function) if delay.ndim else function)(delay, v) for delay, v in pairs]


def now_due(
    switched: Switched, point: Point, t: Array, state: Cascade, truths: list[Array]
) -> Vector:
    """Those that were due, those whose condition has turned true, and those whose time has come."""
    due = []
    for i, event in enumerate(switched.model.events):
        owed = event.schedule.passed(point, t) > state.fired[i] if event.schedule else False
        turned = truths[i] & ~state.truths[i] & event.counted
        due.append(state.due[i] | turned | owed)
    return tuple(due)


def _with_derivative(reset: Any, t: Array, y: Vector, delays: list[Array]) -> tuple[Vector, Any]:
    return jax.linearize(reset, t, y) if delays else (reset(t, y), lambda *_: None)


class Contact(NamedTuple):
    """How things stood as the jump began."""

    memory: Memory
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


def first_of(flags: Array) -> Array:
    places = jnp.arange(len(flags))
    return flags & (places == jnp.where(flags, places, len(flags)).min())


def turn(switched: Switched, point: Point, y: Vector, contact: Contact) -> Turn:
    memory, old, t = contact.memory, contact.memory.held.modes, contact.look.t
    held = _released(switched, point, t, y)
    point = holding(point, held)
    slope = slope_at(switched.system, point, within_piece(point, t), y)
    if delays := switched.system.delays:
        slope = delays.holding(slope, delays.delayed(contact.slope)[:1])
    look, rounding, _ = look_at(switched, point, t, y, slope)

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

    was_sliding = (held.normal != 0).any()
    modes = jnp.where(rebounds, old, held.modes)
    other = jnp.where(slides | rebounds, old, held.other)
    leader = first_of(slides) & ~was_sliding
    held = Held(modes, other, jnp.where(leader, way, held.normal))
    shared = other != modes

    beyond = jnp.maximum(-switched.levels.margin(modes, look.value), 0)
    needs = rebounds | (switched.levels.of(look.value) != modes)
    slack = jnp.where(needs, beyond + rounding + float(jnp.finfo(t.dtype).tiny) ** 0.9, 0)
    # Switches that share in the sliding must be the leader's own surface, and so stay still.
    drift = jnp.where(slides, eps(t) ** 0.4 * jnp.abs(look.rate - contact.look.rate), memory.drift)
    # So must the leader, if a delayed value could move it: sliding doesn't follow that.
    drift = jnp.where(shared if delays else shared & (held.normal == 0), drift, 0)
    return Turn(held, jnp.where(shared, jnp.inf, slack), drift, look.value)


def past_zero(turn: Turn, place: int, passage: Passage) -> Turn:
    """A signal that has leapt onto its zero, as a remainder does, counts as having crossed it."""
    here = jnp.arange(len(turn.value)) == place
    lands = here & passage.leaps & passage.touches & (jnp.abs(turn.value) <= passage.blur)
    way = jnp.sign(passage.rate)
    modes, other = (jnp.where(lands, way, x) for x in turn.held[:2])
    held = turn.held._replace(modes=modes, other=other)
    return turn._replace(held=held, slack=jnp.where(lands, passage.blur, turn.slack))


def _released(switched: Switched, point: Point, t: Array, y: Vector) -> Held:
    """Sliding ends when one side no longer pushes towards the switch. That side takes over."""
    held: Any = point[HELD]
    if not switched.slides:
        return held
    here, there = switched.pushes(point, t, y)
    ends, modes = (here < 0) | (there < 0), jnp.where(there < 0, held.other, held.modes)
    return Held(modes, jnp.where(ends, modes, held.other), jnp.where(ends, 0, held.normal))


_PILE = 32  # hurried jumps in a row, beyond four for each signal, at which they have piled up


def _moved(vectors: list[Vector], delays: list[Array], slope: Vector) -> list[Vector]:
    return for_each(lambda delay, v: stage(v, delay, (1.0,), [slope]), delays, vectors)


class Jump:
    def __init__(
        self, inner: Breakpoints, adaptive: bool, point: Point, position: Position
    ) -> None:
        self.adaptive = adaptive
        self.inner, self.point, self.position, self.t = inner, point, position, position.t
        self.switched: Switched = inner.system.switched
        self.memory: Memory = position.memory
        self.events, size = inner.system.events, self.switched.size
        self.y, *self.vectors = (position.y[i : i + size] for i in range(0, len(position.y), size))

    def __call__(self) -> Position:
        memory, switched, t = self.memory, self.switched, self.t
        old = self.inner.shown(holding(self.point, memory.held), memory.inner)
        self.look, self.rounding, derivative = look_at(
            switched, old, t, self.y, self.position.slope
        )
        self.crossed = has_crossed(switched, memory, self.look.value, self.rounding) & (t > 0)
        self.crossing = self.inner.crossed(self.point, self.position._replace(memory=memory.inner))
        self.piece = self.inner.shown(self.point, self.crossing.memory)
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
            end = cascade(switched, self.point, t, delays, self._settle, arrival)
        turn = self._turn(end, passages)
        return self._onward(arrival, end, turn, delays)

    def _within(self, modes: Array) -> Point:
        """Sliding goes on while every switch that shares in it is still where it was."""
        old = self.memory.held
        shared = old.other != old.modes
        goes_on = ~(shared & (modes != old.modes)).any()
        other = jnp.where(shared & goes_on, old.other, modes)
        return holding(self.piece, Held(modes, other, jnp.where(goes_on, old.normal, 0)))

    def _settle(self, y: Vector) -> tuple[Array, list[Array]]:
        """A signal with slack keeps its mode, unless it has been moved."""
        old, kept = self.memory.held.modes, (self.memory.slack > 0) & ~self.crossed

        def choice(place: slice, u: Array, own: Array) -> Array:
            still = jnp.abs(u - self.look.value[place]) <= 16 * self.rounding[place]
            return jnp.where(kept[place] & still, old[place], own)

        modes = self.switched.chosen(self._within(old), self.t, y, choice)
        return modes, self.switched.conditions(self._within(modes), self.t, y)

    def _arrival(self, delays: list[Array]) -> tuple[Cascade, dict[int, Passage]]:
        """What is due before any reset."""
        memory, switched, t = self.memory, self.switched, self.t
        modes, truths = self._settle(self.y)
        values = switched.signals(self._within(modes), t, self.y)
        moment = 4 * memory.bracket.precision * self.crossed.any() + 64 * eps(t) * t
        blur = jnp.abs(self.look.rate) * moment + 2 * self.rounding
        due, passages = [jnp.asarray(False)] * len(self.events), {}
        for i, index in enumerate(switched.crossing, len(switched.in_states)):
            pairs = (memory.held.modes[i], modes[i]), (self.look.value[i], values[i])
            passages[i] = passage = Passage(*pairs, self.look.rate[i], blur[i])
            fresh = (t - memory.latest[index] > 4 * moment) | ~passage.leaps
            due[index] = fires(switched, index, passage) & fresh & (t > 0)
        slope = self.position.slope[: switched.size]
        vectors = _moved(self.vectors, delays, slope)
        none = jnp.zeros((), int)
        state = Cascade(self.y, vectors, modes, memory.truths, tuple(due), memory.fired, none)
        # A run that reaches its stop along the flow ends there, before any reset.
        halts = self.crossed.any() & self._stops(truths)
        due = [x & ~halts for x in now_due(switched, self.point, t, state, truths)]
        return state._replace(truths=tuple(truths), due=tuple(due)), passages

    def _stops(self, truths: list[Array] | Vector) -> Array:
        own = (x for x, e in zip(truths, self.events, strict=True) if e.stop and not e.counted)
        return reduce(jnp.logical_or, own, jnp.asarray(False))

    def _turn(self, end: Cascade, passages: dict[int, Passage]) -> Turn:
        was_reset = some(map(jnp.not_equal, end.y, self.y))
        contact = Contact(
            self.memory, self.look, self.rounding, self.crossed, was_reset, self.crossing.slope
        )
        turn = turn(self.switched, self._within(end.modes), end.y, contact)
        for place, passage in passages.items():
            turn = past_zero(turn, place, passage)
        return turn

    def _onward(self, arrival: Cascade, end: Cascade, turn: Turn, delays: list[Array]) -> Position:
        memory, switched, t = self.memory, self.switched, self.t
        point = holding(self.piece, turn.held)
        y = end.y
        if delays:
            slope = slope_at(switched.system, point, within_piece(point, t), end.y)
            y = sum(_moved(end.vectors, [-delay for delay in delays], slope), y)
        after = self.inner.refresh(point, self.crossing._replace(y=y))
        here = look_at(switched, point, t, after.y, after.slope)[0]
        truths = switched.conditions(point, t, end.y)
        fired = [new > old for new, old in zip(end.fired, memory.fired, strict=True)]
        flipped = (switched.is_switch & (turn.held.modes != memory.held.modes)).any()
        hurried = self._hurried()
        renewed = self._restarted(here, flipped | self._changes(after, turn.held))._replace(
            inner=after.memory,
            held=turn.held,
            slack=turn.slack,
            drift=turn.drift,
            truths=tuple(map(jnp.logical_and, truths, end.truths)),
            fired=end.fired,
            latest=tuple(jnp.where(x, t, old) for x, old in zip(fired, memory.latest, strict=True)),
            jumped=t,
            hurried=hurried,
            flips=memory.flips + flipped,
        )
        stops = (x for x, event in zip(fired, self.events, strict=True) if event.stop)
        piled = end.unfinished | (hurried > _PILE + 4 * len(switched.levels))
        status = first_status(
            (~all_finite(y), Status.DIVERGED),
            (reduce(jnp.logical_or, stops, self._stops(end.truths)), Status.OK),
            (
                piled & reduce(jnp.logical_or, fired, jnp.logical_not(flipped)),
                Status.STEP_UNDERFLOW,
            ),
            (piled, Status.SLIDING),
        )
        # Turning back from a level may itself make a condition true.
        turned = (new & ~old for new, old in zip(truths, end.truths, strict=True))
        again = reduce(jnp.logical_or, turned, jnp.asarray(False)) & (status == 0)
        happened = self._happened(arrival, end, fired)._replace(jumping=again)
        return after._replace(status=status, memory=renewed, happened=happened)

    def _changes(self, after: Position, held: Held) -> Array:
        moved = [
            *map(jnp.not_equal, after.y, self.y),
            (held.normal != self.memory.held.normal).any(),
        ]
        at_break = self.inner.is_at_break(self.position._replace(memory=self.memory.inner))
        return some([at_break | (self.t == 0), *moved])

    def _restarted(self, here: Look, changed: Array) -> Memory:
        """After a change no earlier look can vouch for the signals, so the first step is short."""
        memory, t = self.memory, self.t
        short = larger(memory.stride / 4, 64 * eps(t) * t + float(jnp.finfo(t.dtype).tiny) ** 0.5)
        before = Look(*(jnp.where(changed, a, b) for a, b in zip(here, memory.before, strict=True)))
        longest = jnp.where(changed & self.adaptive, short, memory.longest)
        return memory._replace(before=before, here=here, longest=longest)

    def _hurried(self) -> Array:
        memory, t = self.memory, self.t
        soon = t - memory.jumped <= larger(256 * memory.bracket.precision, eps(t) ** 0.75 * t)
        never_back = (self.crossed & (memory.slack > 0)).any()
        return jnp.where(soon | never_back, memory.hurried + 1, 0)

    def _happened(self, arrival: Cascade, end: Cascade, fired: list[Array]) -> Happenings:
        switched, old = self.switched, self.position.happened
        on_zero, passed_over = list(old.on_zero), list(old.passed_over)
        counted = [index for index, event in enumerate(self.events) if event.counted]
        for i, index in enumerate(switched.crossing, len(switched.in_states)):
            event = self.events[index]
            if index in counted and not (switched.wraps_in_state | switched.wraps_in_time)[index]:
                was, now, place = self.memory.held.modes[i], arrival.modes[i], counted.index(index)
                leaves = (was == 0) & along(event, now > 0, now < 0)
                on_zero[place] |= leaves & (end.fired[index] == 0)
                passed_over[place] |= crosses(event, now, end.modes[i]) & ~fired[index]
        counts = tuple(end.fired[index] for index in counted)
        late = old.late
        if late is not None:
            more = sum(counts) - sum(old.counts)
            late += jnp.where(
                self.t > self.point["analysis.transient"] * (1 + 16 * eps(self.t)), more, 0
            )
        watched = (
            x for x, e in zip(fired, self.events, strict=True) if not e.counted and not e.stop
        )
        section = reduce(jnp.logical_or, watched, jnp.asarray(False))
        return Happenings(old.jumping, section, counts, late, tuple(on_zero), tuple(passed_over))
