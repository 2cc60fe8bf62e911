"""Resolves a spec into the program to run, the points to run it on, and what to store.

A store's `spec` has every default filled in, so that it repeats the sweep exactly. Under a change
those defaults may no longer fit, so a changed store begins from what was asked.
"""

import json
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepax.analyses.common.analysis import Problem
from sweepax.analyses.common.timed import AfterTransient, Timed, time_at
from sweepax.errors import InputError, within
from sweepax.kernels.grids.program import GridProgram
from sweepax.kernels.program import Program, Values
from sweepax.models.angles import named_angles
from sweepax.models.kind import ModelKind, Varied
from sweepax.models.settings import check_max_steps, check_noise_keys
from sweepax.models.stepped import Stepped
from sweepax.running.checks import check_names, check_ranges
from sweepax.spec.changes import changed
from sweepax.spec.design import POINT, axis_values, repeated
from sweepax.spec.loading import Source, label, load
from sweepax.spec.overrides import Overrides
from sweepax.spec.record import Record, flattened, innermost, record
from sweepax.spec.schema import Spec
from sweepax.spec.stored import dataset_of, is_stored, tables_in
from sweepax.storage.layout import Axis, Chunk, Chunks, Layout, Variable

if TYPE_CHECKING:
    import xarray

MAX_AXES = 24
MAX_FOOTPRINT = 2**27
MAX_POINTS = 10**18
_TIMES = {"t_end": "t_end", "transient": "analysis.transient"}  # as a point names them
_DRAWING = 6  # numbers that the host holds for each that it draws
ASKED = "asked"  # the attribute


@dataclass(frozen=True)
class _Rows(Axis):
    """The axis of a table's points has columns of labels too, which reach no kernel."""

    labels: tuple[str, ...] = ()

    def varying(self, dim: str) -> Mapping[str, Axis]:
        return {name: x for name, x in self.columns.items() if name not in self.labels}


