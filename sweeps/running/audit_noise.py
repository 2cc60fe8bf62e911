"""Audits a model with white noise, by comparing distributions and not single paths.

Each chosen point is run many times with other noise, with the stored step and with half of it.
The two runs of a replicate follow one Brownian path, so that a small bias shows in few of them,
and can be told from chance.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sweepax.analyses.common.analysis import Compared, Comparison, per_point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.integrate.noise.brownian import SETTLED
from sweepax.kernels.program import Results, Values, rows_of
from sweepax.kernels.random import rekeyed
from sweepax.kernels.status import Status
from sweepax.models.settings import Settings, advice, rounded_down
from sweepax.running.audit_comparison import start_sizes
from sweepax.running.audit_record import LADDER, Findings
from sweepax.running.audit_sample import Rerunner
from sweepax.running.plan import Plan

FEWEST = 8  # replicates
_CHANCE = 1e-5  # that a result is found changed by luck alone
_OF_SPREAD, _OF_SIZE, _OF_LARGEST = 0.02, 0.005, 1e-4  # shares that count as no change
_GROSS = 0.5  # of the deviation
_FAR = 10  # times the range of the replicates
_KEPT = 16  # of a result's samples or elements, to be pooled over the points
_MOST = 1024  # replicates
_BYTES = 2**27  # that the results of one point's replicates may take
_GRID_STEPS = 256  # a grid's run costs at least as much, for the looks between its bursts
_RUNS = 3  # the cost of both runs of a replicate, in runs of the first


class _Change(NamedTuple):
    excess: float  # over what is allowed
    variable: str
    stored: float
    refined: float
    foreign: bool = False  # the stored value is none that these settings give


class Shift(NamedTuple):
    """Holds a mean's or a deviation's shift at one point, for each sample or element."""

    stored: np.ndarray
    refined: np.ndarray
    size: np.ndarray  # in multiples of what counts as no change
    proven: np.ndarray  # the same, or in multiples of what chance allows if that is more
    score: np.ndarray  # signed. By chance alone, its mean is 0 and its deviation at most about 1
    gross: np.ndarray

    def greatest(self, variable: str) -> _Change:
        at = self.proven.argmax()
        return _Change(self.proven[at], variable, self.stored[at], self.refined[at])

    def thinned(self) -> "Shift":
        """The last sample is kept, as a bias tends to grow."""
        stride = -(-len(self.size) // _KEPT)
        return Shift(*(x[::-stride].copy() for x in self))


_Shifts = dict[str, Shift]


def shifts(
    name: str, a: Compared, b: Compared, turns: Mapping[str, float], floor: float = 0
) -> _Shifts:
    """Gives the shifts in a result's mean and deviation, over replicates that gave it twice."""
    runs = np.stack([per_point(a.values), per_point(b.values)])
    if turn := turns.get(a.of or ""):  # about their circular mean
        middle = np.angle(np.nansum(np.exp(2j * np.pi * runs / turn), (0, 1))) * turn / 2 / np.pi
        runs = middle + (runs - middle + turn / 2) % turn - turn / 2
    known = np.isfinite(runs).all(0)
    count = known.sum(0)

    def mean(x: np.ndarray) -> np.ndarray:
        return np.where(known, x, 0).sum(-2) / count

    means = mean(runs)
    squares = (runs - means[:, None]) ** 2
    spreads = np.sqrt(mean(squares))
    size = np.abs(means[1]) if a.size is None else np.nanmean(b.size)
    allowed = _OF_SPREAD * spreads[1] + _OF_SIZE * size + _OF_LARGEST * np.nanmax(np.abs(means))
    allowed += floor
    errors = -stdtrit(count - 1, _CHANCE / count.size)

    def shift(values: np.ndarray, differences: np.ndarray) -> Shift:
        moved = np.where(count >= FEWEST, np.nan_to_num(values[0] - values[1]), 0)
        chance = errors * np.sqrt(mean((differences - mean(differences)) ** 2) / (count - 1))
        size, proven = (np.nan_to_num(abs(moved) / x) for x in (allowed, np.fmax(allowed, chance)))
        score = np.where(size > 1, moved / np.sqrt(mean(differences**2) / count), 0)
        gross = (size > 1) & (abs(moved) > _GROSS * spreads.max(0))
        return Shift(values[0], values[1], size, proven, np.nan_to_num(score), gross)

    return {
        f"the mean of {name}": shift(means, runs[0] - runs[1]),
        f"the deviation of {name}": shift(spreads, (squares[0] - squares[1]) / spreads.sum(0)),
    }


def shared_changes(points: Sequence[_Shifts]) -> Iterator[tuple[int, _Change]]:
    """A bias that no point has the replicates to prove shows when many lean the same way.

    The limit is Hoeffding's, which holds however heavy the tails of the results are.
    """
    for variable in dict.fromkeys(name for point in points for name in point):
        found = {row: point[variable] for row, point in enumerate(points) if variable in point}
        total = np.sum([x.score for x in found.values()], 0)
        limit = math.sqrt(2 * len(found) * math.log(total.size / _CHANCE))
        for at in np.flatnonzero(abs(total) > limit):
            for row, x in found.items():
                if x.score[at] * total[at] > 0:
                    yield row, _Change(x.size[at], variable, x.stored[at], x.refined[at])


class _Trial(NamedTuple):
    """Holds one point's replicates."""

    at: dict[str, float]
    step: float
    greatest: _Change
    shifts: _Shifts
    doubtful: bool  # its results are far apart, but more replicates might show that to be chance


