"""Runs a batch of points' starts for `attractors`, on the host, and describes each find.

The starts run on the sweep's own kernel, each for no longer than it needs. The few longer runs are
compiled for the CPU.
"""

import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sweepax.kernels.analyses.attractors.census import (
    ESCAPED,
    UNSETTLED,
    Attractor,
    Census,
    Cloud,
    embedded,
    fully_sampled,
)
from sweepax.kernels.analyses.attractors.symmetry import Symmetries
from sweepax.kernels.analyses.attractors.traces import SIZES
from sweepax.kernels.analyses.equilibria.newton import Compile
from sweepax.kernels.analyses.lyapunov import Regime
from sweepax.kernels.controls import RESUMED, START, kick
from sweepax.kernels.program import Hosted, Kernel, Program, Results, Values, Watch, rows_of
from sweepax.kernels.status import Status
from sweepax.kernels.system import System

GLIMPSE, TRACE = 16, 2048  # samples of each start, and of each attractor
_LONGER = 4  # times the transient and the rest of a start's run, for which one is followed
_NUMBERS = 2**21  # in the samples of a block of starts
_PLAINLY = 10  # e-foldings
_SPARE = 64  # attractors, beyond `most`, that are looked for
_PILOT, _MANY = 256, 2048  # starts that go first, to find the attractors, if there are so many
_SHORTER = (1 / 24, 1 / 12, 1 / 6, 1 / 3, 1 / 2)  # shares of t_end
_TRIAL = 32  # starts on which each of those is tried


