"""The events, stops and switches in time of a jump process.

Between reactions only the time moves. So a signal changes either with a reaction, or at a break
that is found ahead with the counts held. Either is followed by a step of no length, for the events.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import ABSENT, Piece, Point
from sweepax.kernels.integrate.breakpoints import Breaks, is_over, limited, within_piece
from sweepax.kernels.integrate.events import queues
from sweepax.kernels.integrate.events.cascade import (
    Cascade,
    cascade,
    crosses,
    first_counts,
    tallied,
    with_times,
)
from sweepax.kernels.integrate.jumps.clock import Clock
from sweepax.kernels.integrate.jumps.stepper import Direct
from sweepax.kernels.integrate.stepper import Happenings, Position, Step, Wrapper, first_status
from sweepax.kernels.jaxpr.switches import Signature, Traced
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.status import Status
from sweepax.kernels.system import Event, System, Trigger, Vector, all_finite, choose, some

_STATE = "held.{}"  # in a point


class Timing:
    """Finds how the rates, the signals and any outputs follow the time while the states rest."""

    def __init__(self, system: System, given: Signature) -> None:
        states = {_STATE.format(k): shape for k, shape in enumerate(given.shapes)}

        def everything(point: Point, t: Array, _: Vector) -> dict[str, object]:
            y = tuple(point[name] for name in states)
            return {
                "rates": system.reactions.rates(point, t, y),
                "signals": [x.signal(point, t, y) if x.signal else () for x in system.events],
                "sides": [_side(x, point, t, y) for x in system.events],
                "outputs": system.watch(point, t, y) if system.watch else {},
            }

        names, inputs = [*given.parameters, *states], {**given.inputs, **states}
        traced = Traced(everything, Signature(names, given.dtype, (), inputs))
        # Interval arithmetic bounds a kink as it stands, so that needs no break.
        results, self.switches = traced.graph.results, traced.in_time(kinks=False)
        self.rates_drift, self.outputs_drift = map(traced.drifts, ("rates", "outputs"))
        self.follows_states = self.switches.follow(range(len(given.parameters), len(names)))
        wrapping = traced.wrapping(in_states=False)
        self.wraps = [x in wrapping for x in results["signals"]]  # for each event


def _side(event: Event, point: Point, t: Array, y: Vector) -> Array:
    """Gives a condition's truth, or the sign of a signal that fires at zero."""
    if not event.signal:
        return jnp.asarray(False)
    value = event.signal(point, t, y)
    return value != 0 if event.trigger is Trigger.CONDITION else jnp.sign(value)


class _Memory(NamedTuple):
    clock: Clock
    sides: Vector  # of each event, at the latest jump
    fired: Vector  # how often each has happened
    queues: queues.Queues


