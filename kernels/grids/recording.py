"""Records the states that a grid passes through, without a change to its bursts.

To look inside a burst, its steps are taken again, a few at a time.
"""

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
        at, done = start, 0
        due = times[(times > _time(start)) & (times <= t)]
        h = 1 if isinstance(start.order, Steps) else float(start.order.h[0])
        whole = min(np.ceil((t - _time(start)) / h - 1e-3), _length(start))
        counts = np.unique(np.maximum(np.ceil((due - _time(start)) / h - 1e-3), 1)).astype(int)
        for count in counts[counts < whole]:
            at, done = _onward(kernel, values, at, count - done), count
            yield _one(at)
        if (counts >= whole).any() or end.status[0]:
            yield _one(end)
        start = end


def _time(state: GridState) -> float:
    return float(state.order.t[0])


def _length(state: GridState) -> float:
    """A lattice in which nothing can change is given no steps, while its time goes on."""
    return np.inf if isinstance(state.order, Steps) else int(state.order.steps[0])


def _one(state: GridState) -> GridState:
    """Gives the first lane's state, as if still running, so that its values are reported."""
    return jax.tree.map(lambda x: np.asarray(x)[0], state._replace(status=0 * state.status))


def _onward(kernel: GridKernel, values: Values, state: GridState, count: int) -> GridState:
    order: Any = state.order
    steps = np.where(order.steps > 0, count, 0).astype(order.steps.dtype)
    moved = kernel.burst(values, state._replace(order=order._replace(steps=steps)))
    if isinstance(order, Steps):
        totals = moved[1][:, count - 1] if steps[0] else order.totals
        return state._replace(
            cells=(moved[0],), order=order._replace(t=order.t + count, totals=totals)
        )
    order = order._replace(t=order.t + int(count) * order.h)
    if counter := order.counter:
        order = order._replace(counter=counter._replace(steps=counter.steps + int(count)))
    return state._replace(cells=tuple(moved), order=order)
