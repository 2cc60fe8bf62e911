"""Audits a store after its run."""

import json
import warnings
from dataclasses import replace
from functools import partial

from sweepax.errors import InputError, store_faults, within
from sweepax.running.audit import audit
from sweepax.running.audit_record import Findings, as_attribute
from sweepax.running.audit_sample import store_reader
from sweepax.running.backends import Options
from sweepax.running.executor import interruptibly
from sweepax.running.mending import as_recorded
from sweepax.running.plan import Plan, make_plan
from sweepax.storage import StoreError
from sweepax.storage.folders import Location, folder_at
from sweepax.storage.store import DAMAGE, Store
from sweepax.storage.writer import writer_for


def audit_store(location: Location, points: int, options: Options) -> Findings:
    """Audits with no limit of time. Only the attribute `audit` is written, where it can be."""
    with store_faults():
        store = Store(folder_at(location))
        with within(store.folder):
            plan = _plan(store)
        capacity = min(points, plan.points, options.chunks(plan).chunk_points)
        task = plan, options.compile(plan, capacity), capacity, store_reader(store), False, points
        try:
            findings = interruptibly(partial(audit, *task))
        except DAMAGE as error:
            raise StoreError(f"{store.folder} is damaged: see sweepax verify") from error
    _record(store, findings)
    return findings


def _plan(store: Store) -> Plan:
    if isinstance(json.loads(store.attrs["spec"])["model"].get("equations"), str):
        raise InputError(
            "its model is a Python function, which a store can't hold, so it can be audited "
            "only as sweepax.run computes it"
        )
    plan = make_plan(store.dataset(InputError))
    kept = {name: x for name, x in plan.variables.items() if name in store.arrays}
    return as_recorded(replace(plan, variables=kept), store.attrs)


def _record(store: Store, findings: Findings) -> None:
    try:
        with store_faults(), writer_for(store.folder) as writer:
            if Store(store.folder).identity != store.identity:
                raise InputError(f"{store.folder} now holds another sweep")
            writer.update(as_attribute(findings))
    except (InputError, OSError) as error:
        warnings.warn(f"the audit isn't recorded in the store: {error}", stacklevel=1)
