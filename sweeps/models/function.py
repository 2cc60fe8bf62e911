"""The pass for a model whose equations are a Python function."""

import hashlib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from sweepax.errors import InputError
from sweepax.expressions.finite import kept_finite
from sweepax.expressions.subscripts import taken
from sweepax.kernels.context import Point
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.system import System, Vector, flatten, places, unflatten
from sweepax.models.angles import as_seen
from sweepax.models.equations import Equations, Wrapper
from sweepax.models.formulas import Formulas


def with_function(equations: Equations, function: "Function") -> Equations:
    wrappers: tuple[Wrapper, ...] = (*equations.wrappers, partial(_calling, function))
    return replace(equations, autonomous=function.autonomous, wrappers=wrappers)


def _calling(function: "Function", equations: Equations, system: System) -> System:
    formulas, packing, shapes = equations.formulas, equations.packing, system.shapes

    def rhs(point: Point, t: Array, y: Vector) -> Vector:
        parameters = formulas.parameters(point)
        given = {name: x for name, x in parameters.items() if isinstance(x, Array)}

        def slopes(given: Point, at: tuple[Array, Vector]) -> Vector:
            if not any(shapes):
                return function(*at, parameters | dict(given))
            order = function.order(x for leaf in packing.leaves for x in packing.members(leaf))
            flat = taken(flatten(at[1]), np.argsort(order))
            flat = function.flat(at[0], flat, parameters | dict(given))
            return unflatten(taken(flat, order), shapes)

        at = t, as_seen(equations.angles, y, equations.discrete)
        values = kept_finite(slopes, given, at, formulas.known)
        return tuple(jnp.asarray(slope, formulas.dtype) for slope in values)

    return replace(system, rhs=rhs)


