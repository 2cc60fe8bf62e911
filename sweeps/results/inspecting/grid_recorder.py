"""Recording the run of a field or a lattice, at evenly spaced times."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sweepax.kernels.context import Point
from sweepax.kernels.grids.recording import frames
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Results, Values, Watch
from sweepax.kernels.status import BOOKKEEPING, Status
from sweepax.results.inspecting.point import LARGEST
from sweepax.results.inspecting.recorder import Call, Path
from sweepax.running.backends import Options
from sweepax.running.plan import Plan

_FRAMES, _SNAPSHOTS = 500, 5


class GridRecorder:
    def __init__(self, plan: Plan, options: Options) -> None:
        self.plan = plan
        program: Any = plan.program
        large = {k for k, x in plan.variables.items() if x.size(plan.inner) > LARGEST}
        program = replace(program, dropped=program.dropped | large)
        self._kernel: Any = options.unhosted(replace(plan, program=program), 1)
        self._finish = jax.jit(program.finish)
        shape = program.motion.shape
        self._is_line = len(shape) == 1 and _FRAMES * shape[0] <= LARGEST

    def call(self, values: Values, watch: Watch) -> Call:
        results = self._kernel(values, 1, watch.part())
        return Call(values, results, {name: np.array(results[name]) for name in BOOKKEEPING})

    def path(self, call: Call, watch: Watch, share: float = 1) -> Path:
        """A line is kept whole at each time. Of a plane there are a few snapshots."""
        end, rows = np.nan_to_num(call.counted["t_final"][0]), list[tuple[float, Results]]()
        snapshots = dict[int, tuple[float, Results]]()
        for t, seen in self._frames(call.values, end, watch):
            grids = {} if self._is_line else {k: x for k, x in seen.items() if x.ndim}
            if grids and (not rows or all(np.isfinite(x).all() for x in grids.values())):
                snapshots[math.ceil((_SNAPSHOTS - 1) * t / (end or 1) - 1e-6)] = t, grids
            over = {name: _over_grid(x) for name, x in grids.items() if name != "sites"}
            rows.append((t, {k: x for k, x in seen.items() if k not in grids} | over))
        time, values = _stacked(rows)
        spread = [name for name in grids if name in values]
        low, mean, high = ({name: values[name][:, k] for name in spread} for k in range(3))
        path = Path(time, values | mean, Status(call.counted["status"][0]), low, high)
        if (steps := int(call.counted["steps"][0])) >= len(time):
            path = path._replace(notes=(f"{len(time)} of the run's {steps:,} steps are shown",))
        return path._replace(snapshots=_stacked([*snapshots.values()]) if snapshots else None)

    def _frames(self, values: Values, end: float, watch: Watch) -> Iterator[tuple[float, Results]]:
        point = Point({name: x.reshape(()) for name, x in values.items()})
        names = [*self.plan.problem.model.observed]
        for state in frames(self._kernel, values, np.linspace(0, end, _FRAMES + 1), watch):
            with precision(self.plan.dtype):
                seen = self._finish(point, state)
            lattice = ["sites"] * ("sites" in seen and "sites" not in names)
            yield float(state.order.t), {name: np.asarray(seen[name]) for name in names + lattice}


@np.errstate(all="ignore")
def _over_grid(x: np.ndarray) -> np.ndarray:
    return np.array([x.min(), x.mean(), x.max()])


def _stacked(rows: list[tuple[float, Results]]) -> tuple[np.ndarray, Results]:
    stacked = {name: np.stack([row[name] for _, row in rows]) for name in rows[0][1]}
    return np.array([t for t, _ in rows]), stacked
