"""An equilibrium of a flow with delays, and the rightmost roots of its characteristic equation."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.delays.roots import Linear, rightmost
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Kernel, Program, Results, Values, Watch, for_all, rows_of
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, flatten, unflatten, zero_like

_BATCH = 256  # points that are linearised at once, so that one compilation serves all


def with_roots(equilibrium: Program, system: System, count: int) -> Program:
    """`equilibrium` is the analysis of the system without its delays, whose verdict is replaced."""
    linearised = jax.jit(jax.vmap(partial(_linearised, system)))
    states = system.names[: system.delays.own]

    def host(kernel: Kernel, values: Values, points: int, watch: Watch) -> Results:
        results = equilibrium.host(kernel, values, points, watch)
        y = np.concatenate([results[name].reshape(points, -1) for name in states], 1)
        found = np.flatnonzero(results["status"] == Status.OK)
        roots, scale = np.full((points, count), complex(np.nan, np.nan)), np.zeros(points)
        for part in (found[i : i + _BATCH] for i in range(0, len(found), _BATCH)):
            rows = np.resize(part, _BATCH)
            with precision(y.dtype):
                arrays = linearised(Point(rows_of(for_all(values, points), rows)), y[rows])
            linear = Linear(*(np.array(x, float)[: len(part)] for x in arrays))
            smooth = np.flatnonzero(np.isfinite(linear.matrices).all((1, 2, 3)))
            roots[part[smooth]] = rightmost(linear.of(smooth), count, watch.raise_if_stopped)
            scale[part] = abs(np.diagonal(linear.matrices, 0, 2, 3)).max((1, 2))
        return results | _verdict(results["status"], roots, scale, y.dtype)

    return replace(equilibrium, host=host)


def _linearised(system: System, point: Point, y: Array) -> Linear:
    delays, shapes = system.delays, system.shapes[: system.delays.own]

    def slope(copies: Array) -> Array:
        now, *then = (unflatten(copy, shapes) for copy in copies)
        delayed = (delays.sources[lag.source].of(then[lag.delay]) for lag in delays.lags)
        return flatten(system.rhs(point, zero_like(now), (*now, *delayed))[: delays.own])

    times = jnp.stack([zero_like((y,)), *delays.times(point)])
    matrices = jax.jacfwd(slope)(jnp.broadcast_to(y, (len(times), len(y))))
    return Linear(matrices.swapaxes(0, 1), times)  # type: ignore[arg-type]


def _verdict(status: np.ndarray, roots: np.ndarray, scale: np.ndarray, dtype: np.dtype) -> Results:
    leading = roots[:, 0]
    margin = 64 * np.finfo(dtype).eps * (scale + abs(leading))
    unsure = (status == Status.OK) & np.isnan(leading)
    return {
        "status": np.where(unsure, Status.NOT_CONVERGED.value, status).astype(status.dtype),
        "spectral_abscissa": leading.real,
        "stable": leading.real < -margin,
        "eigenvalue_real": roots.real,
        "eigenvalue_imag": roots.imag,
        Doubt.ROOT_AT_ZERO.key(): (abs(roots) <= margin[:, None]).any(1),
    }
