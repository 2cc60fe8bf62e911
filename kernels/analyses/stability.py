"""Finds an equilibrium, by damped Newton steps, and the eigenvalues there.

The steps begin at a guess, or where a run of the system has settled.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.equilibria.newton import Compile, Newton, Search, residual
from sweepax.kernels.analyses.equilibria.review import Review
from sweepax.kernels.analyses.equilibria.transit import InTransit
from sweepax.kernels.angles import replaced
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.delays.lags import without_delays
from sweepax.kernels.integrate.loop import escaped, judge, march, report
from sweepax.kernels.integrate.stepper import Position, Stepper, first_status
from sweepax.kernels.linear.jacobian import linearise
from sweepax.kernels.program import Program, Turn
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, choose, flatten, larger

_STEPS = 32  # between looks at whether the run has ended


def stability(
    system: System, compile_: Compile, guessed: bool = False, settler: Stepper | None = None
) -> Program:
    """Newton finds an equilibrium near where it begins, stable or not, and not always the nearest.

    It begins where a `settler` has taken the system, or else at the guess. Unless the model has
    `guessed` which one it means, the host compares the result with where the system goes.
    """
    transit = InTransit(system) if system.delays and not system.discrete else None
    system = without_delays(system) if transit else system
    newton = Newton(system, partial(residual, system), not (guessed or settler), bool(settler))
    run = _Settled(newton, settler) if settler else _Direct(newton)
    review = Review(newton, partial(_results, system), compile_, transit)
    return Program(run.init, run.step, run.finish, host=review)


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


class _Settling(NamedTuple):
    """Holds a run that shows where to seek an equilibrium. Its vectors are of the second half."""

    position: Position
    first: Vector
    area: Vector
    path: Vector

    @classmethod
    def start(cls, stepper: Stepper, point: Point) -> "_Settling":
        position = stepper.init(_timed(point))
        zeros = tuple(map(jnp.zeros_like, position.y))
        return cls(position, position.y, zeros, zeros)

    def advanced(self, stepper: Stepper, point: Point) -> "_Settling":
        point = _timed(point)
        halfway = _halfway(stepper, point)
        early = self.position.t < halfway
        t_stop = jnp.where(early, halfway, point.t_end)
        run = march(point, self, t_stop, _STEPS, partial(_step, stepper, point, t_stop))
        zeros = tuple(map(jnp.zeros_like, run.first))
        run = choose(early, _Settling(run.position, run.position.y, zeros, zeros), run)
        ended = run.position.t >= point.t_end
        return run._replace(position=judge(point, run.position, [(ended, Status.OK)]))

    def centre(self, stepper: Stepper, point: Point) -> Vector:
        """Gives the mean of each state that has gone to and fro, and the end of any other."""
        time = self.position.t - _halfway(stepper, _timed(point))
        states = zip(self.position.y, self.first, self.area, self.path, strict=True)
        centre = tuple(
            jnp.where(path > 3 * jnp.abs(last - first), area / time, last)
            for last, first, area, path in states
        )
        return replaced(centre, {a.state: self.position.y[a.state] for a in stepper.system.angles})

    @property
    def end(self) -> Position:
        return escaped(self.position)


def _timed(point: Point) -> Point:
    return point | {"t_end": point["analysis.settle"]}


def _halfway(stepper: Stepper, point: Point) -> Array:
    return jnp.floor(point.t_end / 2) if stepper.system.discrete else point.t_end / 2


def _step(stepper: Stepper, point: Point, t_stop: Array, run: _Settling) -> _Settling:
    before, after = run.position, stepper.step(point, run.position, t_stop).end
    half = (after.t - before.t) / 2
    area = tuple(s + half * (a + b) for s, a, b in zip(run.area, before.y, after.y, strict=True))
    path = tuple(s + jnp.abs(b - a) for s, a, b in zip(run.path, before.y, after.y, strict=True))
    return _Settling(after, run.first, area, path)


class _Settled(NamedTuple):
    newton: Newton
    stepper: Stepper

    def init(self, point: Point) -> Turn:
        return self._turn(*self._handed_on(point, _Settling.start(self.stepper, point)))

    def step(self, point: Point, state: tuple[_Settling, Search]) -> Turn:
        run, search = state
        return self._turn(
            *lax.cond(
                run.position.status == Status.PENDING.value,
                lambda: self._handed_on(point, run.advanced(self.stepper, point)),
                lambda: (run, self.newton.step(point, search)),
            )
        )

    def finish(self, point: Point, state: tuple[_Settling, Search]) -> dict[str, Array]:
        run, search = state
        end = run.end
        search = search._replace(
            status=choose(end.status == Status.OK.value, search.status, end.status),
            steps=search.steps + end.steps,
        )
        results = _results(self.newton.system, point, search, end.y[: len(search.y)])
        return results | {"t_final": results["t_final"] + end.t}

    def _handed_on(self, point: Point, run: _Settling) -> tuple[_Settling, Search]:
        own = len(self.newton.system.shapes)  # a run also has any delayed values
        return run, self.newton.init(point, run.centre(self.stepper, point)[:own])

    def _turn(self, run: _Settling, search: Search) -> Turn:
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
