"""What error control is shown of a step with delays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from sweepax.kernels.integrate.breakpoints import Breakpoints, Breaks, Piece, just_after
from sweepax.kernels.integrate.delays.history import (
    NEVER,
    ROUGH,
    Echo,
    Lookup,
    Past,
    Segment,
    end_of,
    shortest_above_zero,
)
from sweepax.kernels.integrate.delays.lags import Delays
from sweepax.kernels.integrate.integrator import Adaptive, Fixed
from sweepax.kernels.integrate.methods.rosenbrock import Rosenbrock
from sweepax.kernels.integrate.methods.runge_kutta import Gauge, Tableau, Trial, attempt, slope_at
from sweepax.kernels.integrate.stepper import Position, Stepper, first_status
from sweepax.kernels.jaxpr.magnitudes import Measured
from sweepax.kernels.jaxpr.tracing import INLINE
from sweepax.kernels.program import Point
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    System,
    Vector,
    choose,
    eps,
    every,
    larger,
    largest,
    polynomial,
    smaller,
    some,
    total,
)
from sweepax.kernels.tape import TAPE, read

JUDGED = 2
"""Blocks: the model, and one tangent vector.

A second only tells cycles from tori. Where the delay is short it dies far faster than the model
changes, and following that would take nearly all the steps.
"""


def judged_errors(
    delays: Delays, point: Point, start: Position, trial: Trial, doubts: Vector, h: Array
) -> tuple[Vector, ...]:
    """A source's is raised to the `doubts` about its polynomial. Delayed values have none."""
    if not trial.errors:
        return ()
    rows = [[list(block[: delays.own]) for block in delays.blocks(row)] for row in trial.errors]
    for number, doubt in enumerate(doubts):
        block, source = divmod(number, len(delays.sources))
        (leaf, element), errors = delays.sources[source], rows[0][block]
        raised = jnp.where(h > 0, doubt / h, 0)
        if element is not None:
            raised = jnp.where(jnp.arange(len(errors[leaf])) == element, raised, 0)
        errors[leaf] = jnp.maximum(raised, jnp.abs(errors[leaf]))
    if len(rows[0]) > 1:
        size = _tangent_size(delays, point, start, trial)
        for row in rows:
            row[1] = [x / size for x in row[1]]
    none = delays.blocks(tuple(map(jnp.zeros_like, trial.y)))

    def whole(row: list[list[Array]]) -> Vector:
        judged = [*row[:JUDGED], *[[]] * len(row[JUDGED:])]
        return tuple(x for a, b in zip(judged, none, strict=True) for x in (*a, *b[len(a) :]))

    return tuple(map(whole, rows))


def _tangent_size(delays: Delays, point: Point, start: Position, trial: Trial) -> Array:
    """Tolerances are for a unit vector, but this one may shrink far before it is rescaled."""
    own = slice(delays.size, delays.size + delays.own)
    size = largest((*start.y[own], *trial.y[own]))
    size += 0.1 * delays.longest(point) * largest(trial.slope[own])  # if it is just leaving zero
    return jnp.where((size > 0) & (size < 1), size, 1)


def changes_between(old: Segment, new: Segment, t: Array, reach: Array) -> Vector:
    """Of each source, in the part of the step that is looked up, beyond its rounding."""

    def change(source: int) -> Array:
        times = reach, reach / 2
        a, b = (jnp.abs(new.value(source, t, x) - old.value(source, t, x)) for x in times)
        rounding = 8 * eps(t) * (jnp.abs(new.terms[source][0]) + jnp.abs(new.terms[source][1]))
        return jnp.where(reach > 0, larger(0, larger(a, b) - rounding), 0)

    return tuple(map(change, range(len(new.terms))))


_NODES = (0.2, 0.8, 0.4, 0.6)  # shares of the step, at which slopes are worked out
_INSIDE = (0.25, 0.5, 0.75)  # and at which an implicit method's values are
_HUMP = Polynomial([0, 0, 1, -2, 1])  # it changes no value or slope at either end
# The last rise in degree is the error of the polynomial before it. This share is left.
_LEFT = 1 / 16


