"""A field's Runge–Kutta methods, each written as passes over the grid.

The default has two members of order 4. While diffusion allows it, that is Ketcheson's ten-stage
method (SIAM J. Sci. Comput. 30, 2008), which is a mean of Euler steps and so keeps their signs and
bounds. Longer steps go to an orthogonal Runge–Kutta–Chebyshev method in the manner of Abdulle
(SIAM J. Sci. Comput. 23, 2002), whose stable step grows as the square of its number of stages.
"""

from enum import IntEnum
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

NAMES = ("rkc", "rk4", "heun", "euler")

_ORDERS = np.array([1, 1 / 2, 1 / 3, 1 / 6, 1 / 4, 1 / 8, 1 / 12, 1 / 24])
"""These are the elementary weights of the exact solution, for the eight trees up to order 4."""

_DEGREES = *range(10, 24), *range(24, 48, 2), *range(48, 72, 4), *range(72, 105, 8)
_ALPHA, _BETA, _GAP = 7.5, -0.5, 0.55  # of the Jacobi polynomials, which end this far from zero
_NODES = 0.4, 0.7  # of the four leading stages, as shares of their span. Others are less tame


class Into(IntEnum):
    """This says where a stage keeps a second result."""

    NOWHERE, KEPT, EULER = range(3)


class Stage(NamedTuple):
    """A stage reads the grid u. With k for the step times the slope there, it makes the next u as

        u + slope·k + back·(the u before - u) + start·(the step's start - u) + kept·(kept - u)

    and may keep u + keeps·k. As a sum of differences, that conserves mass and leaves rest alone.
    """

    at: Any  # the share of the step at which u stands
    slope: Any
    back: Any = 0.0
    start: Any = 0.0
    kept: Any = 0.0
    keeps: Any = 0.0
    into: Any = Into.NOWHERE
    clips: Any = 1.0  # whether it cuts nonnegative species off at zero
    mends: Any = 0.0  # whether it cuts off what only rounding has made negative
    ends: Any = 0.0  # whether it makes the step's result
    then: Any = 1.0  # the share at which its result stands


Stages = tuple[Stage, ...]


class Method(NamedTuple):
    order: int
    stages: Stages
    limit: float  # the largest product of a step and a rate of decay at which those are stable
    positive: float = 1  # the step that keeps a density positive, over Euler's
    stabilised: tuple[tuple[float, Stages], ...] = ()  # higher limits, and the stages for each


@cache
def method_named(name: str, dtype: np.dtype, noisy: bool = False) -> Method:
    if name == "euler":
        return Method(1, _chained(Stage(0, 1)), 2)
    if name == "heun" and noisy:  # whose first increment mustn't be halved with the first slope
        stages = Stage(0, 1, keeps=0.5, into=Into.KEPT), Stage(1, 0.5, kept=1)
        return Method(2, _chained(*stages), 2)
    if name == "heun":
        return Method(2, _chained(Stage(0, 1), Stage(1, 0.5, start=0.5)), 2)
    if name == "rk4":
        rows = [[1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0], [1 / 6, 1 / 3, 1 / 3, 1 / 6]]
        return Method(4, _chained(*_four_stages(np.array(rows))), 2.7852935634)
    # The leading stages amplify rounding by the limit's fourth power, before the rest damp it.
    degrees = [s for s in _DEGREES if _limit(s) ** 4.5 * np.finfo(dtype).eps < 2]
    return Method(4, _ketcheson(), 13.9, 6, tuple((_limit(s), _chebyshev(s)) for s in degrees))


def _chained(*stages: Stage) -> Stages:
    return *(a._replace(then=b.at) for a, b in pairwise(stages)), stages[-1]._replace(ends=1.0)


def _ketcheson() -> Stages:
    return _chained(
        *(Stage(k / 6, 1 / 6) for k in range(4)),
        Stage(4 / 6, 1 / 15, start=3 / 5, keeps=1 / 6, into=Into.KEPT),
        *(Stage(k / 6, 1 / 6) for k in range(2, 6)),
        Stage(1, 1 / 10, start=1 / 25, kept=9 / 25),
    )


