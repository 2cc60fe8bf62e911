"""Sorts one point's starts by the attractors that they are found to reach.

A start that lies on no known attractor is followed much further, after a kick. If that run keeps to
a set, the set is an attractor, and every start that lies on it is its own.

A set is a cloud of samples, which sets its own scale: a distance counts by the gaps between its
samples. So one test serves points, curves and chaos, with no grid or radius to choose.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweepax.kernels.analyses.attractors.symmetry import Symmetry
from sweepax.kernels.analyses.equilibria.conservation import sizes_of
from sweepax.kernels.program import Results
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, places

UNSETTLED, ESCAPED = -1, -2
_FRUITLESS = 6  # starts in a row that are followed in vain, after which the rest are left
_ALIKE = 1e-3  # of the states' sizes
_NEARLY, _NEARER = 0.03, 3  # of the sizes from an attractor; and times nearer than to any other
_FAR = 10  # times the size of the box
_AFAR = 0.1  # of the sizes
_NEUTRAL_SHARE = 0.05  # that a set must draw in, if its exponents don't show that it attracts
_RESOLUTION = {4: 1e-2, 8: 1e-3}  # of a cloud's extent, by the bytes in a float
_FLOOR = 0.01  # of a state's size: the extent that a point is credited with
_GAPS = 2.5  # within which a sample lies on a cloud
_BLOCKS = 16  # of time


def embedded(system: System, y: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives samples and sizes, with each angle as its cosine and sine."""
    y, sizes = y.copy(), sizes.copy()
    for angle in system.angles:
        at = places(system.shapes)[angle.state]
        phase = angle.radians(y[..., at])
        y[..., at], sizes[..., at] = np.cos(phase), np.pi
        y, sizes = np.concatenate([y, np.sin(phase)], -1), np.append(sizes, sizes[..., at], -1)
    return y, sizes


