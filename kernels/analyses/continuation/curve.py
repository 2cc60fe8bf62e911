"""The curve on which the equations balance, in the space of the states and one parameter.

The kernel gives the equations and their derivatives. The linear algebra is LAPACK's, on the host,
where the eigenvalues are found too. A place `z` is the states, and then the parameter.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.analyses.equilibria.conservation import Singularities
from sweepax.kernels.analyses.equilibria.spectrum import eigenvalues, spectrum, within_totals
from sweepax.kernels.angles import difference
from sweepax.kernels.context import Point
from sweepax.kernels.linear.jacobian import linearise
from sweepax.kernels.program import Kernel, Program, Results, Turn, Values, Watch, rows_of
from sweepax.kernels.system import System, Vector, flatten, unflatten

PROBE, STATE = "branch.probe", "branch.state"  # in a point: 1 to evaluate there, and do no more
SEEN = "branch.seen."  # in front of the names of the states and outputs there
_ITERATIONS = 8


def with_probe(program: Program, system: System, parameter: str) -> Program:
    def init(point: Point) -> Turn:
        turn = program.init(point)
        return turn._replace(done=turn.done | (point[PROBE] > 0))

    def finish(point: Point, state: Any) -> dict[str, Array]:
        y, p = unflatten(point[STATE], system.shapes), point[parameter]

        def change(p: Array, y: Vector) -> Vector:
            value = system.rhs(point | {parameter: p}, jnp.zeros_like(p), y)
            return difference(system.angles, value, y) if system.discrete else value

        def both(p: Array) -> tuple[Array, Array]:
            return flatten(change(p, y)), flatten(system.start(point | {parameter: p}))

        (value, start), (by_p, start_by_p) = jax.jvp(both, (p,), (jnp.ones_like(p),))
        matrix = linearise(lambda y: change(p, y), y)[1].matrix
        found = {"value": value, "matrix": matrix, "by_p": by_p}
        found |= {"start": start, "start_by_p": start_by_p}
        seen = {SEEN + name: x for name, x in system.observe(point, jnp.zeros_like(p), y).items()}
        return program.finish(point, state) | {f"branch.{k}": x for k, x in found.items()} | seen

    return replace(program, init=init, finish=finish)


class Local(NamedTuple):
    """The equations at some places. Each conserved total stands in for one that it makes idle."""

    value: np.ndarray
    matrix: np.ndarray  # their derivatives by `z`
    jacobian: np.ndarray  # of the flow or the map itself
    weights: np.ndarray  # of the totals
    seen: Results


class Curve:
    """Its methods take `points`, the row in the batch to which each place belongs."""

    def __init__(
        self, system: System, parameter: str, kernel: Kernel, values: Values, watch: Watch
    ) -> None:
        self.system, self._parameter, self._kernel = system, parameter, kernel
        self._values, self._watch, self.dtype = values, watch, values[STATE].dtype
        self.tolerance = float(values.get("solver.rtol", np.finfo(self.dtype).eps ** 0.5).max())
        self._weights = np.zeros((*values[STATE].shape, system.dimension))
        self._varying: Singularities | None = None  # if the totals' weights change along the way
        self._span = 0.0

    def find_totals(self, laws: Singularities, z: np.ndarray, span: float) -> None:
        """Only a Jacobian that is singular at the start can have any."""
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

    def at(self, points: np.ndarray, z: np.ndarray) -> Local:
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
        return Local(
            value, matrix, own + self.system.discrete * np.eye(own.shape[-1]), weights, seen
        )

    def corrected(
        self, points: np.ndarray, z: np.ndarray, normal: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """By Newton's steps within the plane through each `z`; and where that has converged."""
        z, going, done = z.copy(), np.arange(len(z)), np.zeros(len(z), bool)
        for _ in range(_ITERATIONS):
            local = self.at(points[going], z[going])
            right = np.append(-local.value, np.zeros((len(going), 1)), 1)
            step = solved(local.matrix, scale[going], normal[going], right)[0]
            step[(local.value == 0).all(1)] = 0
            size = abs(step).max(1)
            z[going] += np.where(size[:, None] < 1, step, 0) * scale[going]
            done[going] = size <= self.tolerance
            if not (going := going[(size > self.tolerance) & (size < 1)]).size:
                break
        return z, done

    def roots(self, local: Local) -> np.ndarray:
        """NaN for each total's own."""
        finite = np.isfinite(local.jacobian).all((1, 2))
        if local.weights.any():
            return within_totals(local.jacobian, local.weights, finite)
        return eigenvalues(local.jacobian, finite)

    def rates(self, roots: np.ndarray) -> np.ndarray:
        """Above 0 for those that grow, by more than rounding."""
        rates = abs(roots) - 1 if self.system.discrete else roots.real
        largest = np.fmax.reduce(abs(roots), -1, keepdims=True)
        return rates - np.finfo(self.dtype).eps * (16 * largest + 256 * abs(roots.imag))

    def is_stable(self, local: Local) -> np.ndarray:
        roots = self.roots(local)
        return spectrum(roots, np.ones(len(roots), bool), self.system.discrete, self.dtype)[
            "stable"
        ]


def solved(
    matrix: np.ndarray, scale: np.ndarray, border: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In units of `scale`, with one more row; and the sign of the determinant. NaN if singular."""
    whole = np.concatenate([matrix * scale[:, None], border[:, None]], 1)
    norms = abs(whole).max(-1)
    whole = np.nan_to_num(whole / norms[..., None], posinf=0, neginf=0)
    sign = np.linalg.slogdet(whole)[0]
    whole[sign == 0] = np.eye(whole.shape[-1])
    solution = np.linalg.solve(whole, np.nan_to_num(right / norms)[..., None])[..., 0]
    known = (sign != 0) & np.isfinite(right).all(1) & np.isfinite(norms).all(1)
    return np.where(known[:, None], solution, np.nan), sign


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
