"""A spec, checked and resolved: the program to run, the points to run it on, and what to store."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweepax.analyses import build_program, settings, stored_variables
from sweepax.errors import InputError, brief, suggestion, within
from sweepax.kernels.program import Program, Values
from sweepax.models.equations import Equations
from sweepax.models.names import BOOKKEEPING
from sweepax.spec.axes import axis_values, repeated
from sweepax.spec.defaults import with_defaults
from sweepax.spec.loading import Source, label, load
from sweepax.spec.record import Record, record
from sweepax.spec.schema import Spec
from sweepax.storage.chunks import Chunk, Chunks
from sweepax.storage.layout import Axis, Layout, Variable

MAX_AXES = 24
MAX_POINTS = 10**18


@dataclass(frozen=True)
class Plan:
    record: Record
    program: Program
    dtype: np.dtype
    axes: Mapping[str, Axis]
    shared: Values  # every number that isn't swept
    variables: Mapping[str, Variable]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes.values())

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def layout(self, chunks: Chunks) -> Layout:
        return Layout(self.axes, self.variables, chunks)

    def values(self, chunk: Chunk) -> Values:
        """The points of one chunk. The whole grid is never made."""
        spans = [np.arange(part.start, part.stop) for part in chunk.slices]
        return self._values(np.meshgrid(*spans, indexing="ij", sparse=True), chunk.shape)

    def sample(self, count: int) -> Values:
        """Points drawn from all over the grid, the same ones each time."""
        random = np.random.default_rng(0)
        return self._values([random.integers(size, size=count) for size in self.shape], (count,))

    def _values(self, indices: Sequence[np.ndarray], shape: tuple[int, ...]) -> Values:
        swept = {
            name: np.broadcast_to(axis.values[index].astype(self.dtype), shape).ravel()
            for (name, axis), index in zip(self.axes.items(), indices, strict=True)
        }
        return {**self.shared, **swept}


def make_plan(source: Source, overrides: Mapping[str, float] | None = None) -> Plan:
    """`overrides` are fixed values that win over the spec's own, and over its axes."""
    with within(label(source)):
        spec = _overridden(load(source), overrides or {})
        dtype = np.dtype(spec.solver.dtype)
        equations = Equations(spec.model, dtype)
        _check_names(spec, [*spec.model.parameters, *equations.starts, "t_end"])
        spec = with_defaults(spec, equations.autonomous)
        return Plan(
            record=record(spec, equations.function.fingerprint if equations.function else None),
            program=build_program(spec, equations.system()),
            dtype=dtype,
            axes=_axes(spec, equations, dtype),
            shared=_shared(spec, dtype),
            variables=stored_variables(spec, equations.observed, dtype),
        )


def _overridden(spec: Spec, overrides: Mapping[str, float]) -> Spec:
    for name in overrides.keys() & spec.sweep.keys():
        warnings.warn(f"{name} is fixed at {overrides[name]:g}, and so not swept", stacklevel=1)
    sweep = {name: axis for name, axis in spec.sweep.items() if name not in overrides}
    return spec.model_copy(update={"sweep": sweep, "set": {**spec.set, **overrides}})


def _check_names(spec: Spec, settable: list[str]) -> None:
    for table, names in (("sweep", spec.sweep), ("set", spec.set)):
        for name in names:
            if name not in settable:
                start = f"{name}_init"
                advice = suggestion(start if start in settable else name, settable)
                raise InputError(f"{table}: {brief(name)} is not a parameter or a start. {advice}")
    for name in spec.sweep:
        if name in spec.set:
            raise InputError(f"set.{name}: it is also swept. Keep one of the two")
        if name in BOOKKEEPING:
            raise InputError(f"sweep.{name}: the results already use this name")


def _axes(spec: Spec, equations: Equations, dtype: np.dtype) -> dict[str, Axis]:
    if len(spec.sweep) > MAX_AXES:
        raise InputError(f"sweep: there are {len(spec.sweep)} axes; the limit is {MAX_AXES}")
    axes, points = {}, 1
    for name, axis in spec.sweep.items():
        with within(f"sweep.{name}"):
            values = axis_values(axis)
            if (twin := repeated(_narrowed(name, values, dtype))) is not None:
                raise InputError(f"{dtype} can't tell the values near {twin} apart")
        unit = spec.model.units.get({**equations.starts, "t_end": "t"}.get(name, name))
        axes[name] = Axis(values, {"units": unit} if unit else {})
        points *= len(values)
        if points > MAX_POINTS:
            raise InputError(f"sweep: over {MAX_POINTS:.0e} points, which is too big for any disk")
    return axes


def _shared(spec: Spec, dtype: np.dtype) -> Values:
    shared = {}
    for name, value in {**spec.model.parameters, **spec.set, **settings(spec)}.items():
        if name not in spec.sweep:
            with within(name):
                whole = isinstance(value, int)
                kind = np.dtype(f"i{dtype.itemsize}") if whole else dtype
                shared[name] = _narrowed(name, np.asarray(value), kind)
    return shared


def _narrowed(name: str, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if name == "t_end" and values.min() < 0:
        raise InputError(f"must be 0 or more, not {values.min():g}")
    if dtype.kind == "f":
        size, limits = np.abs(values), np.finfo(dtype)
        beyond = (size > float(limits.max)) | ((size > 0) & (size < float(limits.tiny)))
        if beyond.any():
            raise InputError(f"{values[beyond][0]:g} is beyond the range of {dtype}")
    return values.astype(dtype)
