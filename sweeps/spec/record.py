"""Writes a resolved spec as a store records it, and tells how two such records differ."""

from collections.abc import Iterator, Mapping
from typing import Any

from sweepax.errors import brief
from sweepax.spec.design import Range, digest
from sweepax.spec.listed import condensed, recorded
from sweepax.spec.schema import Spec

Record = dict[str, Any]

_LABELS = ("name", "description", "citation", "units")  # these change no number

_FORMER_DEFAULTS = {
    "float64": {"atol": 1e-10, "tolerance": 1e-8},
    "float32": {"atol": 1e-7, "tolerance": 1e-6},
}
"""Older stores record these for `solver.atol` and a steady state's `tolerance`, if left out."""

FIELD_RTOL = {"float64": 1e-6, "float32": 1e-5}
NOISY_FIELD_RTOL = 0.02
_FORMERLY_EULER = ("molnar_field", "molnar_invasion_field")


def record(spec: Spec, function: str | None) -> Record:
    """Gives JSON that is itself a spec. Only `function`, a fingerprint, can stand in for code."""
    tables = spec.model.model_dump(by_alias=True, exclude_none=True, exclude={"tables"})
    tables["tables"] = {name: table.record() for name, table in spec.model.tables.items()}
    model = {key: value for key, value in tables.items() if value}
    for table in model.keys() & {"parameters", "initial", "equilibrium"}:
        model[table] = {key: recorded(value) for key, value in model[table].items()}
    design = {}
    for key in ("points", "sample"):
        if keys := getattr(spec, key):
            design[key] = keys.model_dump(exclude_none=True, exclude={"table"})
            design[key]["digest"] = digest(spec.columns | spec.labels)
    whole = {
        **design,
        "model": {**model, "equations": function} if function else model,
        "sweep": {
            name: axis.model_dump(exclude_none=True) if isinstance(axis, Range) else axis
            for name, axis in spec.sweep.items()
        },
        "set": spec.set,
        "analysis": spec.analysis.model_dump(exclude_none=True),
        "solver": spec.solver.model_dump(exclude_none=True),
    }
    return condensed(whole)


def atol_at_rest(tolerance: float, rtol: float) -> float:
    """Gives the default `atol` of a steady state whose `tolerance` says what is small."""
    return float(f"{min(tolerance, rtol) / 100:.15g}")


def innermost(analysis: dict[str, Any]) -> dict[str, Any]:
    return innermost(analysis["of"]) if "of" in analysis else analysis


def differences(stored: Record, wanted: Record) -> list[str]:
    before, after = flattened(_essence(stored)), flattened(_essence(wanted))
    changed = [*_changed_defaults(before, after, innermost(wanted["analysis"]))]
    if wanted["model"].get("kind") == "field":
        changed += _changed_for_fields(before, after, wanted["model"].get("name"))
    for place in changed:
        before.pop(place, None)
        after.pop(place, None)
    found = [
        _difference(place, before.get(place), after.get(place))
        for place in {**before, **after}
        if before.get(place) != after.get(place)
    ]
    old, new = _orders(stored), _orders(wanted)
    return found or [
        _difference(place, old[place], x) for place, x in new.items() if x != old[place]
    ]


def _changed_defaults(before: Record, after: Record, run: Record) -> Iterator[str]:
    """Yields the keys that both specs left out, and that an older store filled in otherwise."""
    former = _FORMER_DEFAULTS[before.get("solver.dtype", "float64")]
    rests = run.get("kind") == "steady_state"
    given = rests and "tolerance" in run and "solver.rtol" in after
    usual = atol_at_rest(run["tolerance"], after["solver.rtol"]) if given else None
    if before.get("solver.atol") in (None, former["atol"]) and after.get("solver.atol") == usual:
        yield "solver.atol"
    if (before.get("solver.method"), after.get("solver.method")) == ("tsit5", "auto"):
        yield "solver.method"  # whose steps are the same wherever a run isn't stiff
    if "solver.rtol" not in before and "model.noise" in after and after.get("solver.rtol") == 5e-3:
        yield "solver.rtol"  # which a flow with noise didn't have
    if before.get("solver.max_steps") == 10**6 and "solver.max_steps" not in after:
        yield "solver.max_steps"
    for place in ("analysis.tolerance", "analysis.of.tolerance"):
        if rests and before.get(place) == former["tolerance"] and place not in after:
            yield place


def _changed_for_fields(before: Record, after: Record, name: str | None) -> Iterator[str]:
    """Older stores of fields have no tolerance, and some built-in models had steps of their own."""
    own_steps = "model.solver.dt" in before
    if name in _FORMERLY_EULER and "model.solver.dt" not in after:
        own_steps = False
        yield from ("model.solver.method", "model.solver.dt")
    if "solver.dt" in before or "solver.rtol" in before:
        return
    if "model.noise" in after and after.get("solver.rtol") == NOISY_FIELD_RTOL:
        yield "solver.rtol"
    if own_steps:
        return
    if after.get("solver.rtol") == FIELD_RTOL[after.get("solver.dtype", "float64")]:
        yield "solver.rtol"
    if after.get("solver.method") == "rkc":
        yield "solver.method"
    if (before.get("solver.max_steps"), after.get("solver.max_steps")) == (10**7, 10**6):
        yield "solver.max_steps"


def _orders(spec: Record) -> dict[str, list[str]]:
    """A table's keys usually have no order, but these give their places to starts and states."""
    equations = spec["model"].get("equations", ())
    states = spec["model"].get("initial", ()) if isinstance(equations, str) else equations
    if "reactions" in spec["model"]:
        states = {**dict.fromkeys(states), **spec["model"].get("initial", {})}
    box = innermost(spec["analysis"]).get("box", ())
    return {"the order of analysis.box": list(box), "the order of the states": list(states)}


def _essence(spec: Record) -> Record:
    spec = condensed(spec)
    model = {key: value for key, value in spec["model"].items() if key not in _LABELS}
    if "tables" in model:  # their digests stand for their values
        model["tables"] = {k: {**x, "x": None, "y": None} for k, x in model["tables"].items()}
    # A default that is overridden, or restated in [set], makes no difference.
    defaults = model.pop("parameters", {})
    values = {k: v for k, v in (defaults | spec["set"]).items() if k not in spec["sweep"]}
    if "points" in spec:  # the same values may come from another file
        spec = {**spec, "points": {"digest": spec["points"]["digest"]}}
    return {**spec, "model": model, "set": values, "the order of the axes": list(spec["sweep"])}


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def _difference(place: str, before: Any, after: Any) -> str:
    if isinstance(before, list) and isinstance(after, list) and brief(before) == brief(after):
        if len(before) != len(after):
            return f"{place} has {len(before)} values there and {len(after)} here"
        index = next(i for i, value in enumerate(before) if value != after[i])
        return _difference(f"{place}[{index}]", before[index], after[index])
    there, here = ("absent" if value is None else brief(value) for value in (before, after))
    return f"{place} is {there} there and {here} here"
