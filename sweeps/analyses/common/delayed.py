"""What the analyses do about a model's delays."""

from functools import partial
from typing import Any

from sweepax.analyses.common.analysis import Problem
from sweepax.analyses.common.on_host import on_host
from sweepax.errors import InputError
from sweepax.kernels.delays.room import remembering
from sweepax.kernels.delays.roots import FEWEST_NODES, LARGEST
from sweepax.kernels.solvers.methods import METHODS

_ROOTS = 6


def is_delayed_flow(problem: Problem) -> bool:
    return bool(problem.model.delays) and not problem.model.discrete


def with_past(problem: Problem, program: Any) -> Any:
    """The program of a run, with the tape that a flow's delays read."""
    if not is_delayed_flow(problem):
        return program
    model, solver = problem.model, problem.spec.solver
    step = solver.max_dt if METHODS[str(solver.method)].adaptive else solver.dt
    compile_ = partial(on_host, model.dtype, alone=True)
    longest = max(use.longest for use in model.delays.values())
    return remembering(program, compile_, longest / step if step else 0)


def check_exponents(problem: Problem, exponents: int) -> None:
    if not is_delayed_flow(problem):
        return
    if exponents > 1:
        raise InputError(f"{problem.place}.exponents: a flow with delays gives only the largest")
    for index, event in enumerate(problem.spec.model.events):
        if event.when is not None and event.reset:
            raise InputError(
                f"model.events[{index}]: with delays, lyapunov can't follow a reset whose time "
                "depends on the states"
            )


def roots_kept(problem: Problem) -> int:
    """How many eigenvalues `stability` stores. A flow with delays has no end of them."""
    model = problem.stepped
    if not is_delayed_flow(problem):
        return model.dimension
    if (delayed := model.delayed_elements) > (most := LARGEST // FEWEST_NODES):
        raise InputError(
            f"{problem.place}.kind: stability is for up to {most} delayed states, and this model "
            f"has {delayed:,}. The lyapunov analysis says whether its rest is stable"
        )
    return _ROOTS


def refuse_delays(problem: Problem, kind: str, why: str) -> None:
    for use in problem.model.delays.values():
        raise InputError(
            f"{problem.place}.kind: {kind} isn't for a model with delays, such as "
            f"delay({use.state}, {use.text}), since {why}"
        )
