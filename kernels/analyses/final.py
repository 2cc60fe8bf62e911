"""The state at `t_end`."""

from sweepax.kernels.integrate.loop import follow
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.program import Program
from sweepax.kernels.system import Quantity


def final(stepper: Stepper, stop: Quantity | None = None) -> Program:
    return follow(stepper, stop=stop)
