"""A map with noise: a fresh standard normal number in each iteration."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sweepax.expressions.expression import Expression
from sweepax.kernels import random
from sweepax.kernels.context import Point
from sweepax.kernels.system import Vector
from sweepax.models.kind import Length
from sweepax.models.kinds.map import Map
from sweepax.models.packing import Packing
from sweepax.models.solver_defaults import with_counted_steps
from sweepax.spec.registry import NOISY_KINDS
from sweepax.spec.schema import Model, Solver


@NOISY_KINDS.register("map")
class NoisyMap(Map):
    """The noise is a function of the time, so an output sees what the next iteration does."""

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        super().__init__(model, dtype)
        self.autonomous = False

    def solver(self, given: Solver, length: Length) -> Solver:
        return super().solver(with_counted_steps(given, self.model.solver), length)

    def evaluate(
        self,
        expressions: Collection[Expression],
        point: Point,
        t: Any,
        y: Vector,
        more: Mapping[str, Any] | None = None,
        packing: Packing | None = None,
    ) -> Vector:
        used = self.terms.reach(expressions)
        noise = {
            name: random.normals(
                random.stream(point, f"noise {name}", shape), random.counter(t), self.dtype
            ).first
            for name, shape in self.randomness.noise.items()
            if name in used
        }
        return super().evaluate(expressions, point | noise, t, y, more, packing)
