"""Holds a stored dataset's values uncompressed in nameless files, to be read in any order."""

import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepax.storage.layout import Chunks
from sweepax.storage.writer import free_bytes

if TYPE_CHECKING:
    import xarray

_BLOCK_BYTES = 2**25


class Spool:
    """Is filled when it is first asked, in each process that it is sent to."""

    def __init__(self, folder: Path | None, spare: int = 0) -> None:
        """It leaves `spare` bytes of the disk. With no `folder`, it uses the temporary one."""
        self._folder, self._spare, self._lock = folder, spare, Lock()
        self._arrays: dict[str, np.ndarray] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, (self._folder, self._spare)

    def arrays(self, variables: Mapping[str, "xarray.Variable"]) -> dict[str, np.ndarray]:
        """Gives the values of the variables, read in their order, or none if there is no room."""
        with self._lock:
            if self._arrays is None:
                arrays, folder = {}, self._folder or Path(tempfile.gettempdir())
                with suppress(OSError):
                    if sum(x.nbytes for x in variables.values()) + self._spare < free_bytes(folder):
                        arrays = {name: _mapped(x, folder) for name, x in variables.items()}
                self._arrays = arrays
            return self._arrays


def _mapped(variable: "xarray.Variable", folder: Path) -> np.ndarray:
    blocks = Chunks.of_at_most(_BLOCK_BYTES // variable.dtype.itemsize, variable.shape)
    with tempfile.TemporaryFile(dir=folder) as file:
        for index in range(blocks.count):  # on a full disk, a write through a map would crash
            file.write(np.ascontiguousarray(variable[blocks[index].slices].values).data)
        file.flush()
        return np.asarray(np.memmap(file, variable.dtype, "r", shape=variable.shape))
