"""The ensembles in other libraries. Each function gives one that runs them all."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

jax.config.update("jax_enable_x64", True)


def lorenz_heyoka(rho, tolerance):
    """Its ensemble functions copy the integrator for each batch, which is slower than this loop."""
    import heyoka  # here, as is numba, since a machine with a GPU may have neither

    x, y, z = heyoka.make_vars("x", "y", "z")
    system = [(x, 10 * (y - x)), (y, x * (heyoka.par[0] - z) - y), (z, x * y - 8 / 3 * z)]
    width = 4 * heyoka.recommended_simd_size()
    start = np.tile([[1.0], [0], [0]], width)
    integrator = heyoka.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True)
    state, parameters, ends = (
        integrator.state,
        integrator.pars,
        np.empty_like(rho).reshape(-1, width),
    )

    def run():
        for batch, end in zip(rho.reshape(-1, width), ends, strict=True):
            state[:], parameters[0] = start, batch
            integrator.set_time(0.0)
            integrator.propagate_until(1.0)
            end[:] = state[0]
        return ends.ravel()

    return run


def _diffrax(slope, solver, start, parameter, t_end, rtol, atol, batch):
    def solve(p):
        controller = diffrax.PIDController(rtol=rtol, atol=atol)
        keys = {"args": p, "stepsize_controller": controller, "max_steps": 10**5}
        term = diffrax.ODETerm(slope)
        y = jnp.array(start, p.dtype)
        return diffrax.diffeqsolve(term, solver, 0, t_end, None, y, **keys).ys[0, 0]

    every = jax.jit(lambda values: jax.lax.map(solve, values, batch_size=batch))
    return lambda: every(parameter).block_until_ready()


def lorenz_diffrax(rho, tolerance, name, batch=256):
    def slope(t, s, rho):
        return jnp.array(
            [10 * (s[1] - s[0]), s[0] * (rho - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]
        )

    return _diffrax(
        slope, getattr(diffrax, name)(), [1.0, 0, 0], rho, 1, tolerance, tolerance, batch
    )


def _kinetics(t, s, k):
    decay, growth = 1e4 * s[1] * s[2] - k * s[0], 3e7 * s[1] ** 2
    return decay, -decay - growth, growth


def robertson_diffrax(k, t_end, rtol, atol, batch=None):
    def slope(t, s, k):
        return jnp.array(_kinetics(t, s, k))

    return _diffrax(slope, diffrax.Kvaerno5(), [1.0, 0, 0], k, t_end, rtol, atol, batch)


def robertson_lsoda(k, t_end, rtol, atol):
    import numba

    slope, keys = (
        numba.njit(_kinetics),
        {"rtol": rtol, "atol": atol, "mxstep": 10**6, "tfirst": True},
    )
    return lambda: np.array([odeint(slope, [1, 0, 0], [0, t_end], (p,), **keys)[1, 0] for p in k])


def robertson_numbalsoda(k, t_end, rtol, atol):
    import numba
    import numbalsoda  # optional: installing it takes a Fortran compiler

    kinetics = numba.njit(_kinetics)

    @numba.cfunc(numbalsoda.lsoda_sig)
    def slope(t, s, out, p):
        out[0], out[1], out[2] = kinetics(t, s, p[0])

    @numba.njit
    def every(address):
        ends, times = np.empty(len(k)), np.array([0.0, t_end])
        for i in range(len(k)):
            start, data = np.array([1.0, 0, 0]), np.array([k[i]])
            ends[i] = numbalsoda.lsoda(address, start, times, data, rtol, atol, 10**6)[0][1, 0]
        return ends

    return lambda: every(slope.address)
