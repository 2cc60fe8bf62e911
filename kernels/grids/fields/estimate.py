"""Estimates the error of a field's step in each cell, whatever method took it.

The step's two ends and their slopes make a cubic. The estimate is that cubic's defect: how far it
fails the equations at one point within (Enright, SIAM J. Numer. Anal. 26, 1989). That is of order
3, and so errs on the safe side. Enclosures add what could lie between the stages.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.field import Cell, Field, Spot
from sweepax.kernels.grids.fields.methods import Stage
from sweepax.kernels.grids.fields.rates import Linearised, Rates, greatest
from sweepax.kernels.grids.fields.stencil import Burst, Held, Made, parked
from sweepax.kernels.grids.fields.stops import Stop
from sweepax.kernels.integrate.enclosure import SAMPLES, Path, Unseen, is_long
from sweepax.kernels.integrate.interpolant import hermite, nested
from sweepax.kernels.jaxpr.graph import Graph
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.jaxpr.rules import mode_of
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.system import Vector, choose, eps, larger, smaller, some, total

WITHIN = 0.45  # the share of a step at which it is checked. At a half, RK4 would check itself
_RISE, _FIRST, _LAST = (
    2 / 3 * x
    for x in (6 * WITHIN * (1 - WITHIN), (1 - WITHIN) * (1 - 3 * WITHIN), WITHIN * (3 * WITHIN - 2))
)
"""These weigh the rise and the ends' rates in the cubic's rate there, as Simpson's rule would."""
SHORTEST = 16  # roundings of t in a step
_OF_GRID = 1e5  # times rtol: the share of upwinding's own error that a step may add to it
_OF_STRIDE = 1 / 16  # of a recent step, whose motion lets a species leave zero


class Estimate(NamedTuple):
    """Holds the greatest values over the cells. Each vector has one for every species."""

    errors: Vector
    sizes: Vector
    deficits: Vector  # below zero
    moves: Vector
    floors: Vector  # errors that no tolerance could ask to avoid
    own: Array  # the error of a cell that grows or dwindles by itself, over its own tolerance
    switched: Array  # 1 if a slope jumps within the step
    rates: Rates
    watched: Any = ()  # the stop's totals
    hidden: Vector = ()  # in the arguments of those


def faintest(x: Array) -> float:
    """Gives the smallest error that underflow in a field's stages can't make."""
    return float(jnp.finfo(x.dtype).tiny) / eps(x)


def at_end(
    field: Field, stop: Stop | None, order: Burst, stage: Stage, spot: Spot, held: Held
) -> Made:
    """Moves from the step's end to the point within it, and keeps Euler's step from the end."""
    cell = field.clipped(field.cell(spot))
    y = spot.values[: field.species]
    rates = [order.h * x for x in parked(field, y, field.local(*cell))]
    ends = zip(held.start, y, map(jnp.subtract, held.euler, held.start), rates, strict=True)
    within = tuple(nested(hermite(*x), WITHIN) for x in ends)
    totals = stop.totals(cell, order.clock.watched.end) if stop else ()
    return Made(within, tuple(map(jnp.add, y, rates)), totals)


