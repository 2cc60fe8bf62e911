"""The pass for `constraints`. Until it is applied, an algebraic state's slope is its constraint."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from sweepax.errors import InputError
from sweepax.expressions.expression import Expression
from sweepax.kernels.analyses.equilibria.constraints import Constraints
from sweepax.kernels.system import System, Vector
from sweepax.models.equations import Equations, Moment
from sweepax.models.formulas import Expressions


def with_constraints(equations: Equations) -> Equations:
    """Has every formula see the algebraic states solved for."""
    formulas, packing = equations.formulas, equations.packing
    residuals = {name: equations.slopes[name] for name in formulas.model.constraints}
    _check_features(equations, residuals)
    _check_index(equations, residuals)

    def put(y: Vector, z: Vector) -> Vector:
        return packing.updated(y, dict(zip(residuals, z, strict=True)))

    constraints = Constraints(
        partial(equations.evaluate, residuals.values()),
        lambda y: tuple(packing.pick(name, y) for name in residuals),
        put,
    )

    def view(_: Equations, expressions: Expressions, at: Moment) -> Moment:
        if not at.y or formulas.terms.reach(expressions).isdisjoint(residuals):
            return at
        return at._replace(y=constraints.solved(at.point, at.t, at.y))

    def wrapper(_: Equations, system: System) -> System:
        rhs = partial(equations.evaluate, equations.slopes.values(), into=packing)
        return replace(
            system,
            start=lambda point: constraints.solved(point, 0.0, system.start(point)),  # type: ignore[arg-type]
            rhs=partial(constraints.slopes, rhs),
            observe=lambda point, t, y: system.observe(point, t, constraints.solved(point, t, y)),
            project=constraints.solved,
        )

    return replace(
        equations, views=(view, *equations.views), wrappers=(*equations.wrappers, wrapper)
    )


def _check_features(equations: Equations, residuals: Mapping[str, Expression]) -> None:
    formulas, model = equations.formulas, equations.formulas.model
    if model.noise:
        raise InputError("model.constraints: a flow can have noise or constraints, but not both")
    delayed = [use.state for use in equations.delays.values()]
    for name in residuals:
        for what, names in (
            ("be nonnegative", model.nonnegative),
            ("be an angle", model.angles),
            ("be delayed", delayed),
        ):
            if name in names:
                raise InputError(f"model.constraints.{name}: an algebraic state can't {what}")
    formulas.forbid("constraints", residuals, equations.delays, "A constraint can't use a delay")


def _check_index(equations: Equations, residuals: Mapping[str, Expression]) -> None:
    """Refuses constraints that can't each be paired with an algebraic state that it uses."""
    from scipy.sparse import csr_array  # slow to import
    from scipy.sparse.csgraph import maximum_bipartite_matching

    reaches = (equations.formulas.terms.reach([x]) for x in residuals.values())
    uses = csr_array(np.array([[name in reach for name in residuals] for reach in reaches]))
    for name, match in zip(residuals, maximum_bipartite_matching(uses, "row"), strict=True):
        if match < 0:
            raise InputError(
                f"model.constraints.{name}: no constraint is left to decide {name}, so the index "
                "isn't 1. Differentiate a constraint until it uses that state"
            )
