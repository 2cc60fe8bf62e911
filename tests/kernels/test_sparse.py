"""Sparse Jacobians and their fixed factors, against dense ones and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import analysed, run, run_program
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

from sweepax.kernels.backends.llvm import updates
from sweepax.kernels.linear.entries import sparse_entries
from sweepax.kernels.linear.jacobian import shifted
from sweepax.kernels.linear.sparse import Sparse
from sweepax.kernels.program import Program, Turn

N = 30
RANDOM = np.random.default_rng(1)
A, B, C = RANDOM.integers(N, size=(3, 2 * N))
X = RANDOM.uniform(0.5, 1.5, (5, N))


def network(x):
    """The root is NaN in the branch that isn't chosen."""
    rates = x[A] * x[B] / (1 + x[A]) + jnp.where(x[B] > 1, jnp.sqrt(x[B] - 1), -x[A])
    return (-x).at[C].add(2 * rates).at[A].add(-rates).at[3].set(x[7] * x[:4].sum())


def arrow(x):
    return jnp.append(jnp.sin(x).sum(), x[0] * x[1:])


def looped(x):
    """Its entries come from a derivative for each column."""
    return arrow(x) + jnp.eye(N)[::-1] @ x**2


def finishing(finish):
    return Program(lambda _: Turn((), jnp.asarray(True)), lambda *_: Turn((), True), finish)


def dense(function):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(jax.jacfwd(function)))(X))


def test_one_pass_gives_every_entry():
    def entries(x):
        return sparse_entries(lambda v: jax.jvp(network, (x,), (v,))[1], x, *np.indices((N, N)))

    with jax.enable_x64(True):
        assert_allclose(jax.jit(jax.vmap(entries))(X), dense(network), atol=1e-13)


def test_an_arrow_is_ordered_so_that_nothing_fills_in():
    layout = Sparse.of(csr_array(dense(arrow)[0]), np.inf)
    assert len(layout.solving.table) == 2 * (N - 1)


@pytest.mark.parametrize(
    ("function", "backend", "unrolled"),
    [
        *[(network, backend, True) for backend in ("simd", "alone", "xla", "cuda")],
        *[(network, backend, False) for backend in ("simd", "cuda")],
        (looped, "simd", True),
    ],
)
def test_fixed_factors_solve_a_shifted_system(function, backend, unrolled, named, monkeypatch):
    def finish(point, _):
        x = point["x"]
        diagonal, solve = shifted(lambda y: (function(*y),), (x,), 4.0, x[0], ())
        return {"d": diagonal[0], "x": solve((jnp.cos(x),))[0]}

    if not unrolled:
        monkeypatch.setattr(updates, "_UNROLLED", 0)
    got = run_program(finishing(finish), {"x": X}, named(backend) if backend == "cuda" else backend)
    matrices = 4 * np.eye(N) - X[:, :1, None] * (jacobians := dense(function))
    assert_allclose(got["d"], np.diagonal(jacobians, 0, 1, 2), atol=1e-13)
    assert_allclose((matrices @ got["x"][..., None])[..., 0], np.cos(X), atol=1e-10)


def test_a_small_pivot_spoils_the_solution_and_a_shorter_step_does_not():
    def finish(point, _):
        y = tuple(jnp.ones(8))
        ring = shifted(lambda y: tuple(y[k] + y[k - 1] for k in range(8)), y, 4.0, point["h"], ())
        return {"x": jnp.stack(ring.solve(y))}

    got = run_program(finishing(finish), {"h": [4 - 1e-9, 1]})["x"]
    assert np.isnan(got[0]).any()
    assert_allclose(got[1], 0.5)


def reactions(chained):
    """Gives stiff kinetics, as a model and as a function. A chain's Jacobian is a narrow band."""
    order, random = np.random.default_rng(2).permutation(N), np.random.default_rng(3)
    links = [order[k : k + 3] for k in range(N - 2)] if chained else zip(A, B, C, strict=True)
    equations = {f"x{k}": f"{1 + k / N} - k*x{k}" for k in range(N)}
    for a, b, c in links:
        power = "".join(f"/({k + 2} + x{a})" for k in range(random.integers(4)))
        rate = f"{10 ** random.uniform(-1, 3):.3f}*x{a}*x{b}{power}"
        for k, sign in ((a, "-"), (b, "-"), (c, "+")):
            equations[f"x{k}"] += f" {sign} {rate}"
    code = compile(f"[{', '.join(equations.values())}]", "", "eval")
    model = {"equations": equations, "parameters": {"k": 1}, "initial": dict.fromkeys(equations, 1)}
    return model, lambda t, x: eval(code, {"k": 1}, dict(zip(equations, x, strict=True)))


@pytest.mark.parametrize(("chained", "method"), [(False, "rodas5"), (True, "rodas")])
def test_an_irregular_network_agrees_with_scipy(chained, method):
    model, slopes = reactions(chained)
    data = run(analysed(model, "final", solver={"method": method}, t_end=1), backend="simd")
    right = solve_ivp(slopes, (0, 1), np.ones(N), "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    assert_allclose([data[name] for name in model["equations"]], right, rtol=1e-6)


def test_its_equilibrium_and_its_tangents_need_no_other_back_end():
    model, slopes = reactions(False)
    rest = run(analysed(model, "stability", settle=20), backend="simd")
    assert_allclose(slopes(0, [float(rest[name]) for name in model["equations"]]), 0, atol=1e-9)
    spec = analysed(model, "lyapunov", transient=60, t_end=120)
    assert_allclose(run(spec, backend="simd").lyapunov, rest.spectral_abscissa, rtol=1e-2)


def test_indices_stay_known_when_a_long_function_is_linearised():
    @jax.jit
    def long(x):
        for _ in range(8):
            x = jnp.sin(x[A[:N]]) * x
        return x

    def finish(point, _):
        return {"y": jax.linearize(long, point["x"])[1](point["x"])}

    got = run_program(finishing(finish), {"x": X})["y"]
    assert_allclose(got, (dense(long) @ X[..., None])[..., 0], atol=1e-13)