class NoiseAudit:
    def __init__(self, plan: Plan, rerun: Rerunner) -> None:
        self._plan, self._rerun, self._problem = plan, rerun, plan.problem
        self._own: Settings = plan.mended[LADDER][0] if plan.mended else {STEP_SHARE: 1.0}

    def findings(self, values: Values, stored: Results) -> Findings:
        trials = list(self._trials(values, stored))
        changes = [(row, x.greatest) for row, x in enumerate(trials) if x.greatest.excess > 1]
        shared = list(shared_changes([x.shifts for x in trials]))
        changed = {row for row, _ in changes + shared}
        checked = sum(row in changed or not x.doubtful for row, x in enumerate(trials))
        findings: Findings = {"points": checked, "changed": len(changed)}
        if changed:
            row, worst = max(changes or shared, key=lambda found: found[1])
            findings |= self._described(trials[row], worst)
        return findings

    def _trials(self, values: Values, stored: Results) -> Iterator[_Trial]:
        budget, steps = self._rerun.budget, stored["steps"]
        typical = float(steps.mean())  # one run of a point, as to extinction, says little
        typical = max(typical, _GRID_STEPS * self._problem.model.gridded)
        owed = self._plan.points >= _RUNS * FEWEST  # one point, if that costs less than the sweep
        for row in range(len(steps)):
            cost = _RUNS * budget.step * max(typical, steps[row], 1) / budget.side_by_side
            if FEWEST * cost > budget.left and (row or not owed):
                continue
            share = min(budget.left / (len(steps) - row) / cost, _BYTES / self._plan.point_bytes)
            count = int(np.clip(share, FEWEST, _MOST))
            runs = row * _MOST + np.arange(count)  # points that differ in t_end alone share a key
            yield self._tried(rows_of(values, [row]), runs, rows_of(stored, [row]))

    def _tried(self, point: Values, runs: np.ndarray, stored: Results) -> _Trial:
        model, spec, count = self._problem.model, self._problem.spec, len(runs)
        values = rekeyed(rows_of(point, 0 * runs), runs)
        coarse = self._rerun(values, count, self._own | {SETTLED: 1})
        most = min(8 * int(coarse["steps"].max()) + 4096, 2 ** (8 * self._plan.dtype.itemsize - 2))
        limit = {"solver.max_steps": max(most, spec.solver.max_steps or 0)}
        fine = self._rerun(
            values, count, {STEP_SHARE: self._own[STEP_SHARE] / 2, SETTLED: 1} | limit
        )
        a, b = self._compared(coarse), self._compared(fine)
        starts = start_sizes(self._plan, self._rerun, point, 1).values()
        # A state that a stop has put on zero is left with the rounding of its start.
        floor = 1e3 * float(np.finfo(self._plan.dtype).eps) * max(map(np.max, starts), default=0)
        pairs = (
            shifts(name, a[name], b[name], model.turns, floor * bool(a[name].of)) for name in a
        )
        found = {key: x for pair in pairs for key, x in pair.items()}
        kept = {variable: x.thinned() for variable, x in found.items()}
        changes = [x.greatest(variable) for variable, x in found.items()]
        return _Trial(
            {key: float(str(values[key][0])) for key in spec.varied if key != "seed"},
            float(np.nansum(coarse["t_final"]) / max(coarse["steps"].sum(), 1)),
            max([*changes, *self._foreign(point, rows_of(coarse, [0]) | stored, a)]),
            kept,
            count < _MOST and any(x.gross.any() for x in kept.values()),
        )

    def _foreign(self, point: Values, stored: Results, replicates: Comparison) -> Iterator[_Change]:
        """Finds stored values far outside the replicates, which the seed doesn't give either."""
        again = cache(lambda: self._compared(self._rerun(point, 1, self._own)))
        for name, own in self._compared(stored).items():
            (x,), others = per_point(own.values), per_point(replicates[name].values)
            low, high = np.fmin.reduce(others), np.fmax.reduce(others)
            allowed = _FAR * (high - low) + _OF_SPREAD * np.fmax.reduce(abs(x))
            excess = np.nan_to_num(np.maximum(low - x, x - high) / allowed)
            if excess[at := excess.argmax()] > 1:
                right = per_point(again()[name].values)[0, at]
                if not abs(right - x[at]) <= allowed[at]:
                    yield _Change(excess[at], name, x[at], right, foreign=True)

    def _described(self, trial: _Trial, worst: _Change) -> Findings:
        model, solver = self._problem.model, self._problem.spec.solver
        figures = {"stored": float(f"{worst.stored:.4g}"), "refined": float(f"{worst.refined:.4g}")}
        findings: Findings = {"worst": {"variable": worst.variable, **figures, "at": trial.at}}
        if worst.foreign:
            return findings
        first_order = model.gridded or (solver.dt and solver.method == "euler")
        share = min(1 / 2, (4 * min(worst.excess, 250)) ** (-1 if first_order else -1 / 2))
        finer = {STEP_SHARE: rounded_down(self._own[STEP_SHARE] * share)}
        return findings | {"mend": advice(solver, finer, trial.step), LADDER: [finer]}

    def _compared(self, results: Results) -> Comparison:
        failed = Compared(~np.isin(results["status"], (Status.OK, Status.NO_CROSSING)))
        found = self._problem.spec.analysis.compared(self._problem, results)
        return {"failure": failed} | {k: x for k, x in found.items() if np.isfinite(x.margin).any()}