class Cloud:
    """Holds a set in state space as `samples`, which are in the order of time."""

    def __init__(self, samples: np.ndarray, sizes: np.ndarray) -> None:
        self.resolution = _RESOLUTION[samples.dtype.itemsize]
        self._centre, self.sizes = samples[-1], sizes
        self.units = np.maximum(np.ptp(samples, axis=0), _FLOOR * sizes)
        self.samples, self._scaled = samples, self._scale(samples)
        self.is_point = bool(np.ptp(self._scaled, axis=0).max() <= self.resolution)
        blocks = np.array_split(self._scaled, _BLOCKS)
        gaps = self._gaps(blocks[: _BLOCKS // 2], blocks[_BLOCKS // 2 :])
        self.gap, wide = max(tuple(np.quantile(x, [0.5, 0.9])) for x in gaps)
        self._mingled = max(map(np.median, self._gaps(blocks[::2], blocks[1::2])))
        # In many dimensions all distances are much alike, and a little further is far.
        self.reach = min(_GAPS * self.gap, 3 * wide - 2 * self.gap) + self.resolution
        self._whole = self._tree(self._scaled)

    @property
    def span(self) -> float:
        """Gives its reach, as a share of the states' sizes."""
        return self.reach * float((self.units / self.sizes).max())

    @property
    def is_small(self) -> bool:
        return bool((self.units <= _FLOOR * self.sizes).all())

    def recurs(self, chaotic: bool = False) -> bool:
        """Tells whether its halves lie as close as its alternate blocks do. Chaos may stray."""
        return self.gap <= max(2 * self._mingled + self.resolution, 0.05 * chaotic)

    def distances(self, samples: np.ndarray, workers: int = 1) -> np.ndarray:
        """Measures samples' distances, in its reach. Far ones are only bounded from below."""
        scaled, tree = np.clip(self._scale(samples), -1e100, 1e100), self._whole
        found = np.linalg.norm(scaled - np.clip(scaled, tree.mins, tree.maxes), axis=-1)
        near = found < max(1, 4 * self.reach)
        found[near] = tree.query(scaled[near], workers=workers)[0]
        return found / self.reach

    def is_same(self, other: "Cloud") -> bool:
        """Tells whether a good part of each cloud lies on the other."""
        pairs = (self, other), (other, self)
        return all(np.quantile(a.distances(b.samples[::8]), 0.25) <= 1 for a, b in pairs)

    def period(self) -> int:
        """Gives the number of samples after which they repeat, or 0 if they don't."""
        x, tolerance = self._scaled[len(self._scaled) // 2 :], self.resolution / 10
        for lag in 1 + np.flatnonzero(abs(x[1 : len(x) // 2] - x[0]).max(1) <= tolerance):
            if abs(x[lag:] - x[:-lag]).max() <= tolerance:
                return int(lag)
        return 0

    def _scale(self, samples: np.ndarray) -> np.ndarray:
        return (samples.astype(float) - self._centre) / self.units

    def _tree(self, scaled: np.ndarray) -> Any:
        """Builds a k-d tree. Samples that repeat count once, or every search would be slow."""
        from scipy.spatial import cKDTree  # slow to import

        cells = np.round(scaled * (30 / self.resolution)) @ np.sqrt(
            2 + np.arange(scaled.shape[1]) * np.pi
        )
        return cKDTree(scaled[np.unique(cells, return_index=True)[1]], balanced_tree=False)

    def _gaps(self, *groups: list[np.ndarray]) -> list[np.ndarray]:
        """Gives the distances from each of two groups' samples to the nearest of the other's."""
        a, b = map(np.concatenate, groups)
        return [self._tree(x).query(y[::4])[0] for x, y in ((a, b), (b, a))]


def fully_sampled(runs: Results) -> np.ndarray:
    """Tells which runs ended `ok`, with every sample taken."""
    return (runs["status"] == Status.OK) & np.isfinite(runs["y"]).all((1, 2))


@dataclass
class Attractor:
    cloud: Cloud
    own: Cloud  # the same, unless a symmetry has reduced that
    places: np.ndarray  # some states on it, from which runs go on along it
    period: float
    facts: dict[str, Any] = field(default_factory=dict)  # its results, by name
    contracts: bool = True
    drawn: int = 0  # starts that came to it from far away
    leaks: bool = False  # runs that begin on it have been seen to end elsewhere

    @property
    def state(self) -> np.ndarray:
        return self.places[-1]

    @property
    def is_exact(self) -> bool:
        return self.cloud.is_point or self.period > 0

    @property
    def captures(self) -> bool:
        """Tells whether a start that comes onto it must stay. One may graze chaos, and leave."""
        return self.is_exact and self.contracts


class Census:
    """Takes starts in blocks, and labels each with its attractor, as escaped, or as unsettled."""

    def __init__(
        self,
        system: System,
        symmetry: Symmetry,
        box: np.ndarray,
        noise: float,
        starts: int,
        most: int,
        workers: int,
    ) -> None:
        """`box` has each state's least and greatest start. `noise` is a run's relative error, and
        `most` attractors end the search."""
        self._system, self._most, self._workers = system, most, workers
        self.symmetry = symmetry
        self._box, self._widths, self._noise = abs(box).max(0), np.ptp(box, axis=0), noise
        self._centre: np.ndarray | None = None
        self.attractors: list[Attractor] = []
        self.labels = np.full(starts, UNSETTLED, np.int32)
        self._tried: list[np.ndarray] = []
        self._fruitless = 0

    @property
    def has_captors(self) -> bool:
        return any(x.captures for x in self.attractors)

    def placed(self, y: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives samples and sizes in which the copies that a symmetry makes of a set are one."""
        return embedded(self._system, self.symmetry.reduced(y), self.symmetry.shared(sizes))

    def captors(self, runs: Results) -> np.ndarray:
        """Gives the attractor that has captured each run, if any has."""
        found = np.full(len(runs["status"]), UNSETTLED)
        rows = np.flatnonzero(fully_sampled(runs))
        samples = self.placed(runs["y"][rows, -3:], self._box)[0]
        for number, attractor in enumerate(self.attractors):
            if attractor.captures:
                near = attractor.cloud.distances(samples, self._workers).max(1) <= 1
                found[rows[near]] = number
                rows, samples = rows[~near], samples[~near]
        return found

    @np.errstate(all="ignore")
    def begin(self, numbers: np.ndarray, runs: Results) -> None:
        ok = fully_sampled(runs)
        self.labels[numbers[runs["status"] == Status.DIVERGED]] = ESCAPED
        self._rows, self._y = numbers[ok], runs["y"][ok]
        self._sizes = self._ranges(runs["begin"][ok], runs["peak"][ok])
        self._begins = self.placed(runs["begin"][ok], self._sizes)[0]
        self._samples, sizes = self.placed(self._y, self._sizes)
        early, late = np.array_split(self._samples.astype(float), 2, 1)
        self._early, self._late, extent = early, late, np.ptp(self._samples, axis=1)
        self._drift = (abs(late.mean(1) - early.mean(1)) / (extent + _ALIKE * sizes)).max(1)
        self._place = late[:, 0]
        if ok.any():
            self._centre = np.median(self._begins, 0) if self._centre is None else self._centre
            self._place = np.arcsinh((late.mean(1) - self._centre) / np.median(sizes, 0))
        gaps = (
            abs(self._samples[:, :-1] - self._samples[:, -1:]) / (extent + _FLOOR * sizes)[:, None]
        )
        self._repeats = gaps.max(2).min(1) < 1e-4
        self._leaving = self._are_leaving()
        self._open = np.ones(len(self._rows), bool)
        self._fresh, self._fruitless = ~self._leaving, min(self._fruitless, _FRUITLESS - 2)
        for number in range(len(self.attractors)):
            self._claim(number)

    def _ranges(self, begin: np.ndarray, peak: np.ndarray) -> np.ndarray:
        """Sizes each state by its box or how far it has moved, if the solver resolves that."""
        magnitudes = sizes_of(np.fmax(peak, self._box))
        moves = np.ptp(np.concatenate([begin[:, None], self._y], 1), axis=1)
        ranges = np.fmax(np.fmax(moves, peak - abs(begin)), self._widths)
        least = min(1, 10 * self._noise / (_FLOOR * _RESOLUTION[begin.dtype.itemsize]))
        return np.clip(ranges, least * magnitudes, magnitudes)

    def _are_leaving(self) -> np.ndarray:
        """Tells which starts are far outside the box, with a distance that still grows."""
        box = embedded(self._system, self._box, sizes_of(self._box))[1]
        far = (abs(self._samples) / box).max(2)
        first, middle, last = (part.max(1) for part in np.array_split(far, 3, 1))
        keeps_on = (last - middle > 0.5 * (middle - first)) & (middle > first)
        return (last > _FAR) & (last > 1.01 * middle) & keeps_on

    def candidate(self) -> int | None:
        """Picks the start to follow next: one that looks settled, and unlike those before it."""
        rows = np.flatnonzero(self._open & self._fresh)
        if not rows.size or self._fruitless >= _FRUITLESS or len(self.attractors) >= self._most:
            return None
        unlike = np.ones(len(rows))
        for place in self._tried:
            unlike = np.minimum(unlike, abs(self._place[rows] - place).max(1))
        row = int(rows[(unlike / (0.05 + self._drift[rows])).argmax()])
        self._tried.append(self._place[row])
        self._fresh &= abs(self._place - self._place[row]).max(1) > _ALIKE
        self._fruitless += 1
        return row

    def end_of(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Gives a start's last state, and the sizes of its states."""
        return self._y[row, -1], self._sizes[row]

    def is_known(self, cloud: Cloud) -> bool:
        return any(cloud.is_same(other.cloud) for other in self.attractors)

    def add(self, attractor: Attractor) -> None:
        self.attractors.append(attractor)
        if self._claim(len(self.attractors) - 1) and attractor.contracts:
            self._fruitless = 0

    def _claim(self, number: int) -> bool:
        """Labels the starts on an attractor. One that repeats exactly is on none that doesn't."""
        attractor = self.attractors[number]
        rows = np.flatnonzero(self._open & (attractor.is_exact | ~self._repeats))
        rows = rows[self._distance(attractor.cloud, self._late[rows]) <= 1]
        self.labels[self._rows[rows]], self._open[rows] = number, False
        if not attractor.contracts:
            cloud = attractor.cloud
            attractor.drawn += int((cloud.distances(self._begins[rows]) * cloud.span > _AFAR).sum())
        return bool(rows.size)

    def _distance(self, cloud: Cloud, samples: np.ndarray) -> np.ndarray:
        return np.median(cloud.distances(samples, self._workers), 1)

    def close(self) -> None:
        """Ends a block. Starts that are all but on an attractor, and closing in, are its own."""
        self.labels[self._rows[self._open & self._leaving]] = ESCAPED
        rows = np.flatnonzero(self._open & ~self._leaving)
        if not (rows.size and self.attractors):
            return
        clouds = [attractor.cloud for attractor in self.attractors]
        early, late = (
            np.array([self._distance(cloud, samples[rows]) for cloud in clouds])
            for samples in (self._early, self._late)
        )
        reaches = np.array([x.span for x in clouds])[:, None]
        apart, each = late * reaches, np.arange(len(rows))  # in the states' sizes
        best, ordered = apart.argmin(0), np.sort(np.vstack([apart, np.full(len(rows), np.inf)]), 0)
        closing = (late < 0.9 * early)[best, each] & (ordered[0] < _NEARLY)
        rough = np.array([not x.is_exact for x in self.attractors])[best]
        closing |= rough & (late[best, each] < _NEARER) & ~self._repeats[rows]
        taken = closing & (_NEARER * ordered[0] < ordered[1])
        self.labels[self._rows[rows[taken]]] = best[taken]

    def ranked(self) -> tuple[list[Attractor], np.ndarray]:
        """Gives the attractors, largest basin first, and every start's label among them."""
        labels = self.labels
        counts = np.bincount(labels[labels >= 0], minlength=len(self.attractors))
        least = max(3, _NEUTRAL_SHARE * len(labels))
        sure = [(x.contracts or x.drawn >= least) and not x.leaks for x in self.attractors]
        order = [k for k in np.argsort(-counts, kind="stable") if counts[k] and sure[k]]
        numbers = np.array([*[UNSETTLED] * len(counts), ESCAPED, UNSETTLED])
        numbers[order] = range(len(order))
        return [self.attractors[k] for k in order], numbers[labels]
