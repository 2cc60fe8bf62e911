"""Lays out memory for large arrays while the code is written, so that a run allocates nothing.

Every lane, or every thread of a GPU, has a slot in each element. Constants are shared by all.
"""

import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import Builder, Index, Memory, stored

_LINE = 64  # bytes, in a line of the cache


class Constants:
    """Holds arrays that the code reads. They reach it as one argument, and so cost no compiling."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._known: dict[Hashable, Any] = {}
        self._size = 0

    def derived(self, what: Hashable, make: Callable[[], Any], *arrays: np.ndarray) -> Any:
        """Gives what `make` gives for these arrays, worked out once."""
        key = what, *map(identity, arrays)
        if key not in self._known:
            self._known[key] = make(), arrays  # held, so that their addresses stay theirs
        return self._known[key][0]

    def offset(self, values: np.ndarray) -> int:
        def append() -> int:
            part = np.ascontiguousarray(values, stored(values.dtype)).ravel().view(np.uint8)
            self._parts += [part, np.zeros(-part.size % _LINE, np.uint8)]
            start, self._size = self._size, self._size + _rounded(part.size)
            return start

        return self.derived("offset", append, values)

    def joined(self) -> np.ndarray:
        return np.concatenate([*self._parts, np.zeros(_LINE, np.uint8)])  # never empty


def identity(x: np.ndarray) -> Hashable:
    """Gives a key that only equal arrays share, without a look at a large one's values."""
    return x.tobytes() if x.size <= _LINE else (x.ctypes.data, x.strides), x.shape, x.dtype


class Layout:
    """Lays out one module's memory. With one lane, a loop may take `across` elements at once."""

    def __init__(self, slots: int, constants: Constants, across: int = 1) -> None:
        self.slots, self.constants, self.across = slots, constants, across
        self.bytes = 0

    def claim(self, size: int) -> int:
        start = self.bytes
        self.bytes += _rounded(size * self.slots) + _LINE  # so that arrays differ in cache sets
        return start


class Workspace:
    """Holds one function's part of the memory. `slot` is that of its first lane."""

    def __init__(
        self, builder: Builder, layout: Layout, work: ir.Value, constants: ir.Value, slot: Any = 0
    ) -> None:
        self.builder, self.layout, self.constants = builder, layout, layout.constants
        self.arguments, self._slot = (work, constants), slot
        self.known: dict[Hashable, Any] = {}  # elements that this pass of a loop has worked out
        # Only arrays of one type share a place, or one thread's slots would overlap another's.
        self._free: dict[tuple[int, int], list[int]] = defaultdict(list)
        builder.workspace = self

    def lend_to(self, builder: Builder) -> None:
        """Shares the memory with a function whose last arguments are `call_arguments`."""
        work, constants, slot = builder.function.args[-3:]
        Workspace(builder, self.layout, work, constants, Index(builder, slot))

    @property
    def call_arguments(self) -> list[ir.Value]:
        slot = self._slot.value if isinstance(self._slot, Index) else ir.IntType(64)(self._slot)
        return [*self.arguments, slot]

    def allocate(self, size: int, dtype: np.dtype) -> Memory:
        """Code is written in the order in which it runs, so a place is free once it is dropped."""
        free = self._free[size, dtype.itemsize]
        start = free.pop() if free else self.layout.claim(size * dtype.itemsize)
        memory = self._at(self.arguments[0], start, dtype) + self._slot
        weakref.finalize(memory, free.append, start).atexit = False
        return memory

    def table(self, values: np.ndarray) -> Memory:
        return self._at(self.arguments[1], self.constants.offset(values), values.dtype)

    def _at(self, base: ir.Value, start: int, dtype: np.dtype) -> Memory:
        address = (Memory(self.builder, base, np.uint8) + start).address
        return Memory(self.builder, address, stored(dtype))


def _rounded(size: int) -> int:
    return size + -size % _LINE
