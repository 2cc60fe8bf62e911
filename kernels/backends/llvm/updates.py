"""Writes a list of multiply-adds as a function: unrolled if it is short, and else as a loop."""


from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import Builder, Lanes, Memory, private, span
from sweepax.kernels.backends.llvm.looped import Stored, Subscript, Value, copied, in_memory
from sweepax.kernels.linear.updates import Updates

_UNROLLED = 1024  # rows. They then run several times as fast, but each takes time to compile


def updated(caller: Builder, x: Value, *factors: Value, updates: Updates) -> Stored:
    """Runs the list on a copy of `x`. All of a step's solutions share one function."""
    arrays = [copied(caller, x), *(in_memory(caller, own) for own in factors)]
    addresses = [own.memory.address for own in arrays]
    lent = caller.workspace.call_arguments
    if (key := (updates, caller.width, *(own.pitch for own in arrays))) not in caller.outlined:
        kind = ir.FunctionType(ir.VoidType(), [own.type for own in (*addresses, *lent)])
        b = private(caller, kind, "updates")
        caller.workspace.lend_to(b)
        passed = zip(b.function.args, arrays, strict=False)
        inner = [own.alike(Memory(b, at, own.memory.dtype), own.shape) for at, own in passed]
        (_unrolled if len(updates.table) <= _UNROLLED else _looped)(b, updates, *inner)
        b.ret_void()
        caller.outlined[key] = b.function
    caller.call(caller.outlined[key], [*addresses, *lent])
    return arrays[0]


def _unrolled(b: Builder, updates: Updates, x: Stored, factors: Stored | None = None) -> None:
    rows, held = updates.table.tolist(), dict[int, Lanes]()
    last = {k: row for row, (k, _, _) in enumerate(rows)}

    def read(k: int) -> Lanes:
        return held[k] if k in held else x.load(Subscript(k))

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


def _looped(b: Builder, updates: Updates, x: Stored, factors: Stored | None = None) -> None:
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
