"""The devices that share a batch. Each takes its own points, so none ever talks to another."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

BATCHES = 2  # on an accelerator at once, so that one computes while the other is moved
_UNKNOWN_MEMORY = 2**32


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def nbytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def stacked(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), shapes)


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
    def room(self) -> int:
        """Bytes for one batch on each device, with as much again to spare."""
        stats = (device.memory_stats() or {} for device in self._mesh.devices)
        return min(each.get("bytes_limit", _UNKNOWN_MEMORY) for each in stats) // (2 * BATCHES)

    def put(self, arrays: Any) -> Any:
        """Split along the first axis."""
        return jax.device_put(arrays, self._sharding)

    def compile(
        self, function: Callable[..., Any], *shares: Any, donate: Sequence[int] = ()
    ) -> Any:
        """`function` takes one device's share of each argument, and `shares` are their shapes."""

        def whole(share: Any) -> jax.ShapeDtypeStruct:
            shape = (self.count * share.shape[0], *share.shape[1:])
            return jax.ShapeDtypeStruct(shape, share.dtype, sharding=self._sharding)

        if self.count > 1:
            specs: dict[str, Any] = {"in_specs": self._split, "out_specs": self._split}
            function = jax.shard_map(function, mesh=self._mesh, check_vma=False, **specs)
        jitted = jax.jit(function, out_shardings=self._sharding, donate_argnums=donate)
        return self.build(jitted, jax.tree.map(whole, shares))

    def build(self, jitted: Any, shapes: Any) -> Any:
        return jitted.lower(*shapes).compile()
