"""Passes a pytree of single numbers to compiled code, as one row of words for each lane."""

from itertools import accumulate
from typing import Any

import jax
import numpy as np

from sweepax.kernels.backends.llvm.lanes import BOOL, Lanes, Memory, with_width

WORD = np.dtype(np.uint32)


class Record:
    """Every number has eight bytes, or four if none needs more, so that each is aligned."""

    def __init__(self, like: Any) -> None:
        leaves, self._tree = jax.tree.flatten(like)
        self._dtypes = [np.dtype(x.dtype) for x in leaves]
        self._each = max(1, *(dtype.itemsize // WORD.itemsize for dtype in self._dtypes))
        *self._starts, self.words = accumulate([self._each] * len(leaves), initial=0)

    def packed(self, values: Any, xp: Any = np) -> Any:
        """Takes arrays with the lanes on their only axis. `xp` is NumPy or JAX's."""
        columns = []
        for x, dtype in zip(jax.tree.leaves(values), self._dtypes, strict=True):
            words = xp.asarray(x, _stored(dtype)).reshape(-1, 1).view(WORD)
            columns += [words] * (self._each // words.shape[1])
        return xp.concatenate(columns, 1)

    def unpacked(self, words: Any) -> Any:
        places = zip(self._starts, self._dtypes, strict=True)
        leaves = (
            words[:, at : at + self._each].view(_stored(x))[:, 0].astype(x) for at, x in places
        )
        return jax.tree.unflatten(self._tree, leaves)

    def read(self, memory: Memory) -> Any:
        """Gives each number in every lane of a vector. LLVM drops the loads that aren't used."""
        leaves = (x.splat(0).astype(dtype) for x, dtype in self._places(memory))
        return jax.tree.unflatten(self._tree, leaves)

    def write(self, memory: Memory, values: Any) -> None:
        leaves: list[Lanes] = jax.tree.leaves(values)
        with with_width(memory.builder, 1):
            for (place, _), x in zip(self._places(memory), leaves, strict=True):
                place.vector(0).set(x.astype(place.dtype))

    def _places(self, memory: Memory) -> list[tuple[Memory, np.dtype]]:
        places = zip(self._starts, self._dtypes, strict=True)
        return [(Memory(memory.builder, (memory + at).address, _stored(x)), x) for at, x in places]


def _stored(dtype: np.dtype) -> np.dtype:
    return WORD if dtype == BOOL else dtype
