"""An equilibrium, by damped Newton steps, and the eigenvalues there."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.equilibria.newton import Newton, Search, residual
from sweepax.kernels.analyses.equilibria.review import Review
from sweepax.kernels.analyses.equilibria.settling import Settling
from sweepax.kernels.analyses.equilibria.totals import Compile
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import report
from sweepax.kernels.integrate.stepper import Position, Stepper, first_status
from sweepax.kernels.linear.jacobian import linearise
from sweepax.kernels.program import Program, Turn
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, choose, flatten, larger


def stability(
    system: System, compile_: Compile, guessed: bool = False, settler: Stepper | None = None
) -> Program:
    """Newton finds an equilibrium near where it begins, stable or not, and not always the nearest.

    It begins where a `settler` has taken the system, or else at the guess. Unless the model has
    `guessed` which one it means, the host compares the result with where the system goes.
    """
    newton = Newton(system, partial(residual, system), not (guessed or settler), bool(settler))
    run = _Settled(newton, settler) if settler else _Direct(newton)
    return Program(
        run.init, run.step, run.finish, host=Review(newton, partial(_results, system), compile_)
    )


class _Direct(NamedTuple):
    newton: Newton

    def init(self, point: Point) -> Turn:
        system = self.newton.system
        y = (system.guess or system.start)(point)
        invalid = ~system.accepts(point, y)
        status = first_status((invalid, Status.INVALID))
        return Turn(self.newton.init(point, y)._replace(status=status), invalid)

    def step(self, point: Point, search: Search) -> Turn:
        search = self.newton.step(point, search)
        return Turn(search, search.status != Status.PENDING.value)

    def finish(self, point: Point, search: Search) -> dict[str, Array]:
        system = self.newton.system
        return _results(system, point, search, system.start(point))


class _Settled(NamedTuple):
    newton: Newton
    stepper: Stepper

    def init(self, point: Point) -> Turn:
        return self._turn(*self._handed_on(point, Settling.start(self.stepper, point)))

    def step(self, point: Point, state: tuple[Settling, Search]) -> Turn:
        run, search = state
        return self._turn(
            *lax.cond(
                run.position.status == Status.PENDING.value,
                lambda: self._handed_on(point, run.advanced(self.stepper, point)),
                lambda: (run, self.newton.step(point, search)),
            )
        )

    def finish(self, point: Point, state: tuple[Settling, Search]) -> dict[str, Array]:
        run, search = state
        end = run.end
        search = search._replace(
            status=choose(end.status == Status.OK.value, search.status, end.status),
            steps=search.steps + end.steps,
        )
        results = _results(self.newton.system, point, search, end.y[: len(search.y)])
        return results | {"t_final": results["t_final"] + end.t}

    def _handed_on(self, point: Point, run: Settling) -> tuple[Settling, Search]:
        own = len(self.newton.system.shapes)  # a run also has any delayed values
        return run, self.newton.init(point, run.centre(self.stepper, point)[:own])

    def _turn(self, run: Settling, search: Search) -> Turn:
        failed = run.position.status > Status.OK.value
        return Turn((run, search), failed | (search.status != Status.PENDING.value))


def _results(system: System, point: Point, search: Search, start: Vector) -> dict[str, Array]:
    """`start` has the totals to keep."""
    t = jnp.zeros_like(search.damping)

    def motion(y: Vector) -> Vector:
        value = system.rhs(point, t, y)
        return system.clip(value) if system.discrete else value

    jacobian = linearise(motion, search.y)[1].matrix
    singular = (search.status == Status.OK.value) & ~jnp.isfinite(jacobian).all()
    status = first_status((singular, Status.DIVERGED), otherwise=search.status)
    states = {"y": search.y, "begin": search.begin, "start": start, "followed": search.followed}
    # A state that has died away in settling is still measured against its start.
    pairs = zip(search.begin, system.start(point), strict=True)
    size = tuple(larger(jnp.abs(a), jnp.abs(b)) for a, b in pairs)
    states |= {"peak": search.peak, "size": size}
    return {
        **report(system, point, Position(t, search.y, (), search.steps, status)),
        **{f"stability.{name}": flatten(y) for name, y in states.items() if y},
        "stability.jacobian": jacobian,
    }