def within(
    field: Field, stop: Stop | None, order: Burst, stage: Stage, spot: Spot, held: Held
) -> Made:
    point, h, clock = spot.point, order.h, order.clock
    cell, linear = field.clipped(field.cell(spot)), Linearised(field, spot)
    y, rtol, atol = spot.values[: field.species], point.rtol, point.get("solver.atol", 0)
    first = tuple(map(jnp.subtract, held.euler, held.start))
    last = tuple(map(jnp.subtract, held.kept, held.before))
    ends = list(zip(held.start, held.before, first, last, strict=True))
    moves = tuple(reduce(larger, map(jnp.abs, (b - a, da, db))) for a, b, da, db in ends)
    slopes, magnitudes = _measured(field, cell)
    slopes = parked(field, y, slopes)

    # The far tail of a front multiplies many times in any step, and mustn't be looked into.
    seen = (
        choose(move > rtol * size, (a, da, b, db), (u, 0 * u, u, 0 * u))
        for u, (a, b, da, db), move, size in zip(y, ends, moves, clock.sizes, strict=True)
    )
    path = Path(*zip((order.t, h, order.t + h, h), zip(*seen, strict=True), strict=True))
    errors, switched = _errors(field, order, spot, path, ends, slopes)

    floors = []
    for i, (u, slope, rates) in enumerate(zip(y, slopes, linear.rates, strict=True)):
        # The cubic's slope and the defect each amplify rounding in the sharpest pattern.
        sharp = 1 + h * clock.rates.radius
        floor = 4 * eps(h) * sharp**2 * jnp.abs(u) + eps(h) * sharp * h * magnitudes[i]
        floor += rtol * _OF_STRIDE * clock.stride * jnp.abs(slope)
        if any(term.upwind and i in term.feeds for term in field.transports):
            floor += _OF_GRID / 48 * rtol * h * rates.carrying * _fourth_difference(field, spot, i)
        floors.append(floor)

    def is_alone(i: int, u: Array, rise: Array) -> Array:
        """Tells whether a cell changes at its own rate, or twice that at a front's edge."""
        own, grows = h * linear.growth[i] * u, linear.growth[i] > 0
        middle, width = jnp.where(grows, 1.6, 1), jnp.where(grows, 0.8, 0.2)
        return jnp.abs(rise - middle * own) < width * jnp.abs(own)

    def own_error() -> Array:
        found = []
        for i, (a, b, da, db) in enumerate(ends):
            holds = alone[i] & is_alone(i, a, da) & is_alone(i, b, db)
            holds &= jnp.abs(h * linear.growth[i]) < 2  # a stiff one's may be chance
            allowed = atol + rtol * jnp.abs(y[i]) + floors[i] + faintest(h)
            found.append(jnp.where(holds, errors[i] / allowed, 0))
        return reduce(larger, found)

    alone = [is_alone(i, u, h * slopes[i]) for i, u in enumerate(y)]
    own = rarely(some(alone), own_error, jnp.zeros_like(y[0]), cheap=False)
    sizes, deficits = tuple(map(jnp.abs, held.before)), tuple(-x for x in held.before)
    switched, rates = jnp.where(switched, 1, jnp.zeros_like(own)), greatest(linear.rates)
    found = Estimate(errors, sizes, deficits, moves, tuple(floors), own, switched, rates)
    if not stop:
        return Made(totals=found)
    known = clock.watched.within
    watched, hidden = stop.totals(cell, known), stop.hidden(cell, known, path)
    return Made(totals=found._replace(watched=watched, hidden=hidden))


def _measured(field: Field, cell: Cell) -> tuple[Vector, Vector]:
    """Gives the slopes, and the sizes of the terms that they add up."""
    leaves, tree = jax.tree.flatten(cell[2:])

    def local(point: Point, t: Array, given: Vector) -> Vector:
        return field.local(point, t, *jax.tree.unflatten(tree, given))

    return measure(local, cell.point, cell.t, tuple(leaves))[:2]


