"""Writes a lattice's steps as machine code.

Trials must follow one another, but their random numbers needn't: vector code makes them a little
ahead, in the shadow of branches that can't be predicted. Each site keeps count of its neighbours,
so a trial that changes nothing ends at one comparison.
"""

from functools import reduce
from itertools import product

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import (
    ADDRESS,
    INDEX,
    U64,
    Builder,
    Index,
    Memory,
    first,
    span,
    with_width,
)
from sweepax.kernels.backends.llvm.lowering import emit
from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.grids.lattices.lattice import Lattice, Steps, skipped
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Values
from sweepax.kernels.system import Vector

_AHEAD = 8  # vectors of rounds


class _Coding:
    """A site's code holds its state and its neighbourhood, unless its neighbours are random."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self.stride = lattice, 1 if lattice.mixed else lattice.neighbourhoods
        self.dtype = np.min_scalar_type(lattice.states * self.stride - 1)

    def encoded(self, sites: np.ndarray) -> np.ndarray:
        if self.stride == 1:
            return sites
        lattice, number = self._lattice, self.dtype.type
        codes = sites.astype(self.dtype) * number(self.stride)
        weights = sum((sites == x) * number(lattice.weights[x]) for x in lattice.counted)
        for axis, way in product(range(len(lattice.shape)), (1, -1)):
            codes += np.roll(np.reshape(weights, lattice.shape), way, axis).ravel()
        return codes


class LatticeSites:
    def __init__(self, lattice: Lattice, machine: Machine) -> None:
        self._lattice, width = lattice, machine.width(8, 0) // 2
        self._coding = _Coding(lattice)
        self.device = f"cpu ({machine.cpu}, {width} lanes)"
        with precision(np.dtype(float)):
            self._code = machine.compile(_Burst(lattice, self._coding, width).module(), "run")

    def __call__(self, point: Values, cells: Vector, order: Steps) -> tuple[np.ndarray, np.ndarray]:
        sites, totals, keys = np.array(cells[0]), np.array(order.totals), np.stack(order.key, -1)
        chances, times = np.asarray(order.chances), np.asarray(order.t)
        history = np.zeros((len(sites), self._lattice.longest, self._lattice.states), np.int64)
        best = chances.max((3, 4) if self._lattice.mixed else 4)
        for lane, count in enumerate(np.asarray(order.steps).tolist()):
            codes = self._coding.encoded(sites[lane])
            arrays = codes, totals[lane], history[lane], keys[lane], chances[lane], best[lane]
            self._code(int(times[lane]), count, *arrays)
            sites[lane] = codes // self._coding.stride
        return sites, history


class _Burst:
    def __init__(self, lattice: Lattice, coding: _Coding, width: int) -> None:
        kind = ir.FunctionType(ir.VoidType(), [INDEX, INDEX, *[ADDRESS] * 6])
        function = ir.Function(ir.Module(), kind, "run")
        for address in function.args[2:]:
            address.add_attribute("noalias")
        self.lattice, self.coding, self.builder = lattice, coding, Builder(function, width)
        b, kinds = self.builder, (coding.dtype.name, "i8", "i8", "u8", "u4", "u4")
        self.t, self.count = (Index(b, x) for x in function.args[:2])
        arrays = (Memory(b, x, kind) for x, kind in zip(function.args[2:], kinds, strict=True))
        self.codes, self.totals, self.history, self.key, self.chances, self.best = arrays
        self.ring = _AHEAD * width * lattice.trials
        room = ir.ArrayType(INDEX, self.ring)
        self.places, self.luck = (Memory(b, b.local(room), U64) for _ in range(2))

    def module(self) -> ir.Module:
        b, lattice = self.builder, self.lattice
        group, each_step = b.width * lattice.trials, lattice.sites * lattice.trials
        with span(b, 0, self.count) as step:
            start = (self.t + step) * each_step
            with span(b, 0, self.ring, group) as at:
                self._draw(at, start + at)
            with span(b, 0, each_step - group + 1, group) as done:
                slot = done % self.ring
                for i in range(group):
                    self._trial(i % lattice.trials, slot + i, start + done + i)
                self._draw(slot, start + done + self.ring)
            for i in range(each_step - each_step % group, each_step):
                self._trial(i % lattice.trials, i % self.ring, start + i)
            for state in range(lattice.states):
                self.history[step * lattice.states + state] = self.totals[state]
        b.ret_void()
        return b.module

    def _draw(self, slot: Index, counter: Index) -> None:
        b = self.builder
        with with_width(b, 1):  # so that the counters are constants, and cost no vector product
            moved = emit(b, skipped, (self.key.splat(0), self.key.splat(1)), counter.lanes())
        key = tuple(first(word).lanes() for word in moved)
        for at in range(0, b.width * self.lattice.trials, b.width):
            site, luck = emit(b, self.lattice.draw, key, Index(b, INDEX(at)).onwards())
            self.places.vector(slot + at).set(site)
            self.luck.vector(slot + at).set(luck)

    def _trial(self, kind: int, at: Index | int, counter: Index) -> None:
        b, lattice, coding = self.builder, self.lattice, self.coding
        site, luck = self.places[at], self.luck[at]
        code, ways = self.codes[site], lattice.targets.shape[2] - 1
        with b.if_then(luck < self._best(kind, code), likely=False), with_width(b, 1):
            state, weights = code // coding.stride, Memory.holding(b, lattice.weights)
            case, others = state + kind * lattice.states, self._neighbours(site, counter)
            around: Index | int = code - state * coding.stride
            if lattice.mixed and lattice.counts_in(kind):
                around = sum(weights[self.codes[other]] for other in others)
            chances = self.chances + (case * lattice.neighbourhoods + around) * ways
            outcome = sum(Index(b, b.zext(luck >= chances[way], INDEX)) for way in range(ways))
            after = Memory.holding(b, lattice.targets)[case * (ways + 1) + outcome]
            self.codes[site] = code + (after - state) * coding.stride
            for other in others if coding.stride > 1 else ():
                self.codes[other] += weights[after] - weights[state]
            self.totals[state] -= 1
            self.totals[after] += 1

    def _best(self, kind: int, code: Index) -> Index:
        """Gives the luck from which nothing can change, without a look at the site if it can."""
        lattice, stride = self.lattice, self.coding.stride
        best = self.best + kind * lattice.states * stride
        if lattice.counts_in(kind):
            return best[code]
        sources = (state for state, ways in enumerate(lattice.outcomes[kind]) if ways)
        return reduce(Index.at_least, (best[state * stride] for state in sources))

    def _neighbours(self, site: Index, counter: Index) -> list[Index]:
        key = self.key.splat(0), self.key.splat(1)
        others = emit(self.builder, self.lattice.neighbours, key, counter.lanes(), site.lanes())
        return list(map(first, others))
