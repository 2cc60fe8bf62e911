"""The stepper for a flow: an integrator, within whatever its breakpoints and events need."""

from functools import partial

from sweepax.kernels.integrate.breakpoints import Breakpoints, Breaks, Times
from sweepax.kernels.integrate.control import Controller
from sweepax.kernels.integrate.delays.stepper import DelayIntegrator, Discontinuities
from sweepax.kernels.integrate.events.stepper import Events
from sweepax.kernels.integrate.integrator import Integrator
from sweepax.kernels.integrate.methods.method import Method
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.system import System


def ode_stepper(
    system: System, method: Method, controller: Controller, breakpoints: Times | None, max_dt: bool
) -> Stepper:
    kind, switched = DelayIntegrator if system.delays else Integrator, system.switched
    integrator = partial(kind, method=method, controller=controller)
    if not (switched or breakpoints or max_dt or system.delays):
        return integrator(system)
    times = (x for x in (breakpoints, *(event.schedule for event in system.events)) if x)
    breaks = Breaks(tuple(times), switched and switched.in_time)
    stepper = (Discontinuities if system.delays else Breakpoints)(integrator, system, breaks)
    return Events(stepper) if switched and (system.events or switched.in_states) else stepper
