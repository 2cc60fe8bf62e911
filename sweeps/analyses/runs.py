"""The analyses of a single run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sweepax.analyses.recipe import Recipe, basic, counting, flags, number, stop_of
from sweepax.errors import InputError, within
from sweepax.kernels.analyses.final import final
from sweepax.kernels.analyses.lyapunov import lyapunov
from sweepax.kernels.analyses.orbit import orbit, rate_of
from sweepax.kernels.analyses.regimes import Regime
from sweepax.kernels.analyses.sightings import Crossings, Iterates, Lookout, Strobe
from sweepax.kernels.analyses.stability import stability
from sweepax.kernels.analyses.steady_state import steady_state
from sweepax.kernels.solvers.iterate import Iterate
from sweepax.kernels.solvers.methods import METHODS
from sweepax.kernels.solvers.steppers import ode_stepper
from sweepax.kernels.stepper import Stepper
from sweepax.kernels.system import System
from sweepax.models.equations import Equations
from sweepax.spec.analyses import Lyapunov, Orbit
from sweepax.spec.schema import Spec
from sweepax.storage.layout import Variable

_PERIOD_WINDOW = 4  # times the longest period: one may go by unanchored, and two must repeat


def run_recipe(spec: Spec, equations: Equations) -> Recipe:
    return _RECIPES[spec.run.kind](spec, equations)


def settings(spec: Spec) -> dict[str, float]:
    """The numbers of the solver and the analysis. A dot keeps them apart from a model's names."""
    cap = spec.model.solver.dt if spec.model.solver and spec.model.kind == "field" else None
    numbers = {"solver.dt": cap or 0.0}  # at 0, the step is the solver's to choose
    for table, keys in (("solver", spec.solver), ("analysis", spec.run)):
        for key, value in keys:
            if isinstance(value, int | float):
                numbers[key if key == "t_end" else f"{table}.{key}"] = value
    return numbers


def _stepper(spec: Spec, system: System, settling: bool = False) -> Stepper:
    if system.discrete:
        return Iterate(system, changes=settling)
    return ode_stepper(system, METHODS[str(spec.solver.method)], settling)


def _final(spec: Spec, equations: Equations) -> Recipe:
    return basic(
        spec,
        final(_stepper(spec, equations.system()), stop_of(spec, equations)),
        equations.observed,
    )


def _steady_state(spec: Spec, equations: Equations) -> Recipe:
    stepper = _stepper(spec, equations.system(), settling=True)
    return basic(spec, steady_state(stepper, stop_of(spec, equations)), equations.observed)


def _lyapunov(spec: Spec, equations: Equations) -> Recipe:
    run: Lyapunov = spec.run
    if run.exponents > len(equations.states):
        raise InputError(
            f"{spec.run_place}.exponents: a model has as many as it has states, "
            f"here {len(equations.states)}"
        )
    program = lyapunov(partial(_stepper, spec), equations.system(), run.exponents)
    rate = partial(number, spec, unit=_rate_unit(spec))
    recipe = basic(spec, program, equations.observed).adding(
        spec, lyapunov=rate(), lyapunov_error=rate(), regime=flags(Regime)
    )
    if run.exponents == 1:
        return recipe
    inner = {"exponent": counting(run.exponents)}
    return recipe.adding(spec, inner, lyapunov_spectrum=rate("exponent"))


def _orbit(spec: Spec, equations: Equations) -> Recipe:
    run: Orbit = spec.run
    lookout = _lookout(spec, equations)
    program = orbit(lookout, run.samples, crossings=isinstance(lookout, Crossings))
    return basic(spec, program, equations.observed, "sample").adding(
        spec,
        {"sample": counting(run.samples)},
        t_sample=number(spec, "sample", unit=spec.model.units.get("t")),
        period=Variable(np.dtype("int32")),
    )


def _lookout(spec: Spec, equations: Equations) -> Lookout:
    run: Orbit = spec.run
    stepper = _stepper(spec, equations.system())
    if spec.model.discrete and not run.moments:
        return Iterates(stepper, _PERIOD_WINDOW * run.samples)
    if not run.moments:
        raise InputError(f"{spec.run_place}: a flow's orbit needs maxima, section or every")
    with within(f"{spec.run_place}.{run.moments[0]}"):
        if spec.model.discrete:
            raise InputError("this key is for flows. A map's orbit is its last iterates")
        if run.maxima is not None:
            return Crossings(stepper, rate_of(equations.quantity(run.maxima)), direction=-1)
        if run.section is not None:
            height = equations.quantity(run.section)
            direction = 1 if run.direction is None else run.direction
            return Crossings(stepper, lambda point, at: height(point, at.t, at.y), direction)
        if isinstance(run.every, float) and run.every <= 0:
            raise InputError(f"must be above 0, not {run.every:g}")
        return Strobe(stepper, equations.constant(run.every))


def _stability(spec: Spec, equations: Equations) -> Recipe:
    if not equations.autonomous:
        raise InputError(
            f"{spec.run_place}.kind: equations that depend on t have no equilibrium to test. "
            "The lyapunov analysis says whether their motion is stable"
        )
    discrete = spec.model.discrete
    rate = partial(number, spec, unit=None if discrete else _rate_unit(spec))
    return basic(spec, stability(equations.system()), equations.observed).adding(
        spec,
        {"eigenvalue": counting(len(equations.states))},
        **{"spectral_radius" if discrete else "spectral_abscissa": rate()},
        stable=Variable(np.dtype(bool)),
        eigenvalue_real=rate("eigenvalue"),
        eigenvalue_imag=rate("eigenvalue"),
    )


def _rate_unit(spec: Spec) -> str | None:
    unit = spec.model.units.get("t")
    return unit and (f"1/{unit}" if unit.isalpha() else f"1/({unit})")


_RECIPES: dict[str, Callable[[Spec, Any], Recipe]] = {
    "final": _final,
    "steady_state": _steady_state,
    "lyapunov": _lyapunov,
    "orbit": _orbit,
    "stability": _stability,
}
