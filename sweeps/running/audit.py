"""Checks a finished sweep, by running a spread of its points again more finely.

There are two groups of runs: those with the user's settings, and finer ones. Each gains runs from
nudged starts. A result has changed if every run of the first group lies far outside the range of
the second. In chaos, or at the edge of a basin, that range is wide, and the groups overlap.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sweepax.analyses.common.analysis import Compared, Comparison, per_point
from sweepax.kernels.controls import NUDGE, SHIFT
from sweepax.kernels.program import Kernel, Results, Stopped, Watch, rows_of
from sweepax.kernels.status import Status
from sweepax.models.settings import Settings, deepest_floor
from sweepax.running.audit_record import Findings, exact
from sweepax.running.audit_sample import SECONDS, SHARE, Budget, Reader, Rerunner, backstop, spread
from sweepax.running.plan import Plan

POINTS = 16
_TOLERANCE = {"float64": 1e-3, "float32": 1e-2}  # the share of a result that counts as a change
_NUDGE = {"float64": 3e-5, "float32": 1e-3}  # well above the error of a default step
_NUDGES = (1, -0.9, 0.3, -0.2, 0.1)  # as shares of that
_ORDINARY = {"float64": 3e-8, "float32": 1e-5}  # the rtol of the finer runs from nudged starts
_NO_LENGTH = {"t_end": 0, "analysis.transient": 0, "solver.max_steps": 64}
_SLOWER = 4  # times the steps that a finer run is expected to take
_BYTES = 2**23  # of results in a point, above which an audit within a run passes it over
_TRUSTED = (Status.OK, Status.NO_CROSSING)  # any other status already says not to trust a point
_ANSWERED = (*_TRUSTED, Status.DIVERGED)
_APART = 10  # times the range of the finer runs
_SENSITIVE = 10  # times the tolerance: what a nudge must grow to, for a path to be irreproducible
_SAMPLING = 0.05  # of its size: the change that a statistic of a sensitive point may show


def audit(
    plan: Plan,
    kernel: Kernel,
    capacity: int,
    read: Reader,
    run_seconds: float | None,
    count: int = POINTS,
    watch: Watch | None = None,
) -> Findings:
    """Audits a sweep. Given the time that the whole of it took, the audit keeps to a budget."""
    if plan.problem.model.is_exact:
        return exact(plan.problem.model.discrete)
    limited = run_seconds is not None
    watch = (watch or Watch()).part(hurried=limited)
    at = spread(plan.shape, 3 * count)
    at = at[np.isin(read("status", at), _TRUSTED)][:count]
    if not len(at):
        return {"points": 0, "changed": 0}
    steps = read("steps", at)
    rerun = Rerunner(kernel, capacity, Budget.of(plan, kernel, steps, limited), watch)
    rows = rerun.budget.affordable(_SLOWER * steps, 1 / 4)
    result: Any = _Audit(plan, rerun)
    if plan.spec.model.noise:
        from sweepax.running.audit_noise import NoiseAudit  # and with it SciPy, which is slow

        rows, result = np.arange(len(at)), NoiseAudit(plan, rerun)
    if len(rows) and not (limited and plan.point_bytes > _BYTES):
        seconds = math.inf if run_seconds is None else max(SECONDS, SHARE * run_seconds)
        stored = {}
        for name in plan.variables:
            with suppress(KeyError):  # a store lacks the variables added since its version
                stored[name] = read(name, at[rows])
        with suppress(Stopped), backstop(watch, seconds), np.errstate(all="ignore"):
            result.examine(plan.values_at(at[rows]), stored)
    return result.findings(len(at), limited)


class _Evidence:
    def __init__(
        self,
        stored: Comparison,
        refined: Comparison,
        tolerance: float,
        turns: Mapping[str, float],
        starts: Callable[[], Mapping[str, float]],
    ) -> None:
        """`turns` has the angles' periods, and `starts` gives the sizes of the starts."""
        self._tolerance, self._turns, self._starts = tolerance, turns, starts
        self._stored, self._refined = stored, refined
        self._names = [name for name in stored if name in refined]
        self._coarse = {name: [self._offset(name, stored)] for name in self._names}
        self._low = {name: self._offset(name, refined) for name in self._names}
        self._high = {name: x.copy() for name, x in self._low.items()}
        self._sizes = {name: _size(refined[name]) for name in self._names}
        for name in (name for name in self._names if refined[name].of in turns):
            self._sizes[name] = np.full_like(self._sizes[name], turns[str(refined[name].of)] / 2)
        self._known: Mapping[str, float] = {}
        if self.changed().any():  # only then is it worth working them out
            self._known = starts()

    @property
    def largest_start(self) -> float:
        return max(self._known.values(), default=0) or 1.0

    def add(self, rows: np.ndarray, coarse: Comparison, fine: Comparison) -> None:
        """Adds runs of some of the points from a nudged start."""
        for name in self._names:
            self._coarse[name].append(np.full_like(self._low[name], np.nan))
            self._coarse[name][-1][rows] = self._offset(name, coarse, rows)
            offset = self._offset(name, fine, rows)
            self._low[name][rows] = np.fmin(self._low[name][rows], offset)
            self._high[name][rows] = np.fmax(self._high[name][rows], offset)

    def changed(self) -> np.ndarray:
        return np.max([x.max(1) for x in self._excesses().values()], 0) > 1

    def sensitive(self) -> np.ndarray:
        found = np.zeros(len(self._low[self._names[0]]), bool)
        for name in (name for name in self._names if self._refined[name].pathwise):
            size = np.fmax(self._sizes[name], self._scale(name))
            width = self._high[name] - self._low[name]
            found |= (width > _SENSITIVE * self._tolerance * size).any(1)
        return found

    def agrees(self, rows: np.ndarray, run: Comparison) -> bool:
        """Tells whether a run of some points with other settings agrees with the finer runs."""
        offsets = {name: [np.full_like(x, np.nan)] for name, x in self._low.items()}
        for name, (offset,) in offsets.items():
            offset[rows] = self._offset(name, run, rows)
        failed = np.isnan(run["status"].values).any()
        return not failed and all(x.max() <= 1 for x in self._excesses(offsets).values())

    def worst(self, rows: np.ndarray) -> tuple[int, str, float, float, float]:
        """Gives the worst row, its variable, both values, and the change in tolerances."""
        excesses = {name: x[rows] for name, x in self._excesses().items()}
        name = max(excesses, key=lambda name: excesses[name].max())
        row, column = np.unravel_index(excesses[name].argmax(), excesses[name].shape)
        stored, refined = (
            float(per_point(run[name].values)[rows[row], column])
            for run in (self._stored, self._refined)
        )
        return int(rows[row]), name, stored, refined, float(excesses[name].max())

    def _excesses(self, runs: Mapping[str, list[np.ndarray]] | None = None) -> dict[str, Any]:
        """Gives the nearest coarse run's gap from the finer ones, as a share of that allowed."""
        sensitive, excesses = self.sensitive()[:, None], {}
        for name, offsets in (runs or self._coarse).items():
            low, high, compared = self._low[name], self._high[name], self._refined[name]
            gap = np.fmin.reduce([np.maximum(low - x, x - high) for x in offsets])
            width = np.fmax.accumulate(high - low, 1)  # paths that have parted may cross again
            share = np.where(sensitive, np.inf if compared.pathwise else _SAMPLING, self._tolerance)
            margin = np.fmax(_column(compared.margin), _column(self._stored[name].margin))
            allowed = share * self._sizes[name] + self._floor(name) + margin + _APART * width
            excesses[name] = np.nan_to_num(np.where(np.isnan(offsets[0]), 0, gap / allowed))
        return excesses

    def _floor(self, name: str) -> np.ndarray:
        """What is left of a state that has died away is the solver's noise, and shrinks with it."""
        compared, scale = self._refined[name], self._scale(name)
        if compared.of is None or not self._known:
            return np.asarray(compared.floor * scale)
        largest = self.largest_start
        low, high = compared.floor * scale + 1e-15 * largest, compared.floor * max(scale, largest)
        size, before = _size(compared), _size(self._stored[name])
        if compared.creeps:  # a state that is rare may still fall, or less than double
            return np.where(size < before, high, np.clip(size / 2, low, high))
        share = 0.01 if self._known.get(compared.of) else 1  # without a start, any fall may be that
        return np.where(size < share * before, high, low)

    def _scale(self, name: str) -> float:
        if (of := self._refined[name].of) is None:
            return 0.0
        sizes = self._sizes[name][np.isfinite(self._sizes[name])]
        return max(self._known.get(of, 0.0), float(np.median(sizes)) if sizes.size else 0.0)

    def _offset(self, name: str, run: Comparison, rows: Any = slice(None)) -> np.ndarray:
        """Measures from the first finer run, by the shorter way round for an angle."""
        offset = per_point(run[name].values) - per_point(self._refined[name].values)[rows]
        turn = self._turns.get(self._refined[name].of or "")
        return (offset + turn / 2) % turn - turn / 2 if turn else offset


