"""Holds the L-stable Rosenbrock methods.

RODAS has order 4 (Hairer and Wanner, volume II, section VI.4), and Rodas5P order 5 (Steinebach, BIT
Numerical Mathematics 63, 2023).
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.integrate.interpolant import Terms, nested
from sweepax.kernels.integrate.methods.method import (
    Attempt,
    Method,
    Row,
    Trial,
    slope_at,
    stage,
    weighed,
)
from sweepax.kernels.linear.jacobian import finite, shifted
from sweepax.kernels.system import Vector, larger

_CHECKED = 0.25  # the share of a step at which the defect is taken. The middle is near a node


@dataclass(frozen=True)
class Rosenbrock(Method):
    """The method is stiffly accurate: its last stage is both its error and its last correction.

    Rows start at the second stage. The stages are rates, so that a step may have no length.
    """

    order: int
    error_order: int
    gamma: float
    a: tuple[Row, ...]
    coupling: tuple[Row, ...]
    c: Row
    drift: Row  # weights of the derivative by time
    dense: tuple[Row, ...]  # weights of the interpolant's terms beyond the chord
    degree: int

    implicit = True
    weighs_last_slope = False

    def step(self, attempt: Attempt) -> Trial:
        system, point, t, y, slope, h, gauge, dense, _ = attempt
        sizes = tuple(jnp.abs(x) + h * jnp.abs(dx) for x, dx in zip(y, slope, strict=True))
        diagonal, solve = shifted(
            lambda y: slope_at(system, point, t, y), y, 1 / self.gamma, h, sizes if gauge else ()
        )
        drift: Vector = ()
        if not system.autonomous:
            drift = jax.jvp(lambda t: slope_at(system, point, t, y), (t,), (jnp.ones_like(t),))[1]
        stages: list[Vector] = []
        for i, weight in enumerate(self.drift):
            if i:
                state = stage(y, h, self.a[i - 1], stages)
                slope = attempt.slope_at(self.c[i - 1], state)
                slope = stage(slope, 1, self.coupling[i - 1], stages)
            if drift:
                slope = stage(slope, h, (weight,), [tuple(map(finite, drift))])
            stages.append(solve(slope))
        error = stages[-1]
        end = stage(state, h, (1.0,), [error])
        slope, measured = attempt.at_end(end)
        damping = tuple(1 / (1 + h * jnp.abs(own)) for own in diagonal)

        def rates() -> Terms:
            rows = (*self.a[-1], 1.0), *self.dense
            return tuple(zip(*(weighed(row, stages) for row in rows), strict=True))

        def terms() -> Terms:
            return tuple((x, *(h * k for k in own)) for x, own in zip(y, rates(), strict=True))

        if dense:
            # A stiff state can be right at both ends of a step, however long, and wrong between.
            # The interpolant's defect, through the step's own matrix, estimates that error
            # (Steinebach, Rodas23W and Rodas5Pr, 2024).
            within = attempt.slope_at(_CHECKED, tuple(nested(own, _CHECKED) for own in terms()))
            defect = solve(tuple(dx - _rate(own) for dx, own in zip(within, rates(), strict=True)))
            error = tuple(map(larger, map(jnp.abs, defect), map(jnp.abs, error)))
        return Trial(system.clip(end), slope, (error,), terms, measured, damping)


def _rate(rates: Vector) -> Array:
    """Gives the slope of an interpolant where it is checked, from its terms per unit of time."""
    share = jnp.asarray(_CHECKED, rates[0].dtype)
    return jax.jvp(lambda s: nested((0 * rates[0], *rates), s), (share,), (jnp.ones_like(share),))[
        1
    ]


_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)

# fmt: off
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
          0.030198172008377946)
_CUBIC = (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
          20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372)
_QUARTIC = (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
            -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722)

RODAS = Rosenbrock(
    order=4,
    error_order=4,
    gamma=0.25,
    a=(
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _FIFTH,
        (*_FIFTH, 1.0),
    ),
    coupling=(
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
         -6.058818238834054),
    ),
    c=(0.386, 0.21, 0.63, 1.0, 1.0),
    drift=(0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0),
    dense=(
        (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
         1.025137723295662, 0),
        (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
         -6.594389125716872, 0),
    ),
    degree=3,
)

RODAS5P = Rosenbrock(
    order=5,
    error_order=5,
    gamma=0.21193756319429014,
    a=(
        (3.0,),
        (2.849394379747939, 0.45842242204463923),
        (-6.954028509809101, 2.489845061869568, -10.358996098473584),
        (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
        _SIXTH,
        (*_SIXTH, 1.0),
        (*_SIXTH, 1.0, 1.0),
    ),
    coupling=(
        (-14.155112264123755,),
        (-17.97296035885952, -2.859693295451294),
        (147.12150275711716, -1.41221402718213, 71.68940251302358),
        (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
        (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
         -0.6610691825249471),
        (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
         -19.097331116725623, -28.087943162872662),
        (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
         -40.06618937091002, -54.66780262877968, -9.48861652309627),
    ),
    c=(0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
       1.0, 1.0, 1.0),
    drift=(0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
           2.325825639765069, 0.0, 0.0, 0.0),
    dense=(
        (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
         0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
        # The paper's last two terms are s·(k2 + s·k3), which is s·(k2 + k3 - (1 - s)·k3).
        tuple(a + b for a, b in zip(_CUBIC, _QUARTIC, strict=True)),
        tuple(-b for b in _QUARTIC),
    ),
    degree=4,
)
# fmt: on
