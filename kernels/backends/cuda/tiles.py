"""Steps many fields at once on a GPU, in tiles that stay in shared memory for several stages.

A block loads a tile with a halo, and each stage leaves a narrower ring of that valid. So no block
needs another within a launch, which writes to other grids than those whose halos it reads. Each
field has its own place among its stages. Its controller runs on the device after each launch,
and the host is asked only once in many turns whether any field goes on.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.backends.cuda.launch import Grid, Launch, Signature
from sweepax.kernels.backends.cuda.thread import Thread
from sweepax.kernels.backends.llvm.lanes import I64, Index, Memory, Unsupported, first, raw, span
from sweepax.kernels.backends.llvm.lowering import emit
from sweepax.kernels.backends.llvm.passes import (
    Totals,
    coordinates,
    coordinates_at,
    joined,
    numbers_of,
)
from sweepax.kernels.backends.llvm.record import WORD, Record
from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.field import Line, Spot
from sweepax.kernels.grids.fields.methods import Into, Stage
from sweepax.kernels.grids.fields.stencil import Burst, Held, Made, Stencil, Work
from sweepax.kernels.grids.program import GridProgram
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Values
from sweepax.kernels.system import Vector

SHARED_BYTES = 48 * 2**10  # that a block may have on any GPU
THREADS = 256  # in a block
TURNS = 64  # between questions to the host
_WIDTH, _HEIGHT, _LENGTH = 32, 48, 512  # of a tile at most, on a plane and on a line
_START, _END, _AHEAD, _BEFORE, _KEPT, _EULER, _GRIDS = 0, 1, 2, 4, 6, 7, 8
"""These number a field's grids. The first two change places. The next two are pairs, of which a
launch reads one side and writes the other."""


class _Place(NamedTuple):
    """Holds where a field is among the passes that it has been ordered."""

    swapped: Array  # 1 if its start and end have changed places
    side: Array
    done: Array  # stages
    run: Array  # of stages, in the next launch
    closes: Array  # whether those are the last


class _Tiling:
    """A line is taken as a plane of one row."""

    def __init__(self, stencil: Stencil, dtype: np.dtype) -> None:
        field, self.shape = stencil.field, (1, *stencil.shape)[-2:]
        room = SHARED_BYTES // (2 * field.species * dtype.itemsize)
        plane = len(stencil.shape) == 2
        most = (min(_HEIGHT, room // _WIDTH), _WIDTH) if plane else (min(_LENGTH, room),)
        # A ring of a quarter of the tile's side, all told, leaves over half of it to keep.
        self.depth = max(2, min(16, min(most) // (8 * field.reach)))
        halo = self.depth * field.reach
        if min(most) <= 2 * halo:
            raise Unsupported(f"a field of {field.species} species")
        self.halo = halo * plane, halo
        sides = zip((1, *most)[-2:], self.shape, self.halo, strict=True)
        self.inner = tuple(min(side - 2 * ring, cells) for side, cells, ring in sides)
        self.outer = tuple(x + 2 * ring for x, ring in zip(self.inner, self.halo, strict=True))
        self.tiles = tuple(-(-n // x) for n, x in zip(self.shape, self.inner, strict=True))

    def runs(self, stencil: Stencil) -> list[int]:
        """Tells how many stages a launch can take from each pass on.

        Other blocks write the halo of a kept grid, so a later launch must read it.
        """
        stages, found = [x.stage for x in stencil.passes], []
        for begin in range(len(stages)):
            run, keeps = 0, False
            for stage in stages[begin : begin + self.depth]:
                if stage.kept and keeps:
                    break
                run, keeps = run + 1, keeps or stage.into == Into.KEPT
                if stage.ends:
                    break
            found.append(run)
        return [self.depth] if len(stages) == 1 else found


class FieldTiles:
    def __init__(self, program: GridProgram, example: Values, dtype: np.dtype) -> None:
        """Writes the kernels. Raises `Unsupported`."""
        self.stencil, self.dtype = stencil, _ = cast(Stencil, program.motion), dtype
        self.tiling, self.coordinates = (
            _Tiling(stencil, dtype),
            coordinates(stencil.field.grid, dtype),
        )
        with precision(dtype):
            point, order = numbers_of(program, example)
            self.numbers = Record((point, order, _Place(*[order.steps] * len(_Place._fields))))
            self.launches, self.totals = [_Kernel(self, "stages").stages()], list[Totals]()
            if stencil.control.closing:
                self.launches.append((closing := _Kernel(self, "closing")).closing())
                self.totals = closing.totals
            self.launches.append(_control(self))

    def burst(self, point: Point, cells: Vector, order: Burst) -> tuple[Vector, Burst]:
        stencil, lanes, tiles = self.stencil, len(order.t), math.prod(self.tiling.tiles)
        draws = [order.drawn[name] for name in stencil.field.draws] or [order.t]
        given = {
            "stages": jnp.asarray(stencil.table(self.dtype)),
            "works": jnp.array([stencil.works.index(x.work) for x in stencil.passes], WORD),
            "runs": jnp.array(self.tiling.runs(stencil), WORD),
            "coordinates": jnp.asarray(self.coordinates),
            "draws": jnp.stack(draws, 1),
        }
        start, place = (
            jnp.stack(cells, 1)[:, None],
            _Place(*[0 * order.steps] * len(_Place._fields)),
        )
        count = max(1, sum(len(x.cells) for x in self.totals))
        first = {
            "grids": jnp.pad(start, [(0, 0), (0, _GRIDS - 1), *[(0, 0)] * (start.ndim - 2)]),
            "numbers": self.numbers.packed((point, order._replace(drawn={}), place), jnp),
            "totals": jnp.zeros((lanes, count, tiles), self.dtype),
        }

        def launched(launches: list[Launch], buffers: dict[str, Array]) -> dict[str, Array]:
            for launch in launches:
                grid = Grid(lanes, 1) if launch.name == "control" else Grid(lanes * tiles, THREADS)
                buffers = buffers | launch(given | buffers, first, grid)
            return buffers

        last = lax.while_loop(
            lambda buffers: (self.numbers.unpacked(buffers["numbers"])[2].run > 0).any(),
            partial(lax.fori_loop, 0, TURNS, lambda _, buffers: launched(self.launches, buffers)),
            launched(self.launches[-1:], first),
        )
        _, after, place = self.numbers.unpacked(last["numbers"])
        latest = last["grids"][jnp.arange(lanes), place.swapped]
        return tuple(latest[:, i] for i in range(len(cells))), after._replace(drawn=order.drawn)


def _control(tiles: FieldTiles) -> Launch:
    """Writes the launch in which one thread judges each field's steps, and plans its next run."""
    signature, control = Signature(["runs", "totals"], ["numbers"], []), tiles.stencil.control
    b = Thread.kernel("control", len(signature.arguments))
    kinds = zip(b.function.args, (WORD, tiles.dtype, WORD), strict=False)
    (runs, totals, numbers), record = (Memory(b, *x) for x in kinds), tiles.numbers
    numbers += b.number() * record.words

    def gathered() -> list[Any]:
        count, found = math.prod(tiles.tiling.tiles), []
        rows = totals + b.number() * (count * sum(len(x.cells) for x in tiles.totals))
        for own in tiles.totals:
            whole = Totals(b, tiles.dtype).like(own)
            with span(b, 0, count) as tile:
                whole.add([rows.splat(tile + k * count) for k in range(len(own.cells))])
            found.append(jax.tree.unflatten(own.tree, _read(whole.cells)))
            rows += len(own.cells) * count
        return found

    def judged(point: Point, order: Burst, place: _Place, found: list[Any]) -> Any:
        order, accepted = control.judge(point, order, found)
        none = 0 * place.done
        return point, order, _Place(place.swapped ^ accepted, place.side, none, none, none)

    def moved(point: Point, order: Burst, place: _Place) -> Any:
        order = lax.cond(place.done + place.run == 0, control.aim, lambda _, x: x, point, order)
        done = place.done + place.run
        swapped = place.swapped ^ ((place.run > 0) & (done % jnp.maximum(order.stages, 1) == 0))
        place = place._replace(swapped=swapped, side=1 - place.side, done=done)
        return order, place, order.first + done % jnp.maximum(order.stages, 1)

    def planned(order: Burst, place: _Place, most: Array) -> _Place:
        left = order.steps * order.stages - place.done
        run = jnp.minimum(most.astype(left.dtype), left)
        return place._replace(run=run, closes=(run > 0) & (run == left))

    with b.if_then(record.read(numbers)[2].closes.differs(0).any()):
        record.write(numbers, emit(b, judged, *record.read(numbers), gathered()))
    point, order, place = record.read(numbers)
    order, place, row = emit(b, moved, point, order, place)
    place = emit(b, planned, order, place, runs.splat(first(row.astype(I64))))
    record.write(numbers, (point, order, place))
    return Launch("control", b.ptx(), signature, 0)


