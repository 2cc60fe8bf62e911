"""Refusing a field's fixed step where diffusion would make it unstable."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from sweepax.errors import InputError
from sweepax.kernels.fields.field import Stencil
from sweepax.kernels.fields.survey import rates
from sweepax.kernels.grids.program import Motion
from sweepax.kernels.program import Point, Values
from sweepax.kernels.tracing import precision
from sweepax.spec.schema import Spec
from sweepax.storage.layout import Axis

_TRIED = 256  # points at a time


def check_step(spec: Spec, stencil: Motion, swept: Mapping[str, Axis], shared: Values) -> None:
    """It climbs along each axis from the worst of a sample. What it misses diverges when run."""
    if not isinstance(stencil, Stencil) or (dt := spec.solver.dt) is None:
        return
    axes = {name: axis.values for name, axis in swept.items()}
    if spec.searched:
        low, high = spec.analysis.between
        axes[spec.searched] = np.linspace(low, high, _TRIED)
    field, dtype = stencil.field, shared["solver.dt"].dtype

    def diffusion(swept: Point) -> jax.Array:
        point = {**jax.tree.map(jnp.asarray, shared), **swept}
        y = field.system.start(point)
        most = rates(field, point, jnp.zeros((), dtype), y).most_diffusion
        return jnp.where(field.system.admits(point, y) & jnp.isfinite(most), most, 0)

    each = jax.jit(lambda columns: jax.lax.map(diffusion, columns))

    def worst(columns: Mapping[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
        columns = {name: np.resize(column, _TRIED) for name, column in columns.items()}
        found = np.asarray(each({name: x.astype(dtype) for name, x in columns.items()}))
        return float(found.max()), {name: x[found.argmax()] for name, x in columns.items()}

    random = np.random.default_rng(0)
    with precision(dtype):
        sample = {name: random.choice(values, _TRIED) for name, values in axes.items()}
        most, at = worst(sample or {"solver.dt": np.asarray(dt)})
        for name, values in [*axes.items()] * 2:
            line = np.sort(values)[np.linspace(0, len(values) - 1, _TRIED).round().astype(int)]
            most, at = max((most, at), worst(at | {name: line}), key=lambda found: found[0])
    rate = most * field.grid.sharpest
    if dt * rate > stencil.limit * (1 + 8 * np.finfo(dtype).eps):
        where = ", ".join(f"{name} = {at[name]:g}" for name in axes)
        raise InputError(
            f"solver.dt: {dt:g} is unstable. On this grid the limit is {stencil.limit / rate:.6g} "
            f"for a diffusion coefficient of {most:g}{f', as at {where}' * bool(axes)}. Lower it, "
            "or remove it to have a stable step chosen for each point"
        )
