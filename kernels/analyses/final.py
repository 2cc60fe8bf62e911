"""The state at `t_end`."""

from sweepax.kernels.analyses.ending import run_until
from sweepax.kernels.program import Program
from sweepax.kernels.status import Status
from sweepax.kernels.stepper import Stepper


def final(stepper: Stepper) -> Program:
    return run_until(stepper, lambda point, position: [(position.t >= point["t_end"], Status.OK)])
