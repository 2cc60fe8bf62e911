"""Reviews what Newton's steps found, on the host: its totals, its eigenvalues, and any doubts."""

from functools import partial

import numpy as np
from jax import Array

from sweepax.kernels.analyses.equilibria.conservation import (
    Laws,
    Singularities,
    for_each_point,
    sizes_of,
)
from sweepax.kernels.analyses.equilibria.newton import (
    BATCH,
    FOLLOW,
    Compile,
    Finish,
    Newton,
    WithinTotals,
)
from sweepax.kernels.analyses.equilibria.transit import InTransit
from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.program import Kernel, Results, Values, Watch, rows_of
from sweepax.kernels.status import Status
from sweepax.kernels.system import flatten, places, unflatten

Y, BEGIN, PEAK, START, FOLLOWED, JACOBIAN = (
    f"stability.{name}" for name in ("y", "begin", "peak", "start", "followed", "jacobian")
)
ROOTS, SIZE, CONSERVED = "stability.roots", "stability.size", "stability.conserved"
_FOLLOWING = 300  # steps
_NEAR = 0.05  # share of a state's size
_SAMPLE, _ONE_IN = 8, 512  # of a batch's points are followed, and the rest only if one is astray


class Review:
    def __init__(
        self, newton: Newton, finish: Finish, compile_: Compile, transit: InTransit | None
    ) -> None:
        self._transit = transit and for_each_point(partial(_in_transit, transit), 64)
        self._newton, self._discrete = newton, newton.system.discrete
        self._singularities = Singularities(newton.system)
        self._search_within = WithinTotals(newton, finish, compile_, transit)

    @np.errstate(all="ignore")
    def __call__(self, kernel: Kernel, values: Values, count: int, watch: Watch) -> Results:
        results = _with_roots(kernel(values, count, watch))
        conserved, continuum, astray = np.zeros((3, count), bool)
        if (points := self._singular(results)).size:
            results = {name: np.array(x) for name, x in results.items()}
            for part in np.array_split(points, 1 + len(points) // BATCH):
                watch.raise_if_stopped()
                found = rows_of(results, part)
                conserved[part], continuum[part] = self._explain(rows_of(values, part), found)
                _put(results, part, found)
        if self._newton.follows:
            points = np.flatnonzero(_ok(results) & ~conserved & ~continuum)
            astray[self._astray(kernel, values, results, points, watch)] = True
        y, begin = results[Y], results[BEGIN]
        verdict = self._spectrum(results)
        verdict["stable"] &= ~continuum
        if continuum.any():
            continuum &= (
                self._distance(y, begin, sizes_of(y, results[SIZE])) > np.finfo(y.dtype).eps ** 0.3
            )
        doubts = {Doubt.OTHER_EQUILIBRIUM.key(): astray, Doubt.CONTINUUM.key(): continuum}
        kept = {name: x for name, x in results.items() if not name.startswith("stability.")}
        return kept | verdict | doubts | {CONSERVED: conserved}

    def _singular(self, results: Results) -> np.ndarray:
        """Gives the points whose Jacobian may be singular. Two cheap tests clear most models."""
        jacobian, eps = results[JACOBIAN], np.finfo(results[Y].dtype).eps
        moduli = abs(results[ROOTS] - self._discrete)
        scale = np.maximum(moduli, abs(np.diagonal(jacobian, 0, 1, 2))).max(-1)
        small = moduli.min(-1) <= eps**0.4 * scale
        points = np.flatnonzero(small | (results["status"] == Status.NOT_CONVERGED))
        if not points.size:
            return points
        matrix = jacobian[points] - self._discrete * np.eye(jacobian.shape[1])
        sizes = sizes_of(results[Y][points], results[SIZE][points])[:, None]
        norms = (np.maximum(abs(matrix), abs(jacobian[points])) * sizes).max(-1, keepdims=True)
        return points[~(abs(np.linalg.det(matrix * sizes / norms)) > eps**0.6)]

    def _explain(self, values: Values, results: Results) -> tuple[np.ndarray, np.ndarray]:
        """Mends `results` where totals are conserved. Gives those points, and any continua."""
        laws = self._singularities.laws(values, results[START])
        if self._transit:
            # Any other states serve to try the totals on. The stream is fixed.
            others = sizes_of(results[START]) * np.random.RandomState(0).uniform(
                0.5, 1.5, laws.rates.shape[1]
            )
            start, rest, size = self._transit(values, others.astype(results[START].dtype))
            held = abs(laws.weights @ rest[..., None]) <= np.finfo(rest.dtype).eps ** 0.5 * (
                abs(laws.weights) @ size[..., None]
            )
            laws, results[START] = laws._replace(weights=laws.weights * held), start
        conserved, continuum = laws.dependent.sum(-1) > 0, np.zeros(len(laws.rates), bool)
        if (points := np.flatnonzero(conserved)).size:
            own = Laws(*(x[points] for x in laws))
            found = self._within(rows_of(values, points), rows_of(results, points), own)
            if self._newton.deflates:
                found["t_final"] = results["t_final"][points]
            found["steps"] = found["steps"] + results["steps"][points]
            _put(results, points, found)
        y, moduli = results[Y], abs(results[ROOTS] - self._discrete)
        scale = np.maximum(np.fmax.reduce(moduli, -1), laws.rates.max(-1))
        small = np.fmin.reduce(moduli, -1) <= np.finfo(y.dtype).eps ** 0.4 * scale
        if (points := np.flatnonzero(small)).size:
            sizes = np.maximum(results[PEAK][points], sizes_of(results[SIZE][points]))
            continuum[points] = self._singularities.continua(
                rows_of(values, points), y[points], sizes, laws.weights[points]
            )
        return conserved, continuum

    def _within(self, values: Values, first: Results, laws: Laws) -> Results:
        """Searches again on the start's totals, and prefers where the system comes to rest."""
        begin = first[BEGIN]
        rates = np.minimum(laws.rates, 1) if self._discrete else laws.rates
        pull = (rates[..., None] * laws.weights).astype(begin.dtype)

        def search(values: Values) -> Results:
            found = self._search_within(values, begin, first[START], pull)
            return found | {ROOTS: within_totals(found[JACOBIAN], laws.weights, _ok(found))}

        found = search(values)
        if self._newton.follows:
            other = search(_following(values))
            stays = self._distance(found[Y], begin, sizes_of(found[Y], begin)) <= _NEAR
            better = np.where(_ok(found), self._rests(other) & ~stays, _ok(other))
            better |= _ok(other) & self._is_astray(found, other)
            _put(found, better, rows_of(other, better))
        return found

    def _astray(
        self, kernel: Kernel, values: Values, results: Results, points: np.ndarray, watch: Watch
    ) -> np.ndarray:
        """Gives the `points` at which the system goes elsewhere. Unstable ones are likeliest."""

        def among(points: np.ndarray) -> np.ndarray:
            other = kernel(_following(rows_of(values, points)), len(points), watch.part())
            return points[self._is_astray(rows_of(results, points), _with_roots(other))]

        if not points.size:
            return points
        leading = results[ROOTS][points, 0]
        unstable = abs(leading) > 1 if self._discrete else leading.real > 0
        kinds = points[unstable], points[~unstable]
        sample = np.concatenate([x[:: max(1, min(len(x) // _SAMPLE, _ONE_IN))] for x in kinds])
        astray = among(sample)
        return among(points) if astray.size and len(sample) < len(points) else astray

    def _is_astray(self, found: Results, other: Results) -> np.ndarray:
        """Tells where the system goes elsewhere, unless what was found is nearer to the start."""
        y, begin, end = found[Y], found[BEGIN], other[FOLLOWED]
        sizes = sizes_of(y, begin, end)
        moved, way = self._distance(y, begin, sizes), self._distance(end, begin, sizes)
        meant = moved <= way
        elsewhere = self._rests(other) & (self._distance(y, other[Y], sizes) > _NEAR) & ~meant

        # A population at zero that would grow is not where the system goes, even on a cycle.
        own = np.diagonal(found[JACOBIAN], 0, 1, 2)
        growth = own - self._discrete
        inflow = (abs(found[JACOBIAN]) * sizes[:, None]).sum(-1) - abs(own) * sizes
        lost = (begin > _NEAR * end) & (abs(y) <= 1e-6 * begin) & (end > 0)
        invades = (lost & (growth > 0) & (inflow <= 1e-6 * growth * sizes)).any(-1)
        bounded = (abs(end) < 1e6 * sizes_of(y, begin)).all(-1)
        return (moved > _NEAR) & (elsewhere | (invades & bounded))

    def _rests(self, followed: Results) -> np.ndarray:
        """Tells whether following the system led to a stable equilibrium."""
        y, end = followed[Y], followed[FOLLOWED]
        arrived = self._distance(y, end, sizes_of(y, followed[BEGIN])) <= _NEAR
        return arrived & self._is_stable(followed)

    def _distance(self, a: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        change, system = a - b, self._newton.system
        for angle in system.angles:
            at = places(system.shapes)[angle.state]
            change[:, at] = angle.shortest(change[:, at])
        return np.linalg.norm(change / sizes, axis=-1)

    def _is_stable(self, results: Results) -> np.ndarray:
        return self._spectrum(results)["stable"]

    def _spectrum(self, results: Results) -> Results:
        blur = 16 * float(np.finfo(results[Y].dtype).eps)
        return spectrum(results[ROOTS], _ok(results), self._discrete, blur)


def _in_transit(transit: InTransit, point: Point, others: Array) -> tuple[Array, ...]:
    y = unflatten(others, transit.system.shapes[: transit.system.delays.own])
    return tuple(map(flatten, (transit.at_start(point), *transit.tangle(point, y))))


def _ok(results: Results) -> np.ndarray:
    return results["status"] == Status.OK


def _with_roots(results: Results) -> Results:
    return results | {ROOTS: eigenvalues(results[JACOBIAN], _ok(results))}


def _following(values: Values) -> Values:
    return {**values, FOLLOW: np.full_like(values[FOLLOW], _FOLLOWING)}


def _put(results: Results, points: np.ndarray, part: Results) -> None:
    for name, x in part.items():
        results[name][points] = x


def eigenvalues(jacobian: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    roots = np.full(jacobian.shape[:2], complex(np.nan, np.nan))
    roots[wanted] = np.linalg.eigvals(jacobian[wanted])
    return roots


def within_totals(jacobian: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Gives the eigenvalues without the states that totals fix. NaN takes the places left over."""
    roots = np.full(jacobian.shape[:2], complex(np.nan, np.nan))
    fixed = np.count_nonzero(weights, axis=-1) > 0
    with np.errstate(all="ignore"):
        reduced = jacobian - jacobian @ weights
    for pattern in np.unique(fixed[wanted], axis=0):
        points, free = np.flatnonzero(wanted & (fixed == pattern).all(-1)), np.flatnonzero(~pattern)
        roots[points, : len(free)] = np.linalg.eigvals(reduced[np.ix_(points, free, free)])
    return roots


def spectrum(roots: np.ndarray, found: np.ndarray, discrete: bool, blur: float) -> Results:
    """Orders and judges eigenvalues, which are known to a share `blur` of the largest.

    The leading one comes first. A total's own is neutral, and comes last.
    """
    neutral, rates = float(discrete), abs(roots) if discrete else roots.real
    order = np.lexsort((-roots.imag, -rates))
    roots = np.take_along_axis(roots, order, -1)
    margin = blur * np.fmax.reduce(abs(roots), -1)
    roots[found[:, None] & np.isnan(roots)] = neutral
    leading = abs(roots[:, 0]) if discrete else roots[:, 0].real
    return {
        "spectral_radius" if discrete else "spectral_abscissa": leading,
        # A centre is not stable, whichever way its eigenvalues are rounded.
        "stable": leading < neutral - margin,
        "eigenvalue_real": roots.real,
        "eigenvalue_imag": roots.imag,
    }
