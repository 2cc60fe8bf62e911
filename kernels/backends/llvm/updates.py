"""Writes a list of multiply-adds in functions: unrolled if it is short, and else as a loop."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import Builder, Lanes, Memory, private, span
from sweepax.kernels.backends.llvm.looped import Stored, Subscript, Value, copied, in_memory
from sweepax.kernels.linear.updates import Updates

_UNROLLED = 1024  # rows. They then need no indices, but each takes time to compile
_PIECE = 128  # rows in a function. LLVM's time grows faster than a function's length


def updated(b: Builder, x: Value, *factors: Value, updates: Updates) -> Stored:
    """Runs the list on a copy of `x`. All of a step's solutions share the same functions."""
    arrays, size = [copied(b, x), *(in_memory(b, own) for own in factors)], len(updates.table)
    if size > _UNROLLED:
        _call(b, updates, partial(_looped, updates), arrays)
        return arrays[0]
    for start in range(0, size, _PIECE):
        piece = replace(updates, table=updates.table[start : start + _PIECE])
        _call(b, (updates, start), partial(_unrolled, piece), arrays)
    return arrays[0]


def _call(caller: Builder, key: Hashable, write: Callable[..., None], arrays: list[Stored]) -> None:
    args = [*(own.memory.address for own in arrays), *caller.workspace.call_arguments]
    if (key := (key, caller.width, *(own.pitch for own in arrays))) not in caller.outlined:
        b = private(caller, ir.FunctionType(ir.VoidType(), [own.type for own in args]), "updates")
        caller.workspace.lend_to(b)
        passed = list(zip(b.function.args, arrays, strict=False))
        for address, _ in passed:
            address.add_attribute("noalias")
        write(b, *(own.alike(Memory(b, at, own.memory.dtype), own.shape) for at, own in passed))
        b.ret_void()
        caller.outlined[key] = b.function
    caller.call(caller.outlined[key], args)


def _unrolled(updates: Updates, b: Builder, x: Stored, factors: Stored | None = None) -> None:
    rows, held = updates.table.tolist(), dict[int, Lanes]()
    last = {k: row for row, (k, _, _) in enumerate(rows)}

    def read(k: int) -> Lanes:
        if k not in held:
            held[k] = x.load(Subscript(k))
        return held[k]

    for row, (k, i, j) in enumerate(rows):
        old = read(k)
        if not factors and k == j:
            held[k] = old.like(-1) / old
        else:
            factor = factors.load(Subscript(i)) if factors else read(i)
            held[k] = old + factor * read(j)
            if i < updates.masks:
                held[k] = factor.equals(0).where(old, held[k])
        if last[k] == row:
            x.store(Subscript(k), held[k])


def _looped(updates: Updates, b: Builder, x: Stored, factors: Stored | None = None) -> None:
    table = b.workspace.table(updates.table)
    with span(b, 0, updates.table.size, 3) as start:
        k, i, j = (table[start + column] for column in range(3))
        old, factor = x.load(Subscript.of(k)), (factors or x).load(Subscript.of(i))
        x.store(Subscript.of(k), old + factor * x.load(Subscript.of(j)))
        if updates.masks:
            with b.if_then(i < updates.masks, likely=False):
                x.store(Subscript.of(k), factor.equals(0).where(old, x.load(Subscript.of(k))))
        if not factors:
            with b.if_then(k.equals(j), likely=False):
                x.store(Subscript.of(k), old.like(-1) / old)