class Interpolant(NamedTuple):
    terms: tuple[Vector, ...]  # for each state, the constant first
    errors: Vector


class Ends(NamedTuple):
    y: tuple[Vector, Vector]
    slope: tuple[Vector, Vector]
    h: Array


def degree_for(method: Tableau | Rosenbrock) -> int:
    if isinstance(method, Rosenbrock):
        return len(_INSIDE) + 1
    return max(method.order - 1, 5 if method.adaptive else 3)


def from_slopes(
    degree: int, ends: Ends, slope_at: Callable[[float], Callable[[Vector], Vector]]
) -> Interpolant:
    """`slope_at` a share of the step gives the equations there."""
    h, nodes = ends.h, _NODES[: degree - 3]
    cubic = tuple(map(_cubic, *ends.y, *(tuple(h * dx for dx in slope) for slope in ends.slope)))
    terms = earlier = cubic
    equations = list(map(slope_at, nodes))
    for count in range(1, len(nodes) + 1):
        defects = []
        for node, rhs in zip(nodes[:count], equations, strict=False):
            slope = rhs(tuple(polynomial(own, node) for own in terms))
            pairs = zip(slope, cubic, strict=True)
            defects.append([h * dx - polynomial(_derivative(own), node) for dx, own in pairs])
        columns = zip(cubic, zip(*defects, strict=True), strict=True)
        earlier, terms = terms, tuple(_raised(own, gaps) for own, gaps in columns)
    return Interpolant(terms, tuple(map(_error, terms, earlier)))


def from_values(ends: Ends, value_at: Callable[[Array], Vector]) -> Interpolant:
    """`value_at` a share of the step takes it again, cut short."""
    inside = lax.map(value_at, jnp.asarray(_INSIDE, ends.h.dtype))
    weights = np.linalg.inv(np.vander([*_INSIDE, 1], 5, increasing=True)[:, 1:])
    terms = tuple(
        (a, *_weighed(weights, [x - a for x in (*values, b)]))
        for a, b, values in zip(*ends.y, inside, strict=True)
    )
    # The cubic that leaves out the middle is out by 1/64 of the last term there.
    return Interpolant(terms, tuple(_LEFT / 64 * jnp.abs(own[-1]) for own in terms))


def _cubic(a: Array, b: Array, da: Array, db: Array) -> Vector:
    rise = b - a
    return a, da, 3 * rise - 2 * da - db, da + db - 2 * rise


def _derivative(terms: Vector) -> Vector:
    return tuple(k * term for k, term in enumerate(terms) if k)


def _raised(cubic: Vector, defects: Sequence[Array]) -> Vector:
    more = _weighed(_corrections(len(defects)), defects)
    return (*cubic[:2], cubic[2] + more[0], cubic[3] + more[1], *more[2:])


@cache
def _corrections(count: int) -> np.ndarray:
    """What a defect in the slope at each node adds to the terms from the square on."""
    shapes = [_HUMP * Polynomial.basis(k) for k in range(count)]
    slopes = np.array([[shape.deriv()(node) for shape in shapes] for node in _NODES[:count]])
    terms = np.array([np.pad(x.coef, (0, count + 4 - len(x.coef)))[2:] for x in shapes])
    return terms.T @ np.linalg.inv(slopes)


def _weighed(weights: np.ndarray, values: Sequence[Array]) -> Vector:
    return tuple(total(map(jnp.multiply, row, values)) for row in weights.tolist())


def _error(terms: Vector, earlier: Vector) -> Any:
    change = [a - b for a, b in zip(terms[2:], earlier[2:], strict=False)] + [
        *terms[len(earlier) :]
    ]
    a, b = (jnp.abs(x * x * _LEFT * polynomial(change, x)) for x in (0.3, 0.7))
    return larger(a, b)


SMOOTH = 99.0  # the roughness where nothing jumps
_PASSES = 12  # over a step that a delay reaches into
_SPANNED = 4  # recorded steps, beyond the one in which a step begins
_SPARE = 3  # rows of the tape: a step may be taken again from the one before


