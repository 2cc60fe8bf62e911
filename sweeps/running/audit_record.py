"""Keeps what an audit found in a store's attribute, and words it as one line."""

import json
from collections.abc import Mapping
from typing import Any

AUDIT = "audit"  # the attribute
MENDED = "mended"  # the attribute of a sweep that was computed again: what was found, and a ladder
LADDER = "ladder"  # of ever finer settings. Findings that hold one ask for that
Findings = dict[str, Any]

# A store holds this from its start, so that a run killed after its last chunk is still audited.
PENDING: Findings = {"points": 0, "changed": 0, "pending": True}
_FOREIGN = "These settings don't give the stored values. Compute them again, with no reuse"


def exact(iterated: bool) -> Findings:
    """Gives the findings for a model that has no step: a map's, or else a jump process's."""
    return {"points": 0, "changed": 0, "exact": True} | ({} if iterated else {"simulated": True})


def mending_in(findings: Findings | None) -> dict[str, Any] | None:
    """Gives the attribute `mended`, if these findings ask for the sweep to be computed again."""
    if not findings or LADDER not in findings:
        return None
    return {"found": {key: findings[key] for key in ("changed", "worst")}, LADDER: findings[LADDER]}


def recorded_audit(attrs: Mapping[str, Any]) -> Findings | None:
    return json.loads(attrs[AUDIT]) if AUDIT in attrs else None


def as_attribute(findings: Findings | None) -> dict[str, str]:
    kept = {key: x for key, x in (findings or {}).items() if key != LADDER}
    return {AUDIT: json.dumps(kept)} if kept else {}


def audit_line(findings: Findings) -> str:
    if findings.get("pending"):
        return "audit: not done yet, as it follows the last chunk"
    if findings.get("exact") and not findings["points"]:
        how = "simulated" if findings.get("simulated") else "iterated"
        return f"audit: no point needs checking, since this model is {how} exactly"
    points = findings["points"]
    parts = [
        f"audit: {points:,} point{'s' * (points != 1)} checked, {findings['changed']:,} changed"
    ]
    if worst := findings.get("worst"):
        parts.append(f"The largest change is in {_in_words(worst)}")
        settings = [f"{key} = {value:g}" for key, value in findings.get("mend", {}).items()]
        parts.append(f"Set {' and '.join(settings)}" if settings else _FOREIGN)
    if earlier := findings.get("mended"):
        parts.append(
            "The sweep was computed again at finer settings, which changed "
            + _in_words(earlier["worst"])
        )
    if count := findings.get("sensitive"):
        parts.append(f"{count:,} showed chaos or a basin's edge, where only statistics must agree")
    if count := findings.get("unchecked"):
        why = "were left for sweepax audit" if findings["limited"] else "had no finer result"
        parts.append(f"{count:,} more {why}")
    return ". ".join(parts)


def _in_words(worst: Findings) -> str:
    where = ", ".join(f"{name} = {x:.10g}" for name, x in worst["at"].items())
    change = f"{worst['variable']}, from {worst['stored']} to {worst['refined']}"
    return change + f" at {where}" * bool(where)
