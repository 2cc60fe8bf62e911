"""The stiff solver, on the Bari test set's problems and under every analysis."""

import numpy as np
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose

RODAS = {"method": "rodas"}
ROBERTSON = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
ROBERTSON_END = [2.083340149701e-8, 8.333360770335e-14, 0.9999999791665]


def test_robertson(backend):
    model = inline(ROBERTSON, a=1, b=0, c=0, nonnegative=["a", "b", "c"])
    data = run(analysed(model, "final", None, RODAS | {"atol": 1e-16}, t_end=1e11), backend=backend)
    assert_allclose([data.a, data.b, data.c], ROBERTSON_END, rtol=1e-5)
    assert data.steps < 3000


def test_van_der_pol():
    data = run(analysed("van_der_pol", "final", {"mu": [1000]}, RODAS, t_end=2000))
    assert_allclose([data.x[0], data.v[0]], [1.706167732170, -8.928097010248e-4], rtol=1e-5)


def test_an_explicit_method_runs_out_of_steps_and_points_to_rodas(capsys):
    solver = {"method": "tsit5", "max_steps": 5000}
    spec = analysed("van_der_pol", "final", {"mu": [1000]}, solver, t_end=2000)
    assert words(run(spec, progress=True)) == ["max_steps"]
    assert "rodas" in capsys.readouterr().err


def test_stiff_forcing_is_followed_at_any_stiffness():
    model = inline({"x": "-k*(x - sin(t)) + cos(t)"}, x=0, parameters={"k": 1})
    data = run(analysed(model, "trajectory", {"k": [0, 1, 1e4, 1e12]}, RODAS, t_end=10))
    assert abs(data.x - np.sin(data.time)).max(skipna=False) < 1e-6
    assert data.steps.max() < 10_000


def test_a_blow_up_is_not_stepped_over():
    model = inline({"x": "p*x^2"}, x=1, parameters={"p": 1})
    data = run(analysed(model, "final", {"p": [-1, 0.25, 1]}, RODAS, t_end=2))
    assert_allclose(data.x, [1 / 3, 2, np.nan], rtol=1e-6)


def test_a_start_at_an_infinite_derivative():
    data = run(
        analysed(inline({"x": "1", "y": "sqrt(x)"}, x=0, y=0), "final", None, RODAS, t_end=4)
    )
    assert_allclose(data.y, 16 / 3, rtol=1e-6)


SLAVED = inline(
    {"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x", "z": "1e5*(x - z)"}, x=1, y=0, z=1
)


def test_every_analysis_can_use_it():
    rest = run(
        analysed(
            inline({"x": "1e8*(y - x)", "y": "2 - x"}, x=0, y=0),
            "steady_state",
            None,
            RODAS,
            tolerance=1e-6,
        )
    )
    assert_allclose(rest.y, 2, atol=1e-6)
    assert_allclose(
        run(analysed(SLAVED, "statistics", None, RODAS, t_end=4 * np.pi)).z_std, 0.5**0.5, rtol=1e-5
    )
    assert run(analysed(SLAVED, "orbit", None, RODAS, t_end=50, maxima="x")).period == 1
    data = run(
        analysed(SLAVED, "lyapunov", None, RODAS, transient=20, t_end=20 + 40 * np.pi, exponents=2)
    )
    assert_allclose(data.lyapunov_spectrum, [0, -2], atol=1e-4)
    assert data.steps < 100_000
