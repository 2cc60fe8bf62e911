"""A long function is compiled once, and not at each of a solver's stages."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.arrays import as_lanes, is_small
from sweepax.kernels.backends.llvm.cells import Cell
from sweepax.kernels.backends.llvm.control import Run, Values
from sweepax.kernels.backends.llvm.costs import instructions
from sweepax.kernels.backends.llvm.functions import private
from sweepax.kernels.backends.llvm.lanes import I64, INDEX, Builder, Lanes
from sweepax.kernels.backends.llvm.looped import Stored, Value, copied, is_constant
from sweepax.kernels.backends.llvm.scalars import Memory
from sweepax.kernels.backends.llvm.workspace import identity
from sweepax.kernels.jaxpr.tracing import equations

_INLINED = 400  # instructions, in a function


def is_long(jaxpr: Any) -> bool:
    return len(jaxpr.eqns) >= 8 and instructions(jaxpr) >= _INLINED


def call(run: Run, jaxpr: Any, args: Values, live: Lanes) -> Values:
    """Small values travel in one block of memory. Known arrays are part of the function."""
    b, tables = live.builder, {i: x for i, x in enumerate(args) if is_constant(x) and x.ndim}
    passed = [x for i, x in enumerate(args) if i not in tables]
    inputs = [live, *(x for v in passed if is_small(v.shape) for x in as_lanes(b, v).flat)]
    outputs = [x.dtype for x in jaxpr.out_avals if is_small(x.shape) for _ in range(x.size)]
    dtypes = [x.dtype for x in inputs] + outputs
    arrays = [_own(b, x) for x in passed if not is_small(x.shape)]
    results = [Stored.new(b, x.shape, x.dtype) for x in jaxpr.out_avals if not is_small(x.shape)]
    layouts = tuple((type(x), x.pitch) for x in arrays)
    key = jaxpr, b.width, layouts, *((i, identity(x)) for i, x in tables.items())
    if key not in b.outlined:
        b.outlined[key] = _outline(b, run, jaxpr, tables, dtypes, arrays + results), tables
    function = b.outlined[key][0]
    frame = b.local(ir.ArrayType(b.vector_type(I64), len(dtypes)))
    cells = _slots(b, frame, dtypes)
    for cell, value in zip(cells, inputs, strict=False):
        cell.set(value)
    memory = [x.memory.address for x in arrays + results]
    lent = b.workspace.call_arguments if len(function.args) > 1 else []
    b.call(function, [frame, *memory, *lent])
    return _shaped([cell.get() for cell in cells[len(inputs) :]], results, jaxpr.out_avals)


def _outline(
    caller: Builder, run: Run, jaxpr: Any, tables: Any, dtypes: list[np.dtype], arrays: list[Stored]
) -> ir.Function:
    frame = ir.ArrayType(caller.vector_type(I64), len(dtypes))
    needs_room = caller.workspace is not None and (arrays or has_large(jaxpr))
    lent = caller.workspace.call_arguments if needs_room else []
    kinds = [frame.as_pointer(), *(x.memory.address.type for x in arrays), *(x.type for x in lent)]
    b = private(caller, ir.FunctionType(ir.VoidType(), kinds), "outlined")
    if lent:
        caller.workspace.lend_to(b)
    own = [
        x.alike(Memory(b, address, x.memory.dtype), x.shape)
        for address, x in zip(b.function.args[1:], arrays, strict=False)
    ]
    cells = _slots(b, b.function.args[0], dtypes)
    avals = [x for i, x in enumerate(jaxpr.in_avals) if i not in tables]
    small = 1 + sum(x.size for x in avals if is_small(x.shape))
    live, *elements = (cell.get() for cell in cells[:small])
    passed = iter(_shaped(elements, own, avals))
    args = [tables[i] if i in tables else next(passed) for i in range(len(jaxpr.in_avals))]
    slots, targets = iter(cells[small:]), iter(own[sum(not is_small(x.shape) for x in avals) :])
    for result in run(jaxpr, args, live):
        if is_small(result.shape):
            for value in as_lanes(b, result).flat:
                next(slots).set(value)
        else:
            next(targets).fill(result)
    b.ret_void()
    return b.function


def has_large(jaxpr: Any) -> bool:
    if any(eqn.primitive.name in ("table_entry", "table_interval") for eqn in equations(jaxpr)):
        return True
    atoms: Any = (x for eqn in equations(jaxpr) for x in (*eqn.invars, *eqn.outvars))
    avals = *jaxpr.in_avals, *jaxpr.out_avals, *(x.aval for x in atoms)
    return not all(is_small(getattr(aval, "shape", ())) for aval in avals)


def _own(b: Builder, x: Value) -> Stored:
    return x if isinstance(x, Stored) and x.pitch else copied(b, x)


def _slots(builder: Builder, frame: ir.Value, dtypes: list[np.dtype]) -> list[Cell]:
    return [
        Cell(builder, x, builder.gep(frame, [INDEX(0), INDEX(i)])) for i, x in enumerate(dtypes)
    ]


def _shaped(elements: list[Lanes], arrays: Sequence[Stored], avals: Any) -> Values:
    small, large = iter(elements), iter(arrays)
    return [
        np.array(list(islice(small, x.size)), object).reshape(x.shape)
        if is_small(x.shape)
        else next(large)
        for x in avals
    ]
