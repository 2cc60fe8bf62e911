"""A spec, checked and resolved: the program to run, the points to run it on, and what to store."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweepax.analyses.runs import run_recipe, settings
from sweepax.analyses.threshold import threshold_recipe
from sweepax.errors import InputError, brief, suggestion, within
from sweepax.kernels.program import Program, Values
from sweepax.models.equations import Equations
from sweepax.spec.analyses import AfterTransient, Lyapunov, Timed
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
    inner: Mapping[str, Axis]
    searched: str | None  # the number that a threshold varies
    point_bytes: int  # of all that is computed, kept or not

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes.values())

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def layout(self, chunks: Chunks) -> Layout:
        return Layout(self.axes, self.variables, chunks, self.inner)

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
        if self.searched:
            swept[self.searched] = np.zeros(math.prod(shape), self.dtype)
        return {**self.shared, **swept}


def make_plan(source: Source, overrides: Mapping[str, float] | None = None) -> Plan:
    """`overrides` are fixed values that win over the spec's own, and over its axes."""
    with within(label(source)):
        spec = _overridden(load(source), overrides or {})
        dtype = np.dtype(spec.solver.dtype)
        equations = Equations(spec.model, dtype)
        timed = ["t_end"] if isinstance(spec.run, Timed) else []
        _check_names(spec, [*spec.model.parameters, *equations.starts, *timed])
        spec = with_defaults(spec, equations.autonomous)
        axes, shared = _axes(spec, equations, dtype), _shared(spec, dtype)
        whole = run_recipe(spec, equations)
        if spec.searched:
            with within("analysis.between"):
                _narrowed(spec.searched, np.array(spec.analysis.between), dtype)
            whole = threshold_recipe(spec, equations, whole)
        for name in axes.keys() & {*whole.variables, *whole.inner}:
            raise InputError(f"sweep.{name}: the results already use this name")
        if timed:
            _check_times(spec, axes)
        recipe = whole.keeping(spec.analysis.keep)
        return Plan(
            record=record(spec, equations.function.fingerprint if equations.function else None),
            program=recipe.program,
            dtype=dtype,
            axes=axes,
            shared=shared,
            variables=recipe.variables,
            inner=recipe.inner,
            searched=spec.searched,
            point_bytes=dtype.itemsize * sum(v.size(whole.inner) for v in whole.variables.values()),
        )


def _overridden(spec: Spec, overrides: Mapping[str, float]) -> Spec:
    for name in overrides.keys() & spec.sweep.keys():
        warnings.warn(f"{name} is fixed at {overrides[name]:g}, and so not swept", stacklevel=1)
    sweep = {name: axis for name, axis in spec.sweep.items() if name not in overrides}
    return spec.model_copy(update={"sweep": sweep, "set": {**spec.set, **overrides}})


def _check_names(spec: Spec, settable: list[str]) -> None:
    searched = [] if spec.searched is None else [spec.searched]
    tables = {"sweep": [*spec.sweep], "set": [*spec.set], "analysis.parameter": searched}
    for table, names in tables.items():
        for name in names:
            if name == "t_end" and name not in settable:
                raise InputError(f"{table}: {spec.run.kind} has no t_end")
            if name not in settable:
                start = f"{name}_init"
                advice = suggestion(start if start in settable else name, settable)
                raise InputError(f"{table}: {brief(name)} is not a parameter or a start. {advice}")
    for name in spec.sweep:
        if name in spec.set:
            raise InputError(f"set.{name}: it is also swept. Keep one of the two")
    for table in ("sweep", "set"):
        if spec.searched in tables[table]:
            raise InputError(f"{table}.{spec.searched}: the threshold varies it. Remove it here")


def _check_times(spec: Spec, axes: Mapping[str, Axis]) -> None:
    place, ends = f"{spec.run_place}.t_end", np.array([spec.run.t_end])
    if "t_end" in axes:
        place, ends = "sweep.t_end", axes["t_end"].values
    elif spec.searched == "t_end":
        place, ends = "analysis.between", np.array(spec.analysis.between)
    transient = spec.run.transient if isinstance(spec.run, AfterTransient) else 0
    if spec.model.discrete:
        if spec.searched == "t_end":
            raise InputError("analysis.parameter: a map's t_end is whole, and can't be bisected")
        for key, times in ((place, ends), (f"{spec.run_place}.transient", np.array([transient]))):
            for time in times[times % 1 != 0]:
                raise InputError(f"{key}: a map takes a whole number of iterations, not {time:g}")
    if ends.min() < transient or (ends.min() == transient and isinstance(spec.run, Lyapunov)):
        raise InputError(
            f"{place}: {ends.min():g} leaves no time after the transient of {transient:g}. "
            "t_end counts from 0, and includes the transient"
        )


def _axes(spec: Spec, equations: Equations, dtype: np.dtype) -> dict[str, Axis]:
    if len(spec.sweep) > MAX_AXES:
        raise InputError(f"sweep: there are {len(spec.sweep)} axes; the limit is {MAX_AXES}")
    axes, points = {}, 1
    for name, axis in spec.sweep.items():
        with within(f"sweep.{name}"):
            values = axis_values(axis)
            if (twin := repeated(_narrowed(name, values, dtype))) is not None:
                raise InputError(f"{dtype} can't tell the values near {twin} apart")
        unit = equations.unit(name)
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
