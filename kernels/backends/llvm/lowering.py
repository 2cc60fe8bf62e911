"""Walks a jaxpr and writes its equations as vector instructions.

Small arrays are unrolled. Large ones become loops, whose code doesn't depend on their size.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from sweepax.kernels.backends.llvm.arrays import COMBINATIONS, as_lanes, boxed, each, is_small
from sweepax.kernels.backends.llvm.calls import call, is_long
from sweepax.kernels.backends.llvm.control import CONTROL, Values
from sweepax.kernels.backends.llvm.elementwise import ELEMENTWISE
from sweepax.kernels.backends.llvm.indexing import SCATTERS, WINDOWS, gather, scatter
from sweepax.kernels.backends.llvm.lanes import Builder, Lanes, Unsupported
from sweepax.kernels.backends.llvm.looped import (
    Looped,
    Pieces,
    Value,
    in_memory,
    is_constant,
    looped,
    settled,
    workspace,
)
from sweepax.kernels.backends.llvm.reductions import REDUCTIONS, elementwise
from sweepax.kernels.backends.llvm.views import VIEWS
from sweepax.kernels.jaxpr.moves import MOVES, is_one_window, one_window
from sweepax.kernels.jaxpr.tracing import CALLS, to_jaxpr

MAX_INSTRUCTIONS = 400_000
_CHEAP = 1.5  # instructions for an element, which cost less than storing and loading it
_OUTER = 8  # times the arrays that it reads: the size of a table of pairs


def lower(builder: Builder, jaxpr: Any, args: Sequence[Value], live: Lanes) -> Values:
    """Only `live` lanes decide whether a loop goes on or a branch is taken."""
    results = _Lowering().run(jaxpr, args, live)
    small = (as_lanes(builder, x) if is_small(x.shape) else x for x in results)
    return [looped(builder, x) if is_constant(x) else x for x in small]


def emit(builder: Builder, function: Callable[..., Any], *args: Any) -> Any:
    """Call a JAX function of scalars on pytrees of `Lanes`."""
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
        if self.written > MAX_INSTRUCTIONS:
            raise Unsupported(f"more than {MAX_INSTRUCTIONS:,} operations in a step")

    def _equation(self, eqn: JaxprEqn, args: Values, live: Lanes, wanted: list[bool]) -> Any:
        b, name, params = live.builder, eqn.primitive.name, eqn.params
        dtypes = [_dtype(var) for var in eqn.outvars]
        if name in CALLS:
            return self._call(params.get("jaxpr") or params["call_jaxpr"], args, live, wanted)
        if name in CONTROL:
            args = [in_memory(b, x) if isinstance(x, Pieces) else x for x in args]
            return CONTROL[name](self.run, args, live, **params)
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
            return np.asarray(eqn.primitive.bind(*args, **params))
        args = [as_lanes(b, x) for x in args]
        if name in MOVES:
            return MOVES[name](*args, **params)
        if name in ELEMENTWISE:
            return each(partial(ELEMENTWISE[name], **params), *args)
        if name in COMBINATIONS and all(x.size for x in args):
            return COMBINATIONS[name](*args, **params)
        raise Unsupported(f"the JAX primitive {name!r}")

    def _call(self, jaxpr: Any, args: Values, live: Lanes, wanted: list[bool]) -> Values:
        if is_long(jaxpr) and not any(isinstance(x, Looped) and _is_outer(x) for x in args):
            return call(_Lowering().run, jaxpr, args, live)
        return self.run(jaxpr, args, live, wanted)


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
    """The equations that lead to `outvars`, with which results count; and each value's uses."""
    uses = Counter(x for x in outvars if x is not None and not isinstance(x, Literal))
    eqns = []
    for eqn in reversed(jaxpr.eqns):
        if any(outputs := [x in uses for x in eqn.outvars]) or eqn.effects:
            eqns.append((eqn, outputs))
            uses.update(x for x in eqn.invars if not isinstance(x, Literal))
    return eqns[::-1], uses


def _for_uses(x: Value, uses: int) -> Value:
    """A formula that is used more than once is stored, unless it is cheap or a table of pairs."""
    if (
        isinstance(x, Looped)
        and uses > 1
        and x.cost * (uses - 1) > _CHEAP
        and (x.cuts or not _is_outer(x))
    ):
        return in_memory(x.builder, x)
    return x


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