def _size(compared: Compared) -> np.ndarray:
    own = np.fmax.reduce(np.abs(per_point(compared.values)), 1)
    return _column(own if compared.size is None else compared.size)


def _column(values: Any) -> np.ndarray:
    return np.reshape(np.asarray(values, float), (-1, 1))


class _Audit:
    def __init__(self, plan: Plan, rerun: Rerunner) -> None:
        self._plan, self._rerun, self._problem = plan, rerun, plan.problem
        self._analysis, self._model = plan.problem.spec.analysis, plan.problem.model
        self._tolerance = _TOLERANCE[plan.dtype.name]
        if self._model.gridded:  # whose cells are coarser than any step
            self._tolerance = 1e-2
        self._counts, self._excess = Counter[str](), 0.0
        self._worst: Findings = {}

    def findings(self, chosen: int, limited: bool) -> Findings:
        counts = {key: self._counts[key] for key in ("points", "changed", "sensitive")}
        return counts | {"unchecked": chosen - counts["points"], "limited": limited} | self._worst

    def examine(self, values: Results, stored: Results) -> None:
        count = len(stored["status"])
        if self._analysis.keep is not None or self._plan.variables.keys() - stored.keys():
            # What wasn't stored may be needed to compare.
            stored = self._rerun(values, count, {}) | stored
        finer = self._finer(values, stored)
        refined = self._rerun(values, count, finer)
        deeper = finer | deepest_floor(self._problem.spec.solver)
        if deeper != finer and self._evidence(values, stored, refined).changed().any():
            again = self._rerun(values, count, deeper)  # too deep for a state that is noise
            if (again["status"] == refined["status"]).all():
                finer, refined = deeper, again
        self._judge(values, stored, refined, finer)
        rows = np.flatnonzero(refined["status"] == Status.MAX_STEPS)
        if len(rows) and (
            last := self._analysis.cut_short(rows_of(stored, rows), rows_of(refined, rows))
        ):
            values, stored, finer = rows_of(values, rows), rows_of(stored, rows), finer | last
            self._judge(values, stored, self._rerun(values, len(rows), finer), finer)

    def _finer(self, values: Results, stored: Results) -> Settings:
        budget, count = self._rerun.budget, len(stored["steps"])
        spare = budget.left / 32 / budget.costs(np.ones(count))[-1]  # steps, for each point
        span = 0.0 if self._analysis.is_open_ended(self._problem) else stored["t_final"].max()
        finer, added = self._model.finer(self._problem.spec.solver, float(span), spare)
        most = min(
            32 * int(stored["steps"].max()) + 2 * added + 4096,
            2 ** (8 * self._plan.dtype.itemsize - 2),
        )
        return finer | self._analysis.finer() | {"solver.max_steps": most}

    def _judge(self, values: Results, stored: Results, refined: Results, finer: Settings) -> None:
        evidence = self._evidence(values, stored, refined)
        known = ~np.isnan(self._compared(refined)["status"].values)
        self._counts["points"] += int((known & ~evidence.changed()).sum())
        suspects = known & evidence.changed()
        rounds = self._nudge(values, evidence, suspects, stored, refined, finer)
        sensitive = evidence.sensitive()
        changed = suspects & evidence.changed()
        # Statistics of chaos differ by chance, until enough runs have shown how widely they vary.
        decided = suspects & ~(changed & (rounds < np.where(sensitive, len(_NUDGES), 1)))
        changed &= decided
        counts = {"points": decided, "changed": changed, "sensitive": decided & sensitive}
        self._counts.update({key: int(rows.sum()) for key, rows in counts.items()})
        if changed.any():
            self._describe(values, stored, evidence, np.flatnonzero(changed), finer)

    def _evidence(self, values: Results, stored: Results, refined: Results) -> _Evidence:
        starts = partial(self._start_sizes, values, len(stored["status"]))
        runs = self._compared(stored), self._compared(refined)
        return _Evidence(*runs, self._tolerance, self._model.turns, starts)

    def _start_sizes(self, values: Results, count: int) -> dict[str, float]:
        """Sizes the states and outputs by runs of no length, or as 0 where those don't tell."""
        sizes = dict.fromkeys(self._model.observed, 0.0)
        if "t_end" in values and not self._plan.searched:
            run = self._rerun(values, count, _NO_LENGTH)
            for name in sizes.keys() & run.keys():
                each = np.fmax.reduce(np.abs(per_point(run[name])), 1)
                sizes[name] = float(np.median(np.nan_to_num(each, posinf=0)))
        return sizes

    def _nudge(
        self,
        values: Results,
        evidence: _Evidence,
        suspects: np.ndarray,
        stored: Results,
        refined: Results,
        finer: Settings,
    ) -> np.ndarray:
        """Adds runs from nudged starts while any point seems changed. Gives how many each had."""
        rounds, steps = np.zeros(len(suspects), int), stored["steps"] + refined["steps"]
        states = (np.abs(refined[name]) for name in self._model.states if name in refined)
        size = min((float(np.median(x[x > 0])) for x in states if (x > 0).any()), default=0.0)
        # A start's nudge may fade before chaos sets in, where the error of ordinary steps doesn't.
        sound = finer | {"solver.rtol": _ORDINARY[self._plan.dtype.name]}
        with suppress(Stopped):
            for share in _NUDGES:
                rows = np.flatnonzero(suspects & evidence.changed())
                if not len(rows := rows[self._rerun.budget.affordable(steps[rows])]):
                    break
                nudge = share * _NUDGE[self._plan.dtype.name]
                moved = {NUDGE: nudge, SHIFT: abs(nudge) * size}
                capped = {"solver.max_steps": finer["solver.max_steps"]}
                runs = (
                    self._rerun(rows_of(values, rows), len(rows), moved | x)
                    for x in (capped, sound)
                )
                evidence.add(rows, *map(self._compared, runs))
                rounds[rows] += 1
        return rounds

    def _compared(self, results: Results) -> Comparison:
        status = results["status"]
        ending = Compared(np.where(np.isin(status, _ANSWERED), status, np.nan), size=1.0)
        return {"status": ending} | self._analysis.compared(self._problem, results)

    def _describe(
        self,
        values: Results,
        stored: Results,
        evidence: _Evidence,
        rows: np.ndarray,
        finer: Settings,
    ) -> None:
        row, name, before, after, excess = evidence.worst(rows)
        if excess <= self._excess:
            return
        swept = self._problem.spec.varied
        step = float(np.min(stored["t_final"][rows] / np.maximum(stored["steps"][rows], 1)))
        remedies = self._model.remedies(self._problem.spec.solver, finer, step, excess)
        if own := self._analysis.finer():
            advice = self._analysis.finer(min(evidence.largest_start, 1))
            remedies = [(advice, own), *remedies, (advice | remedies[-1][0], finer)]
        words = (
            Status(int(x)).word if name == "status" else float(f"{x:.6g}") for x in (before, after)
        )
        at = {key: float(str(values[key][row])) for key in swept}
        worst: dict[str, Any] = dict(zip(("stored", "refined"), words, strict=True))
        self._excess = excess
        self._worst = {"worst": {"variable": name, **worst, "at": at}, "mend": remedies[-1][0]}
        # The first remedy that works by itself. The last is known to.
        ending = {key: finer[key] for key in ("solver.max_steps", "t_end") if key in finer}
        for advice, settings in remedies[:-1]:
            if len(self._rerun.budget.affordable(_SLOWER * stored["steps"][rows])) < len(rows):
                return
            run = self._rerun(rows_of(values, rows), len(rows), settings | ending)
            if evidence.agrees(rows, self._compared(run)):
                self._worst["mend"] = advice
                return
