"""Runs a kernel. Threads that stand at the same instruction take it together."""

import re
from itertools import pairwise

import numpy as np

from ptx import Fault
from ptx.operations import BOOL, TYPES, U32, operation
from ptx.parsing import members, parse
from ptx.registers import Registers

_WARP, _EXITED = 32, 2**30
_JUMPS = ("bra", "bra.uni", "call.uni", "ret")
_MEETINGS = ("vote.sync.ballot.b32", "shfl.sync.idx.b32", "bar.sync")  # of a warp, or of a block


class Machine:
    """Holds `blocks` blocks at once. The rest of a larger grid waits, as on a GPU."""

    def __init__(self, ptx, blocks, block):
        self._module, self._blocks, self._block = parse(ptx), blocks, block
        self._threads = threads = np.arange(blocks * block)
        self._registers = registers = Registers(len(threads))
        lane = threads % _WARP
        given = {"%tid.x": threads % block, "%laneid": lane, "%lanemask_lt": (1 << lane) - 1}
        given |= dict.fromkeys(
            ["%ctaid.x", "%nctaid.x", *self._module.frames, *self._module.shared], threads
        )  # see `run`
        given["%ntid.x"] = np.full_like(threads, block)
        registers.given = {name: value.astype(np.uint64) for name, value in given.items()}
        self._place = np.empty(len(threads), int)  # of each thread, among the instructions
        self._returns = {name: np.empty_like(self._place) for name in self._module.parameters}
        instructions = self._module.instructions
        self._code = [self._compile(x, i + 1) for i, x in enumerate(instructions)]
        self._meets = np.array([x.opcode in _MEETINGS for x in instructions] + [False])
        after_jumps = (i + 1 for i, x in enumerate(instructions) if x.opcode in _JUMPS)
        starts = sorted({*self._module.places.values(), *after_jumps, *np.flatnonzero(self._meets)})
        self._ends = dict(pairwise(starts))  # of each run without a jump

    def run(self, name, grid, addresses, memory):
        parameters, registers = self._module.parameters[name], self._registers
        if len(parameters) != len(addresses):
            raise Fault(f"{name} takes {len(parameters)} buffers, and is given {len(addresses)}")
        self._memory, registers.given["%nctaid.x"][:] = memory, grid
        for first in range(0, grid, self._blocks):
            registers.poison()
            for parameter, address in zip(parameters, addresses, strict=True):
                registers.whole(name, f"[{parameter}]")[:] = address
            for frame, size in self._module.frames.items():
                start = memory.add(np.empty(size * len(self._threads), np.uint8))
                registers.given[frame][:] = start + size * self._threads
            for array, size in self._module.shared.items():
                start = memory.share(size, range(first, first + self._blocks), self._block)
                registers.given[array][:] = start + size * (self._threads // self._block)
            registers.given["%ctaid.x"][:] = blocks = first + self._threads // self._block
            self._numbers = first * self._block + self._threads
            self._place[:] = np.where(blocks < grid, self._module.places[name], _EXITED)
            self._returns[name][:] = _EXITED
            with np.errstate(all="ignore"):
                self._wave()

    def _wave(self):
        place = self._place
        while True:
            # A meeting is put off until no thread has anything else to do.
            order = place + self._meets.take(place, mode="clip") * (_EXITED // 2)
            start = int(place[order.argmin()])
            if start == _EXITED:
                return
            active = place == start
            place[active] = end = self._ends[start]
            try:
                for at in range(start, end):
                    self._code[at](active)
            except Fault as fault:
                raise Fault(f"{fault}: {self._module.instructions[at]}") from None

    def _compile(self, instruction, following):
        """A function of the mask of active threads."""
        function, guard, opcode, operands = instruction
        kind = opcode.split(".")[0]
        if opcode in _JUMPS:
            run = self._jump(function, opcode, operands, following)
        elif opcode == "bar.sync":
            run = self._barrier
        elif opcode in _MEETINGS:
            run = self._meeting(function, kind, *operands)
        elif kind in ("ld", "st", "atom"):
            run = self._access(function, opcode, operands)
        elif opcode.startswith("mov.b") and "{" in str(instruction):
            run = self._packing(function, TYPES[opcode[4:]], *operands)
        else:
            run = self._computation(function, opcode, operands)
        if not guard:
            return run
        if kind != "bra":
            raise Fault(f"unknown guard on {instruction}")
        holds = self._registers.typed(function, guard.lstrip("!"), BOOL)
        return lambda active: run(active & (holds != guard.startswith("!")))

    def _computation(self, function, opcode, operands):
        compute, types = operation(opcode)
        result, *args = map(self._registers.typed, [function] * 4, operands, types)
        if opcode.startswith("cvt."):
            result = self._registers.receiver(function, operands[0], types[0])
        return lambda active: np.copyto(result, compute(*args), where=active)

    def _packing(self, function, dtype, target, source):
        names = members(target if "{" in target else source)
        part = np.dtype(f"u{dtype.itemsize // len(names)}")
        whole = self._registers.whole(function, source if "{" in target else target)
        pairs = [
            (self._registers.typed(function, name, part), whole.view(part)[k :: 8 // part.itemsize])
            for k, name in enumerate(names)
            if name != "_"
        ]
        return _copying(pairs if "{" in target else [pair[::-1] for pair in pairs])

    def _jump(self, function, opcode, operands, following):
        place, returns, whole = self._place, self._returns, self._registers.whole
        if opcode == "ret":
            pairs = [
                (place, returns[function]),
                (whole("", "[retval0]"), whole(function, "[func_retval0]")),
            ]
            return _copying(pairs)
        if opcode != "call.uni":
            return _copying([(place, self._module.places[operands[0]])])
        callee, args = operands[-2:]
        passed = zip(self._module.parameters[callee], members(args), strict=True)
        pairs = [(whole(callee, f"[{a}]"), whole(function, f"[{b}]")) for a, b in passed]
        return _copying(
            [*pairs, (returns[callee], following), (place, self._module.places[callee])]
        )

    def _barrier(self, active):
        arrived = active.reshape(-1, self._block).sum(1)
        if (arrived % self._block).any():
            raise Fault("some threads of a block never come")
        self._memory.synchronise(arrived > 0)

    def _meeting(self, function, kind, target, source, *rest):
        if rest not in (("-1",), ("0", "31", "-1")):
            raise Fault(
                f"unknown use of {kind}: only a whole warp, and its first thread, are known"
            )
        result = self._registers.typed(function, target, U32)
        value = self._registers.typed(function, source, BOOL if kind == "vote" else U32)

        def run(active):
            if (active.reshape(-1, _WARP).sum(1) % _WARP).any():
                raise Fault("some threads of a warp never come")
            each = (
                np.packbits(value, bitorder="little").view(U32)
                if kind == "vote"
                else value[::_WARP]
            )
            np.copyto(result, each.repeat(_WARP), where=active)

        return run

    def _access(self, function, opcode, operands):
        plain = r"(ld|st)(\.global|\.local|\.param|\.shared)?(?:\.v[24])?\.(\w+)"
        found = re.fullmatch(plain + r"|(atom)(\.global)\.add\.(u32)", opcode)
        if not found or found[found.lastindex] not in TYPES:
            raise Fault(f"unknown opcode {opcode}")
        kind, space, word = found.groups()[3:] if found[4] else found.groups()[:3]
        dtype, registers = TYPES[word], self._registers
        place, names = operands[:2] if kind == "st" else operands[1::-1]
        view = registers.typed if kind == "st" else registers.receiver
        values = [view(function, name, dtype) for name in members(names)]
        base, _, offset = place.strip("[]").partition("+")
        if space == ".param":
            if int(offset or 0) or len(values) > 1:
                raise Fault(f"unknown use of {opcode}: a parameter of several parts")
            slot = registers.typed("" if base == "retval0" else function, f"[{base}]", dtype)
            return _copying([(slot, values[0]) if kind == "st" else (values[0], slot)])
        start, offset = registers.whole(function, base), int(offset or 0)
        amount = registers.typed(function, operands[2], dtype) if kind == "atom" else None

        def run(active):
            first, threads = start[active], self._numbers[active]
            for k, value in enumerate(values):
                addresses = first + np.uint64((offset + k * dtype.itemsize) % 2**64)
                if kind == "st":
                    self._memory.store(addresses, value[active], threads)
                elif kind == "ld":
                    value[active] = self._memory.load(addresses, dtype, threads)
                else:
                    value[active] = self._memory.fetch_add(addresses, amount[active], threads)

        return run


def _copying(pairs):
    def run(active):
        for target, source in pairs:
            np.copyto(target, source, where=active)

    return run
