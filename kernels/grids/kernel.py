"""Runs a batch of grids, a few at a time. A finished grid's lane takes the next point.

Large snapshots wait on disk for their chunk to be committed.
"""

import math
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np
from jax import lax

from sweepax.kernels.context import Point
from sweepax.kernels.devices import Devices, nbytes, stacked
from sweepax.kernels.grids.program import Cells, GridProgram, GridState
from sweepax.kernels.jaxpr.tracing import one_point, precision
from sweepax.kernels.lockstep import lockstep
from sweepax.kernels.program import Results, Values, Watch
from sweepax.kernels.status import KEPT, Status

_CPU_CELLS, _CPU_LANES = 2**15, 256  # at once: enough to hide Python, few enough for the cache
_COPIES = 16  # of its state that a grid may need on a device: stages, slopes, the last good state
_SPOOLED = 2**23  # bytes of one variable's samples, above which they wait on disk


class Native(Protocol):
    """Runs a motion's bursts as machine code, on arrays with a lane on their first axis."""

    device: str

    def __call__(self, point: Any, cells: Cells, order: Any) -> Any: ...


class Tiled(Protocol):
    """Runs them on a GPU, as a JAX function of such arrays."""

    def burst(self, point: Any, cells: Cells, order: Any) -> Any: ...