def _errors(
    field: Field, order: Burst, spot: Spot, path: Path, ends: list[Any], slopes: Vector
) -> tuple[Vector, Any]:
    """Also tells whether a slope jumps. The error of such a cell is eased, as the clock says."""
    h, cell, clip = order.h, field.cell(spot), field.system.clip

    def in_time(t: Array, y: Vector) -> Vector:
        """The neighbours stand still, while coefficients and the values on edges move."""
        return field.local(*field.cell(field.mirrored(spot._replace(t=t))).with_species(clip(y)))

    def local(y: Vector) -> Vector:
        return field.local(*cell.with_species(y))

    long = is_long(h, order.t + h, spot.point.t_end)
    # When a slope jumps can't be told more closely than time is rounded.
    eased = jnp.where(h > 4 * SHORTEST * eps(h) * order.t, 1 / order.clock.lenience, 0)
    unseen = Unseen(in_time, path, SAMPLES)
    hidden = unseen.widths(slopes)
    switched, jumps = _jumps(local, ends, field.clipped(cell).values[: field.species])
    errors, anywhere = [], switched
    for i, (a, b, da, db) in enumerate(ends):
        error = jnp.abs(_RISE * (b - a) + _FIRST * da + _LAST * db - 2 / 3 * h * slopes[i])
        if unseen:
            error += jnp.where(long, h, 0) * hidden[i]
        error = jnp.where(error < jnp.inf, error, jnp.inf)
        # A nonnegative species that empties loses its slope at once.
        emptied = field.system.nonnegative[i] and (a > eps(h) * order.clock.sizes[i]) & (b == 0)
        once, anywhere = switched | emptied, anywhere | emptied
        jump = error if switched is False else larger(jnp.where(long, h / 8, 0) * jumps[i], error)
        errors.append(error if once is False else jnp.where(once, jump * eased, error))
    return tuple(errors), anywhere


def _jumps(local: Callable[[Vector], Vector], ends: list[Any], y: Vector) -> tuple[Any, Vector]:
    """Tells whether a switch in the states may flip in the step, and by how much the slopes jump.

    Each switch is tried by itself, so that a narrow window between two is found as well.
    """
    graph, none = Graph(local, y), tuple(map(jnp.zeros_like, y))
    nodes, moving = graph.leading_to(graph.results), graph.following(range(len(y)), lambda _: True)
    switches: Any = [
        x for x in nodes if x.rule and not x.rule.kink and not moving.isdisjoint(x.inputs)
    ]
    if not switches:
        return False, none

    def arguments(y: Vector) -> list[Array]:
        needed = graph.leading_to([x.inputs for x in switches])
        values = graph.run(needed, y, lambda node, args: node(*args))
        return [x.rule.argument(*(values[k] for k in x.inputs)) for x in switches]

    def held(switch: Any, mode: Array) -> Vector:
        def apply(node: Any, args: list[Any]) -> list[Any]:
            if node is not switch:
                return node(*args)
            return [jnp.asarray(node.rule.value(mode, *args), node.eqn.outvars[0].aval.dtype)]

        return tuple(map(graph.run(nodes, y, apply).__getitem__, graph.results))

    # The tangents from both ends show an argument that dips across and comes back.
    start, end, first, last = zip(*ends, strict=True)
    (a, da), (b, db) = jax.jvp(arguments, (start,), (first,)), jax.jvp(arguments, (end,), (last,))
    modes = [
        [
            mode_of(x.rule.levels, reduce(pick, (p, p + dp, q - dq, q)))
            for pick in (jnp.fmin, jnp.fmax)
        ]
        for x, p, dp, q, dq in zip(switches, a, da, b, db, strict=True)
    ]

    def sizes() -> Vector:
        found = none
        for switch, (low, high) in zip(switches, modes, strict=True):
            gaps = map(jnp.abs, map(jnp.subtract, held(switch, low), held(switch, high)))
            found = tuple(
                larger(jnp.where(x < jnp.inf, x, 0), z) for x, z in zip(gaps, found, strict=True)
            )
        return found

    flips = reduce(jnp.logical_or, (low != high for low, high in modes))
    return flips, rarely(some([flips]), sizes, none, cheap=False)


def _fourth_difference(field: Field, spot: Spot, i: int) -> Array:
    """Times the speed over twelve widths of a cell, this is the error of third-order upwinding."""
    found = []
    for axis, line in enumerate(spot.lines):
        a, b, c, d, e = (cell[i] for cell in line.cells)
        inner = smaller(line.number, field.grid.shape[axis] - 1 - line.number) > 0
        difference = jnp.abs(a + e - 4 * (b + d) + 6 * c)
        found.append(jnp.where(inner | field.grid.wraps(axis), difference, 0))
    return total(found)
