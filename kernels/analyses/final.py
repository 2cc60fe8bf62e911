"""The state at `t_end`."""

from dataclasses import replace

from sweepax.kernels.integrate.loop import Verdicts, iterated, judge, run_until
from sweepax.kernels.integrate.stepper import Position, Stepper
from sweepax.kernels.program import Point, Program, Turn
from sweepax.kernels.status import Status
from sweepax.kernels.system import Quantity


def final(stepper: Stepper, stop: Quantity | None = None) -> Program:
    def verdicts(point: Point, position: Position) -> Verdicts:
        return [(position.t >= point["t_end"], Status.OK)]

    def many(point: Point, position: Position) -> Turn:
        position = iterated(stepper, point, position, point["t_end"])
        position = judge(point, position, verdicts(point, position))
        return Turn(position, position.status != Status.PENDING.value)

    program = run_until(stepper, verdicts, stop)
    unwatched = (stepper.system.discrete or hasattr(stepper, "leap")) and not stop
    return replace(program, step=many) if unwatched else program
