"""The state at `t_end`."""

from sweepax.kernels.analyses.ending import run_until
from sweepax.kernels.program import Program
from sweepax.kernels.status import Status
from sweepax.kernels.stepper import Stepper
from sweepax.kernels.system import Quantity


def final(stepper: Stepper, stop: Quantity | None = None) -> Program:
    return run_until(
        stepper, lambda point, position: [(position.t >= point["t_end"], Status.OK)], stop
    )
