"""Follows a branch of equilibria as a parameter changes, and locates its bifurcations.

A batch of branches is followed side by side, by pseudo-arclength continuation (Keller, 1977).
Bifurcations are then located between the places of each path, by bisection, and named.

The kernel gives the equations and their derivatives. The linear algebra is LAPACK's, on the host,
where the eigenvalues are found too. A place `z` is the states, and then the parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.analyses.equilibria.conservation import Singularities, imbalance, telling_sizes
from sweepax.kernels.analyses.equilibria.review import eigenvalues, spectrum, within_totals
from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt, is_doubt
from sweepax.kernels.linear.jacobian import linearise
from sweepax.kernels.program import Hosted, Kernel, Program, Results, Turn, Values, Watch, rows_of
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, flatten, unflatten

PROBE, STATE = "branch.probe", "branch.state"  # in a point: 1 to evaluate there, and do no more
SEEN = "branch.seen."  # in front of the names of the states and outputs there
_ITERATIONS = 8
_MOST_STEPS = 20_000
_BEND = 0.99  # the cosine of the most that a step may turn
_GROWN = 100  # times a state's size, over which the parameter's approach to an asymptote is taken
_ASYMPTOTIC = 1e-5  # of the range: the parameter's distance from an asymptote, where samples end
_CORNER = 1e3  # tolerances in the first step beyond a corner
_FINEST = 1 / 256  # of the longest step: the shortest that an eigenvalue near the axis can ask for
_WITHIN_A_STEP = 8  # bifurcations that are told apart


def _with_probe(program: Program, system: System, parameter: str) -> Program:
    def init(point: Point) -> Turn:
        turn = program.init(point)
        return turn._replace(done=turn.done | (point[PROBE] > 0))

    def finish(point: Point, state: Any) -> dict[str, Array]:
        y, p = unflatten(point[STATE], system.shapes), point[parameter]

        def change(p: Array, y: Vector) -> Vector:
            return imbalance(system, point | {parameter: p}, jnp.zeros_like(p), y)

        def both(p: Array) -> tuple[Array, Array]:
            return flatten(change(p, y)), flatten(system.start(point | {parameter: p}))

        (value, start), (by_p, start_by_p) = jax.jvp(both, (p,), (jnp.ones_like(p),))
        matrix = linearise(lambda y: change(p, y), y)[1].matrix
        found = {"value": value, "matrix": matrix, "by_p": by_p}
        found |= {"start": start, "start_by_p": start_by_p}
        seen = {SEEN + name: x for name, x in system.observe(point, jnp.zeros_like(p), y).items()}
        return program.finish(point, state) | {f"branch.{k}": x for k, x in found.items()} | seen

    return replace(program, init=init, finish=finish)


class _Local(NamedTuple):
    """Holds the equations at some places. A conserved total stands in for one that it idles."""

    value: np.ndarray
    matrix: np.ndarray  # their derivatives by `z`
    jacobian: np.ndarray  # of the flow or the map itself
    weights: np.ndarray  # of the totals
    seen: Results


class Curve:
    """A curve is where the equations balance. `points` has the batch's row for each place."""

    def __init__(
        self,
        system: System,
        parameter: str,
        kernel: Kernel,
        values: Values,
        watch: Watch,
        noise: float = 0,
    ) -> None:
        """`noise` is the error of the equations, if that is more than rounding."""
        self.system, self._parameter, self._kernel = system, parameter, kernel
        self._values, self._watch, self.dtype = values, watch, values[STATE].dtype
        self.tolerance = float(values.get("solver.rtol", np.finfo(self.dtype).eps ** 0.5).max())
        self.blur = noise or 16 * float(np.finfo(self.dtype).eps)  # of an eigenvalue
        self.tolerance = noise or self.tolerance
        self._weights = np.zeros((*values[STATE].shape, system.dimension))
        self._varying: Singularities | None = None  # if the totals' weights change along the way
        self._span = 0.0

    def find_totals(self, laws: Singularities, z: np.ndarray, span: float) -> None:
        """Finds conserved totals. Only a Jacobian that is singular at the start can have any."""
        points = np.flatnonzero(np.isfinite(z).all(1))
        if not points.size:
            return
        jacobian = np.nan_to_num(self.at(points, z[points]).matrix[..., :-1], posinf=0, neginf=0)
        moduli = abs(np.linalg.eigvals(jacobian))
        points = points[moduli.min(1) <= np.finfo(self.dtype).eps ** 0.4 * moduli.max(1)]
        if points.size:
            a, b = (self._laws(laws, points, z[points], span * x) for x in (0.382, 0.707))
            self._weights[points], self._span = a, span
            self._varying = None if np.allclose(a, b, self.tolerance**0.5, 0) else laws

    def _laws(
        self, laws: Singularities, points: np.ndarray, z: np.ndarray, shift: float
    ) -> np.ndarray:
        start = self._run(points, z)["branch.start"]
        return laws.laws(self._given(points, z, shift), start).weights

    def _given(self, points: np.ndarray, z: np.ndarray, shift: float = 0) -> Results:
        own = {STATE: z[:, :-1], self._parameter: z[:, -1] + shift, PROBE: np.ones(len(z))}
        return rows_of(self._values, points) | {k: x.astype(self.dtype) for k, x in own.items()}

    def _run(self, points: np.ndarray, z: np.ndarray) -> Results:
        return self._kernel(self._given(points, z), len(z), self._watch.part())

    def at(self, points: np.ndarray, z: np.ndarray) -> _Local:
        run, weights = self._run(points, z), self._weights[points]
        value, own, by_p, start, start_by_p = (
            run[f"branch.{name}"].astype(float)
            for name in ("value", "matrix", "by_p", "start", "start_by_p")
        )
        turning = np.zeros_like(weights)  # their derivative by the parameter
        if self._varying:
            h = self._span * np.finfo(self.dtype).eps ** 0.5
            weights, ahead = (self._laws(self._varying, points, z, shift) for shift in (0, h))
            pivots = np.expand_dims(weights.any(-1), 1)
            ahead = np.linalg.pinv(ahead * pivots) @ ahead  # with the same pivots
            turning = (ahead - weights) / h
        matrix = np.concatenate([own, by_p[..., None]], -1)
        if (fixed := weights.any(-1)).any():
            moved = (z[:, :-1] - start)[..., None]
            totals = np.concatenate(
                [weights, turning @ moved - weights @ start_by_p[..., None]], -1
            )
            value = np.where(fixed, (weights @ moved)[..., 0], value)
            matrix = np.where(fixed[..., None], totals, matrix)
        seen = {k.removeprefix(SEEN): x for k, x in run.items() if k.startswith(SEEN)}
        return _Local(
            value, matrix, own + self.system.discrete * np.eye(own.shape[-1]), weights, seen
        )

    def corrected(
        self, points: np.ndarray, z: np.ndarray, normal: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Takes Newton's steps within the plane through each `z`, and tells which converged."""
        z, going, done = z.copy(), np.arange(len(z)), np.zeros(len(z), bool)
        for _ in range(_ITERATIONS):
            local = self.at(points[going], z[going])
            right = np.append(-local.value, np.zeros((len(going), 1)), 1)
            step = _solved(local.matrix, scale[going], normal[going], right)[0]
            step[(local.value == 0).all(1)] = 0
            size = abs(step).max(1)
            z[going] += np.where(size[:, None] < 1, step, 0) * scale[going]
            done[going] = size <= self.tolerance
            if not (going := going[(size > self.tolerance) & (size < 1)]).size:
                break
        return z, done

    def roots(self, local: _Local) -> np.ndarray:
        """Gives the eigenvalues, with NaN for each total's own."""
        finite = np.isfinite(local.jacobian).all((1, 2))
        if local.weights.any():
            return within_totals(local.jacobian, local.weights, finite)
        return eigenvalues(local.jacobian, finite)

    def rates(self, roots: np.ndarray) -> np.ndarray:
        """Gives rates that are above 0 for the eigenvalues that grow by more than rounding."""
        rates = abs(roots) - 1 if self.system.discrete else roots.real
        largest = np.fmax.reduce(abs(roots), -1, keepdims=True)
        rounding = np.finfo(self.dtype).eps * (16 * largest + 256 * abs(roots.imag))
        return rates - np.maximum(rounding, self.blur * self.system.discrete)

    def is_stable(self, local: _Local) -> np.ndarray:
        roots = self.roots(local)
        verdict = spectrum(roots, np.ones(len(roots), bool), self.system.discrete, self.blur)
        return verdict["stable"]


def _solved(
    matrix: np.ndarray, scale: np.ndarray, border: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solves a bordered system in `scale`'s units (NaN if singular). Gives det's sign too."""
    whole = np.concatenate([matrix * scale[:, None], border[:, None]], 1)
    norms = abs(whole).max(-1)
    whole = np.nan_to_num(whole / norms[..., None], posinf=0, neginf=0)
    sign = np.linalg.slogdet(whole)[0]
    whole[sign == 0] = np.eye(whole.shape[-1])
    solution = np.linalg.solve(whole, np.nan_to_num(right / norms)[..., None])[..., 0]
    known = (sign != 0) & np.isfinite(right).all(1) & np.isfinite(norms).all(1)
    return np.where(known[:, None], solution, np.nan), sign


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


class _Path(NamedTuple):
    """Holds the places at which steps ended, by point and then in order."""

    points: np.ndarray
    z: np.ndarray
    scale: np.ndarray
    signs: np.ndarray  # of each, as `_tangent` gives them


def _tangent(
    curve: Curve, points: np.ndarray, z: np.ndarray, way: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gives the tangent; how many eigenvalues grow, and a sign that changes at a branch point; and
    the eigenvalues' rates in order, with NaN for those that rounding can't tell from zero.

    Counting takes no neutral saddle for a Hopf point, as a test function would.
    """
    local, last = curve.at(points, z), np.zeros_like(z)
    last[:, -1] = 1
    tangent, sign = _solved(local.matrix, scale, way, last)
    rates = np.sort(curve.rates(roots := curve.roots(local)), 1)
    clear = abs(rates) > 64 * curve.blur * np.fmax.reduce(abs(roots), 1)[:, None]
    return _unit(tangent), np.stack([(rates > 0).sum(1), sign], 1), np.where(clear, rates, np.nan)


class _Following:
    """Follows branches from `z` towards the other end of `between`, until they leave that range."""

    def __init__(
        self,
        curve: Curve,
        z: np.ndarray,
        sizes: np.ndarray,
        between: tuple[float, float],
        longest: float,
    ) -> None:
        self.curve, self.z, self._longest = curve, z.copy(), longest
        self._low, self._high = sorted(between)
        self._scale = np.append(sizes, np.full((len(z), 1), self._high - self._low), 1)
        self._length = np.full(len(z), longest / 16)
        self._rates, self._sign = np.full_like(sizes, np.nan), np.zeros(len(z))
        self._turned, self._unbounded = np.zeros((2, len(z)), bool)
        # The sizes and the parameter when a state had last grown much, and how far that had come.
        self._sizes, self._mark, self._advance = sizes.copy(), z[:, -1].copy(), np.zeros(len(z))
        lengths = [int(np.prod(shape)) for shape in curve.system.shapes]
        self.bounded = np.repeat(curve.system.nonnegative, lengths)
        self._way = np.zeros_like(z)
        self._way[:, -1] = np.sign(between[1] - between[0])
        self.status = np.where(np.isfinite(z).all(1), Status.PENDING, Status.NOT_CONVERGED)
        self.steps, self._parts = np.zeros(len(z), int), list[_Path]()

    def path(self) -> _Path:
        if (points := np.flatnonzero(self.status == Status.PENDING)).size:
            self._begin(points)
        while (points := np.flatnonzero(self.status == Status.PENDING)).size:
            self._step(points)
        empty = _Path(points, self.z[:0], self.z[:0], np.zeros((0, 2)))
        whole = _Path(*map(np.concatenate, zip(empty, *self._parts, strict=True)))
        whole = _Path(*(x[np.argsort(whole.points, kind="stable")] for x in whole))
        far = abs(whole.z - self.z[whole.points])[:, -1] > _ASYMPTOTIC * (self._high - self._low)
        last = np.full(len(self.z), -1)
        np.maximum.at(last, whole.points[far], np.flatnonzero(far))
        kept = ~self._unbounded[whole.points] | (np.arange(len(far)) <= last[whole.points] + 1)
        return _Path(*(x[kept] for x in whole))

    def _begin(self, points: np.ndarray) -> None:
        """Finds the first tangents. On a bifurcation there is none, and the parameter leads."""
        z, way, scale = self.z[points], self._way[points], self._scale[points]
        tangent, found, self._rates[points] = _tangent(self.curve, points, z, way, scale)
        edge = np.flatnonzero(~np.isfinite(self.curve.at(points, z).matrix).all((1, 2)))
        if edge.size:  # of the equations' domain, where a root has no derivative
            inside = z[edge] + 10 * self.curve.tolerance * way[edge] * scale[edge]
            inside, good = self.curve.corrected(points[edge], inside, way[edge], scale[edge])
            edge, own = edge[good], points[edge[good]]
            self.z[own] = inside[good]
        if edge.size:
            there = _tangent(self.curve, own, self.z[own], way[edge], scale[edge])
            tangent[edge], found[edge], self._rates[own] = there
        self._way[points], self._sign[points] = (
            np.where(np.isfinite(tangent), tangent, way),
            found[:, 1],
        )
        self._parts.append(_Path(points, z, scale, found))
        self._parts.append(_Path(points[edge], self.z[points[edge]], scale[edge], found[edge]))

    def _step(self, points: np.ndarray) -> None:
        z, way, scale = self.z[points], self._way[points], self._scale[points]
        bound = np.where(way[:, -1] > 0, self._high, self._low)
        room = np.nan_to_num((bound - z[:, -1]) / (way * scale)[:, -1], nan=np.inf)
        lands = (room >= 0) & (room <= 1.1 * self._length[points]) & (way[:, -1] != 0)
        length = np.where(lands, room, self._length[points])
        guess, normal = z + length[:, None] * way * scale, way.copy()
        guess[lands, -1], normal[lands] = bound[lands], np.eye(z.shape[1])[-1]
        new, good = self.curve.corrected(points, guess, normal, scale)
        new[lands, -1] = bound[lands]
        tangent, found, rates = _tangent(self.curve, points, new, way, scale)
        bend = (tangent * way).sum(1)
        # A step that is corrected far, or turns sharply, may have leapt to another branch.
        good &= np.linalg.norm((new - guess) / scale, axis=1) <= 0.1 * length + self.curve.tolerance
        good &= (bend > _BEND) | lands & np.isnan(bend)
        good &= (new[:, -1] >= self._low) & (new[:, -1] <= self._high)
        self.steps[points] += 1
        # Along an asymptote the parameter stands, and the states may take strides.
        longest = np.where(abs(tangent[:, -1]) < _ASYMPTOTIC, 0.25, self._longest)
        longer = np.minimum(length * np.where(bend > 0.998, 2, 1), longest)
        # Secants near a zero from one side, and so find a rate that only just passes it.
        due = rates / (self._rates[points] - rates)
        due = length * np.where(due > 0, due, np.inf).min(1)
        longer = np.minimum(longer, due + max(_FINEST * self._longest, 100 * self.curve.tolerance))
        self._length[points] = np.where(good, longer, length / 2)
        self._rates[points[good]] = rates[good]
        self._sign[points[good]] = found[good, 1]
        self._turned[points[good]] = False
        self._parts.append(_Path(points[good], new[good], scale[good], found[good]))
        self._move(points[good], new[good], tangent[good])
        self._turn(
            points[(self._length[points] < 10 * self.curve.tolerance) & ~self._turned[points]]
        )
        self._judge(points, good & lands)

    def _turn(self, points: np.ndarray) -> None:
        """Steps stall at a corner, as `abs` makes. The tangent is taken anew just beyond it.

        It points the way that keeps the bordered determinant's sign, which orients the curve.
        """
        if not points.size:
            return
        way, scale, tolerance = self._way[points], self._scale[points], self.curve.tolerance
        beyond = self.z[points] + 40 * tolerance * way * scale
        tangent, found, _ = _tangent(self.curve, points, beyond, way, scale)
        tangent *= (found[:, 1] * self._sign[points])[:, None]
        turns = (abs(tangent).max(1) > 0) & (abs((tangent * way).sum(1)) < 0.998)
        self._turned[points] = True
        self._rates[points] = np.nan
        self._way[points[turns]], self._length[points[turns]] = tangent[turns], _CORNER * tolerance

    def _move(self, points: np.ndarray, z: np.ndarray, tangent: np.ndarray) -> None:
        old = self._scale[points]
        self._scale[points, :-1] = np.maximum(old[:, :-1], abs(z[:, :-1]))
        self.z[points], self._way[points] = z, _unit(tangent * old / self._scale[points])

    def _judge(self, points: np.ndarray, landed: np.ndarray) -> None:
        y = self.z[points, :-1]
        lowest = np.where(self.bounded, y / self._scale[points, :-1], 1).min(1)
        stuck = self._length[points] < 10 * self.curve.tolerance
        # Equations may have no value beyond zero, where the branch ends anyway.
        least = np.where(self.bounded & (y > 0), y / self._scale[points, :-1], 1).min(1)
        at_zero, unbounded = stuck & (least < 1e-5), self._has_asymptote(points)
        # Nor need they have a derivative at an end of the range.
        ends = np.where(self._way[points, -1] > 0, self._high, self._low)
        landed = landed | stuck & (
            abs(self.z[points, -1] - ends) < 100 * self.curve.tolerance * self._scale[points, -1]
        )
        ended = landed | (lowest < -self.curve.tolerance) | at_zero | unbounded
        cases = [ended, stuck | (self.steps[points] >= _MOST_STEPS)]
        self.status[points] = np.select(cases, [Status.OK, Status.NOT_CONVERGED], Status.PENDING)

    def _has_asymptote(self, points: np.ndarray) -> np.ndarray:
        """Tells where the parameter has converged, while a state goes on growing."""
        own = points[(self._scale[points, :-1] > _GROWN * self._sizes[points]).any(1)]
        advance = abs(self.z[own, -1] - self._mark[own])
        close = advance <= _CORNER * self.curve.tolerance * (self._high - self._low)
        self._unbounded[own] = close & (advance < self._advance[own] / 2)
        self._sizes[own], self._mark[own] = self._scale[own, :-1], self.z[own, -1]
        self._advance[own] = advance
        return self._unbounded[points]


class Bifurcation(IntEnum):
    """These numbers are part of the store's format."""

    NONE = 0
    FOLD = 1
    BRANCH_POINT = 2
    HOPF = 3
    FLIP = 4
    TORUS = 5


class _Found(NamedTuple):
    steps: np.ndarray  # the place in the path after which each lies
    z: np.ndarray
    kinds: np.ndarray


_Passed = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""It tells whether places are past what is sought, given them and the way the curve runs."""


def _bisected(
    curve: Curve,
    points: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    scale: np.ndarray,
    passed: _Passed,
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the place that is sought between `a` and `b`, and one a little beyond it.

    Newton's steps fail at a branch point. So they stop where the chord is as good as the curve.
    """
    way, short = _unit((b - a) / scale), 0.3 * curve.tolerance**0.5
    beyond = b
    while (length := abs((b - a) / scale).max(1)).max() > 0.01 * curve.tolerance:
        middle, far = (a + b) / 2, np.flatnonzero(length > short)
        if far.size:
            new, good = curve.corrected(points[far], middle[far], way[far], scale[far])
            good &= abs((new - middle[far]) / scale[far]).max(1) < 0.1 * length[far]
            middle[far[good]] = new[good]
        past = passed(middle, way)[:, None]
        beyond = np.where(past & (length > short)[:, None], middle, beyond)
        a, b = np.where(past, a, middle), np.where(past, middle, b)
    return (a + b) / 2, beyond


def _located(curve: Curve, path: _Path) -> _Found:
    """Finds the bifurcations, in the order in which they are met."""
    same = path.points[1:] == path.points[:-1]
    steps = np.flatnonzero(same & _differ(path.signs[:-1], path.signs[1:]))
    a, before = path.z[steps], path.signs[steps]
    parts = [_Found(steps[:0], a[:0], steps[:0])]
    for _ in range(_WITHIN_A_STEP):
        if not steps.size:
            break
        z, a, after, kinds = _first(curve, path, steps, a, before)
        parts.append(_Found(steps, z, kinds))
        more = _differ(after, path.signs[steps + 1]) & (a != path.z[steps + 1]).any(1)
        steps, a, before = steps[more], a[more], after[more]
    whole = _Found(*map(np.concatenate, zip(*parts, strict=True)))
    return _Found(*(x[np.argsort(whole.steps, kind="stable")] for x in whole))


def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, 0] != b[:, 0]) | (a[:, 1] * b[:, 1] < 0)


