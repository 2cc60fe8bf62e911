"""One step of any explicit Runge–Kutta method."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweepax.kernels.integrate.interpolant import Terms, hermite
from sweepax.kernels.integrate.methods.method import Attempt, Method, Row, Trial, stage, weighed
from sweepax.kernels.system import Vector

_MANY = 8  # tangent vectors


@dataclass(frozen=True)
class Tableau(Method):
    """Holds Butcher's coefficients. Rows of `a` start at the second stage.

    A step always ends with the slope at the new state, which is also the next step's first stage.
    So that stage has no row here, and a row of `errors` has one more weight than `b`.
    """

    order: int
    a: tuple[Row, ...]
    b: Row
    errors: tuple[Row, ...] = ()  # a second, cruder row scales the first
    error_order: int = 0
    extra: tuple[Row, ...] = ()  # further stages, for the interpolant alone
    dense: tuple[Row, ...] = ()  # weights of the interpolant's terms beyond Hermite's cubic

    implicit = False

    def __post_init__(self) -> None:
        if [len(row) for row in (*self.a, self.b)] != list(range(1, len(self.b) + 1)):
            raise ValueError("the rows of a, then b, must each be one longer than the last")
        if abs(math.fsum(self.b) - 1) > 1e-14:
            raise ValueError("b must sum to 1")
        for row in self.errors:
            if len(row) != len(self.b) + 1 or abs(math.fsum(row)) > 1e-14:
                raise ValueError("error weights must be one longer than b, and sum to 0")
        object.__setattr__(self, "degree", min(self.order, 3) + len(self.dense))

    @property
    def c(self) -> Row:
        return tuple(map(_node, self.a))

    @property
    def weighs_last_slope(self) -> bool:
        return all(row[-1] for row in self.errors)

    def error_over_probe(self, z: float) -> float:
        """Gives the error estimate over the probe's difference in y, where h·dy/dt = z·y."""
        a = np.array([row + (0,) * (len(self.b) + 1 - len(row)) for row in ((), *self.a, self.b)])
        states = np.linalg.solve(np.eye(len(a)) - z * a, np.ones(len(a)))
        return float(abs(z * states @ self.errors[0] / (states[-1] - states[-2])))

    def step(self, attempt: Attempt) -> Trial:
        y, own = attempt.y, len(attempt.y) - attempt.system.tangents
        if attempt.system.tangents and y[own].ndim > y[0].ndim and len(y[own]) >= _MANY:
            return self._row_by_row(attempt, own)
        return self._whole(attempt)

    def _whole(self, attempt: Attempt) -> Trial:
        y, h, stages = attempt.y, attempt.h, [attempt.slope]
        for row in self.a:
            stages.append(attempt.slope_at(_node(row), last := stage(y, h, row, stages)))
        end = tuple(x + h * dx for x, dx in zip(y, weighed(self.b, stages), strict=True))
        slope, measured = attempt.at_end(end)
        stages.append(slope)

        def terms() -> Terms:
            every = list(stages)
            for row in self.extra:
                every.append(attempt.slope_at(_node(row), stage(y, h, row, every)))
            higher = (weighed(row, every) for row in self.dense)
            return tuple(
                (*hermite(a, b, h * first, h * last), *(h * x for x in rest))[: self.degree + 1]
                for a, b, first, last, *rest in zip(y, end, stages[0], slope, *higher, strict=True)
            )

        def probe() -> tuple[Vector, Vector]:
            apart = tuple((b - a) / h for a, b in zip(last, end, strict=True))
            return tuple(map(jnp.subtract, slope, stages[-2])), apart

        errors = tuple(weighed(row, stages) for row in self.errors)
        trial = Trial(attempt.system.clip(end), slope, errors, terms, measured)
        return trial._replace(probe=probe) if self.c[-1:] == (1,) else trial

    def _row_by_row(self, attempt: Attempt, own: int) -> Trial:
        """Takes each tangent vector through all the stages in turn, so that it stays cached."""
        y, slope = attempt.y, attempt.slope

        def one(rows: tuple[Vector, Vector]) -> tuple[list[Vector], tuple]:
            v, rate = jax.tree.map(lambda x: x[None], rows)
            trial = self._whole(attempt._replace(y=y[:own] + v, slope=slope[:own] + rate))
            terms = zip(*trial.terms(), strict=True) if attempt.dense else ()
            parts = [trial.y, trial.slope, *trial.errors, *terms]
            tangents = [tuple(x[0] for x in part[own:]) for part in parts]
            probe = trial.probe and tuple(x[:own] for x in trial.probe())
            return tangents, ([part[:own] for part in parts], trial.measured, probe)

        rows = y[own:], slope[own:]
        first = jax.tree.map(lambda x: x[0], rows)
        _, linear, (states, measured, probe) = jax.linearize(one, first, has_aux=True)
        end, rate, *rest = (a + b for a, b in zip(states, lax.map(linear, rows), strict=True))
        errors, terms = rest[: len(self.errors)], rest[len(self.errors) :]
        trial = Trial(end, rate, tuple(errors), lambda: tuple(zip(*terms, strict=True)), measured)
        return trial._replace(probe=probe and (lambda: probe))


def _node(row: Row) -> float:
    """Gives a stage's share of the step, rounded so that it never lies past the step's end."""
    return min(1.0, round(math.fsum(row), 15))
