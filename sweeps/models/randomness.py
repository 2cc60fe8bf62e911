"""Keeps track of what is random in a model: its noise, its draws, and each point's key."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sweepax.errors import InputError
from sweepax.expressions.expression import Expression, Tree, apply, fold
from sweepax.expressions.operations import BINARY, FUNCTIONS, NEGATE, Operation
from sweepax.expressions.parser import Calls, Site
from sweepax.expressions.subscripts import Linear
from sweepax.kernels import random
from sweepax.models.terms import Terms

Shape = tuple[int, ...]
_DRAWN_IN = ("model.initial.", "model.define.", "model.outputs.")
_NONLINEAR = 2  # any degree above 1


class Draw(NamedTuple):
    """A draw is one `normal()` or `uniform()`, or half of the key of `uniform_at`."""

    law: str
    purpose: str  # its place in the spec, so that a change elsewhere leaves its numbers alone
    shape: Shape

    def of(self, point: Mapping[str, Any], dtype: Any, shape: Shape | None = None) -> Any:
        """Draws the numbers of one point in a kernel, or of a batch in NumPy."""
        key = random.stream(point, self.purpose, self.shape if shape is None else shape)
        if self.law == "bits":  # as many as float32 holds, so that both types draw alike
            return (random.threefry(key, random.counter(0))[0] >> np.uint32(8)).astype(dtype)
        draw = random.normals if self.law == "normal" else random.uniforms
        return draw(key, random.counter(0), dtype)[0]


def _uniform_at(*numbers: Any) -> Any:
    """Gives the draw for two halves of a key and two of a counter, all of them whole floats."""
    words = [jnp.round(x).astype(np.int32).astype(np.uint32) for x in numbers]
    return random.uniforms((words[0], words[1]), (words[2], words[3]), numbers[0].dtype)[0]


_UNIFORM_AT = Operation("nnnn", _uniform_at, _uniform_at)


class Randomness:
    """Holds the shapes of `model.noise`, and adds draws to `inputs` as they are read."""

    def __init__(self, noise: Mapping[str, Shape], inputs: dict[str, Shape]) -> None:
        self.noise, self._inputs = dict(noise), inputs
        self.draws: dict[str, Draw] = {}  # by the names that stand for them in formulas

    def __bool__(self) -> bool:
        return bool(self.noise or self.draws)

    def calls(self, place: str) -> Calls:
        once = dict.fromkeys(("normal", "uniform"), partial(self._draw, place, Counter()))
        return once | {"uniform_at": partial(self._numbered, place)}

    def _numbered(self, place: str, site: Site) -> Tree:
        if len(site.arguments) != 2 or ".reset." not in place:
            raise InputError("uniform_at takes 2 whole numbers, and can stand only in a reset")
        key = (self._named(Draw("bits", f"half {k} of uniform_at's key", ())) for k in (1, 2))
        return apply(_UNIFORM_AT, *key, *(x.tree for x in site.arguments))

    def _draw(self, place: str, seen: Counter[str], site: Site) -> str:
        if site.arguments:
            scaled = "mean + deviation*" if site.name == "normal" else "low + (high - low)*"
            raise InputError(f"{site.name} takes no argument. Write {scaled}{site.name}()")
        if not place.startswith(_DRAWN_IN):
            raise InputError(
                f"{site.name}() can stand only in a start or a term. It is drawn once for each "
                "point: put it in model.define, or for noise in time, list a name in model.noise"
            )
        seen[site.name] += 1
        purpose = f"{site.name} {seen[site.name]} of {''.join(place.split())} drawn"
        shape = site.scope.shape(site.scope.bound) if site.scope else ()
        return self._named(Draw(site.name, purpose, shape))

    def _named(self, draw: Draw) -> str:
        name = f"random.{draw.purpose}"
        self.draws[name], self._inputs[name] = draw, draw.shape
        return name

    def columns(
        self, numbers: Mapping[str, Any], shape: Shape, dtype: np.dtype, draws: bool
    ) -> dict[str, np.ndarray]:
        """Gives the keys of points with these `numbers`, and if wanted their `draws`.

        They are made before any search or ramp, so that all of a point's runs are of one model.
        """
        words = zip(random.KEY, random.key_of(numbers), strict=True)
        keys = {name: np.broadcast_to(word, shape).flatten() for name, word in words}
        drawn = self.draws.items() if draws else ()
        return keys | {name: draw.of(keys, dtype) for name, draw in drawn}

    def check_linear(self, slopes: Mapping[str, Expression], terms: Terms) -> None:
        """White noise has no value at any moment, and so no square, and no sign."""
        degrees = dict.fromkeys(self.noise, 1)

        def degree(leaf: Any) -> int:
            return degrees.get(leaf, 0) if isinstance(leaf, str) else 0

        for name, term in terms.needed(slopes.values()).items():
            degrees[name] = fold(term.tree, degree, _degree)
        for state, slope in slopes.items():
            if fold(slope.tree, degree, _degree) > 1:
                names = [name for name in self.noise if name in terms.reach([slope])]
                raise InputError(
                    f"model.equations.{state}: white noise can only be added, times a factor that "
                    f"is free of noise, and {' or '.join(names)} enters otherwise. For a "
                    "fluctuating input, drive a state of its own, as in "
                    f'z = "-z/tau + sigma*{names[0]}", and use that'
                )


def _degree(operation: Operation, *degrees: int) -> int:
    if isinstance(operation, Linear) or operation in (BINARY["+"], BINARY["-"], NEGATE):
        return max(degrees)
    if operation is BINARY["*"]:
        return sum(degrees)
    if operation is BINARY["/"]:
        return degrees[0] + _NONLINEAR * degrees[1]
    if operation is FUNCTIONS["where"]:
        return max(_NONLINEAR * degrees[0], *degrees[1:])
    return _NONLINEAR * any(degrees)


def check_seeds(place: str, seeds: np.ndarray, continuous: bool) -> None:
    if continuous:
        raise InputError("analysis.parameter: a seed has no threshold")
    for seed in seeds[(seeds % 1 != 0) | (seeds < 0) | (seeds >= 2**53)]:
        raise InputError(f"{place}: expected a whole number from 0 to 2^53, not {seed:g}")
