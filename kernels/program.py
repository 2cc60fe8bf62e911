"""The contract between a computation and the back ends that run it.

A program describes one point. Its state is any pytree of fixed shape, so it can carry tangent
vectors, running sums, or the whole state of another program, as a search does.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any, NamedTuple, Protocol
from weakref import WeakSet

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point

Values = Mapping[str, np.ndarray]
"""A batch of points: an array with a row each where they differ, a 0-D one where they all agree."""

Results = dict[str, np.ndarray]
"""What a batch gave, by name, with the points on the first axis."""

FILLED = "samples.filled"  # a result of a dense program: how many rows it has filled
_SHARED = 64  # points that are worth sharing among threads


class Sample(NamedTuple):
    """A sample is a row of output. It goes straight to the result, so the state stays small."""

    row: Array  # outside [0, Program.samples) when this step has nothing to record
    values: dict[str, Array]


class Samples(NamedTuple):
    """These consecutive rows have fallen due in one turn, and can be read in any order."""

    first: Array
    rows: Array
    read: Callable[[Point, Array], dict[str, Array]]  # a `jax.tree_util.Partial`, and so a pytree


class Turn(NamedTuple):
    state: Any
    done: Array
    sample: Any = None  # a `Sample`, or `Samples` if the program is dense


Host = Callable[["Kernel", Values, int, "Watch"], Results]


def directly(kernel: "Kernel", values: Values, count: int, watch: "Watch") -> Results:
    return kernel(values, count, watch)


def concluding(conclude: Callable[[Values, Results], Results]) -> Host:
    """Runs the kernel once, and completes its results with NumPy."""
    return lambda kernel, values, count, watch: conclude(values, kernel(values, count, watch))


@dataclass(frozen=True)
class Program:
    """A program runs `init`, then `step` until either says done, then `finish`. All are pure.

    A back end may also step a finished state and discard what comes of it. `host` stands between
    the compiled kernel and its caller, for work that is done once a run or that needs many runs.
    Results that are meant for it alone have a dot in their names.
    """

    init: Callable[[Point], Turn]
    step: Callable[[Point, Any], Turn]
    finish: Callable[[Point, Any], dict[str, Array]]
    samples: int = 0  # rows that `step` may fill; the others read as NaN
    host: Host = directly
    tape: Any = None  # a `Tape`, if its state ends in a ring of rows
    dense: bool = (
        False  # whether a turn may fill many rows. Its `init` then gives `Samples` of none
    )


def row_by_row(program: Program) -> Program:
    """Gives a dense program's rows one at a turn. It takes its next step when none is left."""
    if not program.dense:
        return program

    def init(point: Point) -> Turn:
        turn = program.init(point)
        return Turn(turn, turn.done)

    def step(point: Point, last: Turn) -> Turn:
        turn = lax.cond(last.sample.rows > 0, lambda: last, lambda: program.step(point, last.state))
        first, rows, read = turn.sample
        sample = Sample(jnp.where(rows > 0, first, -1), read(point, first))
        rest = Samples(first + 1, rows - 1, read)
        return Turn(turn._replace(sample=rest), turn.done & (rows <= 1), sample)

    def finish(point: Point, last: Turn) -> dict[str, Array]:
        return program.finish(point, last.state)

    return replace(program, init=init, step=step, finish=finish, dense=False)


def blank(shapes: Any) -> Any:
    """Fills a pytree of shapes with zeros."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def followed_by(program: Program, conclude: Callable[[Values, Results], Results]) -> Program:
    """Adds one more step in NumPy, after the program's own host."""

    def host(kernel: "Kernel", values: Values, count: int, watch: "Watch") -> Results:
        return conclude(values, program.host(kernel, values, count, watch))

    return replace(program, host=host)


class TooLarge(Exception):
    """A program is beyond a limit of every back end. The message says which, and what to do."""


class Stopped(Exception):
    """A batch was abandoned because its `Watch` was told to stop."""


class Watch:
    """Lets another thread follow and stop a running batch. Compiled code shares the cells."""

    STOP, FINISHED = 0, 1

    def __init__(self) -> None:
        self.cells = np.zeros(2, np.int64)
        self._parts, self._lock = WeakSet[Watch](), Lock()

    @property
    def finished(self) -> int:
        return int(self.cells[self.FINISHED])

    def stop(self) -> None:
        self.cells[self.STOP] = 1
        with self._lock:
            parts = list(self._parts)
        for part in parts:
            part.stop()

    def part(self) -> "Watch":
        """Gives a watch for one of a batch's runs. It stops with this one, and counts apart."""
        with self._lock:
            self._parts.add(part := Watch())
        self.raise_if_stopped()
        return part

    def raise_if_stopped(self) -> None:
        if self.cells[self.STOP]:
            raise Stopped


class Kernel(Protocol):
    """A kernel is a compiled program. Several threads may call it at once."""

    backend: str
    device: str
    lanes: int  # points that run in about the time of one

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        """Runs `count` points to their ends."""


class Hosted:
    """Puts a kernel behind its program's `host`."""

    def __init__(self, kernel: Kernel, host: Host) -> None:
        self._kernel, self._host = kernel, host
        self.backend, self.device, self.lanes = kernel.backend, kernel.device, kernel.lanes

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        return self._host(self._kernel, values, count, watch)


class Batched:
    """Runs a kernel on any number of points, `capacity` at a time, on several `threads`."""

    def __init__(self, kernel: Kernel, capacity: int, threads: int = 1) -> None:
        self._kernel, self._capacity, self.threads = kernel, capacity, threads
        self.backend, self.device, self.lanes = kernel.backend, kernel.device, kernel.lanes

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        shared = self.threads > 1 and count >= _SHARED
        size = min(self._capacity, -(-count // (4 * self.threads)) if shared else count)
        batches = [slice(first, min(first + size, count)) for first in range(0, count, size)]

        def run(rows: slice) -> Results:
            return self._kernel(rows_of(values, rows), rows.stop - rows.start, watch.part())

        if len(batches) == 1:
            return run(batches[0])
        with ThreadPoolExecutor(self.threads, "sweepax") as pool:
            parts = list(pool.map(run, batches))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def rows_of(arrays: Values, points: Any) -> Results:
    return {name: x[points] if x.ndim else x for name, x in arrays.items()}


def for_all(values: Values, count: int) -> Results:
    """Gives each point a row, also where they all agree."""
    return {name: np.broadcast_to(x, (count, *x.shape[1:])) for name, x in values.items()}
