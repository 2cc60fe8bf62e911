"""How long a run's tape is, and what becomes of a run that needs a longer one."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.loop import position_in, reporting
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.program import Kernel, Program, Results, Values, Watch, row_by_row
from sweepax.kernels.retrying import Compile, Later, retried
from sweepax.kernels.tape import Tape, with_tape

POINT_ROWS, LANE_ROWS, MOST_ROWS = 2**8, 2**12, 2**17
_LANE_NUMBERS, _MOST_NUMBERS = 2**20, 2**23  # on a tape, beyond which a wide one has fewer rows
_FULL = Doubt.LONG_DELAY.key()
_MOVED = (
    "some points take more steps within one delay than {} keeps, so they run on the simd back end"
)


def remembering(program: Program, compile_: Compile, steps: float = 0) -> Program:
    """Adds a tape for the `steps` in the longest delay. Runs that need more are made again.

    A run takes the same steps however long its tape is.
    """

    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        return {_FULL: end.past.full}

    def rows(width: int) -> int:
        return _fitting(
            width, min(1 << int(1.25 * steps + 64).bit_length(), LANE_ROWS), _LANE_NUMBERS
        )

    def lane_rows(width: int) -> int:
        return _fitting(width, LANE_ROWS, _LANE_NUMBERS)

    def host(kernel: Kernel, values: Values, count: int, watch: Watch) -> Results:
        return program.host(_Retrying(kernel, roomy), values, count, watch)

    program = row_by_row(program)  # a turn must leave the tape as its samples will read it
    told, tape = reporting(program, more), Tape(_entry, rows, lane_rows)
    roomy = Later(partial(compile_, with_tape(told, longest(tape))))
    return replace(with_tape(told, tape), host=host)


def longest(tape: Tape) -> Tape:
    """Gives the tape for the runs that had too little room."""
    return Tape(tape.entry, tape.lane_rows, lambda width: _fitting(width, MOST_ROWS, _MOST_NUMBERS))


def _fitting(width: int, rows: int, numbers: int) -> int:
    return max(POINT_ROWS, min(rows, 1 << (numbers // width).bit_length() >> 1))


def _entry(state: Any) -> tuple[Any, list[Any]]:
    past = position_in(state).past
    return past.latest, jax.tree.leaves(past.segment)


class _Retrying:
    def __init__(self, kernel: Kernel, roomy: Later) -> None:
        self._kernel, self._roomy = kernel, roomy
        self.backend, self.device, self.lanes = kernel.backend, kernel.device, kernel.lanes

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        results = self._kernel(values, count, watch)
        points = np.flatnonzero(results[_FULL])
        if len(points) and self.backend != "simd":
            warnings.warn(_MOVED.format(self.backend), stacklevel=1)
        return retried(results, points, self._roomy, values, watch)
