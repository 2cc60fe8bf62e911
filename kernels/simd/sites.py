"""A lattice's steps as machine code.

Trials must follow one another, but their random numbers needn't: vector code makes them a block
ahead. Most trials then end at one comparison, with the best chance that their site's state has.
"""

import numpy as np
from llvmlite import ir

from sweepax.kernels.lattices.lattice import Lattice, Steps
from sweepax.kernels.program import Values
from sweepax.kernels.simd.lanes import INDEX, U64, Builder
from sweepax.kernels.simd.lowering import emit
from sweepax.kernels.simd.machine import Machine
from sweepax.kernels.simd.scalars import ADDRESS, Index, Memory, first, one_lane, span
from sweepax.kernels.system import Vector
from sweepax.kernels.tracing import precision

_BLOCK = 256  # rounds


class LatticeSites:
    def __init__(self, lattice: Lattice, machine: Machine) -> None:
        self._lattice, width = lattice, machine.width(8, 0)
        self.device = f"cpu ({machine.cpu}, {width} lanes)"
        with precision(np.dtype(float)):
            self._code = machine.compile(_Burst(lattice, width).module(), "run")

    def __call__(self, point: Values, cells: Vector, order: Steps) -> tuple[np.ndarray, np.ndarray]:
        sites, totals, keys = np.array(cells[0]), np.array(order.totals), np.stack(order.key, -1)
        chances, times = np.asarray(order.chances), np.asarray(order.t)
        history = np.zeros((len(sites), self._lattice.longest, self._lattice.states), np.int64)
        for lane, count in enumerate(np.asarray(order.count).tolist()):
            best = chances[lane].max((2, 3))
            arrays = sites[lane], totals[lane], history[lane], keys[lane], chances[lane], best
            self._code(int(times[lane]), count, *arrays)
        return sites, history


class _Burst:
    def __init__(self, lattice: Lattice, width: int) -> None:
        kind = ir.FunctionType(ir.VoidType(), [INDEX, INDEX, *[ADDRESS] * 6])
        function = ir.Function(ir.Module(), kind, "run")
        for address in function.args[2:]:
            address.add_attribute("noalias")
        self.lattice, self.builder = lattice, Builder(function, width)
        b, kinds = self.builder, ("u1", "i8", "i8", "u8", "u4", "u4")
        self.t, self.count = (Index(b, x) for x in function.args[:2])
        arrays = (Memory(b, x, kind) for x, kind in zip(function.args[2:], kinds, strict=True))
        self.sites, self.totals, self.history, self.key, self.chances, self.best = arrays
        block = ir.ArrayType(INDEX, _BLOCK * lattice.trials)
        self.places, self.luck = (Memory(b, b.local(block), U64) for _ in range(2))

    def module(self) -> ir.Module:
        b, lattice = self.builder, self.lattice
        with span(b, 0, self.count) as step:
            with span(b, 0, lattice.sites, _BLOCK) as done:
                start = ((self.t + step) * lattice.sites + done) * lattice.trials
                trials = (lattice.sites - done).at_most(_BLOCK) * lattice.trials
                with span(b, 0, trials, b.width) as at:
                    key = self.key.splat(0), self.key.splat(1)
                    site, luck = emit(b, lattice.draw, key, (start + at).onwards())
                    self.places.vector(at).set(site)
                    self.luck.vector(at).set(luck)
                with span(b, 0, trials, lattice.trials) as at:
                    for kind in range(lattice.trials):
                        self._trial(kind, at + kind, start)
            for state in range(lattice.states):
                self.history[step * lattice.states + state] = self.totals[state]
        b.ret_void()
        return b.module

    def _trial(self, kind: int, at: Index, start: Index) -> None:
        b, lattice = self.builder, self.lattice
        site, luck = self.places[at], self.luck[at]
        state = self.sites[site]
        case, ways = state + kind * lattice.states, lattice.targets.shape[2] - 1
        with b.if_then(luck < self.best[case]), one_lane(b):
            key, weights = (
                (self.key.splat(0), self.key.splat(1)),
                Memory.holding(b, lattice.weights),
            )
            around = emit(b, lattice.neighbours, key, (start + at).lanes(), site.lanes())
            neighbourhood = sum(weights[self.sites[first(other)]] for other in around)
            chances = self.chances + (case * lattice.neighbourhoods + neighbourhood) * ways
            outcome = sum(Index(b, b.zext(luck >= chances[way], INDEX)) for way in range(ways))
            after = Memory.holding(b, lattice.targets)[case * (ways + 1) + outcome]
            self.sites[site] = after
            self.totals[state] -= 1
            self.totals[after] += 1
