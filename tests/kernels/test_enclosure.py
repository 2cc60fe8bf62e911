"""No bump of any shape, width or place is stepped over, though the states invite long steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq

from sweepax.kernels.integrate.enclosure import STAGES, Path, Unseen
from sweepax.kernels.jaxpr.intervals import enclose

SHAPES = [  # each is even, and highest where U is 0
    "exp(-U^2)",
    "exp(-U^4)",
    "exp(-abs(U))",
    "1/cosh(U)^2",
    "1/(1 + U^6)",
    "(1 + U^2)^-7.5",
    "max(0, 1 - abs(U))",
    "max(0, 1 - U^2)^2",
    "tanh(U + 1) - tanh(U - 1)",
    "erf(U + 1) + erf(1 - U)",
    "1/(1 + exp(-U - 1))/(1 + exp(U - 1))",
    "log(1 + exp(3 - U^2))",
    "exp(1e6*(cos(U/1e3) - 1))*(abs(U) < 3e3)",
    "max(0, cos(min(abs(U), 2)))",
]
NUMPY = vars(np) | {"max": max, "min": min, "erf": scipy.special.erf}
RANDOM = np.random.default_rng(0)
POINTS = {"c": RANDOM.uniform(200, 800, 48), "w": 10 ** RANDOM.uniform(-3, 0.5, 48)}


def height(shape):
    return lambda u: eval(shape.replace("^", "**"), NUMPY | {"U": u})


def area(shape):
    return 2 * quad(height(shape), 0, 60, points=[1, np.pi / 2, 2, 5], limit=200)[0]


def placed(shape, along="x"):
    return shape.replace("U", f"(({along} - c)/w)")


def swept(model, kind="final", solver=None, backend="simd", **keys):
    spec = analysed(model, kind, None, solver, t_end=1000, **keys)
    data = run(spec | {"points": {"table": POINTS}}, backend=backend)
    assert set(words(data)) == {"ok"}
    return data


def gliding(equations=(), **keys):
    """x is no clock, since its equation uses a state."""
    equations = {"x": "v", "v": 0, **dict(equations)}
    starts = dict.fromkeys(equations, 1) | {"x": 0}
    return inline(equations, parameters={"c": 1, "w": 1}, **starts, **keys)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_bump_in_the_equations(shape):
    for along in "xt":
        data = swept(gliding({"a": f"({placed(shape, along)})/w"}))
        assert_allclose(data.a - 1, area(shape), rtol=2e-5, err_msg=along)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_bump_in_an_output_and_in_a_stop(shape):
    top = height(shape)(0)
    data = swept(gliding(outputs={"b": placed(shape)}), "statistics")
    assert_allclose(data.b_max, top, rtol=1e-3 if "abs(U))" in shape else 1e-5)  # a sharp tip
    assert_allclose(data.b_mean, area(shape) * data.w / 1000, rtol=1e-4)
    edge = brentq(lambda u: height(shape)(u) - 0.9 * top, 0, 5)
    data = swept(gliding(), stop=f"{placed(shape)} > {0.9 * float(top)!r}")
    assert_allclose(data.t_final, data.c - edge * data.w, rtol=1e-9)


@pytest.mark.parametrize(
    "solver", [{"method": "dop853"}, {"method": "rodas"}, {"atol": 1e-9}, {"rtol": 1e-3}]
)
def test_every_adaptive_solver_sees_one(solver):
    data = swept(gliding({"a": f"{placed(SHAPES[0])}/w"}), solver=solver)
    assert_allclose(data.a - 1, np.pi**0.5, rtol=max(1e-5, 30 * solver.get("rtol", 0)))


def test_in_a_python_function_with_a_matrix(backend):
    def slopes(t, y, p):
        bumps = jnp.exp(-(((y[0] - p["c"] - jnp.arange(3)) / p["w"]) ** 2)) / p["w"]
        return jnp.array([y[1], 0, jnp.array([2.0, -3, 2]) @ bumps])

    data = swept(gliding({"a": 0}) | {"equations": slopes}, backend=backend)
    assert_allclose(data.a - 1, np.pi**0.5, rtol=1e-5)


def test_in_an_array_and_in_a_delayed_value():
    ring = gliding({"a[i]": "exp(-((x - c - i)/w)^2)/w"}, indices={"i": 20})
    ring["initial"] = {"x": 0, "v": 1, "a[i]": 1}
    assert_allclose(swept(ring).a - 1, np.pi**0.5, rtol=1e-5)
    lagged = gliding({"a": placed(SHAPES[0], "delay(x, 100)") + "/w"})
    assert_allclose(swept(lagged).a - 1, np.pi**0.5, rtol=1e-5)


def test_a_particle_turns_back_at_a_narrow_barrier():
    barrier = inline({"x": "v", "v": f"4*(x - c)/w^2*{placed(SHAPES[0])}"}, x=0, v=1)
    # The narrowest are a millionth of x wide, so the tolerance must be finer than that.
    data = swept(barrier | {"parameters": {"c": 1, "w": 1}}, solver={"rtol": 1e-9})
    assert_allclose(data.v, -1, rtol=1e-5)


def test_a_narrow_bump_made_of_a_cosine_is_seen_in_each_period():
    data = run(analysed(inline({"x": "cos(t/100)^4000"}, x=1), "final", t_end=1000 * np.pi))
    assert_allclose(data.x - 1, 1000 * scipy.special.beta(2000.5, 0.5), rtol=1e-6)


def test_an_extreme_at_a_corner():
    model = inline({"a": "-a/3", "b": "a/3"}, a=1, b=0, outputs={"m": "min(a, 3*b)"})
    assert_allclose(run(analysed(model, "statistics", t_end=50)).m_max, 0.75, rtol=1e-7)


def test_a_corner_between_equal_sides_and_a_distant_bump_cost_no_steps():
    def steps(growth):
        model = inline({"m": f"{growth} - m*f", "f": f"{growth} - f*m"}, m=0.1, f=0.1)
        return run(analysed(model, "final", t_end=20)).steps

    assert steps("min(m*sqrt(f), f*sqrt(m)) + exp(-(t - 90)^2)") <= 1.05 * steps("m*sqrt(f)")


def test_a_polynomial_is_not_watched():
    one = jnp.ones(())
    path = Path(*[(one, (one, one))] * 4)
    assert not Unseen(lambda t, y: y[0] ** 3 * t - y[1] * y[1] / 3, path, STAGES)
    assert Unseen(lambda t, y: t / y[0], path, STAGES)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: jnp.sin(3 * t) * jnp.cos(t) - t**2,
        lambda t: jnp.exp(-((t - 1) ** 2)) / (2 + jnp.tanh(t)),
        lambda t: jnp.sqrt(1 + t * t) ** 1.5 - jnp.log(9 + t),
        lambda t: jnp.array([2.0, -1]) @ jnp.cosh(t - jnp.arange(2)) + 1 / (t - 0.3),
    ],
)
def test_an_enclosure_holds_the_values_and_the_rates(function):
    with jax.enable_x64(True), jax.disable_jit():
        for start, length in np.random.default_rng(1).uniform([-3, 0], [3, 2], (6, 2)):
            t = jnp.linspace(start, start + length, 101)
            seen = jax.vmap(lambda t: jax.jvp(function, (t,), (1.0,)))(t)
            for x, (low, high) in zip(seen, enclose(function, t[0], t[-1]), strict=True):
                assert low - 1e-12 <= x.min() and x.max() <= high + 1e-12
