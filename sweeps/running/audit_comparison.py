"""Tells whether a setting changes a point's results, or whether its start does so just as much.

A point has a rough run and a fine one. Where they differ, each gains a group of runs from nudged
starts. In chaos the two groups come to overlap. An error of the solver keeps them apart, or leaves
the rough run far outside a fine group that agrees within itself.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from sweepax.analyses.common.analysis import Compared, Comparison, per_point
from sweepax.kernels.controls import NUDGE, SHIFT
from sweepax.kernels.program import Results, Values, rows_of
from sweepax.kernels.status import Status
from sweepax.models.settings import Settings
from sweepax.running.audit_sample import Rerunner
from sweepax.running.plan import Plan

TRUSTED = (Status.OK, Status.NO_CROSSING)  # any other status already says not to trust a point
_TOLERANCE = {"float64": 1e-3, "float32": 1e-2}  # the share of a result that counts as a change
_NUDGE = {"float64": 3e-5, "float32": 1e-3}  # well above the error of a default step
_ROUNDS = 15  # of nudges. Two groups of 16 lie apart by chance once in 300 million times
_APART = 10  # times the range of the fine group; and times the tolerance, for it to be sensitive
_SAMPLING = 0.05  # of its size: the change that a statistic of a sensitive point may show
_NO_LENGTH = {"t_end": 0, "analysis.transient": 0, "solver.max_steps": 64}


class Run(NamedTuple):
    settings: Settings
    results: Results

    def of(self, rows: np.ndarray) -> "Run":
        return Run(self.settings, rows_of(self.results, rows))


class Verdict(NamedTuple):
    """Each array tells of every point."""

    checked: np.ndarray
    changed: np.ndarray
    sensitive: np.ndarray
    excesses: dict[str, np.ndarray]  # each result's changes, in multiples of what is allowed


class Judge:
    def __init__(self, plan: Plan, rerun: Rerunner) -> None:
        self._plan, self._rerun, self._problem = plan, rerun, plan.problem
        # A grid's cells are coarser than any step.
        self._tolerance = 1e-2 if plan.problem.model.gridded else _TOLERANCE[plan.dtype.name]

    def compared(self, results: Results) -> Comparison:
        status = results["status"]
        answered = np.isin(status, (*TRUSTED, Status.DIVERGED, Status.UNRESOLVED))
        ending = Compared(np.where(answered, status, np.nan), size=1.0)
        return {"status": ending} | self._problem.spec.analysis.compared(self._problem, results)

    def agree(self, values: Values, rough: Results, fine: Results) -> np.ndarray:
        groups = self._groups(values, rough, fine)
        return groups.known & ~_any(groups.outside())

    def verdict(self, values: Values, rough: Run, fine: Run, needed: int = 0) -> Verdict:
        """Nudges as far as the budget goes, and always enough for the first `needed` points."""
        groups = self._groups(values, rough.results, fine.results)
        suspects, excesses = groups.known & _any(groups.outside()), groups.outside()
        rounds, steps = np.zeros(len(suspects), int), rough.results["steps"] + fine.results["steps"]
        states = (abs(fine.results[x]) for x in self._problem.model.states if x in fine.results)
        size = min((float(np.median(x[x > 0])) for x in states if (x > 0).any()), default=0.0)
        for k in range(_ROUNDS):
            rows = np.flatnonzero(suspects)
            owed = rows[(rows < needed) & (k < 2) & ~groups.is_chaotic()[rows]]
            if not (
                rows := np.union1d(rows[self._rerun.budget.affordable(steps[rows])], owed)
            ).size:
                break
            nudge = (-1) ** k * (1 - 0.9 * (k * 0.618034 % 1)) * _NUDGE[self._plan.dtype.name]
            moved = {NUDGE: nudge, SHIFT: abs(nudge) * size}
            groups.add(groups.fine, rows, self._nudged(values, rows, fine.settings | moved))
            if (open_ := rows[~_any(groups.outside())[rows]]).size:
                groups.add(groups.rough, open_, self._nudged(values, open_, rough.settings | moved))
            suspects &= _any(groups.outside()) | _any(groups.apart())
            rounds[rows] += 1
        sensitive, chaotic = groups.sensitive(), groups.is_chaotic()
        proven = (rounds == _ROUNDS) | (rounds > 1) & ~sensitive & _any(groups.outside())
        changed = suspects & proven
        checked = groups.known & (~suspects | changed | chaotic)
        return Verdict(checked, changed, sensitive & checked, excesses)

    def _nudged(self, values: Values, rows: np.ndarray, settings: Settings) -> Comparison:
        return self.compared(self._rerun(rows_of(values, rows), len(rows), settings))

    def _groups(self, values: Values, rough: Results, fine: Results) -> "_Groups":
        model, count = self._problem.model, len(fine["status"])
        starts = partial(start_sizes, self._plan, self._rerun, values, count)
        atol, eps = self._problem.spec.solver.atol or 0, float(np.finfo(self._plan.dtype).eps)
        scales = _Scales(self._tolerance, atol, eps, model.turns, starts)
        return _Groups(self.compared(rough), self.compared(fine), scales)


def start_sizes(plan: Plan, rerun: Rerunner, values: Values, count: int) -> Results:
    """Sizes the states and outputs by runs of no length, where the analysis has such."""
    if "t_end" not in values or plan.searched:
        return {}
    run = rerun(values, count, _NO_LENGTH)
    names = (name for name in plan.problem.model.observed if name in run)
    return {name: np.nan_to_num(_size(Compared(run[name])), posinf=0) for name in names}


class _Scales(NamedTuple):
    tolerance: float
    atol: float
    eps: float
    turns: Mapping[str, float]  # the angles' periods
    starts: Callable[[], dict[str, np.ndarray]]


_Ranges = dict[str, np.ndarray]
"""Gives each result's least and greatest offsets from the first fine run, by point and element."""


