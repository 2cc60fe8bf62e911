"""Telling a step's bias from chance, in replicates that were each run at two steps."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sweepax.analyses.common.analysis import Compared, per_point

FEWEST = 8  # replicates
_CHANCE = 1e-5  # that a result is found changed by luck alone
_OF_SPREAD, _OF_SIZE, _OF_LARGEST = 0.02, 0.005, 1e-4  # shares that count as no change
_GROSS = 0.5  # of the deviation
_KEPT = 16  # of a result's samples or elements, to be pooled over the points


class Change(NamedTuple):
    excess: float  # over what is allowed
    variable: str
    stored: float
    refined: float


class Shift(NamedTuple):
    """Of a mean or a deviation at one point, with a value for each sample or element."""

    stored: np.ndarray
    refined: np.ndarray
    size: np.ndarray  # in multiples of what counts as no change
    proven: np.ndarray  # the same, or in multiples of what chance allows if that is more
    score: np.ndarray  # signed. By chance alone, its mean is 0 and its deviation at most about 1
    gross: np.ndarray

    def greatest(self, variable: str) -> Change:
        at = self.proven.argmax()
        return Change(self.proven[at], variable, self.stored[at], self.refined[at])

    def thinned(self) -> "Shift":
        """The last sample is kept, as a bias tends to grow."""
        stride = -(-len(self.size) // _KEPT)
        return Shift(*(x[::-stride].copy() for x in self))


Shifts = dict[str, Shift]


def shifts(name: str, a: Compared, b: Compared, turns: Mapping[str, float]) -> Shifts:
    """In a result's mean and in its deviation, over the replicates that gave it both times."""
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


def shared_changes(points: Sequence[Shifts]) -> Iterator[tuple[int, Change]]:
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
                    yield row, Change(x.size[at], variable, x.stored[at], x.refined[at])