def device_grids(program: GridProgram, example: Values, dtype: np.dtype, memory: int) -> int:
    """Tells how many grids an accelerator can step at once, within `memory` bytes."""
    with precision(dtype):
        state = jax.eval_shape(program.init, one_point(example))
    return max(1, memory // (_COPIES * nbytes(state)))


class GridKernel:
    def __init__(
        self,
        program: GridProgram,
        example: Values,
        dtype: np.dtype,
        capacity: int,
        native: Native | None = None,
        scratch: Path | None = None,
        devices: Devices | None = None,
        tiles: Tiled | None = None,
    ) -> None:
        """It is simd with `native`, and cuda with `tiles`. Large samples wait in any `scratch`."""
        self.tiles = tiles
        self._program, self._dtype, self._native, self._scratch = program, dtype, native, scratch
        if devices is None:
            devices = Devices(jax.devices("cpu")[:1]) if native else Devices.visible(capacity)
        self.backend = "simd" if native else "cuda" if tiles else "xla"
        self.device = native.device if native else str(devices)
        if devices.accelerated:
            room = device_grids(program, example, dtype, devices.room)
        else:
            room = min(_CPU_LANES, -(-_CPU_CELLS // math.prod(program.motion.shape)))
        self._devices, self._share = devices, min(room, -(-capacity // devices.count))
        self._held = self._share * devices.count
        self.lanes = self._held if devices.accelerated else devices.count
        with precision(dtype), lockstep(devices.accelerated):
            self._compile(one_point(example))

    def _compile(self, point: Any) -> None:
        program = self._program

        def finish(point: Point, state: GridState) -> dict[str, jax.Array]:
            return {
                k: v for k, v in program.finish(point, state).items() if k not in program.dropped
            }

        def restart(point: Point, state: GridState, fresh: jax.Array) -> GridState:
            return lax.cond(fresh, lambda: program.init(point), lambda: state)

        def review(point: Point, state: GridState, moved: Any) -> GridState:
            going = state.status == Status.PENDING.value
            return lax.cond(going, lambda: program.review(point, state, moved), lambda: state)

        state = jax.eval_shape(program.init, point)
        moved = program.motion.result(point, state.cells, state.order)
        self._state, self._results = state, jax.eval_shape(finish, point, state)
        self._restart = self._for_lanes(restart, point, state, jax.ShapeDtypeStruct((), bool))
        self._review = self._for_lanes(review, point, state, moved)
        self._finish = self._for_lanes(finish, point, state)
        args = point, state.cells, state.order
        if self.tiles:
            self._burst = self._devices.compile(self.tiles.burst, *stacked(args, self._share))
        else:
            self._burst = self._native or self._for_lanes(program.motion.burst, *args)

    def _for_lanes(self, function: Callable[..., Any], *args: Any) -> Any:
        def serial(*args: Any) -> Any:
            # A loop gives each point the same instructions, whatever the number of lanes.
            return lax.map(lambda lane: function(*lane), args)

        serial.__name__ = function.__name__
        lanes = jax.vmap(function) if self._devices.accelerated else serial
        return self._devices.compile(lanes, *stacked(args, self._share))

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        columns = {name: np.broadcast_to(value, count) for name, value in values.items()}
        output = _Output(self._program, self._results, count, self._scratch)
        holds, waiting = np.full(self._held, -1), iter(range(count))
        with precision(self._dtype):
            state = self._vacant()
            while watch.finished < count:
                watch.raise_if_stopped()
                vacant = holds < 0
                holds[vacant] = [next(waiting, -1) for _ in range(vacant.sum())]
                if (fresh := vacant & (holds >= 0)).any():
                    point = Point({name: column[holds] for name, column in columns.items()})
                    point = point if self._native else self._devices.put(point)
                    state = self._restart(point, state, fresh)
                else:
                    state = self._review(point, state, self._burst(point, state.cells, state.order))
                self._collect(point, state, holds, output)
                watch.cells[Watch.FINISHED] = output.finished
        return output.arrays

    def states(self, values: Values, watch: Watch) -> Iterator[GridState]:
        """Yields one point's state, in every lane: at its start, and after each burst."""
        point = self._in_every_lane(values)
        with precision(self._dtype):
            state = self._restart(point, self._vacant(), np.ones(self._held, bool))
        yield (seen := jax.device_get(state))
        while seen.status[0] == Status.PENDING:
            watch.raise_if_stopped()
            with precision(self._dtype):
                state = self._review(point, state, self._burst(point, state.cells, state.order))
            yield (seen := jax.device_get(state))

    def burst(self, values: Values, state: GridState) -> Any:
        """Gives what the burst that one of `states` orders makes of it."""
        with precision(self._dtype):
            return jax.device_get(self._burst(self._in_every_lane(values), *state[:2]))

    def _in_every_lane(self, values: Values) -> Point:
        point = Point({name: np.resize(value, self._held) for name, value in values.items()})
        with precision(self._dtype):
            return point if self._native else self._devices.put(point)

    def _vacant(self) -> GridState:
        state = jax.tree.map(lambda x: np.zeros((self._held, *x.shape), x.dtype), self._state)
        return state._replace(status=state.status + Status.OK.value)

    def _collect(
        self, point: Point, state: GridState, holds: np.ndarray, output: "_Output"
    ) -> None:
        status, rows = np.asarray(state.status), np.asarray(state.row)
        # A run that ends after its last sample has no row for its end.
        due = (holds >= 0) & (rows >= 0) & (rows < self._program.samples)
        done = (holds >= 0) & (status != Status.PENDING)
        if not (due | done).any():
            return
        results, lanes = self._finish(point, state), np.flatnonzero(due | done)
        wanted = results if done.any() else {name: results[name] for name in output.sampled}
        fetched = self._devices.fetch(wanted, lanes)
        for at, lane in enumerate(lanes.tolist()):
            if due[lane]:
                output.sample(holds[lane], rows[lane], fetched, at)
            if done[lane]:
                output.end(holds[lane], fetched, at)
        holds[done] = -1


class _Output:
    def __init__(self, program: GridProgram, shapes: Any, count: int, scratch: Path | None) -> None:
        self._rows, self.finished = program.samples, 0
        self.sampled = [name for name in program.sampled if name in shapes]
        self._filled = np.zeros(count, int)
        self.arrays: dict[str, Any] = {}
        for name, x in shapes.items():
            shape = (count, *[self._rows] * (name in self.sampled), *x.shape)
            large = name in self.sampled and self._rows * x.size * x.dtype.itemsize > _SPOOLED
            spooled = large and x.ndim and scratch
            self.arrays[name] = (
                _Spool(shape, x.dtype, spooled) if spooled else np.empty(shape, x.dtype)
            )

    def sample(self, index: int, row: int, results: Results, at: int) -> None:
        self._filled[index] = row + 1
        for name in self.sampled:
            self.arrays[name][index, row] = results[name][at]

    def end(self, index: int, results: Results, at: int) -> None:
        filled = self._filled[index] if results["status"][at] in KEPT else 0
        for name, array in self.arrays.items():
            if name not in self.sampled:
                array[index] = results[name][at]
                continue
            for row in range(filled, self._rows):
                array[index, row] = np.nan if array.dtype.kind == "f" else 0
        self.finished += 1


class _Spool:
    """Stands in for an array of (points, rows, …), written by row and read by blocks of rows."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, folder: Path) -> None:
        self.shape, self.dtype = shape, dtype
        self._row_bytes = int(np.prod(shape[2:])) * dtype.itemsize
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed with the spool
        weakref.finalize(self, self._file.close)

    def __setitem__(self, place: tuple[int, int], value: np.ndarray | float) -> None:
        self._seek(*place)
        self._file.write(np.broadcast_to(value, self.shape[2:]).astype(self.dtype).tobytes())

    def __getitem__(self, place: tuple[slice, slice]) -> np.ndarray:
        points, rows = (range(size)[part] for size, part in zip(self.shape, place, strict=False))
        block = np.empty((len(points), len(rows), *self.shape[2:]), self.dtype)
        for part, point in zip(block, points, strict=True):
            self._seek(point, rows.start)
            self._file.readinto(part.data.cast("B"))
        return block

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:, :], dtype)

    def _seek(self, point: int, row: int) -> None:
        self._file.seek((int(point) * self.shape[1] + int(row)) * self._row_bytes, os.SEEK_SET)
