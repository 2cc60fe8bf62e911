"""From a spec's analysis and solver to a kernel program, its settings, and its variables."""

import numpy as np

from sweepax.errors import InputError, brief, suggestion
from sweepax.kernels.analyses.final import final
from sweepax.kernels.analyses.steady_state import steady_state
from sweepax.kernels.program import Program
from sweepax.kernels.solvers.methods import METHODS
from sweepax.kernels.solvers.steppers import ode_stepper
from sweepax.kernels.status import Status
from sweepax.kernels.system import System
from sweepax.models.names import BOOKKEEPING
from sweepax.spec.schema import Spec, SteadyState
from sweepax.storage.layout import Variable

_STATUS_FLAGS = {
    "flag_values": [status.value for status in Status],
    "flag_meanings": " ".join(status.word for status in Status),
}


def build_program(spec: Spec, system: System) -> Program:
    method = METHODS[str(spec.solver.method)]
    if isinstance(spec.analysis, SteadyState):
        return steady_state(ode_stepper(system, method, settling=True))
    return final(ode_stepper(system, method))


def settings(spec: Spec) -> dict[str, float]:
    """The numbers of the solver and the analysis. A dot keeps them apart from a model's names."""
    numbers = {"solver.dt": 0.0}  # an adaptive method then chooses its first step
    for table in ("solver", "analysis"):
        for key, value in getattr(spec, table):
            if isinstance(value, int | float):
                numbers[key if key == "t_end" else f"{table}.{key}"] = value
    return numbers


def stored_variables(spec: Spec, observed: list[str], dtype: np.dtype) -> dict[str, Variable]:
    def quantity(name: str) -> Variable:
        unit = spec.model.units.get(name)
        return Variable(dtype, {"units": unit} if unit else {})

    variables = {name: quantity(name) for name in observed} | {
        "status": Variable(np.dtype("uint8"), _STATUS_FLAGS),
        "t_final": quantity("t"),
        "steps": Variable(np.dtype("int64")),
    }
    keep = variables if spec.analysis.keep is None else spec.analysis.keep
    for name in keep:
        if name not in variables:
            advice = suggestion(name, variables)
            raise InputError(f"analysis.keep: there is no variable {brief(name)}. {advice}")
    return {name: v for name, v in variables.items() if name in keep or name in BOOKKEEPING}
