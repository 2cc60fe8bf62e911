"""The stepper for a flow: a method, within whatever its breakpoints and events need."""

from functools import partial

from sweepax.kernels.integrate.breakpoints import Breakpoints, Breaks, Times
from sweepax.kernels.integrate.delays.stepper import Discontinuities, lagging_stepper
from sweepax.kernels.integrate.events.stepper import Events
from sweepax.kernels.integrate.integrator import plain_stepper
from sweepax.kernels.integrate.methods.rosenbrock import Rosenbrock
from sweepax.kernels.integrate.methods.runge_kutta import Tableau
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.system import System


def ode_stepper(
    system: System,
    method: Tableau | Rosenbrock,
    settling: bool = False,
    breakpoints: Times | None = None,
    max_dt: bool = False,
) -> Stepper:
    plain, switched = partial(plain_stepper, method=method, settling=settling), system.switched
    if not (switched or breakpoints or max_dt or system.delays):
        return plain(system)
    times = (x for x in (breakpoints, *(event.schedule for event in system.events)) if x)
    breaks = Breaks(tuple(times), switched and switched.in_time)
    if system.delays:
        lagging = partial(lagging_stepper, method=method, settling=settling)
        stepper: Breakpoints = Discontinuities(lagging, system, breaks, method.order)
    else:
        stepper = Breakpoints(plain, system, breaks)
    watches = switched and (system.events or switched.in_states)
    return Events(stepper, method.adaptive) if watches else stepper
