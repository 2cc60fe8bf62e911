"""Keeps the plans and kernels of the latest small sweeps, so that a repeat compiles nothing.

A spec is loaded and resolved every time, which reads its files, traces its function and gives its
warnings. Only if all of that comes out the same is the earlier plan used. Whatever can't be
compared in full isn't kept.
"""

import copy
import hashlib
import os
import pickle
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import fields
from threading import Lock
from types import FunctionType
from typing import Any, NamedTuple

import jax

from sweepax.kernels.program import Kernel
from sweepax.running.plan import Plan, completed, plan_of, resolved
from sweepax.spec.schema import Spec

MOST_PLANS, _MOST_KERNELS = 8, 4  # the second is for each plan
_SMALL = 2**22  # bytes: of a spec, of its axes, and of a point while it is computed
_COMPARABLE = (
    "sweepax",
    "numpy",
    "pandas",
    "pyarrow",
    "builtins",
    "copyreg",
    "datetime",
    "pathlib",
)


class _Entry(NamedTuple):
    plan: Plan
    kernels: OrderedDict[Hashable, Kernel]


_entries, _lock = OrderedDict[Hashable, _Entry](), Lock()


def planned(loaded: Spec) -> Plan:
    """Gives what `plan_of` does, which may be the very plan that it gave before."""
    if not (digest := _Digest.of(loaded)):
        return plan_of(loaded)
    # The plan outlives this call, so it mustn't share an array that the caller may change.
    function = loaded.model.equations
    loaded = copy.deepcopy(loaded, {id(function): function} if callable(function) else {})
    problem, axes = resolved(loaded)
    traced = problem.model.function_in_full() if callable(function) else ""
    if traced is None or sum(axis.values.nbytes for axis in axes.values()) > _SMALL:
        return completed(loaded, problem, axes)
    environment = sorted(item for item in os.environ.items() if item[0].startswith("SWEEPAX_"))
    key = digest, traced, repr(environment), repr(jax.config.values)
    if not (entry := _entries.get(key)):
        entry = _Entry(completed(loaded, problem, axes), OrderedDict())
    if entry.plan.working_bytes <= _SMALL:
        _keep(_entries, key, entry, MOST_PLANS)
    return entry.plan


def kernel_for(plan: Plan, key: Hashable, compile_: Callable[[], Kernel]) -> Kernel:
    """Compiles a kept plan once for each `key`, and any other plan every time."""
    same = [field.name for field in fields(Plan) if field.name not in ("asked", "reuse", "mended")]
    with _lock:
        kept = [*_entries.values()]
    for entry in kept:
        if all(getattr(plan, name) is getattr(entry.plan, name) for name in same):
            kernel = entry.kernels.get(key) or compile_()
            _keep(entry.kernels, key, kernel, _MOST_KERNELS)
            return kernel
    return compile_()


def forget(plan: Plan | None = None) -> None:
    """Drops the plan that this one is, or was derived from. By default, it drops them all."""
    with _lock:
        for key, entry in [*_entries.items()]:
            if plan is None or plan.problem is entry.plan.problem:
                del _entries[key]


def _keep(kept: OrderedDict[Hashable, Any], key: Hashable, value: Any, most: int) -> None:
    with _lock:
        kept[key] = value
        kept.move_to_end(key)
        while len(kept) > most:
            kept.popitem(last=False)


class _Digest(pickle.Pickler):
    """Hashes all that is in a spec: every element, the order of keys, and which were given."""

    def __init__(self, function: Any) -> None:
        self._function, self._hash, self._room = function, hashlib.sha256(), _SMALL
        super().__init__(self, pickle.HIGHEST_PROTOCOL)
        self.fast = True  # so that equal values are alike whether or not they are one object

    @classmethod
    def of(cls, spec: Spec) -> bytes | None:
        digest = cls(spec.model.equations if callable(spec.model.equations) else None)
        try:
            digest.dump(spec)
        except Exception:  # an object may refuse to be pickled in any way
            return None
        return digest._hash.digest()

    def write(self, content: Any) -> None:
        self._room -= memoryview(content).nbytes
        if self._room < 0:
            raise pickle.PicklingError("the spec is too large to keep")
        self._hash.update(pickle.PickleBuffer(content).raw())

    def reducer_override(self, item: Any) -> Any:
        if item is self._function:  # which a kept plan keeps alive, so that no other has its id
            return int, (id(item),)
        # A user's own analysis is known only by its name, and may read anything.
        if (
            isinstance(item, type | FunctionType)
            and item.__module__.split(".")[0] not in _COMPARABLE
        ):
            raise pickle.PicklingError(f"{item} can't be compared")
        return NotImplemented