def lagging_stepper(
    system: System, method: Tableau | Rosenbrock, settling: bool = False
) -> Stepper:
    if method.adaptive:
        return _Adaptive(system, method, settling and not isinstance(method, Rosenbrock))
    return _Fixed(system, method)


class _Lagging:
    """What fixed and adaptive steps share. It stands before either among a class's bases."""

    system: System
    method: Any
    noise: Callable[[Point, Array], Array]

    def init(self, point: Point) -> Position:
        start: Position = super().init(point)  # type: ignore[misc]
        delays: Delays = self.system.delays
        before, count = start.steps - 1, len(delays.times(point))
        past = Past(
            latest=before,
            segment=self._line(start, start.t),
            ends=delays.recorded(start.y[: delays.size]),
            rough=start.t,
            cursors=(before,) * count,
            echoes=(Echo(start.steps + NEVER, start.t + jnp.inf),) * count,
            full=start.t > 0,
        )
        return self.refresh(point, start._replace(past=past))

    def refresh(self, point: Point, position: Position) -> Position:
        at = self.refilled(point, position)
        slope = slope_at(self.system, point, at.t, at.y)
        return self.refilled(point, at._replace(slope=slope))

    def refilled(self, point: Point, at: Position) -> Position:
        """With the delayed values and their rates as a step from here sees them."""
        lookup = Lookup(self.system, point, at.t, at.past, self._line(at, at.past.rough))
        now = jnp.zeros_like(at.t)
        y, slope = lookup.with_rates(now, at.y, at.slope, lookup.rows(now))
        return at._replace(y=y, slope=slope)

    def _attempt(
        self, point: Point, start: Position, h: Array, gauge: Gauge | None = None
    ) -> Trial:
        past, delays = start.past, self.system.delays
        lookup = Lookup(self.system, point, start.t, past, self._guess(start, h))
        rows = lookup.rows(h)
        trial, segment, doubts = self._settled(lookup, start, h, gauge, rows)
        onward = past._replace(
            latest=past.latest + 1,
            segment=segment,
            ends=delays.recorded(trial.y[: delays.size]),
            rough=jnp.full_like(h, SMOOTH),
            cursors=rows,
            full=past.latest + _SPARE - past.needs() >= len(point[TAPE]),
        )
        errors = judged_errors(delays, point, start, trial, doubts, h)
        return trial._replace(errors=errors, past=choose(h > 0, onward, past))

    def _settled(
        self, lookup: Lookup, start: Position, h: Array, gauge: Gauge | None, last: Vector
    ) -> tuple[Trial, Segment, Vector]:
        """The step, its polynomial, and how far each source's may be out."""
        point, delays = lookup.point, lookup.delays
        reach = h - shortest_above_zero(delays.times(point))  # into this step
        form: list[Any] = []  # of `Measured`, whose flags a loop would turn into arrays

        @partial(jax.jit, inline=INLINE)  # traced once
        def again(guess: Segment) -> tuple[Array, Segment, Any]:
            trial, curve = self._pass(lookup._replace(ahead=guess), start, h, gauge, last)
            new = self._segment(start, h, curve)
            changes = changes_between(guess, new, start.t, reach)[: JUDGED * len(delays.sources)]
            unsettled = some(
                map(jnp.greater, changes, (self._allowed(point, x) for x in new.terms))
            )
            doubts = tuple(map(jnp.add, delays.recorded(curve.errors), changes))
            form.append(trial.measured)
            arrays: Any = trial.measured and trial.measured[:2]
            return unsettled, new, (trial._replace(measured=arrays), doubts)

        blank = jax.tree.map(jnp.zeros_like, again.eval_shape(lookup.ahead)[2])
        first: Any = jnp.zeros((), int), jnp.asarray(True), lookup.ahead, blank
        _, _, segment, (trial, doubts) = lax.while_loop(
            lambda state: (state[0] < _PASSES) & state[1],
            lambda state: (state[0] + 1, *again(state[2])),
            first,
        )
        measured = form[0] and Measured(*trial.measured, *form[0][2:])
        return trial._replace(measured=measured), segment, doubts

    def _pass(
        self, lookup: Lookup, start: Position, h: Array, gauge: Gauge | None, last: Vector
    ) -> tuple[Trial, Interpolant]:
        """`last` are the rows that the delays reach at the end of the step."""
        system, method, point, t = self.system, self.method, lookup.point, start.t
        delays: Delays = system.delays

        def rhs(point: Point, since: Array, y: Vector) -> Vector:
            return system.rhs(point, t + since, lookup.filled(since, y))

        def at_end(_: Array, y: Vector) -> Any:
            return gauge and gauge(t + h, lookup.filled(h, y, last))

        def equations(share: float) -> Callable[[Vector], Vector]:
            since, rows = share * h, lookup.rows(share * h)
            return lambda y: slope_at(system, point, t + since, lookup.filled(since, y, rows))

        take = method.attempt if isinstance(method, Rosenbrock) else partial(attempt, method)
        # Among the stages, a delayed value keeps its rate. Only an angle's turn is read from that.
        rates = delays.delayed(start.slope)
        seen = replace(
            system, rhs=lambda *args: delays.holding(rhs(*args), rates), autonomous=False
        )
        step = partial(take, seen, point, jnp.zeros_like(t), start.y, start.slope)
        trial = step(h, gauge and at_end)
        y, slope = lookup.with_rates(h, trial.y, trial.slope, last)
        trial = trial._replace(y=y, slope=slope)
        ends = Ends((start.y, trial.y), (start.slope, trial.slope), h)
        if isinstance(method, Rosenbrock):
            return trial, from_values(ends, lambda share: step(share * h).y)
        return trial, from_slopes(degree_for(method), ends, equations)

    def _guess(self, start: Position, h: Array) -> Segment:
        """At the step's own polynomial: the last one carried on, if that will serve."""
        past = start.past
        goes_on = (past.rough == SMOOTH) & (h * past.segment.rate < 3)
        goes_on &= past.latest >= past.mixture.since if past.mixture else True
        return choose(goes_on, past.segment, self._line(start, past.rough))

    def _allowed(self, point: Point, terms: Vector) -> Array:
        """The change from one pass to the next, at which the polynomial has settled."""
        movement = jnp.abs(terms[1]) + jnp.abs(terms[2])
        return smaller(self.noise(point, jnp.abs(terms[0]) + movement) / 8, 1e-3 * movement)

    def _line(self, at: Position, rough: Array) -> Segment:
        """Along the slope."""
        delays, one = self.system.delays, jnp.ones_like(at.t)
        pairs = zip(delays.recorded(at.y), delays.recorded(at.slope), strict=True)
        flat = degree_for(self.method) - 1
        # It is measured from its end, and runs on beyond that.
        terms = tuple((x - dx, dx, *[jnp.zeros_like(x)] * flat) for x, dx in pairs)
        return Segment(rough, at.t, one, terms)

    def _segment(self, start: Position, h: Array, curve: Interpolant) -> Segment:
        powers = map(self.system.delays.recorded, zip(*curve.terms, strict=True))
        return Segment(start.past.rough, start.t + h, 1 / h, tuple(zip(*powers, strict=True)))


