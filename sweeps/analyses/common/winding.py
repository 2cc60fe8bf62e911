"""States that go round: the winding of an angle, and a doubt about one that isn't declared."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.loop import reporting
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.integrate.wrapping import windings
from sweepax.kernels.program import Results, Values, followed_by
from sweepax.kernels.status import Status
from sweepax.models.angles import named_angles
from sweepax.models.kind import Computation
from sweepax.models.stepped import Stepped

Harm = Callable[[Results, str, float, np.ndarray], np.ndarray]
"""Tells where results suffer from a state's winding, given its name, turn and count of turns."""


def with_windings(computation: Any, model: Stepped) -> Computation:
    """Adds `theta_winding` for each angle. Only a sweep that is resumed may have taken the name."""
    wanted = {
        name: model.number(*model.arrays.dims.get(a.name, ()), unit=model.rate_unit)
        for a in named_angles(model.equations)
        if not model.formulas.declares(name := f"{a.name}_winding")
    }
    if not wanted:
        return computation
    system, kept = model.system(), {name.removesuffix("_winding") for name in wanted}

    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        ok, rates = results["status"] == Status.OK.value, windings(system, point, end)
        return {
            f"{a.name}_winding": jnp.where(ok, rate, jnp.nan)
            for a, rate in zip(system.angles, rates, strict=True)
            if not kept.isdisjoint(model.equations.packing.members(a.name))
        }

    counting = replace(computation, program=reporting(computation.program, more))
    return model.unpacked(counting).adding(**wanted)


def doubting_winding(
    computation: Any, model: Stepped, harm: Harm, clocks: bool = True
) -> Computation:
    """Doubts the states in which the equations are periodic, and that aren't declared angles."""
    if not (turns := model.undeclared_angles(clocks)):
        return computation
    keys = {name: Doubt.WINDING.key(declaration(name, turn)) for name, turn in turns.items()}
    start, packing = model.equations.system().start, model.equations.packing

    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        gone = tuple(jnp.abs(b - a) for a, b in zip(start(point), end.y, strict=False))
        return {f"winding.{x}": packing.pick(x, gone) / turn for x, turn in turns.items()}

    def conclude(values: Values, results: Results) -> Results:
        spoilt = {
            key: harm(results, x, turns[x], results.pop(f"winding.{x}")) for x, key in keys.items()
        }
        return results | {key: x.reshape(len(x), -1).max(1) for key, x in spoilt.items()}

    program = followed_by(reporting(computation.program, more), conclude)
    return replace(computation, program=program)


def declaration(name: str, turn: float) -> str:
    halves = round(turn / (2 * np.pi), 9)
    if 2 * halves % 1:
        return f"{name} = [0, {turn:.15g}]"
    end = "pi" if halves == 1 else f"{halves:g}*pi"
    return f'{name} = ["-{end}", "{end}"]'
