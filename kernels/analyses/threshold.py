"""Finds the lowest value of a parameter at which a condition on another analysis changes.

The search runs on the host and hands the inner kernel a batch at a time, so it serves any kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from sweepax.kernels.doubts import is_doubt
from sweepax.kernels.grids.program import GridProgram
from sweepax.kernels.program import Hosted, Kernel, Program, Results, Values, Watch, rows_of
from sweepax.kernels.status import Status

Inner = TypeVar("Inner", bound=Program | GridProgram)
Condition = Callable[[Values, Results], np.ndarray]
"""A condition is 1 where it holds, 0 where it doesn't, and NaN where the run can't say."""

Margin = Callable[[Values, Results], np.ndarray]
"""Gives a row for each comparison in a condition, which passes zero where that changes."""

_FLAT = 0.05  # of its distance from zero: a peak of the margin that rises less can't reach it
_PEAKED = 4096  # intervals in a scan, beyond which none is looked into


@dataclass(frozen=True)
class Search:
    parameter: str
    between: tuple[float, float]
    scan: int  # equal intervals
    tolerance: float
    condition: Condition
    margin: Margin | None = None

    def grid(self, dtype: np.dtype) -> np.ndarray:
        return np.linspace(*self.between, self.scan + 1, dtype=dtype)

    def halved(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Gives the middle of each bracket, and whether that is still to be tried."""
        middle = low + (high - low) / 2
        return middle, (high - low > self.tolerance) & (low < middle) & (middle < high)

    def below(self, found: np.floating) -> np.floating:
        """Gives the lower end of a search's last bracket, whose upper end it `found`."""
        grid = self.grid(found.dtype)
        low, high = grid[np.clip(np.searchsorted(grid, found), 1, self.scan) - np.array([1, 0])]
        while (half := self.halved(low, high))[1]:
            low, high = (half[0], high) if half[0] < found else (low, half[0])
        return low