def _first(
    curve: Curve, path: _Path, steps: np.ndarray, a: np.ndarray, before: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Finds each step's first bifurcation: its place, one beyond with its signs, and its kind."""
    points, scale, end = path.points[steps], path.scale[steps + 1], path.z[steps + 1]

    def passed(z: np.ndarray, way: np.ndarray) -> np.ndarray:
        return _differ(before, _tangent(curve, points, z, way, scale)[1])

    z, beyond = _bisected(curve, points, a, end, scale, passed)
    # The two signs change at one place, to within what the chord can tell. So look well past it.
    way, gap = _unit((end - a) / scale), curve.tolerance**0.5
    clear, good = curve.corrected(points, z + gap * way * scale, way, scale)
    within = abs((end - z) / scale).max(1) > 2 * gap
    beyond = np.where(within[:, None], np.where(good[:, None], clear, beyond), end)
    after = _tangent(curve, points, beyond, way, scale)[1]
    roots = curve.roots(curve.at(points, z))
    nearest = np.nan_to_num(abs(curve.rates(roots)), nan=np.inf).argmin(1)
    critical, discrete = roots[np.arange(len(z)), nearest], curve.system.discrete
    turns = abs(critical.imag) > 10 * gap * (1 if discrete else _slowest(roots, critical))
    gained = after[:, 0] - before[:, 0]  # eigenvalues that grow
    crosses = (before[:, 1] * after[:, 1] < 0) | (gained % 2 == 0)
    pair = turns & (gained % 2 == 0) & (gained != 0)
    cases = {
        Bifurcation.TORUS if discrete else Bifurcation.HOPF: pair,
        Bifurcation.FLIP: discrete & (critical.real < 0),
        Bifurcation.BRANCH_POINT: crosses,
    }
    return z, beyond, after, np.select([*cases.values()], [*cases], Bifurcation.FOLD)


def _slowest(roots: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Gives a rate that tells a pair that turns from a double zero that rounding has split."""
    others = np.where(abs(roots) > 2 * abs(critical)[:, None], abs(roots), np.nan)
    return 1e-4 * np.nan_to_num(np.fmin.reduce(others, -1))


@dataclass(frozen=True)
class Branch:
    parameter: str
    between: tuple[float, float]
    samples: int
    most: int  # bifurcations that are stored
    states: Callable[[Results], np.ndarray]  # from the results of `stability`


def branch(stability: Program, system: System, keys: Branch) -> Program:
    probed = _with_probe(stability, system, keys.parameter)
    return continued(probed, system, keys, partial(Curve, system, keys.parameter))


def continued(
    stability: Program,
    system: System,
    keys: Branch,
    curve_of: Callable[[Kernel, Values, Watch], Curve],
) -> Program:
    """Follows what `stability` finds, along the curve that its kernel gives."""
    laws = Singularities(system)

    @np.errstate(all="ignore")
    def host(kernel: Kernel, values: Values, count: int, watch: Watch) -> Results:
        start, span = keys.between[0], keys.between[1] - keys.between[0]
        values = {**values, keys.parameter: np.full_like(values[keys.parameter], start)}
        values[PROBE] = np.zeros_like(values[PROBE])
        first = Hosted(kernel, stability.host)(values, count, watch.part())
        ok = first["status"] == Status.OK
        y = np.where(ok[:, None], keys.states(first), np.nan)
        z = np.append(y, np.full((count, 1), start), 1)
        curve = curve_of(kernel, values, watch)
        curve.find_totals(laws, z, span)
        sizes = telling_sizes(y, first["branch.start"]).astype(float)
        following = _Following(curve, z, sizes, keys.between, min(2 / keys.samples, 0.01))
        path = following.path()
        found = _located(curve, path)
        path, found = _within_bounds(curve, path, found, following.bounded)
        results = _samples(curve, path, keys, first)
        results |= _bifurcations(curve, path, found, keys, first)
        watch.cells[Watch.FINISHED] = count
        status = np.where(ok, following.status, first["status"]).astype(np.uint8)
        steps = first["steps"] + following.steps
        ending = {"status": status, "steps": steps, "t_final": first["t_final"]}
        return results | ending | {name: x for name, x in first.items() if is_doubt(name)}

    return replace(stability, host=host)


def _within_bounds(
    curve: Curve, path: _Path, found: _Found, bounded: np.ndarray
) -> tuple[_Path, _Found]:
    """A branch ends where a nonnegative state reaches zero."""

    def lowest(z: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.where(bounded, (z / scale)[:, :-1], 1).min(1)

    below = lowest(path.z, path.scale) < -curve.tolerance
    if (ends := np.flatnonzero(below[1:] & (path.points[1:] == path.points[:-1])) + 1).size:
        scale, slack = path.scale[ends], 0.01 * curve.tolerance
        points, a, b = path.points[ends], path.z[ends - 1], path.z[ends]
        z, _ = _bisected(curve, points, a, b, scale, lambda z, _: lowest(z, scale) < -slack)
        path.z[ends] = z
    kept = lowest(found.z, path.scale[found.steps]) > -(curve.tolerance**0.5)
    found = _Found(*(x[kept] for x in found))
    for z in (path.z, found.z):
        z[:, :-1] = np.where(bounded, np.maximum(z[:, :-1], 0), z[:, :-1])
    return path, found


def _samples(curve: Curve, path: _Path, keys: Branch, first: Results) -> Results:
    """Gives samples that are evenly spaced along the branch, as its picture shows it."""
    count = len(first["status"])
    edges = np.searchsorted(path.points, np.arange(count + 1))
    z, way, scale = np.full((3, count, keys.samples, path.z.shape[1]), np.nan)
    for point, (a, b) in enumerate(pairwise(edges)):
        if b - a > 1:
            scale[point] = path.scale[b - 1]
            z[point], way[point] = _spaced(path.z[a:b], path.scale[b - 1], keys.samples)
    points, at = np.nonzero(np.isfinite(z).all(-1))
    places = z[points, at]
    if (inner := np.flatnonzero((at > 0) & (at < keys.samples - 1))).size:
        own = points[inner], at[inner]
        new, good = curve.corrected(points[inner], places[inner], way[own], scale[own])
        places[inner[good]] = new[good]  # only at a branch point does the chord have to do
    results = _seen(curve, points, at, places, keys.samples, first)
    return results | {keys.parameter: results.pop("")}


def _spaced(z: np.ndarray, scale: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    shown = np.maximum(np.ptp(z, axis=0), 1e-3 * scale)
    shown[:-1] *= (len(shown) - 1) ** 0.5  # the states together weigh as much as the parameter
    length = np.append(0, np.linalg.norm(np.diff(z, axis=0) / shown, axis=1).cumsum())
    wanted = np.linspace(0, length[-1], samples)
    k = np.clip(np.searchsorted(length, wanted) - 1, 0, len(z) - 2)
    share = np.nan_to_num((wanted - length[k]) / (length[k + 1] - length[k]))[:, None]
    places = z[k] + share * (z[k + 1] - z[k])
    places[-1] = z[-1]
    return places, _unit((z[k + 1] - z[k]) / scale)


def _seen(
    curve: Curve, points: np.ndarray, at: np.ndarray, z: np.ndarray, length: int, first: Results
) -> Results:
    """Gives the states and outputs at some places, `stable`, and under no name the parameter."""
    count = len(first["status"])
    shapes = {k.removeprefix(SEEN): x.shape[1:] for k, x in first.items() if k.startswith(SEEN)}
    results = {
        k: np.full((count, length, *x), np.nan, curve.dtype) for k, x in (shapes | {"": ()}).items()
    }
    results["stable"] = np.zeros((count, length), bool)
    room = max(1, 2**22 // z.shape[1] ** 2)
    for rows in (slice(k, k + room) for k in range(0, len(z), room)):
        local = curve.at(points[rows], z[rows])
        for name, x in (local.seen | {"": z[rows, -1], "stable": curve.is_stable(local)}).items():
            results[name][points[rows], at[rows]] = x
    return results


def _bifurcations(
    curve: Curve, path: _Path, found: _Found, keys: Branch, first: Results
) -> Results:
    points, count = path.points[found.steps], len(first["status"])
    at = np.arange(len(points)) - np.searchsorted(points, points)
    kept, kinds = at < keys.most, np.zeros((count, keys.most), np.uint8)
    kinds[points[kept], at[kept]] = found.kinds[kept]
    seen = _seen(curve, points[kept], at[kept], found.z[kept], keys.most, first)
    del seen["stable"]
    counts = np.bincount(points, minlength=count)
    return {
        "bifurcation_at": seen.pop(""),
        "bifurcation_kind": kinds,
        Doubt.MORE_BIFURCATIONS.key(): np.where(counts > keys.most, counts, 0),
        **{f"{name}_bifurcation": x for name, x in seen.items()},
    }
