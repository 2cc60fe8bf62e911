"""What a spec asked for, apart from what was derived from it.

A store's `spec` has every default filled in, so that it repeats the sweep exactly. Under a change
those defaults may no longer fit, so a changed store begins from what was asked.
"""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from sweepax.errors import InputError
from sweepax.spec.changes import changed
from sweepax.spec.record import Record, flattened, innermost
from sweepax.spec.schema import Spec
from sweepax.spec.stored import tables_in

if TYPE_CHECKING:
    import xarray

ASKED = "asked"


def asked_of(spec: Spec) -> Record:
    """Gives the tables that get defaults, and the names of the series whose period is derived."""
    analysis, solver = (
        table.model_dump(exclude_unset=True, exclude_none=True)
        for table in (spec.analysis, spec.solver)
    )
    if "t_end" in (fixed := dict(spec.set)):  # so that it goes when the analysis does
        innermost(analysis)["t_end"] = fixed.pop("t_end")
    periodic = [name for name, table in spec.model.tables.items() if table.periodic is True]
    return {"analysis": analysis, "solver": solver, "set": fixed, "periodic": periodic}


def as_asked(data: "xarray.Dataset", resolve: Callable[[Any], Record]) -> "xarray.Dataset":
    """Gives the dataset with no derived value in its `spec`. `resolve` gives a spec's record."""
    record = json.loads(data.attrs["spec"])
    if ASKED not in data.attrs:
        return data.assign_attrs(spec=json.dumps(changed(record, dict(_derived(data, resolve)))))
    asked = json.loads(data.attrs[ASKED])
    for name in asked.pop("periodic"):
        record["model"]["tables"][name]["periodic"] = True
    return data.assign_attrs(spec=json.dumps(record | asked))


def _derived(data: "xarray.Dataset", resolve: Callable[[Any], Record]) -> Iterator[tuple[str, Any]]:
    """In a store that doesn't say, a value is derived if it comes back when it is left out."""
    record = json.loads(data.attrs["spec"])
    if json.loads(data.attrs["versions"])["sweepax"].startswith("0.1."):
        yield "solver.atol", None  # which that version always filled in
    tries = {f"model.tables.{name}.periodic": True for name in record["model"].get("tables", ())}
    for name, wanted in (dict.fromkeys(_optional(record)) | tries).items():
        again = {}
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            again = resolve(changed(tables_in(data, {}), {name: wanted}))
        if flattened(again).get(name) == flattened(record).get(name) is not None:
            yield name, wanted


def _optional(record: Record) -> Iterator[str]:
    def keys(place: str, table: Mapping[str, Any]) -> Iterator[str]:
        for key in sorted(table.keys() - {"kind"}):
            yield from keys(f"{place}.of", table[key]) if key == "of" else [f"{place}.{key}"]

    yield from keys("solver", record["solver"])
    yield from keys("analysis", record["analysis"])
    yield from ["set.seed"] * ("seed" in record["set"])
