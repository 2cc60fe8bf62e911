"""Finds which entries of a linear function's matrix can be nonzero, from its jaxpr alone.

What can't be followed is taken to mix everything, so the pattern may be too full, but never lacks
an entry.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import chain
from operator import add
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from sweepax.kernels.jaxpr.moves import MOVES, gathered_from, scattered_to
from sweepax.kernels.jaxpr.tracing import CALLS

_ALIKE = ("add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type")
_MOST = 2**25  # entries in a pattern along the way


class Value(NamedTuple):
    """Holds what is known of an array in a linear function."""

    rows: Any = None  # a sparse matrix, with the unknowns that each element depends on
    number: np.ndarray | None = None  # if it is known
    support: np.ndarray | None = None  # where it may be nonzero, if that is known


class _Full(Exception):
    """The pattern is too large to follow."""


def pattern_of(linear: Callable[[Array], Array], like: jax.ShapeDtypeStruct) -> Any:
    """Gives the entries that may be nonzero as a sparse matrix, or None for a full one."""
    unknowns = np.arange(like.size)
    try:
        start = Value(_incidence(unknowns, unknowns, like.size, like.size))
        (result,) = _run(jax.make_jaxpr(linear)(like), [start])
    except _Full:
        return None
    return start.rows if result.rows is None else result.rows


def _incidence(rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> Any:
    """Makes a matrix that is true at each pair of a row and a column, unless one is -1."""
    from scipy.sparse import csr_array  # slow to import

    rows, columns = (x.ravel() for x in np.broadcast_arrays(rows, columns))
    kept = (rows >= 0) & (columns >= 0)
    return csr_array((np.ones(kept.sum(), bool), (rows[kept], columns[kept])), (height, width))


def _mixed(x: Value, targets: np.ndarray, origins: np.ndarray, size: int) -> Any:
    """Gives the rows of an array whose `targets` take in the elements of `x` at `origins`."""
    if np.diff(x.rows.indptr)[origins].sum() > _MOST:
        raise _Full
    return _incidence(targets, origins, size, x.rows.shape[0]) @ x.rows


def _known(value: Any) -> Value:
    if isinstance(value, jax.core.Tracer) or not isinstance(value.dtype, np.dtype):
        return Value()
    return Value(None, number := np.asarray(value), number != 0)


def _run(closed: Any, args: list[Value]) -> list[Value]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.invars, args, strict=True))
    values.update(zip(jaxpr.constvars, map(_known, getattr(closed, "consts", ())), strict=True))

    def read(atom: Any) -> Value:
        return _known(np.asarray(atom.val)) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        inputs = list(map(read, eqn.invars))
        if eqn.primitive.name in CALLS:
            results = _run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
        elif any(x.rows is not None for x in inputs):
            results = list(map(Value, _dependent(eqn, inputs)))
        else:
            results = _fixed(eqn, inputs)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _fixed(eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
    """Indices, and the zeros of a coupling matrix, are all that is worth knowing."""
    name, aval = eqn.primitive.name, _avals(eqn.outvars)[0]
    numbers, supports = [x.number for x in inputs], [x.support for x in inputs]
    if eqn.primitive.multiple_results:
        return [Value()] * len(eqn.outvars)
    if all(x is not None for x in numbers) and name in MOVES:
        return [_known(MOVES[name](*numbers, **eqn.params))]
    if all(x is not None and x.dtype.kind in "biu" for x in numbers):
        with jax.core.eval_context():
            return [_known(eqn.primitive.bind(*numbers, **eqn.params))]
    if name in MOVES and all(x is not None for x in supports):
        return [Value(support=MOVES[name](*supports, **eqn.params))]
    factors = {
        "mul": supports,
        **dict.fromkeys(("div", "neg", "convert_element_type"), supports[:1]),
    }
    masks = [np.broadcast_to(x, aval.shape) for x in factors.get(name, ()) if x is not None]
    return [Value(support=reduce(np.logical_and, masks) if masks else None)]


def _dependent(eqn: JaxprEqn, inputs: list[Value]) -> list[Any]:
    name, sizes = eqn.primitive.name, [aval.size for aval in _avals(eqn.outvars)]
    moving = [(i, x) for i, x in enumerate(inputs) if x.rows is not None]
    parts = [
        [_mixed(x, to, by, size) for (to, by), size in zip(pairs, sizes, strict=True)]
        if (pairs := pairs_of(name, eqn, inputs, i))
        else [_everything(x, size) for size in sizes]
        for i, x in moving
    ]
    return [reduce(add, rows) for rows in zip(*parts, strict=True)]


def _everything(x: Value, size: int) -> Any:
    columns = np.unique(x.rows.indices)
    if size * columns.size > _MOST:
        raise _Full
    return _incidence(np.arange(size)[:, None], columns, size, x.rows.shape[1])


def pairs_of(name: str, eqn: JaxprEqn, inputs: list[Value], i: int) -> list[Any] | None:
    """Gives some of each result's places, and the place in operand `i` that each takes in."""
    shapes = [aval.shape for aval in _avals(eqn.invars)]
    own, results = _places(shapes[i]), [_places(aval.shape) for aval in _avals(eqn.outvars)]
    if name in MOVES:
        moved = MOVES[name](
            *(own if k == i else np.full(shape, -1) for k, shape in enumerate(shapes)), **eqn.params
        )
        return list(zip(results, moved if eqn.primitive.multiple_results else [moved], strict=True))
    if name in _ALIKE:
        support = inputs[1 - i].support if name == "mul" else None
        return [_where(support, results[0], own)]
    if name == "reduce_sum":
        return [(np.expand_dims(results[0], tuple(eqn.params["axes"])), own)]
    if name == "dot_general":
        return [_dot(eqn, results[0], own, inputs[1 - i].support, i)]
    indices = inputs[1].number if name in ("gather", "scatter", "scatter-add") else None
    if indices is None:
        return None
    if name == "gather":
        return [(results[0], gathered_from(eqn, indices))]
    return [(scattered_to(eqn, indices), own) if i else (results[0], own)]


def _dot(eqn: JaxprEqn, results: np.ndarray, own: np.ndarray, support: Any, i: int) -> Any:
    summed, batched = eqn.params["dimension_numbers"]

    def lined_up(x: np.ndarray, side: int) -> np.ndarray:
        """Reshapes `x` as (batch, free of the left, free of the right, summed)."""
        free = [axis for axis in range(x.ndim) if axis not in (*batched[side], *summed[side])]
        groups = batched[side], free, summed[side]
        sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
        return np.expand_dims(x.transpose([*chain(*groups)]).reshape(sizes), 2 - side)

    origins = lined_up(own, i)
    free = (origins.shape[1], -1) if i == 0 else (-1, origins.shape[2])
    targets = results.reshape(len(origins), *free, 1)
    return _where(None if support is None else lined_up(support, 1 - i), targets, origins)


def _where(support: np.ndarray | None, targets: np.ndarray, origins: np.ndarray) -> Any:
    *pair, kept = np.broadcast_arrays(targets, origins, True if support is None else support)
    return pair if support is None else [x[kept] for x in pair]


def _places(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _avals(atoms: Any) -> list[Any]:
    return [atom.aval for atom in atoms]
