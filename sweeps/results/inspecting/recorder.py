"""Records a point's run.

A flow's or a map's is first counted, and then sampled to fit in memory. A field's or a lattice's is
recorded at evenly spaced times.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.grids.recording import frames
from sweepax.kernels.integrate.delays.room import longest
from sweepax.kernels.integrate.loop import position_in
from sweepax.kernels.integrate.recording import Density, recording
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.jaxpr.tracing import one_point, precision
from sweepax.kernels.program import Kernel, Results, Values, Watch
from sweepax.kernels.status import BOOKKEEPING, Status
from sweepax.kernels.system import Vector, shapes_of
from sweepax.models.packing import unpacking
from sweepax.results.inspecting.point import LARGEST
from sweepax.running.backends import Options
from sweepax.running.plan import Plan

ROWS, _FEWEST_ROWS, _NUMBERS = 2**16, 64, 2**21  # of a run
NONE: Values = MappingProxyType({})
_FULL = Doubt.LONG_DELAY.key()
_FRAMES, _SNAPSHOTS = 500, 5
_STRAYED = (
    "rounding differs between the analysis and this record of it, so the path shown "
    "jumps back to the analysis's own every few hundred iterations"
)


class Call(NamedTuple):
    """Holds one run of a kernel."""

    values: Values
    results: Results
    counted: Results  # how it ended
    roomy: bool = False  # its delays needed the longest tape


class Path(NamedTuple):
    """Each array has a row for each time, but for `snapshots`."""

    time: np.ndarray
    values: Results
    status: Status
    low: Values = NONE  # since the time before, if it is thinned, or else over a grid
    high: Values = NONE
    thinned: np.ndarray | None = None  # whether a row stands for several samples
    events: np.ndarray | None = None  # of each kind, so far
    snapshots: tuple[np.ndarray, Results] | None = None
    notes: tuple[str, ...] = ()


def stepper_of(plan: Plan) -> Stepper | None:
    """Finds the stepper that moves the plan's program, by watching its analysis ask for it."""
    model, made = copy(plan.problem.stepped), list[Stepper]()

    def noting(*args: Any, **keys: Any) -> Stepper:
        made.append(plan.problem.stepped.stepper(*args, **keys))
        return made[-1]

    model.stepper = noting  # type: ignore[method-assign]
    plan.problem.spec.analysis.computation(replace(plan.problem, model=model))
    with precision(plan.dtype):
        point = one_point(plan.sample(1))
        try:
            at = position_in(jax.eval_shape(plan.program.init, point).state)
        except StopIteration:
            return None
    return next((x for x in made if x.system.shapes == shapes_of(at.y)), None)


class Recorder:
    def __init__(self, plan: Plan, stepper: Stepper, options: Options, most: int = ROWS) -> None:
        self.plan, self._options, self._stepper = plan, options, stepper
        model = plan.problem.model
        width = model.dimension + sum(math.prod(model.arrays.shape(x)) for x in model.model.outputs)
        self._rows = int(np.clip(_NUMBERS // width, _FEWEST_ROWS, most))

    def call(self, values: Values, watch: Watch) -> Call:
        ran = self._run(False, values, Density(), watch)
        if roomy := bool(np.any(ran.get(_FULL))):
            ran = self._run(True, values, Density(), watch)
        own = {name: x for name, x in ran.items() if not name.startswith("record.")}
        for name in self._sampled(own):
            own[name] = own[name][:, : self.plan.program.samples]
        names = (*BOOKKEEPING, "record.steps", "record.end", "record.count")
        counted = {name: np.array(ran[name]) for name in names}
        return Call(values, {name: np.array(x) for name, x in own.items()}, counted, roomy)

    def path(self, call: Call, watch: Watch, share: float = 1) -> Path:
        """Records the path in a `share` of the rows."""
        system, rows = self._stepper.system, max(int(self._rows * min(share, 1)), _FEWEST_ROWS)
        density = Density.fitting(call.counted, rows, not system.rough)
        ran = self._run(call.roomy, call.values, density, watch)
        first = self.plan.program.samples
        written = first + np.flatnonzero(~np.isnan(ran["record.t"][0, first:]))

        def part(word: str) -> Results:
            start, equations = f"record.{word}.", self.plan.problem.stepped.equations
            leaves = {k.removeprefix(start): x[0, written] for k, x in ran.items() if start in k}
            return unpacking(equations.packing.packs | equations.seen.packs)({}, leaves)

        time, merged, events = (ran[f"record.{x}"][0, written] for x in ("t", "merged", "events"))
        path = Path(time, part("at"), Status(ran["status"][0]))
        if merged.any():
            path = path._replace(low=part("low"), high=part("high"), thinned=merged > 0)
        if ran["record.strayed"][0]:
            path = path._replace(notes=(_STRAYED,))
        return path._replace(events=events if events.ndim > 1 else None)

    def _observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        """Observes a flow's delayed values too, but no state that the analysis has added."""
        model = self.plan.problem.stepped
        own = dict(zip(model.equations.packing.leaves, y, strict=False))
        delayed = {} if model.discrete else {name: own[name] for name in model.delays}
        return model.equations.system().observe(point, t, tuple(own.values())) | delayed

    def _sampled(self, results: Results) -> list[str]:
        rows = self.plan.program.samples + self._rows
        return [
            k for k, x in results.items() if self.plan.program.samples and x.shape[1:2] == (rows,)
        ]

    def _run(self, roomy: bool, values: Values, density: Density, watch: Watch) -> Results:
        kernel = self._roomy if roomy else self._kernel
        return kernel({**values, **density.numbers(self.plan.dtype)}, 1, watch.part())

    @cached_property
    def _kernel(self) -> Kernel:
        return self._compiled(self.plan.program, self._options)

    @cached_property
    def _roomy(self) -> Kernel:
        program: Any = self.plan.program
        options = Options("simd", ran_alone=True)  # as the sweep made it again
        return self._compiled(replace(program, tape=longest(program.tape)), options)

    def _compiled(self, program: Any, options: Options) -> Kernel:
        shared = {**self.plan.shared, **Density().numbers(self.plan.dtype)}
        program = recording(program, self._stepper, self._observe, self._rows)
        return options.compile(replace(self.plan, program=program, shared=shared), 1)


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
