"""The audit of a model with white noise, which compares distributions and not single paths.

Each chosen point is run many times with other noise, with the stored step and with half of it.
The two runs of a replicate follow one Brownian path, so that a small bias shows in few of them.
"""

from typing import NamedTuple

import numpy as np

from sweepax.analyses.common.analysis import Compared, Comparison
from sweepax.kernels.program import Results, rows_of
from sweepax.kernels.random import rekeyed
from sweepax.kernels.status import Status
from sweepax.running.audit_record import Findings
from sweepax.running.audit_sample import Rerunner
from sweepax.running.audit_shifts import FEWEST, Change, Shifts, shared_changes, shifts
from sweepax.running.plan import Plan

_MOST = 1024  # replicates
_BYTES = 2**27  # that the results of one point's replicates may take
_GRID_STEPS = 256  # a grid's run costs at least as much, for the looks between its bursts
_RUNS = 3  # the cost of both runs of a replicate, in runs of the first


class _Trial(NamedTuple):
    """One point's replicates."""

    at: dict[str, float]
    step: float
    greatest: Change
    shifts: Shifts
    doubtful: bool  # its results are far apart, but more replicates might show that to be chance


class NoiseAudit:
    def __init__(self, plan: Plan, rerun: Rerunner) -> None:
        self._plan, self._rerun, self._problem = plan, rerun, plan.problem
        self._finer = plan.problem.model.finer(plan.problem.spec.solver, 0, 0)[0]
        self._trials: list[_Trial] = []

    def findings(self, chosen: int, limited: bool) -> Findings:
        trials = self._trials
        changes = [(row, x.greatest) for row, x in enumerate(trials) if x.greatest.excess > 1]
        shared = list(shared_changes([x.shifts for x in trials]))
        changed = {row for row, _ in changes + shared}
        checked = sum(row in changed or not x.doubtful for row, x in enumerate(trials))
        counts = {"points": checked, "changed": len(changed), "unchecked": chosen - checked}
        findings: Findings = counts | {"limited": limited}
        if changed:
            row, worst = max(changes or shared, key=lambda found: found[1])
            findings |= self._described(trials[row], worst)
        return findings

    def examine(self, values: Results, stored: Results) -> None:
        budget, steps = self._rerun.budget, stored["steps"]
        typical = float(steps.mean())  # one run of a point, as to extinction, says little
        typical = max(typical, _GRID_STEPS * self._problem.model.gridded)
        for row in range(len(steps)):
            cost = _RUNS * budget.step * max(typical, steps[row], 1) / budget.side_by_side
            if FEWEST * cost > budget.left:
                continue
            share = min(budget.left / (len(steps) - row) / cost, _BYTES / self._plan.point_bytes)
            count = int(np.clip(share, FEWEST, _MOST))
            runs = row * _MOST + np.arange(count)  # points that differ in t_end alone share a key
            replicates = rekeyed(rows_of(values, np.full(count, row)), runs)
            self._trials.append(self._tried(replicates, count))

    def _tried(self, values: Results, count: int) -> _Trial:
        model, spec = self._problem.model, self._problem.spec
        coarse = self._rerun(values, count, {})
        most = min(8 * int(coarse["steps"].max()) + 4096, 2 ** (8 * self._plan.dtype.itemsize - 2))
        limit = {"solver.max_steps": max(most, spec.solver.max_steps or 0)}
        fine = self._rerun(values, count, self._finer | limit)
        a, b = self._compared(coarse), self._compared(fine)
        found = {k: x for name in a for k, x in shifts(name, a[name], b[name], model.turns).items()}
        kept = {variable: x.thinned() for variable, x in found.items()}
        return _Trial(
            {key: float(str(values[key][0])) for key in spec.varied if key != "seed"},
            float(np.nansum(coarse["t_final"]) / max(coarse["steps"].sum(), 1)),
            max(x.greatest(variable) for variable, x in found.items()),
            kept,
            count < _MOST and any(x.gross.any() for x in kept.values()),
        )

    def _described(self, trial: _Trial, worst: Change) -> Findings:
        model, solver = self._problem.model, self._problem.spec.solver
        figures = {"stored": float(f"{worst.stored:.4g}"), "refined": float(f"{worst.refined:.4g}")}
        return {
            "worst": {"variable": worst.variable, **figures, "at": trial.at},
            "mend": model.remedies(solver, self._finer, trial.step, worst.excess)[-1][0],
        }

    def _compared(self, results: Results) -> Comparison:
        failed = Compared(~np.isin(results["status"], (Status.OK, Status.NO_CROSSING)))
        found = self._problem.spec.analysis.compared(self._problem, results)
        return {"failure": failed} | {k: x for k, x in found.items() if np.isfinite(x.margin).any()}
