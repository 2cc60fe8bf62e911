"""Every method, by the name that a spec gives it."""

from sweepax.kernels.solvers.classic import EULER, HEUN, RK4, RK4_ADAPTIVE
from sweepax.kernels.solvers.dop853 import DOP853
from sweepax.kernels.solvers.dopri5 import DOPRI5
from sweepax.kernels.solvers.rodas import RODAS, Rosenbrock
from sweepax.kernels.solvers.tableau import Tableau
from sweepax.kernels.solvers.tsit5 import TSIT5

TABLEAUS = {
    "euler": EULER,
    "heun": HEUN,
    "rk4": RK4,
    "rk4_adaptive": RK4_ADAPTIVE,
    "tsit5": TSIT5,
    "dopri5": DOPRI5,
    "dop853": DOP853,
}
METHODS: dict[str, Tableau | Rosenbrock] = {**TABLEAUS, "rodas": RODAS}
