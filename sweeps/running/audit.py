"""Checks a finished sweep, by running a spread of its points again at other settings.

Settings come in levels. The sweep's own is 0, and each level above it is finer than the last.
"""

from contextlib import suppress

import numpy as np

from sweepax.analyses.common.analysis import per_point
from sweepax.kernels.controls import WARY
from sweepax.kernels.program import Kernel, Results, Values, Watch, rows_of
from sweepax.kernels.status import Status
from sweepax.models.settings import Settings, advice
from sweepax.running.audit_comparison import TRUSTED, Judge, Run, Verdict
from sweepax.running.audit_record import LADDER, Findings, exact
from sweepax.running.audit_sample import Budget, Reader, Rerunner, spread
from sweepax.running.mending import is_mendable, mended
from sweepax.running.plan import Plan

POINTS = 16
_LEVELS = 3
_SLOWER = 4  # times the steps that a finer run is expected to take
_BYTES = 2**27  # of results, in all the points that an audit within a run takes


@np.errstate(all="ignore")
def audit(
    plan: Plan,
    kernel: Kernel,
    capacity: int,
    read: Reader,
    limited: bool,
    count: int = POINTS,
    watch: Watch | None = None,
) -> Findings:
    """Audits a sweep. One that is `limited` keeps to a budget, and may ask for a mending."""
    model = plan.problem.model
    findings = exact(model.discrete) if model.is_exact else {"points": 0, "changed": 0}
    if plan.mended:
        findings["mended"] = plan.mended["found"]
    if model.is_exact and limited and not plan.reuse:  # the same code would give the same results
        return findings
    at = spread(plan.shape, 3 * min(count, plan.points))
    if not len(at := at[np.isin(read("status", at), TRUSTED)][:count]):
        return findings
    found: Findings = {"points": 0}
    if len(taken := at[: _BYTES // plan.point_bytes] if limited else at):
        stored = {}
        for name in plan.variables:
            with suppress(KeyError):  # a store lacks the variables added since its version
                stored[name] = read(name, taken)
        budget = Budget.of(plan, kernel, stored["steps"], limited)
        rerun = Rerunner(kernel, capacity, budget, watch or Watch())
        found = _examined(plan, rerun, plan.values_at(taken), stored)
    if not (limited and is_mendable(plan)):
        found.pop(LADDER, None)
    return findings | found | {"unchecked": len(at) - found["points"], "limited": limited}


def _examined(plan: Plan, rerun: Rerunner, values: Values, stored: Results) -> Findings:
    if not plan.spec.model.noise or plan.problem.model.is_exact:
        return _Audit(plan, rerun).findings(values, stored)
    from sweepax.running.audit_noise import NoiseAudit  # and with it SciPy, which is slow

    return NoiseAudit(plan, rerun).findings(values, stored)


class _Audit:
    def __init__(self, plan: Plan, rerun: Rerunner) -> None:
        self._plan, self._rerun, self._problem = plan, rerun, plan.problem
        self._judge, self._budget = Judge(plan, rerun), rerun.budget
        self._levels: dict[int, Settings] = {}

    def findings(self, values: Values, stored: Results) -> Findings:
        rows = self._budget.affordable(_SLOWER * stored["steps"], 1 / 4)
        dear = not rows.size
        rows = np.argsort(stored["steps"], kind="stable")[:1] if dear else rows
        values, stored = rows_of(values, rows), rows_of(stored, rows)
        self._levels = self._settings(stored)
        # A rougher run costs less than the sweep's own, and if it agrees, that has no more error.
        if dear and self._levels[-1].keys() - {"solver.max_steps"} and not self._plan.mended:
            rough = self._run(values, stored, -1)
            verdict = self._judge.verdict(values, rough, self._own(stored, rough), 1)
            if (verdict.checked & ~verdict.changed).all():
                return _counts(verdict)
        fine = self._reference(values, stored)
        verdict = self._judge.verdict(values, own := self._own(stored, fine), fine, 1)
        if not (rows := np.flatnonzero(verdict.changed)).size:
            return _counts(verdict)
        worst = self._worst(values, own, fine, verdict)
        remedy = self._remedy(rows_of(values, rows), own.of(rows), fine.of(rows))
        return _counts(verdict) | {"worst": worst} | remedy

    def _settings(self, stored: Results) -> dict[int, Settings]:
        model, spec = self._problem.model, self._problem.spec
        solver, analysis = spec.solver, spec.analysis
        spare = self._budget.left / 32 / self._budget.costs(np.ones(len(stored["steps"])))[-1]
        span = 0.0 if analysis.is_open_ended(self._problem) else float(stored["t_final"].max())
        levels = {}
        for level in (-1, *range(1, _LEVELS + 1)):
            settings, added = model.finer(solver, level, span, spare)
            # A point that no finer setting can finish mustn't hold the audit up.
            most = (32 * int(stored["steps"].max()) + 2 * added + 4096) * 8 ** max(level - 1, 0)
            limit = {"solver.max_steps": min(most, 2 ** (8 * self._plan.dtype.itemsize - 2))}
            levels[level] = settings | analysis.finer(level) | ({} if model.is_exact else limit)
        return levels

    def _run(self, values: Values, like: Results, level: int) -> Run:
        settings = self._levels[level]
        return Run(settings, self._rerun(values, len(like["steps"]), settings))

    def _reference(self, values: Values, stored: Results) -> Run:
        if not self._plan.mended:
            return self._run(values, stored, 1)
        rerun, count = self._rerun, len(stored["steps"])
        results = mended(self._plan, rerun.batched, values, count, rerun.watch)
        return Run(self._plan.mended[LADDER][-1], results)

    def _own(self, stored: Results, other: Run) -> Run:
        """What wasn't stored is taken from the other run, and so counts for nothing."""
        limit = {key: x for key, x in self._levels[1].items() if key == "solver.max_steps"}
        return Run(limit, other.results | stored)

    def _worst(self, values: Values, own: Run, fine: Run, verdict: Verdict) -> Findings:
        excesses = {k: x * verdict.changed[:, None] for k, x in verdict.excesses.items()}
        name = max(excesses, key=lambda name: excesses[name].max())
        row, column = np.unravel_index(excesses[name].argmax(), excesses[name].shape)
        both = (per_point(self._judge.compared(x.results)[name].values) for x in (own, fine))
        stored, refined = (
            Status(int(x[row, 0])).word if name == "status" else float(f"{x[row, column]:.6g}")
            for x in both
        )
        at = {key: float(str(values[key][row])) for key in self._problem.spec.varied}
        return {"variable": name, "stored": stored, "refined": refined, "at": at}

    def _remedy(self, values: Values, own: Run, fine: Run) -> Findings:
        """Finds the first level that the next confirms, and those of its settings that matter."""

        def holds(settings: Settings) -> bool:
            run = self._rerun(values, len(own.results["steps"]), settings)
            return bool(self._judge.agree(values, run, fine.results).all())

        def can_go_on() -> bool:
            steps = _SLOWER * fine.results["steps"]
            return len(self._budget.affordable(steps)) == len(steps)

        if self._plan.mended or self._problem.model.is_exact or holds(own.settings):
            return {}  # the stored values aren't those that these settings give
        level = 1
        while level < _LEVELS and can_go_on():
            finer = self._run(values, own.results, level + 1)
            if not np.isin(finer.results["status"], (*TRUSTED, Status.NOT_CONVERGED)).all():
                break
            if self._judge.agree(values, fine.results, finer.results).all():
                break
            level, fine = level + 1, finer
        keys = [key for key in fine.settings if key != "solver.max_steps"]
        for key in reversed(keys[:]):
            others = {k: x for k, x in fine.settings.items() if k != key and k in keys}
            if others and can_go_on() and holds(own.settings | others):
                keys.remove(key)
        ladder = [{key: self._levels[k + 1][key] for key in keys} for k in range(_LEVELS)]
        step = float(np.min(own.results["t_final"] / np.maximum(own.results["steps"], 1)))
        mend = advice(self._problem.spec.solver, ladder[level - 1], step)
        return {"mend": mend, LADDER: [{}, *(x | {WARY: 1.0} for x in ladder)]}


def _counts(verdict: Verdict) -> Findings:
    counted = {"points": verdict.checked, "changed": verdict.changed}
    return {key: int(x.sum()) for key, x in (counted | {"sensitive": verdict.sensitive}).items()}
