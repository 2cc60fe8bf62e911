"""Records in a store how it was made."""

import json
import platform
import re
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from sweepax.kernels.program import Kernel
from sweepax.running.audit_record import MENDED
from sweepax.running.notices import NOTICES, REUSED, attributes, notices_from, reused_attribute
from sweepax.running.plan import ASKED, Plan
from sweepax.spec.inputs import INPUTS
from sweepax.spec.plot import PLOT
from sweepax.storage.store import Store, Tally
from sweepax.storage.writer import Writer

NOISE_METHOD = "noise_method"  # the attribute
_NOISE_METHOD = 2  # it rises whenever a seed comes to give a model with white noise another path


def provenance(plan: Plan, kernel: Kernel) -> dict[str, Any]:
    """Nested values are JSON text, so that the dataset can also be saved as netCDF."""
    packages = ("sweepax", "jax", "jaxlib", "llvmlite", "numpy", "zarr")
    versions = {"python": platform.python_version(), **{name: version(name) for name in packages}}
    white = plan.spec.model.noise and not plan.problem.model.discrete
    return {
        "spec": json.dumps(plan.record),
        **({ASKED: plan.asked} if plan.asked else {}),
        **({INPUTS: json.dumps(plan.spec.inputs)} if plan.spec.inputs else {}),
        "versions": json.dumps(versions),
        "backend": kernel.backend,
        "device": kernel.device,
        **({NOISE_METHOD: _NOISE_METHOD} if white else {}),
        **({MENDED: json.dumps(plan.mended)} if plan.mended else {}),
        **plan.spec.plot.attribute(),
        **reused_attribute(plan.reuse.sources if plan.reuse else []),
    }


def record_resumption(writer: Writer, store: Store, now: dict[str, Any]) -> None:
    """Another back end, device or version may give other digits, so the store names each."""
    first, setting = _setting(store.attrs), _setting(now)
    others = json.loads(store.attrs.get("resumed_with", "[]"))
    if setting not in [first, *others]:
        writer.update({"resumed_with": json.dumps([*others, setting])})
    if added := [x for x in sources(now) if x not in sources(store.attrs)]:
        writer.update(reused_attribute([*sources(store.attrs), *added]))
    began, current = (x["versions"]["sweepax"] for x in (first, setting))
    if began != current:
        which = "a later" if _release(current) > _release(began) else "an earlier"
        warnings.warn(
            f"{store.folder} was begun by sweepax {began}, and the rest is computed by {which} "
            f"version, {current}. Where a result has been corrected, the two parts differ: use "
            "--overwrite (in Python, overwrite=True) to compute every point with this one",
            stacklevel=1,
        )
    if store.attrs.get(NOISE_METHOD, 1) < now.get(NOISE_METHOD, 1):
        warnings.warn(
            f"{store.folder} was begun by sweepax {began}, and the rest of its noisy paths come "
            "from a later method. A seed may give another path there, from a distribution that is "
            "more accurate: use --overwrite (in Python, overwrite=True) to have one method for all",
            stacklevel=1,
        )


def is_of_this_version(attrs: Mapping[str, Any]) -> bool:
    return json.loads(attrs["versions"])["sweepax"] == version("sweepax")


def record_plot(writer: Writer, store: Store, now: Mapping[str, Any]) -> None:
    """The `[plot]` of the latest run is the one that is kept."""
    _record(writer, store, PLOT, now)


def record_notices(writer: Writer, tally: Tally) -> list[dict[str, Any]]:
    """Sums up the notes of a finished store's chunks, whichever run computed them."""
    store = Store(writer.folder)
    notices = notices_from(notes := store.notes(tally), tally.points)
    _record(writer, store, REUSED, reused_attribute(sources(store.attrs), notes))
    _record(writer, store, NOTICES, attributes(notices))
    return notices


def _record(writer: Writer, store: Store, key: str, attrs: Mapping[str, Any]) -> None:
    if attrs.get(key) != store.attrs.get(key):
        writer.update({key: attrs.get(key)})


def sources(attrs: dict[str, Any]) -> list[dict[str, Any]]:
    """Gives the earlier sweeps that points were copied from."""
    return json.loads(attrs.get(REUSED, "{}")).get("sources", [])


def _setting(attrs: dict[str, Any]) -> dict[str, Any]:
    versions = json.loads(attrs["versions"])
    return {"backend": attrs["backend"], "device": attrs["device"], "versions": versions}


def _release(version: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", version)))