def _four_stages(rows: np.ndarray) -> list[Stage]:
    """Turns Butcher's rows, with the weights last, into the form of Shu and Osher."""
    stages = [Stage(0, rows[0, 0])]
    for i in (1, 2, 3):
        shares = np.linalg.solve(rows[:i, :i].T, rows[i, :i])  # of the stages after the start
        kept, back = [0, 0, *shares[:-1]][-2:]
        into = Into.KEPT if i == 1 else Into.NOWHERE
        stages.append(Stage(rows[i - 1].sum(), rows[i, i], back, 1 - shares.sum(), kept, into=into))
    return stages


def _limit(degree: int) -> float:
    """Up to this, sharp patterns keep under 0.3 of their size in a step.

    With weaker damping they would outrun a front that invades an empty habitat, and seed it.
    """
    return 0.28 * degree**2 - 2


def _chebyshev(degree: int) -> Stages:
    """Four stages give the order, and the three-term recurrence of Jacobi's polynomials follows.

    Abdulle has them the other way round, so that the four amplify every error of the recurrence.
    """
    recurrence, leading = _jacobi(degree - 4, _limit(degree)), np.zeros(8)
    for _ in range(4):  # each round sets one more order, and the first sets the nodes
        u = before = leading
        stages = []
        for back, slope in recurrence:
            stages.append(Stage(u[0], slope, back))
            u, before = u + back * (before - u) + slope * _of_slope(u), u
        leading = leading + _ORDERS - u
    stages[-1] = stages[-1]._replace(mends=1.0)
    whole = *_four_stages(_with_weights(leading)), *stages
    return _chained(*(stage._replace(clips=0.0) for stage in whole))


def _jacobi(count: int, limit: float) -> list[tuple[float, float]]:
    """Gives each stage's `back` and `slope`, for polynomials that are 1 at zero."""
    scale, found, ratio = 2 / (limit - _GAP), [], 1.0
    for j in range(count):
        n = 2 * j + _ALPHA + _BETA
        centre = (_BETA**2 - _ALPHA**2) / (n * (n + 2))
        older = 4 * j * (j + _ALPHA) * (j + _BETA) * (n - j) / (n**2 * (n**2 - 1)) / ratio
        ratio = 1 + scale * _GAP - centre - older
        found.append((-older / ratio, scale / ratio))
    return found


def _of_slope(weights: np.ndarray) -> np.ndarray:
    """Gives the elementary weights of the slope at a stage, from those of the stage."""
    a, b, c, d = weights[:4]
    return np.array([1, a, a * a, b, a**3, a * b, c, d])


def _with_weights(weights: np.ndarray) -> np.ndarray:
    """Finds the four stages that have these elementary weights, by Kutta's elimination."""
    one, c, cc, ac, ccc, cac, acc, aac = weights
    c2, c3 = (share * one for share in _NODES)
    b4_a43 = (acc - ac * c2) / (c3 * (c3 - c2))

    def given(c4: float) -> tuple[np.ndarray, float, float]:
        b = np.linalg.solve(np.vander([0, c2, c3, c4], increasing=True).T, [one, c, cc, ccc])
        b3_a32_c2 = (cac - c4 * ac) / (c3 - c4)
        return b, b3_a32_c2, (b4_a43 * b3_a32_c2 - aac * b[2]) * (c3 - c4)

    # What is left of the last condition is linear in the last node.
    c4 = 2 - given(2)[2] / (given(3)[2] - given(2)[2])
    b, b3_a32_c2, _ = given(c4)
    a32, a43 = b3_a32_c2 / (b[2] * c2), b4_a43 / b[3]
    a42 = ((ac - b3_a32_c2) / b[3] - a43 * c3) / c2
    return np.array([[c2, 0, 0, 0], [c3 - a32, a32, 0, 0], [c4 - a42 - a43, a42, a43, 0], b])