def _read(places: list[Any]) -> Any:
    return tuple(x.get() for x in places)


class _Site(NamedTuple):
    """Holds where a cell of a tile is."""

    slot: Index  # in the tile
    numbers: list[Index]  # in the grid, along each axis
    cell: Index  # the same, as one number
    kept: Any  # whether it is this tile's own, and not part of its halo


class _Kernel:
    """Writes one launch, in which a block has one tile of one field."""

    def __init__(self, tiles: FieldTiles, name: str) -> None:
        self.stencil, self.tiling, self.dtype = tiles.stencil, tiles.tiling, tiles.dtype
        self.field, self._table, self._name = tiles.stencil.field, tiles.coordinates.shape, name
        reads = ["numbers", "stages", "works", "coordinates", "draws"]
        self._signature = Signature(reads, ["grids"], ["totals"] * (name == "closing"))
        self.thread = b = Thread.kernel(name, len(self._signature.arguments))
        addresses = zip(self._signature.arguments, b.function.args, strict=True)
        words = ("numbers", "works")
        self.memory = {k: Memory(b, x, WORD if k in words else self.dtype) for k, x in addresses}

        (block, self.number), count = b.in_block(), math.prod(self.tiling.tiles)
        self.lane, self.tile = block // count, block % count
        self._record, self._words = (
            tiles.numbers,
            self.memory["numbers"] + self.lane * tiles.numbers.words,
        )
        _, order, place = self._record.read(self._words)
        self.place = _Place(*cast(Any, (first(x.astype(I64)) for x in place)))
        self.first, self.count = (first(x.astype(I64)) for x in (order.first, order.stages))
        self.slots, self.cells = math.prod(self.tiling.outer), math.prod(self.tiling.shape)
        self.room = max(2 * self.field.species * self.slots, THREADS // 2)
        self.shared, self.totals = b.shared(self.room, self.dtype), list[Totals]()

    def stages(self) -> Launch:
        b, place = self.thread, cast(Any, self.place)
        closing = [x.work for x in self.stencil.control.closing]
        works = [(k, x) for k, x in enumerate(self.stencil.works) if x not in closing]
        with b.if_then(place.run >= 1):
            begins = (place.done % self.count).equals(0)
            source, before = (
                self._either(begins, place.swapped, place.side + grid) for grid in (_AHEAD, _BEFORE)
            )
            self._load(place.run, source, before)
            with span(b, 0, place.run) as k:
                done = place.done + k
                row = self.first + done % self.count
                for which, work in works:
                    with b.if_then(self.memory["works"][row].equals(which)):
                        self._pass(work, row, done // self.count, k, place.run - 1 - k)
                b.barrier()
            ends, other = ((place.done + place.run) % self.count).equals(0), 1 - place.side
            with self._sites(0) as site:
                target = self._either(ends, 1 - place.swapped, other + _AHEAD)
                self._write(target, site, _read(self._tile(place.run, site.slot)))
                with b.if_then(b.not_(ends)):
                    self._write(other + _BEFORE, site, _read(self._tile(place.run + 1, site.slot)))
        return self._launch()

    def closing(self) -> Launch:
        b, passes, zero = self.thread, self.stencil.control.closing, self.number * 0
        with b.if_then(cast(Any, self.place).closes >= 1):
            end = 1 - cast(Any, self.place).swapped
            self._load(zero + len(passes), end, end)
            for k, (_, work) in enumerate(passes):
                self.totals.append(
                    self._pass(work, self.first + self.count + k, zero, k, len(passes) - 1 - k)
                )
                b.barrier()
            self._fold()
        return self._launch()

    def _launch(self) -> Launch:
        return Launch(self._name, self.thread.ptx(), self._signature, 0)

    def _either(self, condition: Any, a: Index, b: Index) -> Index:
        return Index(self.thread, self.thread.select(condition, a.value, b.value))

    @contextmanager
    def _sites(self, stages: Index | int) -> Iterator[_Site]:
        """Shares among the threads the cells on which this many more stages depend."""
        b, tiling, ring = self.thread, self.tiling, stages * self.field.reach
        axes = range(2 - len(self.stencil.shape), 2)
        with span(b, self.number, self.slots, THREADS) as slot:
            within = slot // tiling.outer[1], slot % tiling.outer[1]
            tile = self.tile // tiling.tiles[1], self.tile % tiling.tiles[1]
            needed, kept, numbers = [], [], []
            for axis, k in enumerate(axes):
                size, inner = tiling.shape[k], tiling.inner[k]
                at = within[k] - tiling.halo[k]
                number = tile[k] * inner + at
                needed += [at + ring >= 0, at - ring < inner, number - ring < size]
                kept += [at >= 0, at < inner, number < size]
                if self.field.grid.wraps(axis):
                    number = (number + size * tiling.halo[k]) % size
                else:
                    needed += [number >= 0, number < size]
                numbers.append(number)
            cell = numbers[0] * tiling.shape[1] + numbers[1] if numbers[1:] else numbers[0]
            with b.if_then(self._all(needed)):
                yield _Site(slot, numbers, cell, self._all(kept))

    def _all(self, conditions: list[Any]) -> Any:
        return reduce(self.thread.and_, conditions)

    def _places(self, grid: Index | int, cell: Index) -> list[Any]:
        species = self.field.species
        own = self.memory["grids"] + (self.lane * _GRIDS + grid) * (species * self.cells)
        return [own.vector(cell + i * self.cells) for i in range(species)]

    def _write(self, grid: Index | int, site: _Site, values: Any) -> None:
        with self.thread.if_then(site.kept):
            for target, value in zip(self._places(grid, site.cell), values, strict=True):
                target.set(value)

    def _tile(self, passes: Index | int, slot: Index) -> list[Any]:
        """Finds a cell of the grid that is current after this many passes. The other is older."""
        start = slot + passes % 2 * (self.field.species * self.slots)
        return [self.shared.vector(start + i * self.slots) for i in range(self.field.species)]

    def _load(self, stages: Index, source: Index, before: Index) -> None:
        with self._sites(stages) as site:
            for age, grid in enumerate((source, before)):
                pairs = zip(self._tile(age, site.slot), self._places(grid, site.cell), strict=True)
                for target, value in pairs:
                    target.set(value.get())
        self.thread.barrier()

    def _pass(self, work: Work, row: Index, step: Index, passes: Any, later: Any) -> Totals:
        b, swapped, totals = (
            self.thread,
            cast(Any, self.place).swapped,
            Totals(self.thread, self.dtype),
        )
        with self._sites(later) as site:
            point, order, _ = self._record.read(self._words)
            table = self.memory["stages"] + row * len(Stage._fields)
            stage = Stage(*map(table.splat, range(len(Stage._fields))))
            t = order.t + (step.lanes(I64).astype(self.dtype) + stage.at) * order.h
            spot = Spot(point.during(order.piece), t, self._lines(site, passes))
            # A stage that doesn't weigh the kept grid mustn't read it, as it may be being written.
            kept = self._either(stage.kept.differs(0).any(), swapped * 0 + _KEPT, swapped)
            older = self._tile(passes + 1, site.slot)
            grids = older, *(self._places(x, site.cell) for x in (swapped, kept, _EULER))
            held = Held(*map(_read, grids))
            made: Made = emit(
                b, partial(self._cell, work), order, stage, spot, held, step.lanes(np.uint32)
            )
            for place, u in zip(older, made.ahead, strict=False):
                place.set(u)
            for into, grid in ((Into.KEPT, _KEPT), (Into.EULER, _EULER)) if made.kept else ():
                with b.if_then(stage.into.equals(into.value).any()):
                    self._write(grid, site, made.kept)
            with b.if_then(site.kept):
                totals.begun(made.totals).add(jax.tree.leaves(made.totals))
        return totals

    def _cell(
        self, work: Work, order: Burst, stage: Stage, spot: Spot, held: Held, step: Array
    ) -> Made:
        if noise := self.stencil.noise:
            row, at = (0 * step, *(line.number.astype(step.dtype) for line in spot.lines))[-2:]
            held = held._replace(normals=noise.normals_at(order.counter, step, row, at, self.dtype))
        return work(order, stage, self.field.mirrored(spot), held)

    def _lines(self, site: _Site, passes: Any) -> list[Line]:
        field, count = self.field, len(self.field.draws)
        draws = self.memory["draws"] + self.lane * (count * self.cells)

        def line(axis: int, number: Index) -> Line:
            size, last = field.grid.shape[axis], axis == len(site.numbers) - 1
            strides = (1, 1) if last else (self.tiling.outer[1], self.tiling.shape[1])

            def cell(shift: int) -> tuple[Any, ...]:
                shift *= abs(shift) <= field.reach
                if field.grid.wraps(axis):
                    near, far = shift, (number + (2 * size + shift)) % size - number
                else:
                    near = far = (number + shift).at_least(0).at_most(size - 1) - number
                species = _read(self._tile(passes, site.slot + near * strides[0]))
                at = site.cell + far * strides[1]
                return *species, *(draws.splat(at + k * self.cells) for k in range(count))

            own = coordinates_at(self.memory["coordinates"], self._table, axis, number, False)
            return Line(*own, tuple(map(cell, range(-2, 3))))  # type: ignore[call-arg]

        return [line(*x) for x in enumerate(site.numbers)]

    def _fold(self) -> None:
        """Halves the threads' totals through shared memory, until the first thread has them all."""
        b, half, tiles = self.thread, THREADS // 2, math.prod(self.tiling.tiles)
        every = [pair for x in self.totals for pair in zip(x.cells, x.summed, strict=True)]
        for start in range(0, len(every), self.room // half):
            part = every[start : start + self.room // half]
            with span(b, 0, half.bit_length()) as level:
                width = Index(b, b.lshr(raw(half), level.value))
                with b.if_then(b.and_(self.number >= width, self.number < 2 * width)):
                    for k, (cell, _) in enumerate(part):
                        self.shared.vector(self.number - width + k * half).set(cell.get())
                b.barrier()
                with b.if_then(self.number < width):
                    for k, (cell, summed) in enumerate(part):
                        cell.set(
                            joined(cell.get(), self.shared.splat(self.number + k * half), summed)
                        )
                b.barrier()
        with b.if_then(self.number.equals(0)):
            for k, (cell, _) in enumerate(every):
                self.memory["totals"].vector((self.lane * len(every) + k) * tiles + self.tile).set(
                    cell.get()
                )
