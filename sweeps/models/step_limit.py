"""Refusing a field's fixed step where diffusion or advection would make it unstable."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweepax.errors import InputError
from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.pace import rates
from sweepax.kernels.grids.fields.stencil import Stencil
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Values
from sweepax.spec.schema import Spec
from sweepax.storage.layout import Axis

_TRIED = 256  # points at a time


def check_step(
    spec: Spec, stencil: Stencil, swept: Mapping[str, Axis], shared: Values, keys: Values
) -> None:
    """It climbs along each axis from the worst of a sample. What it misses diverges when run."""
    if (dt := spec.solver.dt) is None:
        return
    axes = dict(swept)
    for name, (_, tried, continuous) in spec.analysis.varies().items():
        axes[name] = Axis(np.linspace(tried.min(), tried.max(), _TRIED) if continuous else tried)
    first = {name: x[0] for name, x in keys.items()}
    field, dtype = stencil.field, shared["solver.dt"].dtype

    def moving(swept: Point) -> jax.Array:
        point = Point(jax.tree.map(jnp.asarray, {**shared, **first})) | swept
        y = field.system.start(point)
        most = rates(field, point, jnp.zeros((), dtype), y).moving
        return jnp.where(field.system.admits(point, y) & jnp.isfinite(most), most, 0)

    each = jax.jit(lambda columns: jax.lax.map(moving, columns))

    def values(rows: Mapping[str, Any]) -> dict[str, np.ndarray]:
        return {
            name: x.values[rows[dim]] for dim in axes for name, x in axes[dim].varying(dim).items()
        }

    def worst(rows: Mapping[str, Any]) -> tuple[float, dict[str, int]]:
        rows = {dim: np.resize(row, _TRIED) for dim, row in rows.items()}
        columns = values(rows) or {"solver.dt": np.full(1, dt)}
        found = np.asarray(each({name: x.astype(dtype) for name, x in columns.items()}))
        return float(found.max()), {dim: row[found.argmax()] for dim, row in rows.items()}

    random = np.random.default_rng(0)
    with precision(dtype):
        most, at = worst(
            {dim: random.integers(len(x.values), size=_TRIED) for dim, x in axes.items()}
        )
        for dim, axis in [*axes.items()] * min(2, len(axes)):
            for column in axis.varying(dim).values():
                line = column.values.argsort()[
                    np.linspace(0, len(axis.values) - 1, _TRIED).round().astype(int)
                ]
                most, at = max((most, at), worst(at | {dim: line}), key=lambda found: found[0])
    if dt * most > stencil.limit * (1 + 8 * np.finfo(dtype).eps):
        where = ", ".join(f"{name} = {value:g}" for name, value in values(at).items())
        cause = f"a diffusion coefficient of {most / field.grid.sharpest:g}"
        raise InputError(
            f"solver.dt: {dt:g} is unstable. On this grid the limit is {stencil.limit / most:.6g} "
            f"for {'the transport at the start' if field.transports else cause}"
            f"{f', as at {where}' * bool(axes)}. Lower it, or remove it to have a stable step "
            "chosen for each point"
        )
