"""Newton's search again, held to given totals. It is compiled when a point first needs it."""

import threading
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.analyses.equilibria.newton import Newton, Search
from sweepax.kernels.context import Point
from sweepax.kernels.program import Kernel, Program, Results, Turn, Values, Watch
from sweepax.kernels.status import Status
from sweepax.kernels.system import Vector, flatten, unflatten

BATCH = 4096  # points, at most

Finish = Callable[[Point, Search, Vector], dict[str, Array]]
Compile = Callable[[Program, Values], Kernel]


class WithinTotals:
    """Each total makes one equation redundant, which gains a term that pulls the total back."""

    def __init__(self, newton: Newton, finish: Finish, compile_: Compile) -> None:
        self._plain, self._newton = newton.residual, replace(newton, residual=self._residual)
        self._shapes, self._compile = newton.system.shapes, compile_
        self._program = Program(
            self._init,
            self._step,
            lambda point, search: finish(point, search, self._vector(point, "start")),
        )
        self._kernel: Kernel | None = None
        self._lock = threading.Lock()

    def __call__(
        self, values: Values, begin: np.ndarray, start: np.ndarray, pull: np.ndarray
    ) -> Results:
        columns = {"totals.begin": begin, "totals.start": start, "totals.pull": pull}
        with self._lock:
            self._kernel = self._kernel or self._compile(self._program, {**values, **columns})
        results = self._kernel({**values, **columns}, len(begin), Watch())
        return {name: np.array(x) for name, x in results.items()}

    def _init(self, point: Point) -> Turn:
        search = self._newton.init(point, self._vector(point, "begin"))
        return Turn(search, search.status != Status.PENDING.value)

    def _step(self, point: Point, search: Search) -> Turn:
        search = self._newton.step(point, search)
        return Turn(search, search.status != Status.PENDING.value)

    def _residual(self, point: Point, y: Vector) -> Vector:
        pull = point["totals.pull"] @ (flatten(y) - point["totals.start"])
        return tuple(map(jnp.subtract, self._plain(point, y), unflatten(pull, self._shapes)))

    def _vector(self, point: Point, name: str) -> Vector:
        return unflatten(point[f"totals.{name}"], self._shapes)
