"""Walks a jaxpr and writes its equations, branches, loops and calls as vector instructions.

Small arrays are unrolled. Large ones become loops, whose code doesn't depend on their size. A long
function is compiled once, and not at each of a solver's stages.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from llvmlite import ir

from sweepax.kernels.backends.llvm.arrays import COMBINATIONS, as_lanes, boxed, each, is_small
from sweepax.kernels.backends.llvm.costs import instructions
from sweepax.kernels.backends.llvm.elementwise import ELEMENTWISE
from sweepax.kernels.backends.llvm.in_place import InPlace, in_place
from sweepax.kernels.backends.llvm.lanes import (
    I64,
    INDEX,
    Builder,
    Cell,
    Lanes,
    Memory,
    Unsupported,
    private,
    span,
)
from sweepax.kernels.backends.llvm.large_arrays import (
    REDUCTIONS,
    SCATTERS,
    VIEWS,
    WINDOWS,
    elementwise,
    gather,
    row,
    scatter,
)
from sweepax.kernels.backends.llvm.looped import (
    Looped,
    Pieces,
    Stored,
    Subscript,
    Value,
    copied,
    in_memory,
    is_constant,
    looped,
    settled,
    workspace,
    write,
)
from sweepax.kernels.backends.llvm.table import Column
from sweepax.kernels.backends.llvm.updates import updated
from sweepax.kernels.backends.llvm.workspace import identity
from sweepax.kernels.jaxpr.moves import MOVES, is_one_window, one_window
from sweepax.kernels.jaxpr.tracing import CALLS, equations, to_jaxpr
from sweepax.kernels.lockstep import is_rare

Values = list[Value]
_Run = Callable[[Any, Values, Lanes], Values]
"""Lowers a jaxpr, given its arguments and the lanes that are live."""
_READ_TABLES = ("table_entry", "table_interval", "updates")
_MAX_INSTRUCTIONS = 400_000
_CHEAP = 1.5  # instructions for an element, which cost less than storing and loading it
_OUTER = 8  # times the arrays that it reads: the size of a table of pairs
_HOISTED = 2**18  # elements. A larger formula is worked out again in each pass of a loop
_INLINED = 400  # instructions, in a function


def lower(builder: Builder, jaxpr: Any, args: Sequence[Value], live: Lanes) -> Values:
    """Writes a jaxpr. Only `live` lanes decide whether a loop goes on or a branch is taken."""
    results = _Lowering().run(jaxpr, args, live)
    small = (as_lanes(builder, x) if is_small(x.shape) else x for x in results)
    return [looped(builder, x) if is_constant(x) else x for x in small]


def emit(builder: Builder, function: Callable[..., Any], *args: Any) -> Any:
    """Calls a JAX function of scalars on pytrees of `Lanes`."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((), x.dtype), args)
    jaxpr, result = to_jaxpr(function, *shapes)
    inputs = [boxed(x) for x in jax.tree.leaves(args)]
    outputs = lower(builder, jaxpr, inputs, builder.constant(True, bool))
    return jax.tree.unflatten(jax.tree.structure(result), [x.item() for x in outputs])


