"""Whether some points' results differ from finer ones by more than their starts can explain.

There are two groups of runs: those with the user's settings, and finer ones. Each gains runs from
nudged starts. A result has changed if every run of the first group lies far outside the range of
the second. In chaos, or at the edge of a basin, that range is wide, and the groups overlap.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sweepax.analyses.common.analysis import Compared, Comparison, per_point

_APART = 10  # times the range of the finer runs
_SENSITIVE = 10  # times the tolerance: what a nudge must grow to, for a path to be irreproducible
_SAMPLING = 0.05  # of its size: the change that a statistic of a sensitive point may show


class Evidence:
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
        """Runs of some of the points from a nudged start."""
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
            found |= (self._high[name] - self._low[name] > _SENSITIVE * self._tolerance * size).any(
                1
            )
        return found

    def agrees(self, rows: np.ndarray, run: Comparison) -> bool:
        """Whether a run of some points with other settings comes out as the finer runs do."""
        offsets = {name: [np.full_like(x, np.nan)] for name, x in self._low.items()}
        for name, (offset,) in offsets.items():
            offset[rows] = self._offset(name, run, rows)
        failed = np.isnan(run["status"].values).any()
        return not failed and all(x.max() <= 1 for x in self._excesses(offsets).values())

    def worst(self, rows: np.ndarray) -> tuple[int, str, float, float, float]:
        """Among `rows`: the point, the variable, both values, and the change in tolerances."""
        excesses = {name: x[rows] for name, x in self._excesses().items()}
        name = max(excesses, key=lambda name: excesses[name].max())
        row, column = np.unravel_index(excesses[name].argmax(), excesses[name].shape)
        stored, refined = (
            float(per_point(run[name].values)[rows[row], column])
            for run in (self._stored, self._refined)
        )
        return int(rows[row]), name, stored, refined, float(excesses[name].max())

    def _excesses(self, runs: Mapping[str, list[np.ndarray]] | None = None) -> dict[str, Any]:
        """How far the nearest coarse run is from the finer ones, as a share of what is allowed."""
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
        """From the first finer run, by the shorter way round for an angle."""
        offset = per_point(run[name].values) - per_point(self._refined[name].values)[rows]
        turn = self._turns.get(self._refined[name].of or "")
        return (offset + turn / 2) % turn - turn / 2 if turn else offset


def _size(compared: Compared) -> np.ndarray:
    own = np.fmax.reduce(np.abs(per_point(compared.values)), 1)
    return _column(own if compared.size is None else compared.size)


def _column(values: Any) -> np.ndarray:
    return np.reshape(np.asarray(values, float), (-1, 1))
