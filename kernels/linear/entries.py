"""Works out a sparse Jacobian's entries in one pass, by sparse forward differentiation.

Each element of a tangent carries only the derivatives that it can have (Griewank and Walther,
Evaluating Derivatives, chapter 7). Moves, sums and constant factors are followed when compiling. So
what is left to run is a multiply-add for each derivative that meets a factor which varies.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.jaxpr.graph import Graph, Node
from sweepax.kernels.jaxpr.moves import MOVES, scattered_to
from sweepax.kernels.jaxpr.sparsity import Value, pairs_of
from sweepax.kernels.linear.updates import Updates

# The most multiply-adds, in all and for each state. More come of tables of pairs, which suit loops.
_MOST, _MOST_EACH = 2**16, 32


class _Tangent(NamedTuple):
    weights: Any  # a sparse matrix: each element is a sum of slots, which hold derivatives


class _Unfollowed(Exception):
    """The function has a loop, a branch or a matrix product, or too many terms."""


def sparse_entries(
    linear: Callable[[Array], Array], like: Any, rows: np.ndarray, columns: np.ndarray
) -> Array | None:
    """Gives these entries of a linear function's matrix, or None if it can't be followed."""
    graph, tape = Graph(linear, like), _Tape(like.size, like.dtype)
    try:
        values = graph.run(graph.leading_to(graph.results), [tape.seeds], tape.apply)
        result = values[graph.results]
        if not isinstance(result, _Tangent):
            return jnp.zeros(rows.shape, like.dtype)
        return tape.entries(result.weights, rows, columns)
    except _Unfollowed:
        return None


class _Tape:
    """Records multiply-adds. Each slot holds a derivative by one unknown, and the first are 1."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self._size, self._dtype, self._room = size, dtype, _MOST + _MOST_EACH * size
        self._unknowns, self._used = np.arange(self._room), size  # of each slot
        self._factors: dict[int, tuple[Any, bool]] = {}  # by identity, with whether each is a mask
        self._updates: list[tuple[np.ndarray, int, np.ndarray, np.ndarray]] = []
        self.seeds = _Tangent(self._matrix(np.ones(size), np.arange(size), np.arange(size), size))

    def apply(self, node: Node, args: list[Any]) -> list[Any]:
        moving = [i for i, x in enumerate(args) if isinstance(x, _Tangent)]
        if not moving:
            return _fixed(node, args)
        parts = zip(*(self._through(node, args, i) for i in moving), strict=True)
        return [_Tangent(reduce(add, own)) for own in parts]

    def entries(self, weights: Any, rows: np.ndarray, columns: np.ndarray) -> Array:
        """Runs the tape, whose last slots are the wanted entries."""
        terms, wanted = weights.tocoo(), (rows * self._size + columns).ravel()
        keys = terms.row.astype(np.int64) * self._size + self._unknowns[terms.col]
        order = np.argsort(wanted, kind="stable")
        places = order[np.searchsorted(wanted, keys, sorter=order).clip(max=len(order) - 1)]
        # By slot, so that one sum's terms needn't wait for each other.
        kept = np.argsort(terms.col, kind="stable")
        kept = kept[(wanted[places] == keys)[kept]]
        self._record(self._used + places[kept], terms.data[kept], terms.col[kept])

        factors = sorted(self._factors.items(), key=lambda x: not x[1][1])
        sizes = [np.size(x) for _, (x, _) in factors]
        starts = dict(zip(dict(factors), np.cumsum([0, *sizes]), strict=False))
        table = np.concatenate([np.stack([k, starts[f] + i, j], 1) for k, f, i, j in self._updates])
        masks = sum(np.size(x) for x, mask in self._factors.values() if mask)
        flat = [jnp.asarray(x, self._dtype).ravel() for _, (x, _) in factors if np.size(x)]
        if not flat:
            return jnp.zeros(rows.shape, self._dtype)
        blank = jnp.zeros(self._used - self._size + wanted.size, self._dtype)
        slots = jnp.concatenate([jnp.ones(self._size, self._dtype), blank])
        slots = Updates(table.astype(np.int32), masks)(slots, lax.concatenate(flat, 0))
        return slots[self._used :].reshape(rows.shape)

    def _through(self, node: Node, args: list[Any], i: int) -> list[Any]:
        """Gives what operand `i` adds to each result."""
        eqn: Any = node.eqn
        name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
        known = [Value(number=x if isinstance(x, np.ndarray) else None) for x in args]
        if name == "dot_general" or not (pairs := pairs_of(name, eqn, known, i)):
            raise _Unfollowed
        if name == "scatter":
            pairs = [_replaced(scattered_to(eqn, args[1]), pairs[0], i)]
        moved = [
            self._moved(args[i].weights, targets, origins, out.aval.size)
            for (targets, origins), out in zip(pairs, eqn.outvars, strict=True)
        ]
        if name == "neg" or (name, i) == ("sub", 1):
            return [-moved[0]]
        if name == "select_n":
            return [self._times(moved[0], args[0] == i - 1, shape, mask=True)]
        if name in ("mul", "div"):
            with np.errstate(all="ignore"):
                factor = args[1 - i] if name == "mul" else np.ones((), self._dtype) / args[1]
            return [self._times(moved[0], factor, shape)]
        return moved

    def _moved(self, weights: Any, targets: np.ndarray, origins: np.ndarray, size: int) -> Any:
        targets, origins = (x.ravel() for x in np.broadcast_arrays(targets, origins))
        if size == weights.shape[0] == len(targets) and np.array_equal(targets, origins):
            return weights
        kept = (targets >= 0) & (origins >= 0)
        if np.diff(weights.indptr)[origins[kept]].sum() > _MOST_EACH * self._room:
            raise _Unfollowed
        terms = weights[origins[kept]].tocoo()
        return self._matrix(terms.data, targets[kept][terms.row], terms.col, size)

    def _times(self, weights: Any, factor: Any, shape: Any, mask: bool = False) -> Any:
        size, terms = weights.shape[0], weights.tocoo()
        if not isinstance(factor, jax.core.Tracer):
            scaled = terms.data * np.broadcast_to(factor, shape).ravel()[terms.row]
            return self._matrix(scaled, terms.row, terms.col, size)
        rows, slots, data = terms.row, terms.col, terms.data
        keys = rows.astype(np.int64) * self._size + self._unknowns[slots]
        _, first, sums = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) < len(keys):  # derivatives by one unknown are added up first
            gathered = self._fresh(self._unknowns[slots[first]])
            self._record(gathered[sums], data, slots)
            rows, slots, data = rows[first], gathered, np.ones(len(first))
        places = np.broadcast_to(np.arange(factor.size).reshape(factor.shape), shape).ravel()
        self._factors[id(factor)] = factor, mask
        self._updates.append(
            (new := self._fresh(self._unknowns[slots]), id(factor), places[rows], slots)
        )
        return self._matrix(data, rows, new, size)

    def _record(self, targets: np.ndarray, numbers: np.ndarray, slots: np.ndarray) -> None:
        distinct, places = np.unique(numbers, return_inverse=True)
        self._factors[id(distinct)] = distinct, False
        self._updates.append((targets, id(distinct), places, slots))

    def _fresh(self, unknowns: np.ndarray) -> np.ndarray:
        slots = np.arange(self._used, self._used + len(unknowns))
        self._used += len(unknowns)
        if self._used > self._room:
            raise _Unfollowed
        self._unknowns[slots] = unknowns
        return slots

    def _matrix(self, data: np.ndarray, rows: np.ndarray, slots: np.ndarray, size: int) -> Any:
        from scipy.sparse import csr_array  # slow to import

        kept = data != 0
        return csr_array((data[kept], (rows[kept], slots[kept])), (size, self._room))


def _fixed(node: Node, args: list[Any]) -> list[Any]:
    """Applies an operation to what is no tangent. Indices, and moves of constants, stay known."""
    eqn: Any = node.eqn
    if not any(isinstance(x, jax.core.Tracer) for x in args):
        if eqn.primitive.name in MOVES and not eqn.primitive.multiple_results:
            moved = MOVES[eqn.primitive.name](*map(np.asarray, args), **eqn.params)
            return [np.asarray(moved, eqn.outvars[0].aval.dtype)]
        if all(np.asarray(x).dtype.kind in "biu" for x in args):
            with jax.core.eval_context():
                return list(map(np.asarray, node(*args)))
    return node(*args)


def _replaced(places: np.ndarray, pair: Any, i: int) -> Any:
    """Takes the elements that a scatter replaces out of its first operand's pairs."""
    if len(np.unique(places[places >= 0])) < np.count_nonzero(places >= 0):
        raise _Unfollowed
    targets, origins = pair
    return (targets if i else np.where(np.isin(targets, places), -1, targets)), origins
