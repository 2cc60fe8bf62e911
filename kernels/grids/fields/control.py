"""A field's controllers: one for steps whose length is given, and one that keeps to a tolerance."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import ABSENT, Point
from sweepax.kernels.controls import LONGEST_STEP
from sweepax.kernels.grids.fields import estimate
from sweepax.kernels.grids.fields.estimate import SHORTEST, WITHIN, Estimate, faintest
from sweepax.kernels.grids.fields.field import Field, Spot
from sweepax.kernels.grids.fields.methods import Into, Method, Stage, Stages
from sweepax.kernels.grids.fields.rates import Rates
from sweepax.kernels.grids.fields.stencil import Burst, Control, Held, Made, Pass
from sweepax.kernels.grids.fields.stops import Stop, Watched
from sweepax.kernels.integrate.control import rough_log2, step_factor
from sweepax.kernels.integrate.stepper import first_status
from sweepax.kernels.status import Status
from sweepax.kernels.system import Vector, choose, eps, larger, smaller, some

SAFETY = 0.9  # share of the stable step. At the limit itself the sharpest pattern never fades
_OF_MOVE = 1e3  # times rtol: the share of a step's movement that its error may be
# A jump's error doesn't add up from step to step, as a smooth one does. So where cells switch at
# every step, as they do when they slide, it may grow by this factor a step, up to this many times.
_EASING, _LENIENT = 1.05, 100
_RETREAT, _RETURN = 0.25, 1.1  # of stabilised steps: after one that loses a sign, and at each next


class Count(NamedTuple):
    """The time is a product, since a running sum drifts."""

    origin: Array
    done: Array
    watched: Watched = ABSENT


class Even(Control):
    """Takes the steps that a burst has left, all of its own length. A stop ends it early."""

    def __init__(self, field: Field, method: Method, stop: Stop | None = None) -> None:
        self.method, self.stop, self._field = method, stop, field
        self.closing = (Pass(Stage(1, 0), self._watch),) if stop else ()

    def clock(self, t: Array) -> Count:
        return Count(t, jnp.zeros((), int), self.stop.unwatched(t) if self.stop else ABSENT)

    def _watch(self, order: Burst, stage: Stage, spot: Spot, held: Held) -> Made:
        assert self.stop
        return Made(totals=self.stop.totals(self._field.cell(spot), order.clock.watched.end))

    def aim(self, point: Point, order: Burst) -> Burst:
        due, left = jnp.ceil((order.until - order.t) / order.h - 1e-3), order.left
        due = larger(due, 0)  # also where the step has no length
        steps = jnp.where(due < left.astype(due.dtype), due.astype(left.dtype), left)
        return order._replace(steps=smaller(steps, 1) if self.stop else steps)

    def judge(self, point: Point, order: Burst, totals: list[Any]) -> tuple[Burst, Array]:
        clock, counter = order.clock, order.counter
        done = clock.done + order.steps
        t = clock.origin + done.astype(order.t.dtype) * order.h
        if counter:
            counter = counter._replace(
                steps=counter.steps + order.steps.astype(counter.steps.dtype)
            )
        left, clock = order.left - order.steps, clock._replace(done=done)
        onward = order._replace(t=t, left=left, clock=clock, counter=counter)
        if not self.stop:
            return onward, jnp.asarray(True)
        watched = clock.watched._replace(end=self.stop.values(totals[0]))
        onward = onward._replace(left=jnp.where(self.stop.holds(point, t, watched.end), 0, left))
        return _once_known(self.stop, watched, order, onward, jnp.asarray(True))


def _once_known(
    stop: Stop, watched: Watched, order: Burst, onward: Burst, accepted: Array
) -> tuple[Burst, Array]:
    """Takes the same step again, until the reductions within others are those of its own ends."""
    known = watched.tries + 1 >= stop.depth
    accepted &= known
    start = choose(accepted, watched.end, watched.start)
    watched = watched._replace(start=start, tries=jnp.where(known, 0, watched.tries + 1))
    order = choose(known, onward, order)
    return order._replace(clock=order.clock._replace(watched=watched)), accepted


class Clock(NamedTuple):
    steps: Array  # so far. The first has no length, and is not counted: it measures the start
    status: Array
    end: Array  # of the step that is being tried
    wanted: Array  # the length that the error asks for
    error: Array  # of the last accepted step, as `step_factor` takes it
    stride: Array  # the length of a recent step, less the time since
    daring: Array  # the longest stabilised step to try
    beyond: Array  # a time by which the stop is known to hold
    lenience: Array  # tolerances for a cell whose slope jumps
    sizes: Vector  # the largest |value| of each species
    forgiven: Vector  # how far below zero rounding may take one that is nowhere negative, or 0
    rates: Rates
    watched: Watched = ABSENT


class Tolerant(Control):
    """Keeps each species' error within a tolerance of its size, by the flows' PI control.

    A burst's work is counted in passes. A stop is located by bisection.
    """

    def __init__(self, field: Field, method: Method, stop: Stop | None = None) -> None:
        self.method, self.stop, self._field = method, stop, field
        self.closing = (
            Pass(Stage(1, 0, into=Into.KEPT, then=WITHIN), partial(estimate.at_end, field, stop)),
            # It weighs the end, which the last pass left behind, and the Euler step from there.
            Pass(Stage(WITHIN, 0, back=1, kept=1), partial(estimate.within, field, stop)),
        )

    @property
    def schemes(self) -> list[Stages]:
        every = self.method.stages, *(stages for _, stages in self.method.stabilised)
        return [(x[0]._replace(keeps=1.0, into=Into.EULER), *x[1:]) for x in every]

    def clock(self, t: Array) -> Clock:
        none, zeros = jnp.zeros((), int), (t,) * self._field.species
        rates, never = Rates(*[t] * len(Rates._fields)), t + jnp.inf
        watched = self.stop.unwatched(t) if self.stop else ABSENT
        return Clock(none - 1, none, t, t, t, t, never, never, t + 1, zeros, zeros, rates, watched)

    def _safe(self, rates: Rates) -> Array:
        """Gives the longest plain step that is stable. With transport, it also keeps signs."""
        method, signs = self.method, self.method.stabilised or self._field.transports
        rate = rates.radius / method.limit
        rate = larger(rates.loss / (2 * method.positive), rate) if signs else rate
        return SAFETY / larger(faintest(rate), rate)

    def aim(self, point: Point, order: Burst) -> Burst:
        clock, t, method = order.clock, order.t, self.method
        longest = safe = self._safe(clock.rates)
        radius = 1.02 * clock.rates.radius  # which may grow within the step
        if method.stabilised:  # whose stages serve diffusion, and carry no further than the others
            rate = clock.rates.carrying / (2 * SAFETY * method.positive)
            rate = larger(rate, larger(radius / method.stabilised[-1][0], faintest(t)))
            longest = larger(smaller(clock.daring, 1 / rate), safe)
        caps = [point[key] for key in ("solver.max_dt", LONGEST_STEP) if key in point]
        h = reduce(smaller, [*caps, longest, clock.wanted])
        if self.stop:
            gap = clock.beyond - t
            h = smaller(jnp.where(gap > _resolution(point, order), gap / 2, gap), h)
        end = smaller(order.until, t + h)
        h, none = smaller(end - t, h), jnp.zeros_like(order.steps)
        first, stages = none, none + len(method.stages)
        needed = [h > safe, *(h * radius > limit for limit, _ in method.stabilised)]
        for more, row, scheme in zip(needed, self.firsts[1:], self.schemes[1:], strict=False):
            first = jnp.where(needed[0] & more, row, first)
            stages = jnp.where(needed[0] & more, len(scheme), stages)
        going = (order.left > 0) & (clock.status == Status.PENDING.value)
        going &= (clock.steps < 0) | (t < order.until) & (clock.steps < point.max_steps)
        return order._replace(
            h=end - t,
            steps=none + going,
            first=first,
            stages=stages,
            clock=clock._replace(end=end),
        )

    def judge(self, point: Point, order: Burst, totals: list[Any]) -> tuple[Burst, Array]:
        found: Estimate = totals[1]
        clock, t, h, method = order.clock, order.t, order.h, self.method
        fresh, stabilised = clock.steps < 0, order.first > 0
        error = self._error(point, clock, found)
        accurate = (error <= 1) | fresh & (error < jnp.inf)
        rates = choose(accurate, found.rates, clock.rates)
        signs = zip(clock.forgiven, found.deficits, strict=True)
        turned = accurate & stabilised & some((most > 0) & (x > 0) for most, x in signs)
        accepted = accurate & ~turned
        if self._field.transports:  # which may have quickened within the step
            accepted &= h * jnp.where(stabilised, rates.carrying, rates.loss) <= 2 * method.positive

        level = 2 * rough_log2(error)
        wanted = h * step_factor(level, clock.error, min(method.order + 1, 4))
        # A step that was cut short, even to a sliver, says nothing against the one that was wanted.
        wanted = jnp.where(
            accepted & (clock.end >= order.until), larger(clock.wanted, wanted), wanted
        )
        guess = smaller(self._safe(rates) / 100, 1e-4 * point.t_end)
        wanted = jnp.where(fresh, jnp.where(point.dt > 0, point.dt, guess), wanted)
        stuck = (wanted <= SHORTEST * eps(t) * t) & (wanted <= h) & (clock.end < order.until)
        stuck |= ~accurate & ((h == 0) | (clock.end - t <= 2 * eps(t) * t))
        later = self._field.transports != ()  # a Laplacian that turns backwards shows by itself
        status = first_status(
            (rates.ill_posed(fresh) & (fresh | later), Status.INVALID),
            (stuck & (error < jnp.inf), Status.STEP_UNDERFLOW),
            (stuck, Status.DIVERGED),
        )
        daring = jnp.where(turned, _RETREAT * h, _RETURN * clock.daring)
        daring = larger(_RETREAT * self._safe(rates), daring)
        tried = clock._replace(
            steps=clock.steps + 1, status=status, wanted=wanted, daring=daring, rates=rates
        )
        if self.stop:
            ends = self.stop.values(found.watched), self.stop.values(totals[0])
            watched = Watched(clock.watched.start, *ends, clock.watched.tries)
            tried, accepted = self._watching(point, order, tried, watched, found.hidden, accepted)
        taken = tried._replace(
            error=jnp.where(fresh, 0, smaller(larger(level, -26), 0)),
            stride=jnp.where(fresh, guess, larger(h, clock.stride - h)),
            lenience=jnp.clip(
                clock.lenience * jnp.where(found.switched > 0, _EASING, 1 / _EASING), 1, _LENIENT
            ),
            sizes=found.sizes,
            forgiven=tuple(
                jnp.where(deficit > 0, 0, 4 * eps(t) * size + faintest(t))
                for size, deficit in zip(found.sizes, found.deficits, strict=True)
            ),
        )
        onward = order._replace(
            t=jnp.where(accepted, clock.end, t),
            left=order.left - order.stages - len(self.closing),
            clock=choose(accepted, taken, tried),
        )
        if self.stop:
            return _once_known(self.stop, watched, order, onward, accepted)
        return onward, accepted

    def _error(self, point: Point, clock: Clock, found: Estimate) -> Array:
        """Gives the error over the tolerance.

        That is also held to a share of the movement, so that a faint pattern on a high background
        grows at its own rate, and a slope can die away at rest.
        """
        errors, atol = [found.own], point.get("solver.atol", 0)
        for before, error, size, _, move, floor in zip(clock.sizes, *found[:5], strict=True):
            scale = smaller(
                jnp.where(found.switched > 0, jnp.inf, _OF_MOVE * move), larger(before, size)
            )
            share = error / (atol + point.rtol * scale + floor + faintest(floor))
            errors.append(jnp.where(share < jnp.inf, jnp.abs(share), jnp.inf))
        return reduce(larger, errors)

    def _watching(
        self,
        point: Point,
        order: Burst,
        clock: Clock,
        seen: Watched,
        hidden: Vector,
        accepted: Array,
    ) -> tuple[Clock, Array]:
        """A step in which the stop may hold is taken in parts, until those are short."""
        assert self.stop
        t, h, holds = order.t, order.h, self.stop.holds(point, clock.end, seen.end)
        could = holds | self.stop.could_hold(point, t, h, WITHIN, seen, hidden)
        back = accepted & could & (h > _resolution(point, order))
        accepted &= ~back
        passed = accepted & (clock.end >= clock.beyond)
        beyond = jnp.where(back & holds, clock.end, jnp.where(passed, jnp.inf, clock.beyond))
        return clock._replace(
            status=first_status(
                (accepted & holds & (clock.status == 0), Status.OK), otherwise=clock.status
            ),
            wanted=jnp.where(back, h / 2, clock.wanted),
            beyond=beyond,
        ), accepted


def _resolution(point: Point, order: Burst) -> Array:
    """Tells how closely a stop's time is found."""
    share = larger(point.rtol, 8 * SHORTEST * eps(order.t))
    return share * larger(order.t, order.clock.stride)