@np.errstate(invalid="ignore")
def _rises(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (middle < 0) & (middle - np.minimum(left, right) > -_FLAT * middle)


def threshold(inner: Inner, search: Search) -> Inner:
    """A run that fails counts as a change. If it is the first change, its status is the point's."""

    def host(kernel: Kernel, values: Values, count: int, watch: Watch) -> Results:
        return _Batch(search, Hosted(kernel, inner.host), values, count, watch).results()

    return replace(inner, host=host)


class _Batch:
    """Each point has a bracket, whose upper end is its latest run that counts."""

    def __init__(
        self, search: Search, kernel: Kernel, values: Values, count: int, watch: Watch
    ) -> None:
        self.search, self.kernel, self.values, self.watch = search, kernel, values, watch
        self.grid = search.grid(values[search.parameter].dtype)
        self.halvings = max(0.0, np.log2(np.ptp(search.between) / search.scan / search.tolerance))
        self.work = 0.0  # runs made or spared, as a measure of progress
        self.points = np.arange(count)
        self.low, self.high = np.full((2, count), self.grid[0])
        self.first, self.runs = self._run(self.points, self.low)
        self.margins: Any = None  # of the scan's runs, by comparison, point and place
        if search.margin and 1 < search.scan <= _PEAKED:
            found = self._margin(self.points, self.low, self.runs)
            self.margins = np.full((*found.shape, len(self.grid)), np.nan)
            self.margins[..., 0] = found
        self.truth = self.first.copy()
        self.doubts = {key: np.zeros_like(x) for key, x in self.runs.items() if is_doubt(key)}
        self._doubt(self.points, self.points, self.runs)

    def results(self) -> Results:
        self._scan()
        for margins in enumerate(() if self.margins is None else self.margins):
            self._look_into_peaks(*margins)
        changed = self.truth != self.first
        self._bisect(self.points[changed])
        status = self.runs["status"]
        failure = np.where(status == Status.OK, Status.DIVERGED, status)
        status = np.select(
            [np.isnan(self.truth), changed], [failure, Status.OK], Status.NO_CROSSING
        )
        results = self.runs | self.doubts
        results |= {"threshold": self.high, "status": status.astype(np.uint8)}
        for name in results.keys() - {"status", "t_final", "steps"}:
            results[name][status != Status.OK] = np.nan if results[name].dtype.kind == "f" else 0
        self.watch.cells[Watch.FINISHED] = len(self.points)
        return results

    def _scan(self) -> None:
        done = 1
        while done < len(self.grid) and (points := self.points[self.truth == self.first]).size:
            # Spare lanes look further ahead, which changes no result.
            ahead = self.grid[done : done + max(1, self.kernel.lanes // len(points))]
            truth, runs = self._run(points.repeat(len(ahead)), np.tile(ahead, len(points)))
            changed = truth.reshape(len(points), -1) != self.first[points, None]
            column = np.where(changed.any(1), changed.argmax(1), len(ahead) - 1)
            self.low[points], self.high[points] = self.grid[done + column - 1], ahead[column]
            self._keep(points, np.arange(len(points)) * len(ahead) + column, truth, runs)
            rows = np.flatnonzero(np.arange(len(ahead)) <= column[:, None])
            self._doubt(points[rows // len(ahead)], rows, runs)
            if self.margins is not None:
                found = self._margin(points.repeat(len(ahead)), np.tile(ahead, len(points)), runs)
                before = np.where(changed.cumsum(1) > 0, np.nan, found.reshape(-1, *changed.shape))
                self.margins[:, points, done : done + len(ahead)] = before
            done += len(ahead)
            self.work += changed.any(1).sum() * (len(self.grid) - done)

    def _margin(self, points: np.ndarray, at: np.ndarray, runs: Results) -> np.ndarray:
        assert self.search.margin
        values = rows_of(self.values, points) | {self.search.parameter: at}
        return self.search.margin(values, runs)

    def _look_into_peaks(self, which: int, margins: np.ndarray) -> None:
        """A comparison that changes and changes back in an interval leaves a peak in its margin.

        Each point's peaks are climbed in turn, until one proves to be a change of the condition.
        """
        places, margins = np.pad(self.grid, 1, "edge"), np.pad(margins, [(0, 0), (1, 1)], "edge")
        ways = -np.sign(margins[:, 1:-1])
        left, middle, right = (ways * margins[:, k : k + len(self.grid)] for k in range(3))
        peaks = (middle >= right) & ((middle > left) | (np.arange(len(self.grid)) == 0))
        peaks &= _rises(left, middle, right)
        while (
            points := np.flatnonzero((peaks := peaks & (self.grid < self.high[:, None])).any(1))
        ).size:
            three = (first := peaks[points].argmax(1))[:, None] + np.arange(3)
            peaks[points, first] = False
            turned = ways[points, first, None] * margins[points[:, None], three]
            self._climb(which, points, ways[points, first], places[three], turned)

    def _climb(
        self, which: int, points: np.ndarray, ways: np.ndarray, at: np.ndarray, margins: np.ndarray
    ) -> None:
        """Halves the intervals on both sides of each peak, whose margins `ways` make negative."""
        while points.size:
            middles, wide = self.search.halved(at[:, :2], at[:, 1:])
            found, new = np.zeros(len(points), bool), np.empty(middles.shape)
            for side, middle in enumerate(middles.T):
                truth, runs = self._run(points, middle)
                new[:, side] = ways * self._margin(points, middle, runs)[which]
                # A run that fails between two that didn't is no evidence of a change.
                rows = np.flatnonzero((truth == 1 - self.first[points]) & ~found)
                rows = rows[middle[rows] < self.high[points[rows]]]
                self.low[points[rows]], self.high[points[rows]] = at[rows, side], middle[rows]
                self._keep(points[rows], rows, truth, runs)
                self._doubt(points[rows], rows, runs)
                found[rows] = True
            at = np.insert(at, [1, 2], middles, 1)
            margins = np.insert(margins, [1, 2], np.nan_to_num(new, nan=-np.inf), 1)
            inner = np.where(at[:, :3] < at[:, 2:], margins[:, 1:4], -np.inf)
            three = inner.argmax(1)[:, None] + np.arange(3)
            at, margins = (np.take_along_axis(x, three, 1) for x in (at, margins))
            going = ~found & wide.any(1) & _rises(*margins.T)
            points, ways, at, margins = points[going], ways[going], at[going], margins[going]

    def _bisect(self, points: np.ndarray) -> None:
        while True:
            middle, wide = self.search.halved(self.low[points], self.high[points])
            if not wide.any():
                return
            points, middle = points[wide], middle[wide]
            truth, runs = self._run(points, middle)
            changed = truth != self.first[points]
            self.low[points[~changed]] = middle[~changed]
            self.high[points[changed]] = middle[changed]
            self._keep(points[changed], np.flatnonzero(changed), truth, runs)
            self._doubt(points, np.arange(len(points)), runs)

    def _run(self, points: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, Results]:
        values = rows_of(self.values, points)
        values[self.search.parameter] = at
        runs = self.kernel(values, len(points), self.watch.part())
        self.work += len(points)
        progress = self.work / (len(self.grid) + self.halvings + 1)
        self.watch.cells[Watch.FINISHED] = min(progress, len(self.points) - 1)
        return self.search.condition(values, runs), {name: np.array(x) for name, x in runs.items()}

    def _doubt(self, points: np.ndarray, rows: np.ndarray, runs: Results) -> None:
        """A doubt about any run that steered the search is one about its result."""
        ok = runs["status"][rows] == Status.OK
        for key, array in self.doubts.items():
            np.fmax.at(array, points[ok], runs[key][rows[ok]])

    def _keep(self, points: np.ndarray, rows: np.ndarray, truth: np.ndarray, runs: Results) -> None:
        self.truth[points] = truth[rows]
        for name, array in self.runs.items():
            array[points] = runs[name][rows]