class Triggers(Wrapper):
    inner: Direct

    def __init__(self, inner: Direct, timing: Timing) -> None:
        super().__init__(inner)
        self._events, self._follows_states = inner.system.events, timing.follows_states
        times = tuple(x.schedule for x in self._events if x.schedule)
        self._breaks = Breaks(times, timing.switches)
        self._resetting = replace(inner.system, events=tuple(map(self._rounding, self._events)))

    def init(self, point: Point) -> Position:
        """It begins with a jump, for whatever happens at t = 0."""
        start, events = self.inner.init(point), self._events
        sides = tuple(
            side & (not event.at_start) if event.trigger is Trigger.CONDITION else side
            for event, side in zip(events, self._sides(point, start.t, start.y), strict=True)
        )
        on_zero = (
            (side == 0) & (event.trigger is Trigger.ZERO)
            for event, side in zip(events, sides, strict=True)
            if event.counted
        )
        fired, waiting = first_counts(self.system, point), queues.empty(events, start.t)
        invalid = [(~times.are_valid(point), Status.INVALID) for times in self._breaks.times]
        return start._replace(
            status=first_status(*invalid, otherwise=start.status),
            memory=_Memory(start.memory, sides, fired, waiting),
            piece=self._piece(point, start.t, start.y),
            happened=Happenings.none(self.system, point)._replace(on_zero=tuple(on_zero)),
        )

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        jump, moved = partial(self._jump, point, start), self._moved(point, start, t_stop)
        return Step(start, rarely(start.happened.jumping, jump, moved, cheap=False))

    def leap(self, point: Point, start: Position, t_stop: Array) -> Position:
        t_stop = jnp.where(start.happened.jumping, -jnp.inf, t_stop)
        return self._inward(self.inner.leap, point, start, t_stop)

    def _inward(
        self, move: Callable[..., Position], point: Point, start: Position, t_stop: Array
    ) -> Position:
        """Has the inner stepper make a move, which passes no break."""
        for piece in self._pieces(start):
            t_stop = limited(piece, t_stop)
        end = move(point.during(start.piece), start._replace(memory=start.memory.clock), t_stop)
        memory = start.memory._replace(clock=end.memory)
        return end._replace(memory=memory, piece=start.piece, happened=start.happened)

    def _moved(self, point: Point, start: Position, t_stop: Array) -> Position:
        end = self._inward(lambda *args: self.inner.step(*args).end, point, start, t_stop)
        due = [is_over(piece, end.t) for piece in self._pieces(start)]
        end = end._replace(piece=self._after_change(point, start, end.t, end.y))
        sides = self._sides(point.during(end.piece), end.t, end.y)
        jumping = _any([*due, *map(jnp.not_equal, sides, start.memory.sides)])
        jumping &= end.status == Status.PENDING.value
        return end._replace(happened=end.happened._replace(jumping=jumping))

    def _jump(self, point: Point, at: Position) -> Position:
        t, memory, events = at.t, at.memory, self._events
        at_break = is_over(at.piece, t) if at.piece else jnp.asarray(False)
        if at.piece:
            at = at._replace(piece=choose(at_break, self._piece(point, t, at.y), at.piece))
        point = point.during(at.piece)
        end = arrival = self._arrival(point, at, at_break)
        if any(event.counted for event in events):
            react = partial(self._reacted, point, at)
            end = cascade(self._resetting, point, t, arrival, react)
        fired = tuple(map(jnp.greater, end.fired, memory.fired))
        stops = (new for new, event in zip(fired, events, strict=True) if event.stop)
        status = first_status(
            (~all_finite(end.y), Status.DIVERGED),
            (~self.inner.reactions.are_whole(end.y), Status.INVALID),
            *queues.failures(end.queues),
            (_any([*stops, self._stops(end.seen)]), Status.OK),
            (end.is_unfinished(t), Status.STEP_UNDERFLOW),
        )
        changed = at_break | some(map(jnp.not_equal, end.y, at.y))
        clock = choose(changed, memory.clock.restarted(t), memory.clock)
        passed_over = tuple(
            old | (crosses(event, a, b) & ~new) if event.trigger is Trigger.ZERO else old
            for old, event, a, b, new in zip(
                at.happened.passed_over, events, arrival.seen, end.seen, fired, strict=False
            )
        )
        happened = tallied(at.happened, point, t, end, memory.fired)
        return at._replace(
            y=end.y,
            steps=at.steps + 1,
            status=status,
            memory=_Memory(clock, end.seen, end.fired, end.queues),
            piece=self._after_change(point, at, t, end.y),
            happened=happened._replace(jumping=jnp.asarray(False), passed_over=passed_over),
        )

    def _arrival(self, point: Point, at: Position, at_break: Array) -> Cascade:
        """Finds what is due before any reset."""
        t, memory, events = at.t, at.memory, self._events
        sides = self._sides(point, t, at.y)
        due = tuple(
            crosses(event, a, b) & (t > 0) if event.trigger is Trigger.ZERO else _turns(event, a, b)
            for event, a, b in zip(events, memory.sides, sides, strict=True)
        )
        due = with_times(self.system, point, t, due, memory.fired, memory.queues)
        waiting = queues.called_off(events, memory.queues, sides)
        # A run that a reaction takes to its stop ends there, before any reset.
        halts = self._stops(sides) & ~at_break & (t > 0)
        waiting = choose(halts, queues.empty(events, t), waiting)
        return Cascade(at.y, sides, tuple(x & ~halts for x in due), memory.fired, (), waiting)

    def _reacted(self, point: Point, at: Position, before: Cascade, after: Cascade) -> Cascade:
        """A condition that has turned true is due, as is a chained signal that has crossed."""
        sides, due = self._sides(point, at.t, after.y), list(after.due)
        for i, (event, a, b) in enumerate(zip(self._events, before.seen, sides, strict=True)):
            if event.trigger is not Trigger.ZERO:
                due[i] |= _turns(event, a, b)
            elif event.chain:
                due[i] |= crosses(event, a, b) & (after.fired[i] == at.memory.fired[i])
        waiting = queues.called_off(self._events, after.queues, sides)
        return after._replace(seen=sides, due=tuple(due), queues=waiting)

    def _sides(self, point: Point, t: Array, y: Vector) -> Vector:
        return tuple(_side(event, point, within_piece(point, t), y) for event in self._events)

    def _stops(self, sides: Vector) -> Array:
        """Tells whether the analysis's own stop holds."""
        return _any([x for x, e in zip(sides, self._events, strict=True) if not e.counted])

    def _piece(self, point: Point, t: Array, y: Vector) -> Piece:
        if not (self._breaks.times or self._breaks.switches):
            return ABSENT
        return self._breaks.piece(point | {_STATE.format(k): x for k, x in enumerate(y)}, t)

    def _after_change(self, point: Point, start: Position, t: Array, y: Vector) -> Piece:
        """Looks ahead again if the states have changed, and some switch in time depends on them."""
        if not self._follows_states:
            return start.piece
        changed = some(map(jnp.not_equal, y, start.y))
        return lax.cond(changed, lambda: self._piece(point, t, y), lambda: start.piece)

    def _pieces(self, at: Position) -> list[Piece]:
        """Gives the times up to the next break, and up to the next firing that waits."""
        delayed = any(x.deferral and x.deferral.delay for x in self._events)
        waits = [Piece(at.t, queues.soonest(at.memory.queues))] if delayed else []
        return [at.piece, *waits] if at.piece else waits

    def _rounding(self, event: Event) -> Event:
        if not (reset := event.reset):
            return event
        return event._replace(reset=lambda *at: self.inner.reactions.rounded(reset(*at)))


def _turns(event: Event, before: Array, after: Array) -> Array:
    return after & ~before & event.counted


def _any(conditions: list[Array]) -> Array:
    return some([jnp.asarray(False), *conditions])
