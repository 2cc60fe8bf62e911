"""Orders and factors a sparse matrix when compiling, with its pivots on the diagonal.

Each pivot is the one whose row and column have the least product of entries (Markowitz, 1957), as
in KPP's solvers for kinetics (Damian et al., 2002). That suits a Rosenbrock step's matrix, whose
diagonal a shorter step always strengthens.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.linear.updates import Updates


@dataclass(frozen=True, eq=False)
class Sparse:
    """Lays a matrix's entries out in a list, which begins with the diagonal."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    room: int  # for the entries, those that fill in, and the factors
    factoring: Updates
    solving: Updates

    @classmethod
    def of(cls, pattern: Any, most: float) -> "Sparse | None":
        """Gives None if factoring would take over `most` multiply-adds."""
        size = pattern.shape[0]
        listed = zip(*(x.tolist() for x in pattern.nonzero()), strict=True)
        entries = list(dict.fromkeys([*((k, k) for k in range(size)), *listed]))
        places, fresh = {at: k for k, at in enumerate(entries)}, count(len(entries))
        factoring, forward, backward = (list[tuple[int, int, int]]() for _ in range(3))
        above: list[list[int]] = [[] for _ in range(size)]
        for k, lower, upper in _markowitz(entries, size):
            if len(factoring) + len(lower) * len(upper) > most:
                return None
            factoring.append((k, k, k))
            for rows, solving in ((above[k], backward), (lower, forward)):
                for i in rows:  # a column of either factor is divided by its pivot
                    factoring.append((share := next(fresh), places[i, k], k))
                    solving.append((i, share, k))
            for i, share, _ in forward[len(forward) - len(lower) :]:
                for j in upper:
                    if (i, j) not in places:
                        places[i, j] = next(fresh)
                    factoring.append((places[i, j], share, places[k, j]))
            for j in upper:
                above[j].append(k)
        tables = (
            np.array(x, np.int32).reshape(-1, 3) for x in (factoring, forward + backward[::-1])
        )
        own_rows, own_columns = np.transpose(entries)
        return cls(size, own_rows, own_columns, next(fresh), *map(Updates, tables))

    def identity(self, dtype: Any) -> np.ndarray:
        return (self.rows == self.columns).astype(dtype)

    def diagonal(self, entries: Array) -> Array:
        return entries[: self.size]

    def solver(self, entries: Array, shift: float) -> Callable[[Array], Array]:
        """Factors a matrix that is `shift` times the identity, plus a multiple of a Jacobian.

        A pivot that has cancelled to far below `shift` would cost the solutions over a quarter of
        their digits, so they are NaN instead. Pivots don't depend on the units of the states.
        """
        blank = jnp.zeros(self.room - len(entries), entries.dtype)
        factors = self.factoring(jnp.concatenate([entries, blank]))
        inverses, least = -factors[: self.size], shift * float(jnp.finfo(entries.dtype).eps) ** 0.25
        inverses = jnp.where(jnp.abs(inverses) * least < 1, inverses, jnp.nan)
        return lambda b: self.solving(b, factors) * inverses


def _markowitz(
    entries: list[tuple[int, int]], size: int
) -> Iterator[tuple[int, list[int], list[int]]]:
    """Yields each pivot, with the rows that are left in its column, and the columns in its row."""
    lower, upper = ([set[int]() for _ in range(size)] for _ in range(2))
    for i, j in entries[size:]:
        lower[j].add(i)
        upper[i].add(j)

    def cost(k: int) -> tuple[int, int]:
        return len(lower[k]) * len(upper[k]), k

    waiting, done = sorted(map(cost, range(size))), set[int]()
    while waiting:
        noted = heapq.heappop(waiting)
        if (k := noted[1]) in done or noted != cost(k):
            continue
        done.add(k)
        yield k, sorted(lower[k]), sorted(upper[k])
        for own, other in ((upper, lower), (lower, upper)):
            for i in other[k]:
                own[i] |= own[k]
                own[i] -= {i, k}
        for i in lower[k] | upper[k]:
            heapq.heappush(waiting, cost(i))
