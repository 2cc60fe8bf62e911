"""Refuses what a spec sweeps or sets, where its model, analysis or tables can't take it."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweepax.analyses.common.analysis import Problem
from sweepax.errors import InputError, brief, suggestion
from sweepax.expressions.expression import Expression
from sweepax.expressions.operations import as_truth
from sweepax.kernels.context import Point
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Values
from sweepax.models.kind import ModelKind
from sweepax.models.tables import Call
from sweepax.spec.design import OTHER_COLUMN, POINT
from sweepax.spec.schema import Spec
from sweepax.storage.layout import Axis

_TRIED = 256  # points, unless a step is costly


def check_names(spec: Spec, settable: list[str]) -> None:
    searched = [*spec.analysis.varies()]
    design = "points" if spec.points else "sample.ranges"
    tables = {
        design: [*spec.columns],
        "sweep": [*spec.sweep],
        "set": [*spec.set],
        "analysis.parameter": searched,
    }
    for table, names in tables.items():
        for name in names:
            if name == "t_end" and name not in settable:
                raise InputError(f"{table}: {spec.analysis.innermost.kind} has no t_end")
            if name not in settable:
                start = f"{name}_init"
                advice = suggestion(start if start in settable else name, settable)
                if table == "points":
                    advice = f"{OTHER_COLUMN} {advice}"
                raise InputError(f"{table}: {brief(name)} is not a parameter or a start. {advice}")
    for name in spec.columns.keys() & spec.sweep.keys():
        raise InputError(f"sweep.{name}: it is also in {design}. Keep one of the two")
    if spec.columns and POINT in spec.varied:
        raise InputError(
            f"{design}: its dimension is called {POINT}, so nothing that varies can be"
        )
    for name in spec.varied:
        if name in spec.set:
            raise InputError(f"set.{name}: it is also swept. Keep one of the two")
    for table in (design, "sweep", "set"):
        for name in (name for name in searched if name in tables[table]):
            raise InputError(f"{table}.{name}: the {spec.analysis.kind} varies it. Remove it here")


def check_ranges(problem: Problem, axes: Mapping[str, Axis], shared: Values) -> None:
    """Refuses a sweep that is bound to leave a table's range. What this misses fails when run.

    It looks at both ends of some runs, for arguments that don't depend on a state.
    """
    model = problem.model
    if not model.formulas.tables.bounded:
        return
    calls = [(x, short) for x, short in _calls(problem) if _is_known(model, x.argument)]
    requires = [x for x in model.formulas.requires.values() if _is_known(model, x) and x.names]
    if not calls:
        return
    swept = _some_points(problem, axes, int(np.clip(0.01 / model.step_cost, 4, _TRIED)))

    def extremes(swept: Point) -> Any:
        point = Point({**jax.tree.map(jnp.asarray, shared), **swept})
        end = point.get("t_end", 0) * swept["run.share"] * _runs_to_its_end(problem)
        verdicts = model.evaluate(requires, point, 0.0, ())
        found = []
        for call, short in calls:
            t = jnp.maximum(end - short, 0)
            (u,) = model.evaluate([call.argument], point, t, ())
            found.append(jnp.stack([t, u.min(), u.max()]))
        return found, jnp.array([as_truth(x).all() for x in verdicts], bool).all()

    with precision(model.dtype):
        found, valid = jax.device_get(jax.jit(lambda x: jax.lax.map(extremes, x))(swept))
    for (call, _), rows in zip(calls, found, strict=True):
        for row in np.flatnonzero(valid):
            for u in call.table.outside(rows[row, 1:])[:1]:
                used = model.terms.reach([call.argument])
                at = {"t": rows[row, 0]} | {name: x[row] for name, x in swept.items()}
                raise _refusal(call, u, {name: x for name, x in at.items() if name in used})


def _calls(problem: Problem) -> Iterator[tuple[Call, float]]:
    """Yields each call to a table, with how long before the end of a run it is last made."""
    model, given = problem.model, {*problem.varied, *problem.spec.set}
    for table, formulas in model.formulas.guarded.items():
        if table == "initial":
            formulas = {name: x for name, x in formulas.items() if f"{name}_init" not in given}
        short = {"equations": model.discrete, "initial": np.inf}.get(table, 0)
        if table in ("equations", "initial", "grid.values"):
            yield from (
                (x, short) for x in model.formulas.tables.calls_in(formulas.values(), model.terms)
            )
    yield from ((call, 0) for call in model.formulas.tables.watched)


def _is_known(model: ModelKind, expression: Expression) -> bool:
    own = model.formulas
    fixed = {*model.model.parameters, *model.arrays.values, *own.terms.names, *own.added}
    return own.terms.reach([expression]) <= fixed - {*own.moving, *own.inputs}


def _runs_to_its_end(problem: Problem) -> bool:
    analysis = problem.spec.analysis.innermost
    stops = getattr(analysis, "stop", None) or any(x.stop for x in problem.spec.model.events)
    return not (stops or analysis.is_open_ended(problem))


def _some_points(problem: Problem, axes: Mapping[str, Axis], count: int) -> dict[str, np.ndarray]:
    """Picks mostly corners. Each has a `run.share`, for the start of its run or the end."""
    searched = {name: Axis(x.values) for name, x in problem.spec.analysis.varies().items()}
    random, swept = np.random.default_rng(0), {"run.share": np.arange(count) % 2}
    for dim, axis in {**axes, **searched}.items():
        columns = axis.varying(dim)
        ends = [pick(x.values) for x in columns.values() for pick in (np.argmin, np.argmax)]
        inner = random.integers(len(axis.values), size=count)
        rows = np.where(random.random(count) < 0.8, random.choice(ends, count), inner)
        swept |= {name: x.values[rows] for name, x in columns.items()}
    return {name: x.astype(problem.model.dtype) for name, x in swept.items()}


def _refusal(call: Call, u: float, at: Mapping[str, float]) -> InputError:
    name, (low, high) = call.table.name, call.table.series.span
    where = ", ".join(f"{name} = {value:.7g}" for name, value in at.items())
    held = f"max(…, {low:.10g})" if u < low else f"min(…, {high:.10g})"
    shift = f"A run begins at t = 0, so you may mean {name}(t + {low:.10g}). "
    return InputError(
        f"model.tables.{name}: {call.table.coverage}, but is asked for {u:.7g}"
        f"{f' at {where}' * bool(at)}. {shift * bool(at.get('t') == 0 == u)}Keep within its range, "
        f"make it periodic, or hold the value at its end with {name}({held})"
    )