class _Groups:
    def __init__(self, rough: Comparison, fine: Comparison, scales: _Scales) -> None:
        self._first, self._scales = {k: x for k, x in fine.items() if k in rough}, scales
        self.known = ~np.isnan(rough["status"].values + fine["status"].values)
        self._given = {name: self._offset(name, rough) for name in self._first}
        self.rough, self.fine = (
            {name: np.stack([self._offset(name, run)] * 2) for name in self._first}
            for run in (rough, fine)
        )
        self._sizes = {name: self._size(x) for name, x in self._first.items()}
        self._slack = {
            name: np.fmax(_column(x.margin), _column(rough[name].margin))
            for name, x in self._first.items()
        }
        self._starts: dict[str, np.ndarray] = {}
        if _any(self.outside()).any():  # only then is it worth finding the floors
            self._starts = scales.starts()
            sizes = [self._sizes[name] for name, x in self._first.items() if x.of]
            zeros = np.zeros((len(self.known), 1))
            start, end = (reduce(np.fmax, x, zeros) for x in (self._starts.values(), sizes))
            largest = np.where(start > 0, start, end)
            if scales.atol:  # which says that the points share one unit
                largest = np.full_like(largest, np.nan_to_num(largest).max())
            for name in (name for name, x in self._first.items() if x.of):
                self._slack[name] = self._slack[name] + self._floor(name, rough[name], largest)

    def add(self, group: _Ranges, rows: np.ndarray, run: Comparison) -> None:
        for name, (low, high) in group.items():
            offset = self._offset(name, run, rows)
            low[rows], high[rows] = np.fmin(low[rows], offset), np.fmax(high[rows], offset)

    def outside(self) -> dict[str, np.ndarray]:
        """Measures the rough run against the fine group. Paths that have parted may cross again."""
        widths = {k: np.fmax.accumulate(high - low, 1) for k, (low, high) in self.fine.items()}
        return self._excesses({k: (x, x) for k, x in self._given.items()}, widths)

    def apart(self) -> dict[str, np.ndarray]:
        return self._excesses(self.rough, dict.fromkeys(self.rough, 0))

    def sensitive(self) -> np.ndarray:
        found = np.zeros(len(self.known), bool)
        for name, x in ((name, x) for name, x in self._first.items() if x.pathwise):
            size = np.fmax(self._sizes[name], self._starts.get(x.of or "", 0))
            found |= (np.ptp(self.fine[name], 0) > _APART * self._scales.tolerance * size).any(1)
        return found

    def is_chaotic(self) -> np.ndarray:
        """Tells which points are sensitive, and have statistics that agree."""
        apart = self.apart()
        statistics = {k: apart[k] for k, x in self._first.items() if not x.pathwise}
        return self.sensitive() & ~_any(statistics)

    def _excesses(self, ranges: Mapping[str, Any], widths: Mapping[str, Any]) -> _Ranges:
        sensitive, excesses = self.sensitive()[:, None], {}
        for name, (least, most) in ranges.items():
            (low, high), pathwise = self.fine[name], self._first[name].pathwise
            share = np.where(sensitive & (not pathwise), _SAMPLING, self._scales.tolerance)
            allowed = share * self._sizes[name] + self._slack[name] + _APART * widths[name]
            excess = np.nan_to_num(np.maximum(low - most, least - high) / allowed)
            # Of the many samples of a sensitive path, some would lie apart by chance for long.
            excess[:, :-1] *= ~(sensitive & pathwise)
            excesses[name] = excess
        return excesses

    def _floor(self, name: str, rough: Compared, largest: np.ndarray) -> np.ndarray:
        """What is left of a state that has died away is the solver's noise, and shrinks with it.

        So one that grows at a finer setting counts however small it is, unless it is rounding.
        """
        fine, (_, atol, eps, *_) = self._first[name], self._scales
        before, after = _size(rough), _size(fine)
        start = self._starts.get(str(fine.of), 0 * largest)
        scale = np.where((start == 0) | (_APART * after < before) | fine.creeps, largest, start)
        grows = (after > _APART * before) & (before > 100 * atol)
        rounding = np.where(before > 1e-3 * eps * largest, 1e3 * eps * largest, 0)
        return np.where(grows, np.minimum(rounding, fine.floor * scale), fine.floor * scale)

    def _size(self, compared: Compared) -> np.ndarray:
        turn, size = self._scales.turns.get(compared.of or ""), _size(compared)
        return np.full_like(size, turn / 2) if turn else size

    def _offset(self, name: str, run: Comparison, rows: Any = slice(None)) -> np.ndarray:
        """Measures from the first fine run, by the shorter way round for an angle."""
        offset = per_point(run[name].values) - per_point(self._first[name].values)[rows]
        turn = self._scales.turns.get(self._first[name].of or "")
        return (offset + turn / 2) % turn - turn / 2 if turn else offset


def _any(excesses: Mapping[str, np.ndarray]) -> Any:
    return np.any([(x > 1).any(1) for x in excesses.values()], 0)


def _size(compared: Compared) -> np.ndarray:
    own = np.fmax.reduce(np.abs(per_point(compared.values)), 1)
    return _column(own if compared.size is None else compared.size)


def _column(values: Any) -> np.ndarray:
    return np.reshape(np.asarray(values, float), (-1, 1))
