"""The host's part in `attractors`: it runs a batch of points' starts, and describes each find.

The starts run on the sweep's own kernel. The few longer runs are compiled for the CPU.
"""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweepax.kernels.analyses.attractors.census import (
    ESCAPED,
    UNSETTLED,
    Attractor,
    Census,
    fully_sampled,
)
from sweepax.kernels.analyses.attractors.clouds import Cloud, embedded
from sweepax.kernels.analyses.attractors.starts import Runner, Starts
from sweepax.kernels.analyses.attractors.traces import SIZES
from sweepax.kernels.analyses.equilibria.totals import Compile
from sweepax.kernels.analyses.regimes import Regime
from sweepax.kernels.controls import RESUMED, START, kick
from sweepax.kernels.program import Hosted, Kernel, Program, Results, Values, Watch, rows_of
from sweepax.kernels.status import Status
from sweepax.kernels.system import System

GLIMPSE, TRACE = 16, 2048  # samples of each start, and of each attractor
_LONGER = 4  # times the transient and the rest of a start's run, for which one is followed
_NUMBERS = 2**21  # in the samples of a block of starts
_PLAINLY = 10  # e-foldings
_SPARE = 64  # attractors, beyond `most`, that are looked for


class Search:
    """`programs` are `trace`, `lyapunov` and `statistics`. `stored` are the last one's results."""

    def __init__(
        self,
        system: System,
        starts: Starts,
        most: int,
        programs: Mapping[str, Program],
        stored: Mapping[str, tuple[int, ...]],
        compile_: Compile,
    ) -> None:
        self.system, self.starts, self.most, self._stored = system, starts, most, stored
        self._programs, self._compile = programs, compile_
        self._kernels, self._lock = dict[str, Kernel](), threading.Lock()
        self._box = np.zeros(system.dimension)
        self._box[starts.places] = abs(starts.values).max(0)

    def __call__(self, kernel: Kernel, values: Values, count: int, watch: Watch) -> Results:
        total, room = len(self.starts.values), max(1, _NUMBERS // GLIMPSE // len(self._box))
        parts = []
        for points in np.array_split(np.arange(count), min(count, -(-count * total // room))):
            parts.append(self._together(kernel, rows_of(values, points), len(points), room, watch))
            watch.cells[Watch.FINISHED] = points[-1] + 1
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _together(
        self, kernel: Kernel, values: Values, count: int, room: int, watch: Watch
    ) -> Results:
        total, workers = len(self.starts.values), getattr(kernel, "threads", 1)
        box = self._box.astype(values[START].dtype)
        censuses = [
            Census(self.system, box, total, self.most + _SPARE, workers) for _ in range(count)
        ]
        runner = Runner(self.starts, kernel, values, watch)
        for block in self.starts.blocks(room):
            left = runner.not_captured(censuses, block)
            for census, own, runs in zip(censuses, left, runner.in_full(left), strict=True):
                census.begin(own, runs)
            while self._follow(censuses, values, runner.strides, watch):
                continue
            for census in censuses:
                census.close()
        # A point fails only if none of its starts ran.
        ran = runner.statuses[:, [Status.OK, Status.DIVERGED]].any(1)
        return self._described([x.ranked() for x in censuses], values, runner.strides, watch) | {
            "status": np.where(ran, Status.OK, runner.statuses.argmax(1)).astype(np.uint8),
            "steps": runner.steps,
            "t_final": np.resize(values["t_end"], count),
        }

    def _follow(
        self, censuses: list[Census], values: Values, strides: np.ndarray, watch: Watch
    ) -> bool:
        """One more start of each point that still has any to follow."""
        chosen = {k: row for k, x in enumerate(censuses) if (row := x.candidate()) is not None}
        if not chosen:
            return False
        points = np.array([*chosen])
        y, sizes = map(
            np.array, zip(*(censuses[k].end_of(x) for k, x in chosen.items()), strict=True)
        )
        given, span = rows_of(values, points), self._span(values, strides)[points]
        given[SIZES] = sizes
        settle = _whole(_LONGER * np.resize(given["t_end"], len(points)), strides[points])
        runs = self._run("trace", given, y + kick(y, sizes, 1 + 0 * y), settle, span, watch)
        found = {}
        for k in np.flatnonzero(fully_sampled(runs)):
            cloud = Cloud(*embedded(self.system, runs["y"][k], sizes[k]))
            if cloud.recurs(chaotic=True) and not censuses[points[k]].is_known(cloud):
                period = (
                    cloud.period()
                    if strides[points[k]]
                    else runs["period"][k] * (not cloud.is_point)
                )
                found[k] = Attractor(cloud, runs["y"][k, -1], float(period))
        if rows := [*found]:
            states, settle = (
                np.array([x.state for x in found.values()]),
                _whole(span / 4, strides[points]),
            )
            runs = self._run(
                "lyapunov", rows_of(given, rows), states, settle[rows], span[rows], watch
            )
            for n, (k, attractor) in enumerate(found.items()):
                if self._judged(attractor, rows_of(runs, n), span[k], bool(strides[points[k]])):
                    censuses[points[k]].add(attractor)
        return True

    def _judged(self, attractor: Attractor, run: Results, span: float, strobed: bool) -> bool:
        """Give it its regime, and say whether it can be an attractor."""
        cloud, regime = attractor.cloud, Regime(int(run["regime"]))
        growth = np.atleast_1d(run["lyapunov_spectrum"]) * span
        # A solver rattles round a weakly damped focus. A true cycle would have an exponent of 0.
        still = cloud.is_point or (cloud.is_small and not strobed and growth[0] < -_PLAINLY)
        if regime == Regime.CHAOTIC and not still:
            attractor.period = 0
        elif still and (self.system.autonomous or regime == Regime.EQUILIBRIUM):
            regime, attractor.period = Regime.EQUILIBRIUM, float(strobed)
        elif attractor.period:
            regime = Regime.PERIODIC
        across = growth[0 if strobed or still else -1]  # a free cycle's first is 0
        attractor.contracts = regime == Regime.CHAOTIC or bool(across < -1)
        attractor.facts = {
            "regime": regime,
            "lyapunov": run["lyapunov"],
            "period": attractor.period,
        }
        repels = cloud.is_point and growth[0] > 1
        return cloud.recurs(regime == Regime.CHAOTIC) and not repels

    def _span(self, values: Values, strides: np.ndarray) -> np.ndarray:
        span = _LONGER * (values["t_end"] - values["analysis.transient"])
        return _whole(np.maximum(span, TRACE * strides), strides)

    def _run(
        self, name: str, values: Values, y: np.ndarray, settle: Any, span: Any, watch: Watch
    ) -> Results:
        times = {"analysis.transient": settle, "t_end": settle + span, RESUMED: np.ones(len(y))}
        given = {**values, START: y, **{key: x.astype(y.dtype) for key, x in times.items()}}
        with self._lock:
            if name not in self._kernels:
                program = self._programs[name]
                self._kernels[name] = Hosted(self._compile(program, given), program.host)
        return self._kernels[name](given, len(y), watch.part())

    def _described(
        self,
        ranked: list[Any],
        values: Values,
        strides: np.ndarray,
        watch: Watch,
    ) -> Results:
        count, dtype = len(ranked), values[START].dtype
        labels = np.array([labels for _, labels in ranked], np.int32)
        shapes = {"lyapunov": (), "period": (), **self._stored}
        results = {k: np.full((count, self.most, *x), np.nan, dtype) for k, x in shapes.items()}
        results["regime"] = np.zeros((count, self.most), np.uint8)
        kept = [
            (k, n, x) for k, (own, _) in enumerate(ranked) for n, x in enumerate(own[: self.most])
        ]
        for point, number, attractor in kept:
            for name, value in attractor.facts.items():
                results[name][point, number] = value
        if kept:
            points, numbers, attractors = (list(x) for x in zip(*kept, strict=True))
            periods = (
                np.array([x.period for x in attractors]) * np.where(strides, strides, 1)[points]
            )
            span = self._span(values, strides)[points]
            span = np.where(periods > 0, _whole(np.minimum(span, 8 * periods), periods), span)
            states = np.array([x.state for x in attractors])
            runs = self._run("statistics", rows_of(values, points), states, 0 * span, span, watch)
            for name in self._stored.keys() & runs.keys():
                results[name][points, numbers] = runs[name]
        shares = {"escaped": labels == ESCAPED, "unsettled": labels == UNSETTLED}
        shares["other"] = labels >= self.most
        results |= {f"{name}_fraction": x.mean(1) for name, x in shares.items()}
        return results | {
            "attractor_count": np.array([len(own) for own, _ in ranked], np.int32),
            "basin_fraction": np.array(
                [np.bincount(x[x >= 0], minlength=self.most)[: self.most] for x in labels]
            )
            / labels.shape[1],
            "basin": np.maximum(labels, UNSETTLED),
        }


def _whole(times: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Rounded up to a multiple of each stride that isn't 0."""
    return np.where(
        strides > 0, np.ceil(times / np.where(strides > 0, strides, 1)) * strides, times
    )
