"""Running the starts of a batch of points, each for no longer than it needs."""

from typing import NamedTuple

import numpy as np

from sweepax.kernels.analyses.attractors.census import Census
from sweepax.kernels.controls import START
from sweepax.kernels.program import Kernel, Results, Values, Watch, rows_of
from sweepax.kernels.status import Status

_PILOT, _MANY = 256, 2048  # starts that go first, to find the attractors, if there are so many
_SHORTER = (1 / 24, 1 / 12, 1 / 6, 1 / 3, 1 / 2)  # shares of t_end
_TRIAL = 32  # starts on which each of those is tried


class Starts(NamedTuple):
    """`values` has a row for each start, and a column for each element in `places`."""

    places: np.ndarray
    values: np.ndarray

    def blocks(self, room: int) -> list[np.ndarray]:
        """Of their numbers. They are shuffled, so that each block of a grid is spread out."""
        numbers = np.random.RandomState(0).permutation(len(self.values))
        pilot, rest = np.split(numbers, [_PILOT * (len(numbers) >= _MANY)])
        return [pilot] * bool(pilot.size) + np.array_split(rest, -(-len(rest) // room))


class Runner:
    """It keeps count of each point's `steps`, and of the `statuses` that its starts have met."""

    def __init__(self, starts: Starts, kernel: Kernel, values: Values, watch: Watch) -> None:
        self._starts, self._kernel, self._values, self._watch = starts, kernel, values, watch
        count = len(values[START])
        self.steps, self.statuses = np.zeros(count, int), np.zeros((count, len(Status)), bool)
        self.strides = np.zeros(count, values[START].dtype)

    def in_full(self, numbers: list[np.ndarray]) -> list[Results]:
        """The runs of these starts of each point."""
        runs = self._run(numbers, np.ones(len(numbers)))
        for point, run in enumerate(runs):
            self.statuses[point, run["status"]] = True
            self.strides[point] = run["stride"].max(initial=self.strides[point])
        return runs

    def not_captured(self, censuses: list[Census], block: np.ndarray) -> list[np.ndarray]:
        """Those of a block that a shorter run doesn't find on a known point or cycle already."""
        if len(block) < _PILOT or not any(x.has_captors for x in censuses):
            return [block] * len(censuses)
        shares = self._cheapest_shares(censuses, block[:_TRIAL])
        runs = self._run([block if share else block[:0] for share in shares], shares)
        for census, share, run in zip(censuses, shares, runs, strict=True):
            if share:
                census.labels[block] = census.captors(run)
        return [block[census.labels[block] < 0] for census in censuses]

    def _cheapest_shares(self, censuses: list[Census], trial: np.ndarray) -> np.ndarray:
        """For each point, the share of `t_end` to run first, or 0 if none would save time.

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
        """A point without any has its first, which is left out of its results."""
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
