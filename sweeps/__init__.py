"""Sweeps the parameters of dynamical systems, from a spec to xarray and zarr."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sweepax.api import open, run
    from sweepax.errors import InputError
    from sweepax.plots.plotting import plot
    from sweepax.results.exporting import export
    from sweepax.results.inspecting import inspect
    from sweepax.results.sensitivity import sensitivity
    from sweepax.results.verifying import verify
    from sweepax.running.compiled import compile
    from sweepax.service.client import Client
    from sweepax.spec.schema import Spec

__all__ = [
    "Client",
    "InputError",
    "Spec",
    "compile",
    "export",
    "inspect",
    "open",
    "plot",
    "run",
    "sensitivity",
    "verify",
]

# Loaded on first use, so that `sweepax --help` doesn't wait for JAX.
_HOMES = {
    "Client": "service.client",
    "InputError": "errors",
    "Spec": "spec.schema",
    "compile": "running.compiled",
    "export": "results.exporting",
    "inspect": "results.inspecting",
    "open": "api",
    "plot": "plots.plotting",
    "run": "api",
    "sensitivity": "results.sensitivity",
    "verify": "results.verifying",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("sweepax")
    if name not in _HOMES:
        raise AttributeError(f"module 'sweepax' has no attribute {name!r}")
    return getattr(import_module(f"sweepax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
