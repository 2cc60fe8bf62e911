"""A pair of methods, explicit and implicit, between which a controller chooses at each step."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sweepax.kernels.integrate.enclosure import NO_DERIVATIVE
from sweepax.kernels.integrate.methods.method import Attempt, Method, Trial
from sweepax.kernels.integrate.methods.runge_kutta import Tableau
from sweepax.kernels.jaxpr.tracing import equations
from sweepax.kernels.program import TooLarge


class Automatic(Method):
    """Takes an explicit step, unless the attempt is `stiff`."""

    implicit = False

    def __init__(self, explicit: Tableau, implicit: Method) -> None:
        self.methods = explicit, implicit
        (self.degree,) = {explicit.degree, implicit.degree}  # their interpolants share one form
        self.order, self.error_order = explicit.order, explicit.error_order

    @property
    def weighs_last_slope(self) -> bool:
        return all(method.weighs_last_slope for method in self.methods)

    def step(self, attempt: Attempt) -> Trial:
        if attempt.stiff is None:
            return self.methods[0].step(attempt)
        names = {x.primitive.name for x in equations(_traced(attempt))}
        if not names.isdisjoint(NO_DERIVATIVE):
            raise TooLarge("the equations have no Jacobian")

        def taken(method: Method) -> Trial:
            trial, ones = method.step(attempt), tuple(map(jnp.ones_like, attempt.y))
            return trial._replace(
                terms=trial.terms if attempt.dense else tuple,
                damping=trial.damping or ones,
                probe=trial.probe or (lambda: (ones, ones)),
            ).evaluated()

        explicit, implicit = self.methods
        return lax.cond(attempt.stiff, lambda: taken(implicit), lambda: taken(explicit))


def _traced(attempt: Attempt) -> Any:
    return jax.make_jaxpr(lambda y: attempt.slope_at(0, y))(attempt.y).jaxpr
