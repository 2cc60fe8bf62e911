"""Chooses the points of an audit, and runs them again within its budget."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweepax.kernels.program import Batched, Kernel, Results, Values, Watch
from sweepax.running.plan import Plan
from sweepax.storage.store import Store

Reader = Callable[[str, np.ndarray], np.ndarray]
"""Gives a variable's stored values at some points, each a row of indices along the axes."""

SHARE, SECONDS = 0.03, 0.5  # an audit may take this share of the run, or this long
_SIDE_BY_SIDE = {"xla": 1}  # points that take the time of one, if not 8


def spread(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Picks two opposite corners, then a Kronecker sequence, so any first few are spread out."""
    if not shape:
        return np.zeros((1, 0), int)
    ratio = 2.0
    for _ in range(40):  # the golden ratio of this many dimensions (Roberts, 2018)
        ratio = (1 + ratio) ** (1 / (len(shape) + 1))
    shares = (0.5 + np.arange(2 * count)[:, None] / ratio ** np.arange(1, len(shape) + 1)) % 1
    corners = [np.subtract(shape, 1), np.zeros(len(shape), int)]
    rows: list[Any] = [corners, (shares * shape).astype(int)]
    if math.prod(shape) <= 4 * count:
        rows.append(np.indices(shape).reshape(len(shape), -1).T)
    points = np.concatenate(rows)
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])][:count]


def array_reader(arrays: Mapping[str, np.ndarray]) -> Reader:
    return lambda name, at: arrays[name][None][np.zeros(len(at), int), *at.T]


def store_reader(store: Store) -> Reader:
    def read(name: str, at: np.ndarray) -> np.ndarray:
        array = store.arrays[name]
        if at.shape[1] and array.ndim == at.shape[1] and len(at):
            return np.asarray(array.vindex[tuple(at.T)])
        rows = [np.asarray(array[tuple(map(int, index))]) for index in at]
        return np.array(rows, array.dtype).reshape(len(at), *array.shape[at.shape[1] :])

    return read


@dataclass
class Budget:
    """Counts nominal seconds, from steps, so that the findings don't depend on the machine."""

    left: float
    step: float  # the cost of one step of a point
    side_by_side: int

    @classmethod
    def of(cls, plan: Plan, kernel: Kernel, steps: np.ndarray, limited: bool) -> "Budget":
        """`steps` are those of a sample of the sweep's points."""
        model = plan.problem.model
        step = model.step_cost * plan.problem.spec.analysis.relative_cost()
        together = 1 if model.gridded else _SIDE_BY_SIDE.get(kernel.backend, 8)
        run = plan.points * float(steps.mean()) * step / together
        return cls(max(SECONDS, SHARE * run) if limited else math.inf, step, together)

    def costs(self, steps: np.ndarray) -> np.ndarray:
        """Gives the cost of running the first of these points, the first two, and so on."""
        return self.step * np.maximum(
            np.maximum.accumulate(steps), steps.cumsum() / self.side_by_side
        )

    def affordable(self, steps: np.ndarray, share: float = 1.0) -> np.ndarray:
        """Picks the points that fit in `share` of what is left. A slow one bars no others."""
        fits = np.flatnonzero(self.step * steps <= self.left)
        costs = self.costs(steps[fits])  # points that run beside the first come almost free
        return fits[costs <= min(self.left, max([share * self.left, *1.5 * costs[:1]]))]


@dataclass(frozen=True)
class Rerunner:
    """Runs the sweep's own kernel, which takes at most `capacity` points at once."""

    kernel: Kernel
    capacity: int
    budget: Budget
    watch: Watch

    @property
    def batched(self) -> Kernel:
        return Batched(self.kernel, self.capacity)

    def __call__(self, values: Values, count: int, changes: Mapping[str, float]) -> Results:
        results = self.batched(with_settings(values, changes), count, self.watch)
        self.budget.left -= self.budget.costs(results["steps"])[-1]
        return {name: np.array(x) for name, x in results.items()}


def with_settings(values: Values, changes: Mapping[str, float]) -> Values:
    return {k: np.full_like(x, changes[k]) if k in changes else x for k, x in values.items()}
