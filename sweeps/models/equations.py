"""An ODE or a map, parsed and checked, and the `System` that it becomes."""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import within
from sweepax.expressions.finite import kept_finite
from sweepax.expressions.subscripts import taken
from sweepax.kernels.angles import wrap
from sweepax.kernels.context import Point
from sweepax.kernels.controls import restarted
from sweepax.kernels.integrate.delays.lags import shifted
from sweepax.kernels.system import Event, System, Vector, flatten, places, unflatten
from sweepax.models.angles import as_seen
from sweepax.models.computation import Computation
from sweepax.models.delays import Delaying
from sweepax.models.function import Function
from sweepax.models.periodicity import Periodicity
from sweepax.spec.indices import Key
from sweepax.spec.schema import Model


class Equations(Delaying):
    """Its kinds add `stepper(solver, system, settling)`, which moves a system through time."""

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        super().__init__(model, dtype)
        self._guess = self.table("equilibrium", model.equilibrium)
        self.forbid("equilibrium", self._guess, self.states, "A guess may use only parameters")
        self._function: Function | None = None
        if callable(model.equations):
            states = {name: self.arrays.shape(name) for name in self.states}
            with within("model.equations"):
                self._function = Function(
                    model.equations, states, self.model.parameters | self.arrays.values, dtype
                )
            self.autonomous = self._function.autonomous
            self.fingerprint = self._function.fingerprint
        else:
            for angle in self.named_angles if self.discrete else ():
                self.slopes[angle.name] = self.lifted(angle, self.slopes[angle.name])
            self.autonomous = self.terms.reach(self.slopes.values()).isdisjoint(self.time)

    def system(self, *watched: Event, outputs: bool = False) -> System:
        """A flow's also finds where the `watched` happen, and with `outputs` their switches."""
        leaves = self.packing.leaves
        return System(
            start=self._start,
            rhs=jax.jit(self._rhs),  # traced once, however many stages call it
            observe=self.observe,
            admits=self.admits,
            nonnegative=tuple(self.packing.members(x)[0] in self.model.nonnegative for x in leaves),
            autonomous=self.autonomous,
            discrete=self.discrete,
            angles=self.angles,
            guess=partial(self.started, others=self._guess),
            shapes=self.shapes,
            names=(*(x for x in leaves if x not in self.delays), *self.seen.leaves),
            delays=self.lags(),
        )

    def with_counts(self, computation: Computation, transient: bool) -> Computation:
        """With the variables that count what happens along a run."""
        return computation

    def undeclared_angles(self, clocks: bool) -> dict[str, float]:
        """The turn of each state in which the equations are periodic, but that isn't an angle.

        `clocks` are those whose own equation uses no other state, nor any function of themselves.
        """
        known = {*self.model.angles, *self.delays}
        others = [name for name in self.states if name not in known]
        if self._function:
            turns = self._function.periods(self.discrete)
            return {name: turns[name] for name in others if name in turns}
        others = [name for name in others if clocks or not self._is_clock(name)]
        form, turns = Periodicity(self.slopes.values(), self.terms, others), {}
        numbers = {name: k for k, name in enumerate(self.states)}
        for name in (name for name in others if form.period(name)):
            own = form.slopes[numbers[name]].get(name, 0)
            if own == self.discrete and form.movers[name] == self.discrete:
                turns[name] = form.period(name) or 0.0
        return turns

    def _is_clock(self, name: str) -> bool:
        own = self.slopes[name]
        used = self.terms.reach([own]).intersection(self.states)
        return used <= {name} and not Periodicity([own], self.terms, [name]).period(name)

    def _start(self, point: Point) -> Vector:
        return wrap(self.angles, restarted(point, self.started(point, {})))

    def _rhs(self, point: Point, t: Array, y: Vector) -> Vector:
        if not (function := self._function):
            values = self.evaluate(self.slopes.values(), point, t, y, packing=self.packing)
            delays = self.lags() if self.discrete else None
            return shifted(delays, y, values) if delays else values
        parameters = self.parameters(point)
        given = {name: x for name, x in parameters.items() if isinstance(x, Array)}

        def slopes(given: Point, at: tuple[Array, Vector]) -> Vector:
            if not any(self.shapes):
                return function(*at, parameters | dict(given))
            flat = taken(flatten(at[1]), np.argsort(self._order))
            flat = function.flat(at[0], flat, parameters | dict(given))
            return unflatten(taken(flat, self._order), self.shapes)

        at = t, as_seen(self.angles, y, self.discrete)
        values = kept_finite(slopes, given, at, self.known)
        return tuple(jnp.asarray(slope, self.dtype) for slope in values)

    def elements_of(self, key: Key) -> np.ndarray:
        """Their places among those of all the leaves. A bare name is for all of an array's."""
        numbers = self.packing.pick(key.name, unflatten(np.arange(self.dimension), self.shapes))
        where = (
            key.within(self.arrays.dims.get(key.name, ()), self.arrays.scope)[0]
            if key.subscripts
            else ()
        )
        return np.ravel(np.asarray(numbers)[where])

    @cached_property
    def _order(self) -> np.ndarray:
        """For each element of the leaves, its place among the states as they are declared."""
        own = dict(
            zip(self.states, places(tuple(map(self.arrays.shape, self.states))), strict=True)
        )
        spans = (own[x] for leaf in self.packing.leaves for x in self.packing.members(leaf))
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])
