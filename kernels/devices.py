"""Shares a batch among devices. Each takes its own points, so none ever talks to another."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

BATCHES = 2  # on an accelerator at once, so that one computes while the other is moved
MOST_POINTS = 2**20  # in a batch, on each device: several for each thread, so that few stand idle
_UNKNOWN_MEMORY, _UNKNOWN_MULTIPROCESSORS = 2**32, 32
_VISIT = 0.1  # seconds between returns to the host, which reports progress and may stop


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def paced(work: int, seconds: float, wanted: float | None = None) -> int:
    """Tells how much to give a device next, after this much `work` took it `seconds`."""
    return max(1, int(work * min(8, (wanted or _VISIT) / seconds)))


def nbytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def stacked(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), shapes)


@jax.jit
def _take(arrays: Any, rows: Any) -> Any:
    return jax.tree.map(lambda x: x[rows], arrays)


class Devices:
    def __init__(self, devices: Sequence[Any]) -> None:
        self.first, self.count = devices[0], len(devices)
        self.accelerated = self.first.platform != "cpu"
        self._mesh, self._split = Mesh(np.array(devices), "devices"), PartitionSpec("devices")
        self._sharding = NamedSharding(self._mesh, self._split)

    @classmethod
    def visible(cls, most: int | None = None) -> "Devices":
        return cls(jax.local_devices()[:most])

    def __str__(self) -> str:
        several = f"{self.count} × " * (self.count > 1)
        return f"{self.first.platform} ({several}{self.first.device_kind})"

    @property
    def nvidia(self) -> bool:
        """Tells whether the devices are NVIDIA's. JAX calls AMD's devices GPUs too."""
        return self.accelerated and "cuda" in self.first.client.platform_version.lower()

    @property
    def multiprocessors(self) -> int:
        """Tells how many each device has."""
        return getattr(self.first, "core_count", _UNKNOWN_MULTIPROCESSORS)

    @property
    def room(self) -> int:
        """Gives the bytes for one batch on each device, with as much again to spare."""
        stats = (device.memory_stats() or {} for device in self._mesh.devices)
        return min(each.get("bytes_limit", _UNKNOWN_MEMORY) for each in stats) // (2 * BATCHES)

    def put(self, arrays: Any) -> Any:
        """Sends arrays to the devices, split along the first axis."""
        return jax.device_put(arrays, self._sharding)

    def fetch(self, arrays: Mapping[str, Any], rows: np.ndarray) -> dict[str, np.ndarray]:
        """Fetches these ascending `rows` of arrays that are split. Few others are moved."""
        if not self.accelerated or not arrays:
            return {name: np.asarray(array)[rows] for name, array in arrays.items()}
        shares: dict[int, dict[str, Any]] = defaultdict(dict)
        for name, array in arrays.items():
            for shard in array.addressable_shards:
                shares[shard.index[0].start or 0][name] = shard.data
        size, parts = len(array) // self.count, []
        for start, share in sorted(shares.items()):
            if count := len(own := rows[(start <= rows) & (rows < start + size)] - start):
                padded = np.resize(own, min(size, 2 ** (count - 1).bit_length()))  # few shapes
                taken = jax.device_get(_take(share, padded))
                parts.append({name: x[:count] for name, x in taken.items()})
        return {name: np.concatenate([part[name] for part in parts]) for name in arrays}

    def compile(
        self,
        function: Callable[..., Any],
        *shares: Any,
        donate: Sequence[int] = (),
        scalar: bool = False,
    ) -> Any:
        """`function` takes one device's share of each argument, and `shares` are their shapes.

        `scalar` code runs no faster on a CPU for LLVM's later passes, a third of its compiling.
        """

        def whole(share: Any) -> jax.ShapeDtypeStruct:
            shape = (self.count * share.shape[0], *share.shape[1:])
            return jax.ShapeDtypeStruct(shape, share.dtype, sharding=self._sharding)

        if self.count > 1:
            specs: dict[str, Any] = {"in_specs": self._split, "out_specs": self._split}
            function = jax.shard_map(function, mesh=self._mesh, check_vma=False, **specs)
        quick = scalar and self.first.platform == "cpu"
        jitted = jax.jit(
            function,
            out_shardings=self._sharding,
            donate_argnums=donate,
            compiler_options={"xla_backend_optimization_level": 1} if quick else None,
        )
        return self.build(jitted, jax.tree.map(whole, shares))

    def build(self, jitted: Any, shapes: Any) -> Any:
        return jitted.lower(*shapes).compile()
