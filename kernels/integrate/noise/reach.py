"""Encloses what a step with noise could meet, which no estimate from its middle would show.

The step could end anywhere within some standard deviations of its outline. That hull is known
before the noise is, so a step that is rejected for what lies in it biases nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.enclosure import ENDS, SAMPLES, Path, Unseen
from sweepax.kernels.integrate.methods.method import stage
from sweepax.kernels.integrate.noise.boundaries import boundaries
from sweepax.kernels.integrate.noise.errors import Outline
from sweepax.kernels.integrate.noise.methods import Terms, finite
from sweepax.kernels.jaxpr.intervals import Interval
from sweepax.kernels.jaxpr.switches import Switches
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.system import Vector, dot, eps, every, larger, replaced, smaller, some, total

DEVIATIONS = 4  # of a step's noise, to either side

Function = Callable[[Array, Vector], Any]


class Jumps(NamedTuple):
    """Holds how much the drift and the noise of a step could change, for each state."""

    drift: Vector
    noise: Vector


class _Span(NamedTuple):
    """Holds a signal over the hull."""

    start: Array
    low: Array
    high: Array
    travel: Array  # by the drift alone, to first order
    reach: Array  # and by the noise
    curve: Array  # how far it strays from that along the drift
    bend: Array  # and along the noise
    swell: Array  # how much its `reach` would differ from there


class Reach:
    """Tells whether a step is too long to follow something. `sizes` are the states' own."""

    def __init__(self, terms: Terms, step: Outline, variance: Vector, sizes: Vector) -> None:
        self._terms, self._step, self._sizes = terms, step, sizes
        self._own, self._rtol = len(sizes), terms.point.rtol
        self._deviations = tuple(map(jnp.sqrt, variance[: self._own]))
        self._way = tuple(DEVIATIONS * x for x in step.noise)
        self._end = terms.clip(step.end)
        rates = (
            (step.h, stage(tuple(step.h * x for x in slope), 3.0, (side,), [self._inward(y, side)]))
            for y, slope, side in ((step.y, step.slopes[0], 1), (self._end, step.slopes[2], -1))
        )
        self._path = Path((step.t, step.y), next(rates), (step.t + step.h, self._end), next(rates))

    def _inward(self, y: Vector, side: int) -> Vector:
        """Gives the way to one side, cut short of the bounds, which have their own method."""
        way = tuple(side * x for x in self._way)
        for bound in self._terms.bounds:
            i = bound.state
            room = bound.distance(y[i]) / 4
            way = replaced(
                way, i, jnp.where(bound.side * way[i] < -room, -bound.side * room, way[i])
            )
        return way

    def hides_bump(self) -> Array:
        """Tells whether the equations have a narrow feature, such as a pulse or a barrier."""
        h = self._step.h

        def judge(found: tuple[Sequence[Interval], ...]) -> Array:
            drift, noise = ([x.width for x in part] for part in found)
            return self._matter(Jumps(tuple(h * x for x in drift), _scaled(jnp.sqrt(h), noise)))

        unseen = bumps(self._terms, self._path, self._step.signs)
        return unseen.matters(judge) if unseen else jnp.asarray(False)

    def across(self, switches: Switches) -> tuple[Array, Jumps]:
        """Tells whether the equations jump too far at a switch, and gives what they do there."""
        point, step, modes = self._terms.point, self._step, switches.modes

        def arguments(t: Array, y: Vector) -> Array:
            return switches.arguments(point, within_piece(point, t), y[: self._own], held)

        t, y = within_piece(point, step.t), step.y[: self._own]
        held = switches.chosen(point, t, y, lambda place, u, own: own)[1]
        span, (floor, ceiling) = self._span(arguments), modes.bounds(held)
        below, above = modes.of(span.low), modes.of(span.high)
        met = (below != held) | (above != held)

        def slopes(chosen: Array) -> tuple[Vector, Vector]:
            def driven(noise: Vector) -> Vector:
                given = dict(zip(dict(self._terms.system.white), noise, strict=True))
                return switches.value("rhs", point | given, t, y, chosen)

            return jax.jvp(driven, (self._terms.silence(t),), (step.signs,))

        def jumps() -> Jumps:
            """One switch may undo another, as in a window, so the nearest is tried alone too."""
            down, up = (span.start - floor) / (span.start - span.low), (ceiling - span.start)
            up = up / (span.high - span.start)
            other = jnp.where((above != held) & ~(down < up), above, below)
            share = jnp.where(met, jnp.nan_to_num(jnp.fmin(down, up)), jnp.inf)
            cases = [other] + [jnp.where(share == share.min(), other, held)] * (len(switches) > 1)
            here = slopes(held)
            gaps = [jax.tree.map(lambda a, b: abs(b - a), here, slopes(x)) for x in cases]
            drift, noise = jax.tree.map(lambda *x: jnp.nan_to_num(reduce(jnp.fmax, x)), *gaps)
            return Jumps(_scaled(step.h, drift), _scaled(jnp.sqrt(step.h), noise))

        zeros = tuple(map(jnp.zeros_like, y))
        found = rarely(met.any(), jumps, Jumps(zeros, zeros), cheap=False)
        # Beyond the next levels, or where its argument isn't followed, anything could lie.
        lost = (modes.bounds(below)[1] < floor) | (modes.bounds(above)[0] > ceiling)
        lost |= met & (span.curve + span.bend > span.travel + span.reach)
        # A jump in the noise is as great as any step, so it is crossed in small moves.
        crossed = (
            self._is_within(4 * DEVIATIONS * self._rtol)
            & (~met | (span.travel <= span.reach)).all()
        )
        blind = (lost.any() & ~self._is_within(self._rtol)) | self._matter(found, crossed)
        return blind | self._hides_level(arguments, floor, ceiling), found

    def blurs_boundary(self) -> Array:
        """A Brownian bridge tells of one boundary that is flat, under a noise that is steady."""
        terms, step, rtol = self._terms, self._step, self._rtol
        blurred, counts = [jnp.asarray(False)], []
        for index, boundary in boundaries(terms.system).items():
            # A stop is met once, and so can be approached more closely than a switch or an event.
            share = rtol * rtol if terms.system.events[index].stop else rtol
            for k in range(len(boundary.strict)):

                def signal(t: Array, y: Vector, k: int = k, of: Any = boundary.signals) -> Array:
                    return of(terms.point, t, y)[k]

                responses = terms.responses(step.t, step.y, partial(signal, step.t))
                span = self._span(signal, DEVIATIONS * jnp.sqrt(step.h * dot(responses, responses)))
                motion = span.travel + span.reach
                met = (span.low <= 0) & (span.high >= 0) & (span.high > span.low)
                rounding = 64 * eps(motion) * abs(span.start)
                curved = span.curve > 4 * rtol * motion + rounding
                bent = (
                    larger(span.bend, span.swell) > 4 * jnp.sqrt(rtol) * motion
                ) & ~self._is_within(share)
                if boundary.wraps:  # a leap of a whole turn is no crossing, if it is plain to see
                    leaps = span.curve + span.bend > 8 * motion
                    curved, bent = curved & ~leaps, bent & ~leaps
                long = (span.reach > 0) & ~self._is_within(4 * jnp.sqrt(rtol))
                blurred += [met & (curved | bent | long), self._hides_level(signal, 0.0, 0.0)]
                counts.append(met.astype(step.h.dtype))
        if counts[1:]:
            brief = self._is_within(rtol) & (step.h <= rtol * step.t)
            blurred.append((total(counts) > 1) & ~brief)
        return some(blurred)

    def blurs_outputs(self, outputs: Function, sizes: Vector) -> Array:
        """Tells whether a straight line between the step's ends would miss what an output does."""
        if not sizes:
            return jnp.asarray(False)
        spans, rtol = self._spans(outputs), self._rtol
        allowed = [
            rtol * (size + x.travel + x.reach) + 64 * eps(size) * abs(x.start)
            for x, size in zip(spans, sizes, strict=True)
        ]
        blurred = some(x.curve > most for x, most in zip(spans, allowed, strict=True))
        if not (unseen := Unseen(outputs, self._path, ENDS)):
            return blurred
        return blurred | unseen.matters(
            lambda found: some(x.width > most for x, most in zip(found, allowed, strict=True))
        )

    def tears(self, jumps: Jumps) -> Array:
        return self._exceed(jumps.noise, 0)

    def spans_bounds(self) -> Array:
        """Tells whether the step could meet both of a state's bounds. It can heed only one."""
        found = [jnp.asarray(False)]
        for a, b in combinations(self._terms.bounds, 2):
            if a.state == b.state:
                width = abs(a.level - b.level)
                reach = DEVIATIONS * self._deviations[a.state]
                found.append((a.side != b.side) & (width > 0) & (reach > width))
        return some(found)

    def _matter(self, jumps: Jumps, crossed: Array | bool = False) -> Array:
        """Tells whether they are too great, unless a jump in the noise is finely `crossed`."""
        noisy = self._exceed(jumps.noise, self._rtol) & ~jnp.asarray(crossed)
        return self._exceed(jumps.drift, self._rtol * self._rtol) | noisy

    def _exceed(self, changes: Vector, share: Array | float) -> Array:
        """Such an error is made only in passing, so it is judged against the step's own noise."""
        atol, root = self._terms.point.atol, 2 * jnp.sqrt(self._rtol)
        states = zip(changes, self._deviations, self._sizes, strict=True)
        return some(
            change > root * deviation + share * size + (0 if atol is None else atol)
            for change, deviation, size in states
        )

    def _is_within(self, share: Array) -> Array:
        """Tells whether the step moves no state by more than a share of its size."""
        states = zip(self._deviations, self._step.travel, self._sizes, strict=False)
        return every(DEVIATIONS * x + travel <= share * size for x, travel, size in states)

    def _hides_level(self, signal: Function, floor: Any, ceiling: Any) -> Array:
        def reaches(found: Interval) -> Array:
            low, high = found.low - found.width, found.high + found.width
            return some([(low < level) & (high > level) for level in (floor, ceiling)])

        unseen = Unseen(signal, self._path, ENDS)
        if not unseen:
            return jnp.asarray(False)
        return unseen.matters(reaches)

    def _span(self, signal: Function, reach: Array | None = None) -> _Span:
        (span,) = self._spans(lambda t, y: (signal(t, y),))
        if reach is not None:
            span = span._replace(reach=reach)
        margin = span.reach + span.curve + span.bend
        return span._replace(low=span.low - margin, high=span.high + margin)

    def _spans(self, signals: Function) -> list[_Span]:
        """Compares each signal with its tangents, at the ends of the outline and to either side."""
        terms, step, t = self._terms, self._step, self._step.t + self._step.h
        start, slope = jax.linearize(signals, step.t, step.y)
        travel = finite(slope(step.h, _scaled(step.h, step.slopes[0])))
        end, onward = jax.jvp(signals, (t, self._end), (step.h, _scaled(step.h, step.slopes[2])))
        # A signal that turns may end on the tangent from its start, but not on both tangents.
        chords = zip(start, end, travel, finite(onward), strict=True)
        curves = [larger(abs(b - a - da), abs(b - a - db)) for a, b, da, db in chords]
        reach = finite(slope(0 * t, self._way))
        bends = []
        for side in (1, -1):
            y = terms.clip(stage(self._end, side, (1.0,), [self._way]))
            way = _scaled(DEVIATIONS * jnp.sqrt(step.h), terms.diffusion(t, y, step.signs))
            there, rates = jax.jvp(partial(signals, t), (y,), (way,))
            looks = zip(there, end, reach, finite(rates), strict=True)
            bends.append([(abs(x - b - side * r), abs(rate - r)) for x, b, r, rate in looks])
        most = jax.tree.map(larger, *bends)
        return [
            _Span(a, smaller(a, b), larger(a, b), abs(da), abs(r), curve, *strays)
            for a, b, da, r, curve, strays in zip(
                start, end, travel, reach, curves, most, strict=True
            )
        ]


def bumps(terms: Terms, path: Path, signs: Vector) -> Unseen:
    """Encloses the drift and the noise of the model's own states, along a path within bounds."""
    free, own = terms._replace(bounds=()), len(path.start[1]) - terms.system.tangents
    return Unseen(
        lambda t, y: (free.drift(t, y)[:own], free.diffusion(t, y, signs)[:own]), path, SAMPLES
    )


def _scaled(factor: Array, vector: Sequence[Array]) -> Vector:
    return tuple(factor * x for x in vector)