class _Lowering:
    def __init__(self) -> None:
        self.written = 0

    def run(self, closed: Any, args: Sequence[Value], live: Lanes, wanted: Any = None) -> Values:
        """Results that aren't `wanted` are None."""
        b, jaxpr = live.builder, getattr(closed, "jaxpr", closed)
        outvars = [x if not wanted or wanted[i] else None for i, x in enumerate(jaxpr.outvars)]
        eqns, uses = _needed(jaxpr, outvars)
        known = {x: _for_uses(value, uses[x]) for x, value in zip(jaxpr.invars, args, strict=True)}
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[var] = np.asarray(value, _dtype(var))
        scattered = set[Any]()

        def read(atom: Any) -> Value:
            if isinstance(atom, Literal):
                return np.asarray(atom.val, _dtype(atom))
            uses[atom] -= 1  # a value that is dropped frees its memory
            return known[atom] if uses[atom] else known.pop(atom)

        for eqn, outputs in eqns:
            self._count(eqn)
            if eqn.primitive.name in SCATTERS:
                spent = not isinstance(eqn.invars[0], Literal) and eqn.invars[0] in scattered
                results = [scatter(b, eqn, *map(read, eqn.invars), spent=spent)]  # type: ignore[misc]
                scattered.update(x for x in eqn.outvars if uses[x] == 1)
            else:
                results = self._equation(eqn, list(map(read, eqn.invars)), live, outputs)
                results = results if eqn.primitive.multiple_results else [results]
            for var, result in zip(eqn.outvars, results, strict=True):
                if uses[var] and not var.aval.size:
                    known[var] = np.zeros(var.aval.shape, _dtype(var))
                elif uses[var]:
                    result = settled(b, result) if isinstance(result, Looped) else boxed(result)
                    known[var] = _for_uses(result, uses[var])
        return [None if atom is None else read(atom) for atom in outvars]

    def _count(self, eqn: JaxprEqn) -> None:
        sizes = [x.aval.size for x in _atoms(eqn) if is_small(x.aval.shape)]
        self.written += 1 if eqn.primitive.name in MOVES else max(sizes, default=1)
        if self.written > _MAX_INSTRUCTIONS:
            raise Unsupported(f"more than {_MAX_INSTRUCTIONS:,} operations in a step")

    def _equation(self, eqn: JaxprEqn, args: Values, live: Lanes, wanted: list[bool]) -> Any:
        b, name, params = live.builder, eqn.primitive.name, eqn.params
        dtypes = [_dtype(var) for var in eqn.outvars]
        if name in CALLS:
            return self._call(params.get("jaxpr") or params["call_jaxpr"], args, live, wanted)
        if name in _CONTROL:
            args = [in_memory(b, x) if isinstance(x, Pieces) else x for x in args]
            return _CONTROL[name](self.run, args, live, **params)
        if name == "dynamic_update_slice" and isinstance(args[0], InPlace):
            return args[0].updated(live, *args[1:])
        if name == "updates":
            return updated(b, *args, **params)
        if name == "table_interval":
            like = jax.ShapeDtypeStruct(args[0].shape, dtypes[0])
            return self.run(to_jaxpr(params["knots"].search, like)[0], args, live)[0]
        if name == "gather" and not is_constant(args[1]) and is_one_window(eqn):
            shapes = (jax.ShapeDtypeStruct(x.aval.shape, _dtype(x)) for x in _atoms(eqn)[:2])
            return self.run(to_jaxpr(partial(one_window, eqn), *shapes)[0], args, live)[0]
        if name == "gather":
            return gather(b, eqn, *args)
        small, constant = all(is_small(x.aval.shape) for x in _atoms(eqn)), _all_known(args)
        # A list of numbers stays known, in case they are indices. A table of them needn't.
        if name in MOVES and constant and (small or name != "iota" or len(params["shape"]) == 1):
            return MOVES[name](*args, **params)
        if not small:
            return _large(b, eqn, args, dtypes[0])
        if constant and name in ELEMENTWISE and _makes_index(dtypes[0], args):
            return _folded(eqn, args)
        args = [as_lanes(b, x) for x in args]
        if name in MOVES:
            return MOVES[name](*args, **params)
        if name in ELEMENTWISE:
            return each(partial(ELEMENTWISE[name], **params), *args)
        if name in COMBINATIONS and all(x.size for x in args):
            return COMBINATIONS[name](*args, **params)
        raise Unsupported(f"the JAX primitive {name!r}")

    def _call(self, jaxpr: Any, args: Values, live: Lanes, wanted: list[bool]) -> Values:
        if _is_long(jaxpr) and not any(isinstance(x, Looped) and _is_outer(x) for x in args):
            results = _outlined_call(_Lowering().run, jaxpr, args, live)
            # `jax.linearize` hands indices from one call to another, and they must stay known.
            known = zip(_known_results(jaxpr, map(is_constant, args)), jaxpr.out_avals, strict=True)
            indices = [fixed and x.ndim > 0 and x.dtype.kind in "iu" for fixed, x in known]
            again = self.run(jaxpr, args, live, indices) if any(indices) else results
            return [new if x else old for x, new, old in zip(indices, again, results, strict=True)]
        return self.run(jaxpr, args, live, wanted)