class Function:
    """In `function(t, y, p)`, `y` is an array of all the states and `p` a dict of parameters."""

    def __init__(self, function: Callable[..., Any], formulas: Formulas) -> None:
        dtype, parameters = formulas.dtype, formulas.model.parameters | formulas.arrays.values
        self._function, self._states, self._defaults = function, formulas.states, parameters
        self._shapes = tuple(map(formulas.arrays.shape, self._states))
        self._size = sum(map(math.prod, self._shapes))
        like = partial(jax.ShapeDtypeStruct, dtype=dtype)
        args = (
            like(()),
            tuple(map(like, self._shapes)),
            {k: like(np.shape(x)) for k, x in parameters.items()},
        )
        try:
            with precision(dtype):
                traced = jax.make_jaxpr(self.__call__)(*args)
                self._check_indices(*args)
        except InputError:
            raise
        except Exception as error:
            raise InputError(_failure(error)) from error
        jaxpr = traced.jaxpr
        used = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
        self.autonomous = not any(atom is jaxpr.invars[0] for atom in used)
        text = repr([self._states, *_describe(traced)])
        self._dtype, self._waves = dtype, "('sin'," in text or "('cos'," in text
        digest = hashlib.sha256(text.encode()).hexdigest()
        self.fingerprint, self._traced = f"Python function {digest[:16]}", traced

    def in_full(self) -> str | None:
        """Describes all that it computes, unless it has a callback or a rule of its own."""
        text = str(self._traced)
        return (
            None if re.search("custom_|callback|ffi_call| at 0x", text) else self.fingerprint + text
        )

    def __call__(self, t: Array, y: Vector, parameters: Mapping[str, Any]) -> Vector:
        if any(self._shapes):
            return unflatten(self.flat(t, flatten(y), parameters), self._shapes)
        return self._each(self._result(t, jnp.stack(y), parameters))

    def flat(self, t: Array, y: Array, parameters: Mapping[str, Any]) -> Array:
        """Calls it on all the states in one array, which a large model's code leaves whole."""
        result = self._result(t, y, parameters)
        if getattr(result, "shape", ()) == y.shape and not jnp.iscomplexobj(result):
            return jnp.asarray(result)
        return flatten(self._each(result))

    def order(self, names: Iterable[str]) -> np.ndarray:
        """Gives the place in the function's `y` of each element of these states."""
        spans = dict(zip(self._states, places(self._shapes), strict=True))
        return np.concatenate([np.arange(spans[x].start, spans[x].stop) for x in names])

    def _result(self, t: Array, y: Array, parameters: Mapping[str, Any]) -> Any:
        arrays = {k: jnp.asarray(x, y.dtype) for k, x in parameters.items() if np.ndim(x)}
        return self._function(t, y, {**parameters, **arrays})

    def _each(self, result: Any) -> Vector:
        names = ", ".join(map(repr, self._states[:12])) + ", …" * (len(self._states) > 12)
        if isinstance(result, Mapping) and set(result) == set(self._states):
            result = [result[name] for name in self._states]
        if isinstance(result, Mapping) or result is None:
            raise InputError(f"the function must return a slope for each of [{names}]")
        if not isinstance(result, Sequence):
            result = [result] if any(self._shapes) else jnp.atleast_1d(result)
        slopes = [jnp.asarray(part) for part in result]
        if any(self._shapes) and len(slopes) == self._size:  # element by element
            slopes = [*unflatten(flatten(slopes), self._shapes)]
        sizes = [x.size for x in slopes]
        if sizes != [*map(math.prod, self._shapes)] or any(map(jnp.iscomplexobj, slopes)):
            returned = ", ".join(f"{x.dtype}{list(x.shape)}" for x in slopes[:8])
            each = f"the {self._size:,} elements of " * any(self._shapes)
            raise InputError(
                f"the function must return one real number for each of {each}[{names}], "
                f"not {sum(sizes) if each else len(slopes)}: {returned}"
            )
        return tuple(x.reshape(shape) for x, shape in zip(slopes, self._shapes, strict=True))

    def periods(self, discrete: bool) -> dict[str, float]:
        """Finds the states in which it repeats every 2π or every 1, judged at a few points.

        An array is judged by its first element.
        """
        if not self._waves:
            return {}
        random, firsts = np.random.default_rng(0), [at.start for at in places(self._shapes)]
        moved = np.equal.outer(firsts, np.arange(self._size))
        shifts = np.array([0, 0.37, 1, 2 * np.pi])[:, None, None, None] * moved[:, None]
        states = (random.uniform(0.1, 1, (4, self._size)) + shifts).astype(self._dtype)
        given: dict[str, Any] = {
            name: np.asarray(x + 0.1 * (x == 0), self._dtype) for name, x in self._defaults.items()
        }
        at = partial(lax.map, lambda y: self.flat(y[0] * 0, y, given))
        with precision(self._dtype):
            values = np.reshape(jax.jit(at)(states.reshape(-1, self._size)), states.shape)
            values = np.asarray(values) - discrete * states
        same = np.isclose(values, values[0], rtol=1e-4, atol=1e-5 * discrete).all((2, 3))
        return {
            name: 1.0 if same[2, i] else 2 * np.pi
            for i, name in enumerate(self._states)
            if same[2:, i].any() and not same[1, i]
        }

    def _check_indices(self, t: Any, y: Any, parameters: Any) -> None:
        """JAX reads the last element for any index past the end, where NumPy raises an error."""
        try:
            with np.errstate(all="ignore"):
                jax.eval_shape(
                    lambda t, p: self._function(t, np.ones(self._size), p), t, parameters
                )
        except IndexError as error:
            raise InputError(f"the function's {error}. The first state is y[0]") from error
        except Exception:
            pass  # it needs a real JAX array, and has already been traced with one


def _failure(error: Exception) -> str:
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    if isinstance(error, jax.errors.JAXTypeError):
        return f"JAX can't trace the function. Use jax.numpy, and jnp.where for `if`. {cause}"
    return f"calling the function as f(t, y, p) raised {cause}"


def _describe(item: Any) -> Iterator[Any]:
    """Lists what a jaxpr computes, constants included, without the addresses in its text.

    Source code wouldn't do: a function may read globals and closures, which change between runs.
    """
    if isinstance(item, tuple | list):
        for part in item:
            yield from _describe(part)
    elif hasattr(item, "eqns"):
        yield [_digest(value) for value in getattr(item, "consts", ())]
        jaxpr = getattr(item, "jaxpr", item)
        numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def atoms(atoms: Any) -> list[Any]:
            return [_digest(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms]

        for eqn in jaxpr.eqns:
            params = [value for key, value in sorted(eqn.params.items()) if key != "name"]
            yield eqn.primitive.name, atoms(eqn.invars), list(_describe(params))
            for var in eqn.outvars:
                numbers[var] = len(numbers)
        yield atoms(jaxpr.outvars)
    elif isinstance(item, int | float | str | np.dtype | np.generic):
        yield str(item)


def _digest(value: Any) -> str:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
