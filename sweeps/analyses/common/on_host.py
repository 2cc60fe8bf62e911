"""Further kernels, for the few runs that an analysis's host makes by itself."""

from functools import partial
from typing import Any

from sweepax.analyses.common.analysis import Problem
from sweepax.kernels.analyses.equilibria.newton import BATCH
from sweepax.kernels.backends.llvm.lanes import Unsupported
from sweepax.kernels.backends.simd.kernel import SimdKernel
from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.backends.xla.kernel import XlaKernel
from sweepax.kernels.integrate.delays.room import remembering
from sweepax.kernels.integrate.methods.catalogue import METHODS
from sweepax.kernels.program import Batched, Kernel, Program, Values


def on_host(problem: Problem, program: Program, example: Values, alone: bool = False) -> Kernel:
    """Compiles a program by whichever back end does so soonest."""
    dtype = problem.model.dtype

    def compile_(program: Program, example: Values) -> Kernel:
        try:
            return SimdKernel(program, example, dtype, Machine.host(), alone)
        except Unsupported:
            capacity = max(1, BATCH // (1 + program.samples // 16))
            return Batched(XlaKernel(program, example, dtype, capacity, None), capacity)

    return problem.model.compiled(problem.spec.solver, program, example, compile_)


def with_past(problem: Problem, program: Any) -> Any:
    """Adds the tape that a flow's delays read. The host runs a point again if it needs more."""
    if not problem.model.is_delayed_flow:
        return program
    model, solver = problem.model, problem.spec.solver
    step = solver.max_dt if METHODS[str(solver.method)].adaptive else solver.dt
    compile_ = partial(on_host, problem, alone=True)
    longest = max(use.longest for use in model.delays.values())
    return remembering(program, compile_, longest / step if step else 0)
