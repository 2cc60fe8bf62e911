"""Records the states that a grid passes through, without a change to its bursts.

To look inside a burst, it is taken again in parts.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sweepax.kernels.grids.kernel import GridKernel
from sweepax.kernels.grids.lattices.lattice import Steps
from sweepax.kernels.grids.program import GridState
from sweepax.kernels.program import Values, Watch


def frames(
    kernel: GridKernel, values: Values, times: np.ndarray, watch: Watch
) -> Iterator[GridState]:
    """Yields a point at its start, at the first step from each of `times` on, and at its end."""
    states = kernel.states(values, watch)
    start = next(states)
    yield _one(start)
    for end in states:
        if (t := _time(end)) <= _time(start):  # a burst that is to be taken again
            start = end
            continue
        at, due = start, times[(times > _time(start)) & (times <= t)]
        for time in due.tolist():
            if time > _time(at) and (at := _onward(kernel, values, at, time, end)) is not end:
                yield _one(at)
        if at is end or end.status[0]:
            yield _one(end)
        start = end


def _time(state: GridState) -> float:
    return float(state.order.t[0])


def _one(state: GridState) -> GridState:
    """Gives the first lane's state, as if still running, so that its values are reported."""
    return jax.tree.map(lambda x: np.asarray(x)[0], state._replace(status=0 * state.status))


def _onward(
    kernel: GridKernel, values: Values, state: GridState, time: float, end: GridState
) -> GridState:
    """Goes on as far as `time`, or gives the burst's own `end` if that is no further."""
    order: Any = state.order
    if isinstance(order, Steps):
        if _time(state) + (count := max(1, math.ceil(time - _time(state) - 1e-3))) >= _time(end):
            return end
        steps: Any = np.where(order.steps > 0, count, 0).astype(order.steps.dtype)
        moved = kernel.burst(values, state._replace(order=order._replace(steps=steps)))
        totals = moved[1][:, count - 1] if steps[0] else order.totals
        order = order._replace(t=order.t + count, totals=totals)
        return state._replace(cells=(moved[0],), order=order)
    until, left = np.full_like(order.t, time), np.full_like(order.left, 2**30)
    cells, order = kernel.burst(
        values, state._replace(order=order._replace(until=until, left=left))
    )
    state = state._replace(cells=tuple(cells), order=order)
    return (
        end
        if math.isclose(_time(state), _time(end), rel_tol=1e-6) or _time(state) > _time(end)
        else state
    )