def _known_results(closed: Any, known: Iterable[bool]) -> list[bool]:
    """Tells which results follow from constants and the `known` arguments alone."""
    jaxpr = getattr(closed, "jaxpr", closed)
    fixed = dict(zip(jaxpr.invars, known, strict=True))

    def read(atoms: Any) -> list[bool]:
        return [isinstance(x, Literal) or fixed.get(x, True) for x in atoms]

    for eqn in jaxpr.eqns:
        results = [all(inputs := read(eqn.invars))] * len(eqn.outvars)
        if eqn.primitive.name in CALLS:
            results = _known_results(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
        fixed.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _large(b: Builder, eqn: JaxprEqn, args: Values, dtype: np.dtype) -> Any:
    name, params = eqn.primitive.name, eqn.params
    space = workspace(b, max((x.aval.shape for x in _atoms(eqn)), key=np.prod))
    if name in VIEWS:
        return VIEWS[name](b, *args, **params)
    listed = any(x.ndim and all(x.strides) for x in args if is_constant(x))
    if _all_known(args) and (name in ELEMENTWISE or name in REDUCTIONS) and listed:
        key = name, repr(params)
        return space.constants.derived(key, partial(_folded, eqn, args), *args)
    if name in ELEMENTWISE:
        return elementwise(b, name, args, dtype, **params)
    rules: dict[str, Any] = REDUCTIONS | WINDOWS
    if name in rules and all(x.size for x in args):
        return rules[name](b, *args, **params)
    raise Unsupported(f"the JAX primitive {name!r}")


def _folded(eqn: JaxprEqn, args: Values) -> np.ndarray:
    return np.asarray(eqn.primitive.bind(*args, **eqn.params))


def _needed(jaxpr: Any, outvars: list[Any]) -> tuple[list[Any], Counter[Any]]:
    """Gives the equations that lead to `outvars`, which results count, and each value's uses."""
    uses = Counter(x for x in outvars if x is not None and not isinstance(x, Literal))
    eqns = []
    for eqn in reversed(jaxpr.eqns):
        if any(outputs := [x in uses for x in eqn.outvars]) or eqn.effects:
            eqns.append((eqn, outputs))
            uses.update(x for x in eqn.invars if not isinstance(x, Literal))
    return eqns[::-1], uses


def _for_uses(x: Value, uses: int) -> Value:
    """A formula that is used more than once is stored, unless it is cheap or a table of pairs."""
    costly = isinstance(x, Looped) and uses > 1 and x.cost * (uses - 1) > _CHEAP
    return in_memory(x.builder, x) if costly and (x.cuts or not _is_outer(x)) else x


def _is_outer(x: Looped) -> bool:
    return x.support is not None or (x.ndim > 1 and x.size > _OUTER * max(x.source, *x.shape))


def _atoms(eqn: JaxprEqn) -> list[Any]:
    return [x for x in (*eqn.invars, *eqn.outvars) if hasattr(x.aval, "shape")]


def _all_known(args: Values) -> bool:
    return all(map(is_constant, args))


def _makes_index(dtype: np.dtype, args: Values) -> bool:
    """Arithmetic on arrays of indices must stay known. LLVM folds other constants more cheaply."""
    return dtype.kind != "f" and any(x.ndim for x in args)


def _dtype(atom: Any) -> np.dtype:
    dtype = getattr(atom.aval, "dtype", None)
    if not isinstance(dtype, np.dtype):
        raise Unsupported(f"values of type {atom.aval}")
    return dtype


class _Carried:
    """Holds a large array that a loop changes. A new value goes to a spare place, and they swap."""

    def __init__(self, builder: Builder, shape: Sequence[int], dtype: np.dtype) -> None:
        self.builder, self.dtype = builder, dtype
        self._both = [Stored.new(builder, shape, dtype) for _ in range(2)]
        self._pointers = [builder.local(x.memory.address.type) for x in self._both]
        for pointer, array in zip(self._pointers, self._both, strict=True):
            builder.store(array.memory.address, pointer)
        self._latest: Stored | None = None

    def get(self) -> Stored:
        self._latest = self._array(0)
        return self._latest

    def set(self, value: Value) -> None:
        """Sets a new value. The old one stays where it is until the next is set."""
        if value is self._latest:
            return
        old, new = self._array(0), self._array(1).fill(value)
        for pointer, array in zip(self._pointers, (new, old), strict=True):
            self.builder.store(array.memory.address, pointer)

    def _array(self, which: int) -> Stored:
        like, address = self._both[0], self.builder.load(self._pointers[which])
        memory = Memory(self.builder, address, like.memory.dtype)
        array = like.alike(memory, like.shape)
        array.keeps = self._both
        return array


def variable(builder: Builder, column: Column) -> Any:
    """Makes what holds a column's value from step to step."""
    large = column.shape
    return _Carried(builder, column.shape, column.dtype) if large else Cell(builder, column.dtype)


class _Variables:
    """Holds a jaxpr's results. A loop's are `carried`: new values may be made from the old."""

    def __init__(self, builder: Builder, avals: Sequence[Any], carried: bool = False) -> None:
        self._builder, large = builder, _Carried if carried else Stored.new
        self._places: list[Any] = [
            each(Cell.of, as_lanes(builder, np.zeros(x.shape, x.dtype)))
            if is_small(x.shape)
            else large(builder, x.shape, x.dtype)
            for x in avals
        ]

    def get(self) -> Values:
        return [
            x
            if isinstance(x, Stored)
            else x.get()
            if isinstance(x, _Carried)
            else each(Cell.get, x)
            for x in self._places
        ]

    def set(self, values: Values, where: Lanes | None = None) -> "_Variables":
        for place, value in zip(self._places, values, strict=True):
            if isinstance(place, Stored):
                place.fill(value, where)
            elif isinstance(place, _Carried):
                place.set(value)
            else:
                each(partial(Cell.set, where=where), place, as_lanes(self._builder, value))
        return self


def _cond(run: _Run, args: Values, live: Lanes, *, branches: Any, **params: Any) -> Values:
    if params.get("branches_platforms"):
        raise Unsupported("code that depends on the platform")
    b, (which, *operands) = live.builder, args
    results = _Variables(b, branches[0].out_avals)
    # A branch that only hands on small values goes first, for all lanes. The first needs no mask.
    ordered = sorted(enumerate(branches), key=lambda x: not _is_idle(x[1]))
    for place, (index, branch) in enumerate(ordered):
        taking = live & as_lanes(b, which).item().equals(index)
        likely, always = False if is_rare(branch) else None, not place and _is_idle(branch)
        with nullcontext() if always else b.if_then(taking.any(), likely):
            results.set(run(branch, operands, taking), taking if place else None)
    return results.get()


def _is_idle(branch: Any) -> bool:
    return not branch.eqns and all(is_small(x.shape) for x in branch.out_avals)


def _while(run: _Run, args: Values, live: Lanes, **params: Any) -> Values:
    b, body = live.builder, params["body_jaxpr"]
    test_consts, consts, start = _split(args, params["cond_nconsts"], params["body_nconsts"])
    test_consts, consts = _hoisted(test_consts), _hoisted(consts)
    kept = {k: InPlace.of(b, start[k]) for k in in_place(params)}

    def others(values: Sequence[Any]) -> Values:
        return [x for k, x in enumerate(values) if k not in kept]

    def joined(own: dict[int, Any], variables: _Variables) -> Values:
        rest = iter(variables.get())
        return [own[k] if k in own else next(rest) for k in range(len(start))]

    state = _Variables(b, others(body.out_avals), carried=True).set(others(start))
    going, results = Cell.of(live), _Variables(b, others(body.out_avals)).set(others(start))
    # A lane's results are set aside as it leaves, which spares the loop from masking.
    with b.repeat() as leave_if:
        carry = joined(kept, state)
        (test,) = run(params["cond_jaxpr"], test_consts + carry, going.get())
        leaving = going.get() & ~as_lanes(b, test).item()
        with b.if_then(leaving.any(), likely=False):
            results.set(others(carry), leaving)
            going.set(going.get() & ~leaving)
        leave_if(b.not_(going.get().any()))
        state.set(others(run(body, consts + carry, going.get())))
    return joined({k: x if x is start[k] else x.released() for k, x in kept.items()}, results)


def _scan(
    run: _Run, args: Values, live: Lanes, *, jaxpr: Any, length: int, **params: Any
) -> Values:
    b, (consts, carry, xs) = live.builder, _split(args, *_scan_sizes(params))
    stacked = jaxpr.out_avals[len(carry) :]
    shapes = [*(x.shape for x in args), *((length, *aval.shape) for aval in stacked)]
    if not length or ((xs or stacked) and all(map(is_small, shapes))):
        ys = [np.empty((length, *aval.shape), object) for aval in stacked]
        for i in reversed(range(length)) if params["reverse"] else range(length):
            results = run(jaxpr, consts + carry + [x[i, ...] for x in xs], live)
            carry, rows = results[: len(carry)], results[len(carry) :]
            for y, one in zip(ys, rows, strict=True):
                y[i, ...] = as_lanes(b, one)
        return carry + ys
    state = _Variables(b, jaxpr.out_avals[: len(carry)], carried=True).set(carry)
    if not xs and not stacked:
        consts = _hoisted(consts)
        with b.count(INDEX(length)):
            state.set(run(jaxpr, consts + state.get(), live))
        return state.get()
    consts, xs = _hoisted(consts), [looped(b, x) if x.size else x for x in xs]
    outputs = [Stored.new(b, (length, *aval.shape), aval.dtype) for aval in stacked]
    with span(b, 0, length) as count:
        index = Subscript.of(length - 1 - count if params["reverse"] else count)
        rows = [settled(b, row(b, x, index)) if x.size else x[0] for x in xs]
        results = run(jaxpr, consts + state.get() + rows, live)
        for output, one in zip(outputs, results[len(carry) :], strict=True):
            write(b, one, lambda at, value, output=output: output.put((index, *at), value))  # type: ignore[misc]
        state.set(results[: len(carry)])
    return state.get() + list(outputs)


def _hoisted(values: Values) -> Values:
    """Formulas that would cost something in every pass are worked out before a loop."""

    def worth_it(x: Value) -> bool:
        costly = isinstance(x, Looped) and (x.cost > 0 or bool(x.cuts))
        return costly and x.support is None and x.size <= _HOISTED

    return [in_memory(x.builder, x) if worth_it(x) else x for x in values]


def _split(args: Values, first: int, second: int) -> tuple[Values, Values, Values]:
    return args[:first], args[first : first + second], args[first + second :]


def _scan_sizes(params: dict[str, Any]) -> tuple[int, int]:
    """Counts a scan's constants and carried values, which JAX's versions record differently."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].unpack()
    return len(consts), len(carry)


_CONTROL: dict[str, Callable[..., Values]] = {"cond": _cond, "while": _while, "scan": _scan}


def _is_long(jaxpr: Any) -> bool:
    return len(jaxpr.eqns) >= 8 and instructions(jaxpr) >= _INLINED


def _outlined_call(run: _Run, jaxpr: Any, args: Values, live: Lanes) -> Values:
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
    caller: Builder,
    run: _Run,
    jaxpr: Any,
    tables: Any,
    dtypes: list[np.dtype],
    arrays: list[Stored],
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
    if any(eqn.primitive.name in _READ_TABLES for eqn in equations(jaxpr)):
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
