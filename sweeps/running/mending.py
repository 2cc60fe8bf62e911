"""Computes a sweep whose audit has found the default settings too rough."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sweepax.kernels.program import Kernel, Results, Values, Watch, rows_of
from sweepax.kernels.retrying import unresolved
from sweepax.kernels.status import Status
from sweepax.running.audit_comparison import TRUSTED, Judge, Run
from sweepax.running.audit_record import LADDER, MENDED
from sweepax.running.audit_sample import Budget, Rerunner
from sweepax.running.plan import Plan

_CHOICES = ("dt", "max_dt", "rtol", "atol")


def is_mendable(plan: Plan) -> bool:
    """Tells whether nobody has chosen how accurate the sweep is to be."""
    if not plan.asked or plan.mended or plan.problem.model.is_exact:
        return False
    own, asked = plan.spec.model.solver, json.loads(plan.asked)["solver"]
    chosen = any(key in asked or getattr(own, key, None) for key in _CHOICES)
    return not (chosen or "method" in asked or plan.problem.spec.analysis.finer(1))


def as_recorded(plan: Plan, attrs: Mapping[str, Any]) -> Plan:
    """Gives the plan with whatever mending a store of it has had."""
    return replace(plan, mended=json.loads(attrs[MENDED])) if MENDED in attrs else plan


@np.errstate(all="ignore")
def mended(plan: Plan, kernel: Kernel, values: Values, count: int, watch: Watch) -> Results:
    """Runs each point down the plan's ladder of settings, until two in a row agree.

    A point for which none do is unresolved, unless its start matters as much as the setting.
    """
    rerun = Rerunner(kernel, count, Budget(math.inf, 0, 1), watch)
    judge, (first, *ladder) = Judge(plan, rerun), plan.mended[LADDER]
    results = rerun(values, count, first)
    rows = np.flatnonzero(np.isin(results["status"], TRUSTED))
    rough = Run(first, results).of(rows)
    for settings in ladder:
        if not rows.size:
            break
        own = rows_of(values, rows)
        fine = Run(settings, rerun(own, len(rows), settings))
        if settings is ladder[-1]:
            verdict = judge.verdict(own, rough, fine)
            holds = verdict.checked & ~verdict.changed
        else:
            holds = judge.agree(own, rough.results, fine.results)
        holds |= fine.results["status"] == Status.UNRESOLVED
        for name, x in fine.results.items():
            results[name][rows] = x
        rows, rough = rows[~holds], fine.of(~holds)
    return unresolved(results, rows if ladder else rows[:0])
