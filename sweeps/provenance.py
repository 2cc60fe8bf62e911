"""What a store records of how it was made."""

import json
import platform
from importlib.metadata import version
from typing import Any

from sweepax.kernels.program import Kernel
from sweepax.plan import Plan


def provenance(plan: Plan, kernel: Kernel) -> dict[str, Any]:
    """Nested values are JSON text, so that the dataset can also be saved as netCDF."""
    packages = ("sweepax", "jax", "jaxlib", "llvmlite", "numpy", "zarr")
    versions = {"python": platform.python_version(), **{name: version(name) for name in packages}}
    return {
        "spec": json.dumps(plan.record),
        "versions": json.dumps(versions),
        "backend": kernel.backend,
        "device": kernel.device,
    }


def resumption(stored: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """Another back end, device or version may differ in the last bits, so the store names each."""

    def setting(attrs: dict[str, Any]) -> dict[str, Any]:
        versions = json.loads(attrs["versions"])
        return {"backend": attrs["backend"], "device": attrs["device"], "versions": versions}

    others = json.loads(stored.get("resumed_with", "[]"))
    if setting(now) in [setting(stored), *others]:
        return {}
    return {"resumed_with": json.dumps([*others, setting(now)])}
