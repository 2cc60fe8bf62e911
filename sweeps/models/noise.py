"""The pass for a model's `noise`."""

from collections.abc import Mapping
from dataclasses import replace

from sweepax.errors import InputError
from sweepax.expressions.expression import Expression
from sweepax.kernels import random
from sweepax.models.equations import Equations, Moment
from sweepax.models.formulas import Expressions, Formulas

NO_VALUE = "White noise has no value at a moment. To see its integral, add a state that it drives"


def with_noise(equations: Equations) -> Equations:
    """Has a map draw its noise. A flow's is only checked, since its stepper draws that."""
    if equations.discrete:
        return replace(equations, autonomous=False, views=(_drawn, *equations.views))
    if equations.delays:
        raise InputError("model.noise: a flow can have noise or delays, but not both")
    check_white(equations.formulas, equations.slopes)
    return equations


def _drawn(equations: Equations, expressions: Expressions, at: Moment) -> Moment:
    """Draws normal numbers from the time, so that an output sees what the next iteration does."""
    formulas = equations.formulas
    used = formulas.terms.reach(expressions)
    noise = {
        name: random.normals(
            random.stream(at.point, f"noise {name}", shape), random.counter(at.t), formulas.dtype
        ).first
        for name, shape in formulas.randomness.noise.items()
        if name in used
    }
    return at._replace(more=at.more | noise)


def check_white(formulas: Formulas, slopes: Mapping[str, Expression]) -> None:
    """Refuses white noise anywhere but in the slopes, and there unless it is linear."""
    noise = formulas.model.noise
    formulas.randomness.check_linear(slopes, formulas.terms)
    formulas.forbid("outputs", formulas.outputs, noise, NO_VALUE)
    formulas.forbid("requires", formulas.requires, noise, NO_VALUE)
    for index, event in enumerate(formulas.model.events):
        place = f"events[{index}].reset"
        formulas.forbid(place, formulas.table(place, event.reset), noise, NO_VALUE)
