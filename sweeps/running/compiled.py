"""Defines `sweepax.compile`, which makes a sweep's kernel a function of arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sweepax.errors import InputError, brief, within
from sweepax.kernels.program import Batched, Watch
from sweepax.running.backends import Options
from sweepax.running.plan import Plan, make_plan, narrowed
from sweepax.spec.design import POINT
from sweepax.spec.loading import Source, label
from sweepax.spec.overrides import Overrides
from sweepax.storage.layout import Axis

_CAPACITY = 1024  # points that a kernel takes at a time


class Compiled:
    """Computes a spec's results at any values of some of its numbers."""

    def __init__(self, plan: Plan, names: Sequence[str], options: Options) -> None:
        capacity = min(_CAPACITY, options.chunks(_repeated(plan, _CAPACITY**2)).chunk_points)
        self._plan, self._names = _repeated(plan, capacity), list(names)
        kernel = options.compile(self._plan, capacity)
        self._kernel = Batched(kernel, capacity, options.threads(plan))

    def __call__(self, **given: ArrayLike) -> dict[str, np.ndarray]:
        if given.keys() != set(self._names):
            raise InputError(f"expected values of {brief(self._names)}, not of {brief([*given])}")
        exact = {name: self._numbers(name, given[name]) for name in self._names}
        try:
            (count,) = np.broadcast_shapes((1,), *(x.shape for x in exact.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {x.shape}" for name, x in exact.items())
            raise InputError(f"expected numbers, or rows of one length, not {shapes}") from None
        if not count:
            raise InputError("there are no points, since the values are empty")
        results = self._kernel(self._plan.values_of(exact, (count,)), count, Watch())
        stored = self._plan.variables.items()
        return {name: results[name].astype(x.dtype, copy=False) for name, x in stored}

    def _numbers(self, name: str, given: ArrayLike) -> np.ndarray:
        with within(name):
            values = np.asarray(given)
            if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
                raise InputError(f"expected finite numbers, not {brief(values.tolist())}")
            if values.size:
                narrowed(name, values := values.astype(float), self._plan.dtype)
        return values


def _repeated(plan: Plan, points: int) -> Plan:
    """Gives a plan of so many points that are all its first, for which kernels are sized."""
    first = plan.first_point()
    columns = {name: Axis(np.broadcast_to(x, points)) for name, x in first.items()}
    return replace(plan, axes={POINT: Axis(np.arange(points), columns=columns)})


def compile(
    spec: Source,
    names: Sequence[str],
    *,
    backend: str | None = None,
    workers: int | None = None,
    set: Mapping[str, Any] | None = None,
) -> Compiled:
    """Compile a spec once, to run it on many small batches of points.

    The function that this gives takes a number or a row of numbers for each of `names`, by keyword.
    It returns a dict of arrays with the points first, `status` among them. It makes no store,
    dataset, notice or audit.

    Args:
        spec: as for `sweepax.run`. Whatever it sweeps must be among `names`, or be `set`.
        names: the parameters, starts or other numbers that each call gives.
        backend: "simd", "cuda" or "xla".
        workers: how many threads share a large batch. By default, one a core.
        set: changes to the spec, as for `sweepax.run`.

    Examples:
        >>> spec = {"model": {"name": "logistic"}, "analysis": {"kind": "final", "t_end": 100}}
        >>> logistic = sweepax.compile(spec, ["r"])
        >>> logistic(r=[2, 2.5])["x"].round(6).tolist()
        [0.5, 0.6]
    """
    names, changes = [names] if isinstance(names, str) else list(names), Overrides.of(set, None)
    with within(label(spec)):
        loaded = changes.load(spec)
        for name in (name for name in loaded.varied if name not in names):
            raise InputError(f"it sweeps {name}. List that among the names, or set it")
    usual = {"t_end": getattr(loaded.analysis.innermost, "t_end", None) or loaded.model.t_end}
    usual |= {**loaded.model.parameters, **loaded.set}
    # An axis of one value has each name checked, and keeps it from being compiled in.
    axes = {
        x: [usual[x] if isinstance(usual.get(x), float) else 1]
        for x in names
        if x not in loaded.varied
    }
    return Compiled(make_plan(spec, Overrides.of(set, axes)), names, Options(backend, workers))