class _Adaptive(_Lagging, Adaptive):
    def step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> Position:
        """A step spans few recorded ones, or a spike in the past could fall between its stages."""
        past, t, limit = position.past, position.t, t_stop
        for cursor, delay in zip(past.cursors, self.system.delays.times(point), strict=True):
            row = cursor + _SPANNED
            end = larger(end_of(point[TAPE], row) + delay, t * (1 + 256 * eps(t)))
            limit = smaller(jnp.where(row <= past.latest, end, jnp.inf), limit)
        return super().step(point, position, jnp.where(forced, t_stop, limit), forced)


class _Fixed(_Lagging, Fixed):
    """Its steps keep to the multiples of dt, and also end at each break."""


_MOST_ECHOES = 128  # of one jump. With many delays, its faintest are left to error control


class Discontinuities(Breakpoints):
    """A piece also ends at the next echo. Those of derivatives beyond `order` do no harm."""

    def __init__(
        self, stepper_for: Callable[[System], Stepper], system: System, breaks: Breaks, order: int
    ) -> None:
        super().__init__(stepper_for, system, breaks)
        self._any, self._order = True, order
        self._delays: Delays = system.delays

    def init(self, point: Point) -> Position:
        start = super().init(point)
        valid = every((x >= 0) & (x < jnp.inf) for x in self._delays.times(point))
        status = first_status((~valid, Status.INVALID), otherwise=start.status)
        return self._announced(point, start._replace(status=status))

    def advance(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool
    ) -> Position:
        end = super().advance(point, position, t_stop, forced)
        status = first_status((end.past.full, Status.MAX_STEPS), otherwise=end.status)
        return end._replace(status=status)

    def refresh(self, point: Point, position: Position) -> Position:
        """Whatever has changed a source or a slope since the last step has left a jump."""
        at, delays = super().refresh(point, position), self._delays
        moved = some(map(jnp.not_equal, delays.recorded(at.y[: delays.size]), at.past.ends))
        slopes = zip(at.slope[: delays.own], position.slope, strict=False)
        bent = some(jnp.abs(a - b) > eps(a) ** 0.5 * jnp.abs(a) for a, b in slopes)
        rough = jnp.where(moved, 0, smaller(jnp.where(bent, 1, SMOOTH), at.past.rough))
        return self._announced(point, at._replace(past=at.past._replace(rough=rough)))

    def _renewed(self, point: Point, position: Position) -> Position:
        past, t = position.past, position.t
        forcing = ~some(echo.time <= just_after(t) for echo in past.echoes)
        passed = map(partial(self._passed, point, past, t), past.echoes, self._delays.times(point))
        echoes, rows, orders = zip(*passed, strict=True)
        past = past._replace(
            rough=reduce(smaller, (*orders, jnp.where(forcing, 2, past.rough)), past.rough),
            cursors=tuple(map(jnp.maximum, past.cursors, rows)),
            echoes=echoes,
        )
        at = self._announced(point, super()._renewed(point, position._replace(past=past)))
        inner: Any = self._inner
        return inner.refilled(self.shown(point, at.memory), at)

    def _passed(
        self, point: Point, past: Past, t: Array, echo: Echo, delay: Array
    ) -> tuple[Echo, Array, Array]:
        """The next echo after `t`; and the last row and the roughness of any that arrive at `t`."""
        tape = point[TAPE]

        def look(row: Array) -> tuple[Array, Array]:
            rough = read(tape, row, ROUGH, 1)[0]
            return jnp.where(rough < self._depth, rough, SMOOTH), end_of(tape, row - 1) + delay

        def going(state: tuple[Array, Array, Array]) -> Array:
            rough, time = look(state[0])
            return (state[0] <= past.latest) & ((rough == SMOOTH) | (time <= just_after(t)))

        def onward(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            row, last, order = state
            rough = look(row)[0]
            return row + 1, jnp.where(rough < SMOOTH, row, last), smaller(rough + 1, order)

        first = echo.row, jnp.full_like(echo.row, -1), jnp.full_like(t, SMOOTH)
        row, last, order = lax.while_loop(going, onward, first)
        found = row <= past.latest
        following = Echo(jnp.where(found, row, NEVER), jnp.where(found, look(row)[1], jnp.inf))
        return following, last, order

    def _announced(self, point: Point, at: Position) -> Position:
        """If it is rough here, that is the next echo of each delay that has none on its way."""
        past, echoes = at.past, []
        for echo, delay in zip(past.echoes, self._delays.times(point), strict=True):
            new = Echo(past.latest + 1, at.t + delay)
            due = (past.rough < self._depth) & (echo.row == NEVER) & (new.time > just_after(at.t))
            echoes.append(choose(due, new, echo))
        first, end = at.memory.piece
        piece = Piece(first, reduce(smaller, (echo.time for echo in echoes), end))
        past = past._replace(echoes=tuple(echoes))
        return at._replace(past=past, memory=at.memory._replace(piece=piece))

    @property
    def _depth(self) -> int:
        """Jumps in derivatives below this one are followed."""
        count = 1 + max(lag.delay for lag in self._delays.lags)
        few = (n for n in range(self._order + 1) if math.comb(count + n, n) <= _MOST_ECHOES)
        return max(1, *few)
