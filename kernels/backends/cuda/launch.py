"""Launching PTX from inside `jax.jit`, which leaves memory, streams and devices to JAX."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sweepax.kernels.backends.cuda.threads import WARP

TARGET = "__gpu$xla.gpu.ptx"  # internal to XLA: `make gpu-check` tries it on the installed JAX
WORKSPACE = "workspace"  # a buffer that a kernel makes for its own use


@dataclass(frozen=True)
class Signature:
    """A kernel's buffers, by name."""

    reads: list[str]
    updates: list[str]
    makes: list[str]

    @property
    def operands(self) -> list[str]:
        return self.reads + self.updates

    @property
    def results(self) -> list[str]:
        return self.updates + self.makes

    @property
    def arguments(self) -> list[str]:
        """As XLA passes them. A buffer that is updated comes twice, with one address."""
        return self.operands + self.results


class Grid(NamedTuple):
    blocks: int
    block: int  # threads in each

    @classmethod
    def of(cls, threads: int, block: int) -> "Grid":
        """The smallest grid that has this many threads."""
        return cls(-(-threads // block), block)

    @property
    def threads(self) -> int:
        return self.blocks * self.block


@dataclass(frozen=True)
class Launch:
    name: str
    ptx: str
    signature: Signature
    workspace: int  # bytes for each warp

    def __call__(
        self, buffers: Mapping[str, Array], shapes: Mapping[str, Any], grid: Grid
    ) -> dict[str, Array]:
        """The buffers that it updates and makes."""
        operands, results = self.signature.operands, self.signature.results
        if results in ([], [WORKSPACE]):
            return {}
        size = max(1, self.workspace * grid.threads // WARP)
        shapes = {**shapes, WORKSPACE: jax.ShapeDtypeStruct((1, size), np.uint8)}
        call = jax.ffi.ffi_call(
            TARGET,
            [shapes[name] for name in results],
            input_output_aliases={
                operands.index(name): results.index(name) for name in self.signature.updates
            },
            custom_call_api_version=1,
            legacy_backend_config=self._config(grid),
        )
        made = zip(results, call(*(buffers[name] for name in operands)), strict=True)
        return {name: buffer for name, buffer in made if name != WORKSPACE}

    def _config(self, grid: Grid) -> str:
        """A dictionary in MLIR's syntax."""
        text = re.sub(r'["\\\n\t]', lambda found: f"\\{ord(found[0]):02X}", self.ptx)
        return (
            f'{{name = "{self.name}", kernel_type = "ptx", kernel_data = "{text}", '
            f"grid_x = {grid.blocks}, grid_y = 1, grid_z = 1, "
            f"block_x = {grid.block}, block_y = 1, block_z = 1, shared_mem_bytes = 0}}"
        )
