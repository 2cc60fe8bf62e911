"""The kernels that compute a point again, compiled once and only when they are needed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from sweepax.analyses.common.analysis import Analysis, Problem
from sweepax.analyses.common.timed import Timed
from sweepax.analyses.final import Final
from sweepax.kernels.context import Point
from sweepax.kernels.controls import RESUMED, START
from sweepax.kernels.devices import Devices
from sweepax.kernels.grids.program import GridProgram
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Host, Kernel, Results, Values, Watch, directly
from sweepax.kernels.system import flatten, unflatten
from sweepax.models.kind import Computation
from sweepax.results.inspecting.recorder import ROWS, Call, GridRecorder, Recorder, stepper_of
from sweepax.running.backends import Options, runs_alone
from sweepax.running.plan import Plan, plan_of
from sweepax.spec.schema import Solver


class Replay:
    def __init__(self, plan: Plan, backend: str | None) -> None:
        """Takes the store's back end and lanes, which give its digits again, if they run here."""
        self.plan, self._computations = plan, dict[str, Computation]()
        alone = backend == "simd" and runs_alone(plan)
        backend = "simd" if backend == "cuda" and not Devices.visible().nvidia else backend
        self._options = Options(backend, ran_alone=alone)

    @cached_property
    def recorder(self) -> Recorder | GridRecorder | None:
        """Gives a recorder of the analysis's own program, if that follows a run."""
        if isinstance(self.plan.program, GridProgram):
            return GridRecorder(self.plan, self._options)
        analysis = self.plan.problem.spec.analysis
        if not (analysis.innermost.integrates and (stepper := stepper_of(self.plan))):
            return None
        stages = RESUMED in self.plan.columns  # many runs, for each of which the rows are cleared
        return Recorder(self.plan, stepper, self._options, ROWS // 8 if stages else ROWS)

    @cached_property
    def free(self) -> Recorder:
        """Gives a recorder of the model alone, from any start and to any end."""
        spec, analysis = self.plan.spec, self.plan.problem.spec.analysis.innermost
        solves = isinstance(analysis, Timed) or analysis.integrates
        solver = spec.solver if solves else Solver(dtype=spec.solver.dtype)
        spec = spec.model_copy(update={"analysis": Final(kind="final", t_end=1), "solver": solver})
        plan = plan_of(spec, self.plan.searched)
        columns = {START: (plan.problem.model.dimension,), RESUMED: (), "t_end": ()}
        plan = replace(plan, columns=columns, searched=self.plan.searched)
        stepper = stepper_of(plan)
        assert stepper
        return Recorder(plan, stepper, self._options)

    def free_call(
        self, values: Values, start: np.ndarray, t_end: float, watch: Watch, resumed: bool = False
    ) -> Call:
        """Runs the model alone. NaN in `start` stands for the model's own."""
        given = dict(self.free.plan.sample(1))
        for name in given.keys() & values.keys():
            if not name.startswith("solver."):
                given[name] = values[name].reshape(given[name].shape)
        own = {START: start[None], RESUMED: [resumed], "t_end": [t_end]}
        given |= {name: np.asarray(x, self.plan.dtype) for name, x in own.items()}
        return self.free.call(given, watch)

    def results(self, host: Host, values: Values, watch: Watch) -> tuple[Results, list[Call]]:
        """Gives what `host` makes of one point, and those of its runs that could be recorded."""
        calls: list[Call] = []
        kernel = _Noting(self.recorder.call, calls) if self.recorder else self._plain
        return host(kernel, values, 1, watch.part()), calls

    def computation(self, analysis: Analysis, problem: Problem) -> Computation:
        """Keeps each computation, since its host may have compiled kernels of its own."""
        if problem.place not in self._computations:
            self._computations[problem.place] = analysis.computation(problem)
        return self._computations[problem.place]

    def start(self, values: Values) -> np.ndarray:
        with precision(self.plan.dtype):
            return np.asarray(self._start(_one(values)))

    def eigenvalues(self, values: Values, y: np.ndarray) -> np.ndarray:
        with precision(self.plan.dtype):
            return np.linalg.eigvals(np.nan_to_num(self._jacobian(y, _one(values))))

    @cached_property
    def _start(self) -> Any:
        system = self.plan.problem.stepped.system()
        return jax.jit(lambda point: flatten(system.start(point)))

    @cached_property
    def _jacobian(self) -> Any:
        system = self.plan.problem.stepped.system()

        def rhs(y: Any, point: Any) -> Any:
            return flatten(system.rhs(point, 0 * y[0], unflatten(y, system.shapes)))

        return jax.jit(jax.jacfwd(rhs))

    @cached_property
    def _plain(self) -> Kernel:
        plan = replace(self.plan, program=replace(self.plan.program, host=directly))
        return Options(self._options.backend).compile(plan, 1)


class _Noting:
    """A kernel that takes one point at a time, and keeps a list of them."""

    backend, device, lanes = "simd", "cpu", 1

    def __init__(self, call: Callable[[Values, Watch], Call], calls: list[Call]) -> None:
        self._call, self._calls = call, calls

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        made = []
        for k in range(count):
            one = {name: np.array(x[k : k + 1] if x.ndim else x) for name, x in values.items()}
            call = self._call(one, watch)
            made.append(call.results)
            self._calls.append(call._replace(results={}))
        return {name: np.concatenate([x[name] for x in made]) for name in made[0]}


def _one(values: Values) -> Point:
    return Point({name: x[0] if x.ndim else x for name, x in values.items()})
