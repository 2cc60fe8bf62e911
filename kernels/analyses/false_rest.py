"""Finds the runs of a flow that end at rest only because a float can't tell them from it.

A state that underflows stays at zero, and one within rounding of an equilibrium stays there. Its
distance from that level then obeys the linearised equations. If those would have brought it back
within sight, the point is unresolved. Few points are asked about, so this is done on the host.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.equilibria.conservation import for_each_point
from sweepax.kernels.context import Point
from sweepax.kernels.controls import WARY
from sweepax.kernels.integrate.loop import reporting
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.program import Program, Results, Values, followed_by, rows_of
from sweepax.kernels.retrying import unresolved
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, flatten, some, unflatten

_END, _GONE = "rest.end", "rest.gone"
_MOST_STATES = 64  # beyond which the matrices would cost more than the runs
_TIMES = 256  # at which equations that depend on time are linearised
_ROUNDINGS = 1e4  # within which a level holds a state, whose steps are short


def doubting_rest(program: Program, system: System) -> Program:
    if system.dimension > _MOST_STATES or any(x.deferral for x in system.events):
        return program
    count = 1 if system.autonomous else _TIMES
    linearised = for_each_point(partial(_linearised, replace(system, switched=None), count), 16)

    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        pairs = zip(end.y, system.start(point), strict=False)
        gone = some((x == 0) & (first != 0) for x, first in pairs)
        return {_END: flatten(end.y[: len(system.shapes)]), _GONE: gone}

    def conclude(values: Values, results: Results) -> Results:
        end, wary = results.pop(_END), bool(values[WARY].any())
        # A state is followed at its own scale, so it takes a step for each few factors of e.
        depth = -np.log(np.finfo(end.dtype).tiny)
        asked = wary | results.pop(_GONE) & (results["steps"] > depth / 4)
        if not (points := np.flatnonzero(asked & (results["status"] == Status.OK))).size:
            return results
        lost = []
        for part in np.array_split(points, 1 + len(points) * count * end.shape[1] ** 2 // 2**22):
            y, t = end[part], results["t_final"][part]
            way, matrices = linearised(rows_of(values, part), y, t)
            at_zero = _returns(matrices, np.where(y == 0, way, 0), y == 0, t, depth / 2)
            lost.append(part[at_zero])
            for k in range(y.shape[1] * wary):  # each alone, since a symmetry may hold several
                own, sight = np.arange(y.shape[1]) == k, -np.log(np.finfo(y.dtype).eps) / 2
                lost.append(part[_returns(matrices, way * own * (y != 0), own[None], t, sight)])
        return unresolved(results, np.concatenate(lost))

    return followed_by(reporting(program, more), conclude)


def _linearised(
    system: System, count: int, point: Point, y: Array, t_end: Array
) -> tuple[Array, Array]:
    """Gives the way from the end to the start in each element that rests, and the Jacobians.

    An element that a bound or a reset may have put on zero is there by right.
    """
    start, times = flatten(system.start(point)), t_end * (jnp.arange(count) + 0.5) / count

    def slope(t: Array, y: Array) -> Array:
        return flatten(system.rhs(point, t, unflatten(y, system.shapes)))

    def look(t: Array) -> tuple[Array, Array]:
        measured = measure(system.rhs, point, t, unflatten(y, system.shapes))
        value, size = flatten(measured.values), flatten(measured.magnitudes)
        rests = jnp.abs(value) <= _ROUNDINGS * jnp.finfo(y.dtype).eps * size
        rests &= (y != 0) | (slope(t, jnp.where(y == 0, 0, start)) == 0)
        return rests, jax.jacfwd(partial(slope, t))(y)

    rests, matrices = lax.map(look, times.astype(y.dtype))
    free = rests.all(0)
    for reset in (event.reset for event in system.events if event.reset):
        free &= flatten(reset(point, t_end, system.start(point))) > 0
    return jnp.where(free, start - y, 0), matrices


@np.errstate(all="ignore")
def _returns(
    matrices: np.ndarray, way: np.ndarray, among: np.ndarray, t: np.ndarray, sight: float
) -> np.ndarray:
    """Tells where a distance grows by `sight` factors of e, to within as many of where it began."""
    block = np.nan_to_num(
        matrices * (among[:, :, None] & among[:, None])[:, None], posinf=0, neginf=0
    )
    # Only the elements that the distance spreads to count, and not one that was absent all along.
    reached, links = way != 0, (block != 0).any(1)
    for _ in range(way.shape[1]):
        reached = reached | (links & reached[:, None]).any(-1)
    own = reached[:, None, :, None] & reached[:, None, None]
    idle = -np.eye(way.shape[1]) * np.abs(block).sum((2, 3), keepdims=True) * ~own
    rates = np.linalg.eigvals(np.where(own, block, idle)).real.max(-1) * reached.any(1)[:, None]
    growth = np.cumsum(np.pad(rates * (t / rates.shape[1])[:, None], [(0, 0), (1, 0)]), 1)
    return ((growth - np.minimum.accumulate(growth, 1) > sight) & (growth > -sight)).any(1)
