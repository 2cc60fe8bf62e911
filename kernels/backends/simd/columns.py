"""Writes one of a kernel's functions, which reads and writes the columns of a batch."""

from typing import Any

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import (
    ADDRESS,
    I64,
    INDEX,
    Builder,
    Cell,
    Index,
    scalar_type,
    span,
    stored,
)
from sweepax.kernels.backends.llvm.looped import Stored, Subscript, in_memory
from sweepax.kernels.backends.llvm.lowering import lower
from sweepax.kernels.backends.llvm.table import Column, arrange, flat
from sweepax.kernels.backends.llvm.workspace import Layout, Workspace

SIGNATURE = ir.FunctionType(
    ir.VoidType(), [INDEX, ADDRESS.as_pointer(), INDEX.as_pointer(), ADDRESS, ADDRESS]
)
"""A function takes the count, the columns, a Watch's cells, the workspace and the constants."""


class Function:
    """Writes one function. In a large value's column, each point's elements lie together."""

    def __init__(self, module: ir.Module, name: str, layout: Layout) -> None:
        function = ir.Function(module, SIGNATURE, name)
        function.attributes.add("noinline")  # or arithmetic could move out of the flushing mode
        self.builder, self.vector = Builder(function, layout.slots), layout.across
        self.count, self._columns, self.watch, work, constants = function.args
        Workspace(self.builder, layout, work, constants)

    def address(self, column: Column, index: ir.Value) -> ir.Value:
        b = self.builder
        start = b.load(b.gep(self._columns, [INDEX(column.index)]))
        start = b.bitcast(start, scalar_type(stored(column.dtype)).as_pointer())
        return b.gep(start, [b.mul(index, INDEX(column.size))])

    def read(self, column: Column, start: ir.Value) -> Any:
        """Reads a column for a vector of points."""
        b = self.builder
        if column.shared:
            value = b.load(self.address(column, INDEX(0)))
            return b.splat(value, stored(column.dtype)).astype(column.dtype)
        if not column.shape:
            return Cell(b, column.dtype, self.address(column, start)).get()
        array = Stored.new(b, column.shape, column.dtype)
        with b.count(INDEX(b.width)) as lane:
            self.take(column, b.add(start, lane), array, lane)
        return array

    def write(self, column: Column, start: ir.Value, value: Any) -> None:
        b = self.builder
        if not column.shape:
            Cell(b, column.dtype, self.address(column, start)).set(value)
            return
        array = in_memory(b, value)
        with b.count(INDEX(b.width)) as lane:
            self.give(column, b.add(start, lane), array, lane)

    def prefetch(self, column: Column, index: ir.Value) -> None:
        """Asks for an entry that is soon to be written. It may lie past the column's end."""
        address = self.builder.bitcast(self.address(column, index), ADDRESS)
        self.builder.invoke(
            "llvm.prefetch", ir.VoidType(), address, *map(ir.IntType(32), (1, 3, 1))
        )

    def take(self, column: Column, index: ir.Value, holder: Any, lane: ir.Value) -> None:
        """Copies one entry of a column into a lane of a `Cell` or a `Stored` array."""
        self._copy(column, index, holder, lane, inward=True)

    def give(self, column: Column, index: ir.Value, holder: Any, lane: ir.Value) -> None:
        self._copy(column, index, holder, lane, inward=False)

    def sweep(self, jaxpr: Any, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
        """Applies `jaxpr` to every point. Columns are padded to whole vectors."""
        b = self.builder
        with b.count(self.count, b.width) as start:
            args = arrange(inputs, {column: self.read(column, start) for column in flat(inputs)})
            live = Index(b, start).onwards().view(I64) < b.splat(self.count, I64)
            results = flat(lower(b, jaxpr, args, live))
            for column, value in zip(flat(outputs), results, strict=True):
                self.write(column, start, value)

    def _copy(
        self, column: Column, index: ir.Value, holder: Any, lane: ir.Value, inward: bool
    ) -> None:
        b, entry = self.builder, self.address(column, index)

        def move(own: ir.Value, outer: ir.Value) -> None:
            b.store(b.load(outer), own) if inward else b.store(b.load(own), outer)

        if not column.shape:
            move(holder.lane(lane), entry)
            return
        with span(b, 0, column.size) as k:
            move(holder.address(Subscript.of(k), Index(b, lane)), b.gep(entry, [k.value]))
