"""Puts sweeps and their outcomes into words."""

from collections.abc import Mapping
from typing import Any

from sweepax.kernels.status import Status
from sweepax.spec.registry import ANALYSES

REMEDIES = {
    Status.PENDING: "not computed yet. Run the same spec on this store to go on",
    Status.MAX_STEPS: "ran out of steps, or made too little progress with them. Raise "
    'solver.max_steps or lower t_end. If it is stiff, use solver.method = "auto" or "rodas"',
    Status.DIVERGED: "escaped, or became infinite or NaN. Check the equations, list states that "
    "can't be negative in model.nonnegative, or shorten a fixed solver.dt",
    Status.STEP_UNDERFLOW: "needed a step too short to move time on, as at a blow-up. "
    "See t_final for when",
    Status.NOT_CONVERGED: "found no steady state or equilibrium. Raise t_end or "
    "analysis.tolerance, or for stability give a closer guess in model.equilibrium",
    Status.INVALID: "break model.requires, or start at a value that isn't finite or is negative "
    "in a nonnegative state",
    Status.NO_CROSSING: "the condition never changes. Widen analysis.between, or raise "
    "analysis.scan",
    Status.SLIDING: "slid along two switches at once, or switched back and forth without end. "
    "Smooth a switch, as with tanh(v/1e-6) for sign(v). See t_final for when",
    Status.UNRESOLVED: "depend on more digits than a float has, as where a state underflows or "
    "comes within rounding of an equilibrium, and later leaves it. Follow its logarithm instead",
}
_OF_REACTIONS = {
    Status.MAX_STEPS: "fired more reactions than solver.max_steps. Raise that, lower t_end, or end "
    "a population that explodes with analysis.stop",
    Status.DIVERGED: "had a rate that is infinite or NaN, or in float32 a count beyond 2^24. "
    "See t_final for when",
    Status.INVALID: "break model.requires, or had a negative rate, or a start or a reset that is "
    "no whole number. Write max(0, …) round a rate, or round(…) round a count",
}


def by_status(counts: Any, points: int) -> dict[Status, int]:
    """Whatever isn't counted is pending."""
    counted = {status: int(counts[status]) for status in Status}
    return counted | {Status.PENDING: points - sum(counted.values())}


def status_lines(counts: Mapping[Status, int], spec: Mapping[str, Any] | None = None) -> list[str]:
    width, remedies = len(f"{max(counts.values()):,}"), REMEDIES
    if spec and spec.get("solver", {}).get("method") == "ssa":
        remedies = remedies | _OF_REACTIONS
    remedies = remedies | _of_tables(spec or {}, remedies)
    return [
        f"  {count:>{width},} {status.word}"
        + (f": {remedies[status]}" if status in remedies else "")
        for status, count in counts.items()
        if count
    ]


def _of_tables(spec: Mapping[str, Any], others: Mapping[Status, str]) -> dict[Status, str]:
    tables = spec.get("model", {}).get("tables", {})
    if not (names := " or ".join(name for name, keys in tables.items() if not keys["periodic"])):
        return {}
    cause = f"left the range of the table {names}"
    return {
        Status.DIVERGED: f"{cause} (see t_final for when), or {others[Status.DIVERGED]}",
        Status.STEP_UNDERFLOW: f"{cause}, or {others[Status.STEP_UNDERFLOW]}",
        Status.INVALID: f"start outside the range of the table {names}, {others[Status.INVALID]}",
    }


def analysis_in_words(spec: Mapping[str, Any]) -> str:
    analysis, method = spec["analysis"], spec["solver"].get("method")
    kind = ANALYSES.get(analysis["kind"])  # a later version may have written it
    words = kind.in_words(analysis) if kind else analysis["kind"]
    return words + (f", by {method}" if method else "")


def grid_in_words(sizes: Mapping[str, int]) -> str:
    return " × ".join(f"{name} {size:,}" for name, size in sizes.items()) or "no axes"
