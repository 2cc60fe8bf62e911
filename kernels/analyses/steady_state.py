"""The state at which the system comes to rest."""

from functools import reduce

import jax.numpy as jnp

from sweepax.kernels.analyses.ending import Verdicts, run_until
from sweepax.kernels.program import Point, Program
from sweepax.kernels.status import Status
from sweepax.kernels.stepper import Position, Stepper
from sweepax.kernels.system import Quantity


def steady_state(stepper: Stepper, stop: Quantity | None = None) -> Program:
    """Stop once every |dy/dt|, or every change that a map makes, is below the tolerance.

    The test can't tell rest from a slow passage, as past a saddle or while an invader is still
    very rare: a smaller tolerance can. A calm moment proves nothing of equations that depend on
    time, so those are tested at `t_end` alone.
    """

    def verdicts(point: Point, position: Position) -> Verdicts:
        tolerance = point["analysis.tolerance"]
        calm = reduce(jnp.logical_and, (jnp.abs(dx) < tolerance for dx in position.slope))
        ended = position.t >= point["t_end"]
        steady = calm if stepper.system.autonomous else calm & ended
        return [(steady, Status.OK), (ended, Status.NOT_CONVERGED)]

    return run_until(stepper, verdicts, stop)