@dataclass(frozen=True)
class Plan:
    spec: Spec  # as it was loaded: enough to make the plan again
    record: Record
    asked: str | None  # the attribute that tells which of the record's values weren't derived
    program: Program | GridProgram
    dtype: np.dtype
    axes: Mapping[str, Axis]
    shared: Values  # every number that isn't swept
    variables: Mapping[str, Variable]
    inner: Mapping[str, Axis]
    searched: tuple[str, ...]  # the numbers that the analysis varies by itself
    columns: Mapping[str, tuple[int, ...]]  # further values that it varies, with their shapes
    point_bytes: int  # of all that is computed, kept or not
    working_bytes: int  # of a point, while it is computed
    problem: Problem  # with every default filled in
    reuse: Any = None  # the `Reuse` of an earlier sweep
    mended: Any = None  # that attribute, if its audit has asked for finer settings

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes.values())

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def runs(self) -> int:
        """Counts the runs that a point may ask of the kernel at once."""
        return self.problem.spec.analysis.runs()

    def check_new(self) -> None:
        """Refuses what can only be resumed: older stores lack a result that a model has named."""
        run, model = self.problem.spec.analysis.innermost, self.problem.model
        if isinstance(run, AfterTransient) and isinstance(model, Stepped):
            rates = [f"{angle.name}_winding" for angle in named_angles(model.equations)]
            for name in filter(
                model.formulas.declares, rates + ["event_rate"] * bool(model.model.events)
            ):
                raise InputError(
                    f"model: the results of {run.kind} already use the name {name!r}. Rename yours"
                )

    def layout(self, chunks: Chunks) -> Layout:
        return Layout(self.axes, self.variables, chunks, self.inner)

    def values(self, chunk: Chunk) -> Values:
        """Gives the points of one chunk. The whole grid is never made."""
        return self._values(_indices(chunk), chunk.shape)

    def exact(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """Gives a chunk's swept values, before any are narrowed to float32."""
        swept = self._swept(_indices(chunk)).items()
        return {name: np.broadcast_to(x, chunk.shape).ravel() for name, x in swept}

    def sample(self, count: int) -> Values:
        """Draws points from all over the grid, the same ones each time."""
        random = np.random.default_rng(0)
        return self._values([random.integers(size, size=count) for size in self.shape], (count,))

    def values_at(self, at: np.ndarray) -> dict[str, np.ndarray]:
        """Each row of `at` is a point's indices along the axes."""
        return dict(self._values(list(at.T), (len(at),)))

    def _swept(self, indices: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: column.values[index]
            for (dim, axis), index in zip(self.axes.items(), indices, strict=True)
            for name, column in axis.varying(dim).items()
        }

    def _values(self, indices: Sequence[np.ndarray], shape: tuple[int, ...]) -> Values:
        return self.values_of(self._swept(indices), shape)

    def first_point(self) -> dict[str, np.ndarray]:
        return self._swept([np.zeros((), int)] * len(self.axes))

    def values_of(self, exact: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> Values:
        """Gives the points at which the swept numbers are `exact`, broadcast to `shape`."""
        swept = {k: np.broadcast_to(x.astype(self.dtype), shape).ravel() for k, x in exact.items()}
        swept |= self.problem.model.random_columns(self.problem.spec, exact, shape)
        for key in self.problem.spec.analysis.innermost.formulas():
            times = np.asarray(time_at(self.problem, key, exact), self.dtype)
            swept[_TIMES[key]] = np.broadcast_to(times, shape).ravel()
        for name, own in {**dict.fromkeys(self.searched, ()), **self.columns}.items():
            given = swept.get(name, self.shared.get(name, 0))
            swept[name] = np.full((math.prod(shape), *own), given, self.dtype)
        return {**self.shared, **swept}


def _indices(chunk: Chunk) -> Sequence[np.ndarray]:
    spans = [np.arange(part.start, part.stop) for part in chunk.slices]
    return np.meshgrid(*spans, indexing="ij", sparse=True)


def make_plan(
    source: Source,
    overrides: Overrides | None = None,
    planner: Callable[[Spec], Plan] | None = None,
) -> Plan:
    overrides, planner = overrides or Overrides(), planner or plan_of
    with within(label(source)):
        if not is_stored(source):
            return planner(overrides.load(source))
        data = dataset_of(source)
        if overrides != Overrides():
            return planner(overrides.load(as_asked(data)))
        return replace(planner(overrides.load(data)), asked=data.attrs.get(ASKED))


def _record_of(source: Source) -> Record:
    """Fills in a spec's defaults, and traces nothing."""
    problem, _ = resolved(load(source))
    return record(problem.spec, problem.model.fingerprint)


def resolved(loaded: Spec, varying: Collection[str] = ()) -> tuple[Problem, dict[str, Axis]]:
    dtype = np.dtype(loaded.solver.dtype)
    model = ModelKind.of(loaded.model, dtype, loaded.solver.method)
    timed = ["t_end"] * isinstance(loaded.analysis.innermost, Timed)
    settable = model.settable([*loaded.varied, *loaded.set, *loaded.analysis.varies()])
    check_names(loaded, [*settable, *timed, *model.extra_numbers])
    changing = {*loaded.varied, *loaded.analysis.varies(), *varying}
    numbers = model.model.parameters.items()
    model.formulas.known = {
        name: loaded.set.get(name, x) for name, x in numbers if name not in changing
    }
    axes = _axes(loaded, model, dtype)
    return _with_defaults(Problem(loaded, model, _varied(loaded, axes, dtype))), axes


def plan_of(loaded: Spec, varying: Collection[str] = ()) -> Plan:
    """`varying` names any further parameters to which the caller will give values of its own."""
    return completed(loaded, *resolved(loaded, varying))


def completed(loaded: Spec, problem: Problem, axes: Mapping[str, Axis]) -> Plan:
    """A repeated sweep skips this part of planning, so any warning belongs in `resolved`."""
    model, dtype = problem.model, problem.model.dtype
    spec, shared = problem.spec, _shared(problem)
    model.check_values(spec, problem.varied)
    if (footprint := spec.analysis.footprint(problem)) > MAX_FOOTPRINT:
        raise InputError(
            f"analysis: for {model.dimension:,} states, a point of {spec.analysis.innermost.kind} "
            f"holds {footprint:,} numbers while it is computed; the limit is {MAX_FOOTPRINT:,}"
        )
    whole = spec.analysis.computation(problem)
    for name in {*axes, *spec.varied} & {*whole.variables, *whole.inner}:
        raise InputError(f"sweep.{name}: the results already use this name")
    for name in spec.labels.keys() & {*axes, *whole.variables, *whole.inner}:
        raise InputError(f"points.labels: the results already use the name {name}. Rename it")
    kept = whole.keeping(spec.analysis.keep)
    for key in (run := spec.analysis.innermost).formulas():  # for checks that try a few points
        shared = {**shared, _TIMES[key]: run.times(problem, key).min().astype(dtype)[...]}
    check_ranges(problem, axes, shared)
    model.check_program(spec, kept.program, axes, shared)
    computed = kept if model.gridded else whole  # a grid computes no more than is kept
    values = sum(v.size(computed.inner) for v in computed.variables.values())
    values += _DRAWING * sum(math.prod(x.shape) for x in model.formulas.randomness.draws.values())
    return Plan(
        spec=loaded,
        record=record(spec, model.fingerprint),
        asked=json.dumps(_asked_of(loaded)),
        program=kept.program,
        dtype=dtype,
        axes=axes,
        shared=shared,
        variables=kept.variables,
        inner=kept.inner,
        searched=tuple(spec.analysis.varies()),
        columns=spec.analysis.columns(problem),
        point_bytes=dtype.itemsize * values,
        working_bytes=dtype.itemsize * footprint,
        problem=problem,
    )


def _varied(spec: Spec, axes: Mapping[str, Axis], dtype: np.dtype) -> dict[str, Varied]:
    searched = spec.analysis.varies()
    for name, (place, values, _) in searched.items():
        with within(place):
            narrowed(name, values, dtype)
    columns = {name: x for dim, axis in axes.items() for name, x in axis.varying(dim).items()}
    return {name: Varied(f"sweep.{name}", x.values) for name, x in columns.items()} | searched


def _with_defaults(problem: Problem) -> Problem:
    spec = problem.spec
    analysis = spec.analysis.with_defaults(problem)
    check_max_steps(spec.solver)
    check_noise_keys(spec.solver, spec.model)
    if spec.model.bounds and analysis.kind == "branch":
        raise InputError(
            "model.bounds: a branch can end at zero, and at no other bound. Use model.nonnegative"
        )
    fixed = {name: value for name, value in spec.set.items() if name != "t_end"}
    for name, default in problem.model.extra_numbers.items():
        if name not in spec.varied:
            fixed.setdefault(name, spec.model.parameters.get(name, default))
    changes = {"set": fixed, "analysis": analysis, "solver": analysis.solver(problem)}
    return replace(problem, spec=spec.model_copy(update=changes))


def _axes(spec: Spec, model: ModelKind, dtype: np.dtype) -> dict[str, Axis]:
    if len(spec.sweep) > MAX_AXES:
        raise InputError(f"sweep: there are {len(spec.sweep)} axes; the limit is {MAX_AXES}")

    axes, points = dict[str, Axis](), 1
    if spec.columns:
        for name, values in spec.columns.items():
            with within(f"{'points' if spec.points else 'sample.ranges'}.{name}"):
                points = len(narrowed(name, values, dtype))
        columns = {name: model.axis(name, values) for name, values in spec.columns.items()}
        columns |= {name: Axis(values) for name, values in spec.labels.items()}
        axes[POINT] = _Rows(np.arange(points), columns=columns, labels=tuple(spec.labels))
    for name, axis in spec.sweep.items():
        with within(f"sweep.{name}"):
            values = axis_values(axis)
            if (twin := repeated(narrowed(name, values, dtype))) is not None:
                raise InputError(f"{dtype} can't tell the values near {twin} apart")
        axes[name] = model.axis(name, values)
        points *= len(values)
        if points > MAX_POINTS:
            raise InputError(f"sweep: over {MAX_POINTS:.0e} points, which is too big for any disk")
    return axes


def _shared(problem: Problem) -> Values:
    spec, dtype, shared = problem.spec, problem.model.dtype, {}
    settings = problem.model.numbers(spec.solver) | spec.analysis.numbers()
    for name, value in {**problem.model.model.parameters, **spec.set, **settings}.items():
        if name not in spec.varied:
            with within(name):
                whole = isinstance(value, int)
                kind = np.dtype(f"i{dtype.itemsize}") if whole else dtype
                shared[name] = narrowed(name, np.asarray(value), kind)
    for name, values in problem.model.arrays.values.items():
        with within(name):
            narrowed(name, values, dtype)
    return shared


def narrowed(name: str, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if name == "t_end" and values.min() < 0:
        raise InputError(f"must be 0 or more, not {values.min():g}")
    if dtype.kind == "f":
        size, limits = np.abs(values), np.finfo(dtype)
        beyond = (size > float(limits.max)) | ((size > 0) & (size < float(limits.tiny)))
        if beyond.any():
            raise InputError(f"{values[beyond][0]:g} is beyond the range of {dtype}")
    return values.astype(dtype)


def _asked_of(spec: Spec) -> Record:
    """Gives the tables that get defaults, and the names of the series whose period is derived."""
    analysis, solver = (
        table.model_dump(exclude_unset=True, exclude_none=True)
        for table in (spec.analysis, spec.solver)
    )
    if "t_end" in (fixed := dict(spec.set)):  # so that it goes when the analysis does
        innermost(analysis)["t_end"] = fixed.pop("t_end")
    periodic = [name for name, table in spec.model.tables.items() if table.periodic is True]
    return {"analysis": analysis, "solver": solver, "set": fixed, "periodic": periodic}


def as_asked(data: "xarray.Dataset") -> "xarray.Dataset":
    """Gives the dataset with no derived value in its `spec`."""
    record = json.loads(data.attrs["spec"])
    if ASKED not in data.attrs:
        return data.assign_attrs(spec=json.dumps(changed(record, dict(_derived(data)))))
    asked = json.loads(data.attrs[ASKED])
    for name in asked.pop("periodic"):
        record["model"]["tables"][name]["periodic"] = True
    return data.assign_attrs(spec=json.dumps(record | asked))


def _derived(data: "xarray.Dataset") -> Iterator[tuple[str, Any]]:
    """In a store that doesn't say, a value is derived if it comes back when it is left out."""
    record = json.loads(data.attrs["spec"])
    if json.loads(data.attrs["versions"])["sweepax"].startswith("0.1."):
        yield "solver.atol", None  # which that version always filled in
    tries = {f"model.tables.{name}.periodic": True for name in record["model"].get("tables", ())}
    for name, wanted in (dict.fromkeys(_optional(record)) | tries).items():
        again = {}
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            again = _record_of(changed(tables_in(data, {}), {name: wanted}))
        if flattened(again).get(name) == flattened(record).get(name) is not None:
            yield name, wanted


def _optional(record: Record) -> Iterator[str]:
    def keys(place: str, table: Mapping[str, Any]) -> Iterator[str]:
        for key in sorted(table.keys() - {"kind"}):
            yield from keys(f"{place}.of", table[key]) if key == "of" else [f"{place}.{key}"]

    yield from keys("solver", record["solver"])
    yield from keys("analysis", record["analysis"])
    yield from ["set.seed"] * ("seed" in record["set"])
