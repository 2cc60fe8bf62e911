"""Keeps what an audit found in a store's attribute, and words it as one line."""

import json
from collections.abc import Mapping
from typing import Any

AUDIT = "audit"  # the attribute
Findings = dict[str, Any]

# A store holds this from its start, so that a run killed after its last chunk is still audited.
PENDING: Findings = {"points": 0, "changed": 0, "pending": True}


def exact(iterated: bool) -> Findings:
    """Gives the findings for a model that has no step: a map's, or else a jump process's."""
    return {"points": 0, "changed": 0, "exact": True} | ({} if iterated else {"simulated": True})


def recorded_audit(attrs: Mapping[str, Any]) -> Findings | None:
    return json.loads(attrs[AUDIT]) if AUDIT in attrs else None


def as_attribute(findings: Findings | None) -> dict[str, str]:
    return {AUDIT: json.dumps(findings)} if findings else {}


def audit_line(findings: Findings) -> str:
    if findings.get("pending"):
        return "audit: not done yet, as it follows the last chunk"
    if findings.get("exact"):
        how = "simulated" if findings.get("simulated") else "iterated"
        return f"audit: no point needs checking, since this model is {how} exactly"
    points = findings["points"]
    parts = [
        f"audit: {points:,} point{'s' * (points != 1)} checked, {findings['changed']:,} changed"
    ]
    if worst := findings.get("worst"):
        where = ", ".join(f"{name} = {x:.10g}" for name, x in worst["at"].items())
        parts.append(
            f"The largest change is in {worst['variable']}, from {worst['stored']} to "
            f"{worst['refined']}" + f" at {where}" * bool(where)
        )
        settings = (f"{key} = {value:g}" for key, value in findings["mend"].items())
        parts.append(f"Set {' and '.join(settings)}")
    if count := findings.get("sensitive"):
        parts.append(f"{count:,} showed chaos or a basin's edge, where only statistics must agree")
    if count := findings.get("unchecked"):
        why = "lack of time: see sweepax audit" if findings["limited"] else "lack of a finer result"
        parts.append(f"{count:,} went unchecked for {why}")
    return ". ".join(parts)
