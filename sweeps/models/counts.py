"""Makes `poisson(mean)` and `binomial(n, p)` functions of a map, drawn afresh in each iteration."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError
from sweepax.expressions.expression import Tree, apply
from sweepax.expressions.operations import Operation
from sweepax.expressions.parser import Calls, Site
from sweepax.kernels import counts, random
from sweepax.models.equations import Equations, Moment
from sweepax.models.formulas import Expressions, Formulas

_DRAWN_IN = ("model.equations.", "model.define.", "model.outputs.")
_SECOND = "{}, second"  # names the other half of a key


def _operation(law: Callable[..., Array], arguments: int) -> Operation:
    """Its last two operands are the halves of a key, as floats, since formulas hold only those."""

    def draw(*operands: Any) -> Array:
        *given, first, second = jnp.broadcast_arrays(*operands)
        words: Any = tuple(x.astype(np.int32).astype(np.uint32) for x in (first, second))
        return law(words, *(x.astype(first.dtype) for x in given))

    return Operation("n" * (arguments + 2), draw, draw)


_MEAN = "a mean of 0 or more", lambda x: x >= 0
_TRIALS = "a whole number of trials", lambda x: x >= 0 and not x % 1
_CHANCE = "a chance from 0 to 1", lambda x: 0 <= x <= 1
_LAWS = {
    "poisson": (_operation(counts.poisson, 1), [_MEAN]),
    "binomial": (_operation(counts.binomial, 2), [_TRIALS, _CHANCE]),
}


class Counts:
    """Collects the calls as a map's formulas are parsed. A name stands for each one's key."""

    def __init__(self) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {}

    def calls(self, formulas: Formulas, place: str) -> Calls:
        return dict.fromkeys(_LAWS, partial(self._call, formulas, place, Counter()))

    def _call(self, formulas: Formulas, place: str, seen: Counter[str], site: Site) -> Tree:
        operation, wanted = _LAWS[site.name]
        if len(site.arguments) != len(wanted):
            raise InputError(f"{site.name} takes {' and '.join(words for words, _ in wanted)}")
        for (words, holds), x in zip(wanted, site.arguments, strict=True):
            if isinstance(x.tree, float) and not holds(x.tree):
                raise InputError(f"{site.name} takes {words}, not {x.tree:g}")
        if not place.startswith(_DRAWN_IN):
            raise InputError(
                f"{site.name} can stand only in an equation, a term or an output. It is drawn "
                "afresh in each iteration"
            )
        seen[site.name] += 1
        # Its place names it, so that a change elsewhere leaves its numbers alone.
        name = f"{site.name} {seen[site.name]} of {''.join(place.split())}"
        self.shapes[name] = site.scope.shape(site.scope.bound) if site.scope else ()
        formulas.moving.append(name)
        return apply(operation, *(x.tree for x in site.arguments), name, _SECOND.format(name))

    def view(self, equations: Equations, expressions: Expressions, at: Moment) -> Moment:
        """Makes keys from the time, so that an output sees what the next iteration does."""
        used, keys = equations.formulas.terms.reach(expressions), dict[str, Array]()
        for name in (name for name in self.shapes if name in used):
            stream = random.stream(at.point, name, self.shapes[name])
            words = random.threefry(stream, random.counter(at.t))
            # Each keeps the bits that float32 holds, so that both types draw alike.
            halves = ((x >> np.uint32(8)).astype(np.int32) for x in words)
            for half, x in zip((name, _SECOND.format(name)), halves, strict=True):
                keys[half] = x.astype(equations.formulas.dtype)
        return at._replace(more=at.more | keys)
