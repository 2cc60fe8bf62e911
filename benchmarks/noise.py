"""An ensemble of stochastic differential equations on one core: the noisy double well."""

import numpy as np
from timing import pin_to_one_core, print_race, race, sweepax_run

SIGMA, T_END, DT = 0.7, 10.0, 0.01
MODEL = {"noise": ["xi"], "equations": {"x": f"x - x^3 + {SIGMA}*xi"}, "initial": {"x": -1}}


def ours(paths, **solver):
    spec = {
        "model": MODEL,
        "sweep": {"seed": {"start": 0, "stop": 10**7 - 1, "step": 1}},
        "analysis": {"kind": "final", "t_end": T_END},
        "solver": solver,
    }
    return sweepax_run(spec, paths, "x")[0]


def with_numba(paths):
    """NumPy's ziggurat, and the paths side by side, so that no step waits for the last."""
    import numba

    @numba.njit(fastmath=True)
    def run(generator):
        x = np.full(paths, -1.0)
        for first in range(0, paths, 512):
            block = x[first : first + 512]
            for _ in range(round(T_END / DT)):
                z = generator.standard_normal(len(block))
                for i in range(len(block)):
                    block[i] += (block[i] - block[i] ** 3) * DT + SIGMA * DT**0.5 * z[i]
        return x

    return lambda: run(np.random.default_rng(0))


def with_diffrax(paths):
    """Its fastest path, which can't be queried twice."""
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    def one(key):
        path = diffrax.UnsafeBrownianPath((), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, args: x - x**3),
            diffrax.ControlTerm(lambda t, x, args: SIGMA, path),
        )
        keys = {"adjoint": diffrax.ForwardMode(), "max_steps": 1024, "throw": False}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, T_END, DT, -1.0, **keys).ys[0]

    run, keys = jax.jit(jax.vmap(one)), jax.random.split(jax.random.key(0), paths)
    return lambda: np.asarray(run(keys))


def exact_mean_square():
    """By t = 10 the law of |x| is the stationary one, to well within the errors shown."""
    x = np.linspace(-4, 4, 8001)
    return np.average(x * x, weights=np.exp((x * x - x**4 / 2) / SIGMA**2))


def euler_mean_square():
    """Euler's steps make a Markov chain, whose stationary law on a fine grid needs no sampling."""
    x = np.linspace(-3, 3, 601)
    chances = np.exp(-((x - (x + DT * (x - x**3))[:, None]) ** 2) / (2 * SIGMA**2 * DT))
    chances /= chances.sum(1, keepdims=True)
    return np.linalg.matrix_power(chances, round(T_END / DT))[x.searchsorted(-1)] @ x**2


if __name__ == "__main__":
    pin_to_one_core()
    paths = 2**15
    runs = {
        "sweepax, at its own step": ours(paths),
        "Numba, Euler–Maruyama": with_numba(paths),
        "diffrax, Euler": with_diffrax(paths),
        "sweepax, sriw1 at dt = 0.05": ours(paths, dt=0.05),
        "sweepax, euler at dt = 0.01": ours(paths, method="euler", dt=DT),
    }
    errors = {name: abs(np.mean(run() ** 2) - exact_mean_square()) for name, run in runs.items()}
    title = f"{paths:,} paths to t = 10; the error of the mean square, whose standard error is 3e-3"
    print_race(title, race(runs, 7), ("µs a path", 1e6 / paths), errors)
    many = ours(2**21)() ** 2
    bias, chance = many.mean() - exact_mean_square(), many.std() / len(many) ** 0.5
    print(f"\nThe bias at sweepax's own step is {bias:.1e} ± {chance:.0e}.")
    print(f"That of Euler's steps is {euler_mean_square() - exact_mean_square():.1e}.")