class Starts(NamedTuple):
    """`values` has a row for each start, and a column for each element in `places`."""

    places: np.ndarray
    values: np.ndarray

    def blocks(self, room: int) -> list[np.ndarray]:
        """Cuts the starts' numbers into blocks, shuffled so that each is spread over a grid."""
        numbers = np.random.RandomState(0).permutation(len(self.values))
        pilot, rest = np.split(numbers, [_PILOT * (len(numbers) >= _MANY)])
        return [pilot] * bool(pilot.size) + np.array_split(rest, -(-len(rest) // room))


class _Runner:
    """Runs starts, and counts each point's `steps` and the `statuses` that its starts have met."""

    def __init__(self, starts: Starts, kernel: Kernel, values: Values, watch: Watch) -> None:
        self._starts, self._kernel, self._values, self._watch = starts, kernel, values, watch
        count = len(values[START])
        self.steps, self.statuses = np.zeros(count, int), np.zeros((count, len(Status)), bool)
        self.strides = np.zeros(count, values[START].dtype)

    def in_full(self, numbers: list[np.ndarray]) -> list[Results]:
        """Runs these starts of each point to the end."""
        runs = self._run(numbers, np.ones(len(numbers)))
        for point, run in enumerate(runs):
            self.statuses[point, run["status"]] = True
            self.strides[point] = run["stride"].max(initial=self.strides[point])
        return runs

    def not_captured(self, censuses: list[Census], block: np.ndarray) -> list[np.ndarray]:
        """Gives those of a block that a shorter run doesn't find on a known point or cycle."""
        if len(block) < _PILOT or not any(x.has_captors for x in censuses):
            return [block] * len(censuses)
        shares = self._cheapest_shares(censuses, block[:_TRIAL])
        runs = self._run([block if share else block[:0] for share in shares], shares)
        for census, share, run in zip(censuses, shares, runs, strict=True):
            if share:
                census.labels[block] = census.captors(run)
        return [block[census.labels[block] < 0] for census in censuses]

    def find_leaks(self, censuses: list[Census]) -> None:
        """Runs on from many places on each chaotic set. A chaotic saddle lets some go for good."""
        tried = [
            (point, x)
            for point, census in enumerate(censuses)
            for x in census.attractors
            if x.facts["regime"] == Regime.CHAOTIC
            and (census.has_captors or (census.labels == ESCAPED).any())
        ]
        if not tried:
            return
        given = rows_of(self._values, np.repeat([point for point, _ in tried], _TRIAL))
        given[START] = np.concatenate([x.places for _, x in tried])
        given[RESUMED], given["t_end"] = np.ones_like(given[RESUMED]), _LONGER * given["t_end"]
        given["analysis.transient"] = (0.9 * given["t_end"]).astype(given["t_end"].dtype)
        runs = self._kernel(given, len(given[START]), self._watch.part())
        for k, (point, attractor) in enumerate(tried):
            own = rows_of(runs, slice(k * _TRIAL, (k + 1) * _TRIAL))
            gone = (censuses[point].captors(own) >= 0) | (own["status"] == Status.DIVERGED)
            attractor.leaks = bool(gone.any())
            self.steps[point] += own["steps"].sum()

    def _cheapest_shares(self, censuses: list[Census], trial: np.ndarray) -> np.ndarray:
        """Gives each point the share of `t_end` to run first, or 0 if none would save time.

        A start that isn't captured by then is run again in full.
        """
        trials = [trial if x.has_captors else trial[:0] for x in censuses]
        costs = [np.ones(len(censuses))]
        for share in _SHORTER:
            runs = zip(censuses, self._run(trials, np.full(len(trials), share)), strict=True)
            captured = np.array([(x.captors(run) >= 0).sum() for x, run in runs])
            costs.append(share + 1 - captured / _TRIAL)
        return np.array([0, *_SHORTER])[np.argmin(costs, 0)]

    def _run(self, numbers: list[np.ndarray], shares: np.ndarray) -> list[Results]:
        """Runs starts. A point without any runs its first, which is left out of its results."""
        counts = [max(1, len(own)) for own in numbers]
        points = np.arange(len(numbers)).repeat(counts)
        given = rows_of(self._values, points)
        given[START] = np.full_like(given[START], np.nan)
        rows = np.concatenate([own if len(own) else [0] for own in numbers])
        given[START][:, self._starts.places] = self._starts.values[rows]
        end, share = given["t_end"], shares[points]
        early = np.where(share < 1, 0.8 * share * end, given["analysis.transient"])
        given["t_end"], given["analysis.transient"] = (
            x.astype(end.dtype) for x in (share * end, early)
        )
        runs = self._kernel(given, len(points), self._watch.part())
        np.add.at(self.steps, points, runs["steps"])
        firsts = np.cumsum([0, *counts])
        return [
            rows_of(runs, slice(k, k + len(own))) for k, own in zip(firsts, numbers, strict=False)
        ]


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
        self._symmetries = Symmetries(system)
        self._box = np.zeros((2, system.dimension))
        self._box[:, starts.places] = starts.values.min(0), starts.values.max(0)

    def __call__(self, kernel: Kernel, values: Values, count: int, watch: Watch) -> Results:
        total, room = len(self.starts.values), max(1, _NUMBERS // GLIMPSE // self.system.dimension)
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
        noise = float(np.max(values.get("solver.rtol", np.finfo(box.dtype).eps ** 0.5)))
        censuses = [
            Census(self.system, symmetry, box, noise, total, self.most + _SPARE, workers)
            for symmetry in self._symmetries(values, box, count)
        ]
        runner = _Runner(self.starts, kernel, values, watch)
        for block in self.starts.blocks(room):
            left = runner.not_captured(censuses, block)
            for census, own, runs in zip(censuses, left, runner.in_full(left), strict=True):
                census.begin(own, runs)
            while self._follow(censuses, values, runner.strides, watch):
                continue
            for census in censuses:
                census.close()
        runner.find_leaks(censuses)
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
        """Follows one more start of each point that has any left, and tells whether one had."""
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
            census, samples = censuses[points[k]], runs["y"][k]
            cloud = own = Cloud(*census.placed(samples, sizes[k]))
            if cloud.recurs(chaotic=True) and not census.is_known(cloud):
                if census.symmetry:  # the motion is named as it is, and not as it is reduced
                    own = Cloud(*embedded(self.system, samples, sizes[k]))
                strobed = strides[points[k]]
                period = own.period() if strobed else runs["period"][k] * (not own.is_point)
                places = samples[TRACE // _TRIAL - 1 :: TRACE // _TRIAL]
                found[k] = Attractor(cloud, own, places, float(period))
        if rows := [*found]:
            states = np.array([x.state for x in found.values()])
            settle = _whole(span / 4, strides[points])
            runs = self._run(
                "lyapunov", rows_of(given, rows), states, settle[rows], span[rows], watch
            )
            for n, (k, attractor) in enumerate(found.items()):
                if self._judged(attractor, rows_of(runs, n), span[k], bool(strides[points[k]])):
                    censuses[points[k]].add(attractor)
        return True

    def _judged(self, attractor: Attractor, run: Results, span: float, strobed: bool) -> bool:
        """Gives a set its regime, and tells whether it can be an attractor."""
        cloud, regime = attractor.own, Regime(int(run["regime"]))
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
        return attractor.cloud.recurs(regime == Regime.CHAOTIC) and not repels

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
        self, ranked: list[Any], values: Values, strides: np.ndarray, watch: Watch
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
        counts = [np.bincount(x[x >= 0], minlength=self.most)[: self.most] for x in labels]
        return results | {
            "attractor_count": np.array([len(own) for own, _ in ranked], np.int32),
            "basin_fraction": np.array(counts) / labels.shape[1],
            "basin": np.maximum(labels, UNSETTLED),
        }


def _whole(times: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Rounds times up to a multiple of each stride that isn't 0."""
    return np.where(
        strides > 0, np.ceil(times / np.where(strides > 0, strides, 1)) * strides, times
    )
