"""A noisy path stays on its side of a pole, or says that it couldn't."""

import numpy as np
import pytest
from ensembles import assert_mean, ensemble, seeds
from helpers import analysed, field, inline, run, words


def ends(equation, count, solver, backend="simd"):
    """Of the paths that are `ok`."""
    model = inline({"x": equation}, noise=["xi"], x=1)
    data = run(analysed(model, "final", seeds(count), solver, t_end=5), backend=backend)
    return data.x.values[np.array(words(data)) == "ok"]


def test_a_bessel_process_keeps_clear_of_zero(backend):
    x = ends("0.75/x + xi", 4000, None, backend)
    assert len(x) > 3995
    assert x.min() > 0
    assert_mean(x**2, 1 + 2.5 * 5)


@pytest.mark.parametrize(
    ("equation", "solver"),
    [
        ("0.1/x + xi", None),
        ("0.1/x + xi", {"dtype": "float32"}),
        ("0.1*x/x^2 + xi", {"dt": 0.01, "method": "euler"}),
    ],
)
def test_a_path_that_reaches_a_weak_pole_fails(equation, solver):
    x = ends(equation, 500, solver)
    assert 100 < len(x) < 400
    assert x.min() > 0
    assert solver or x.max() < 12  # five standard deviations: none was flung away


def test_a_zero_that_cancels_is_no_pole():
    model = inline({"x": "sin(x)/x - 1 - x + xi"}, noise=["xi"], x=1)
    assert ensemble(model, "final", 200, t_end=5).x.min() < 0


@pytest.mark.parametrize(("solver", "count"), [(None, 16), ({"dt": 0.05}, 100)])
def test_no_cell_of_a_field_ends_beyond_a_pole(solver, count):
    model = field({"u": "0.1*laplace(u) + 0.75/u + xi"}, [16], [16], noise=["xi"], u=1)
    data = run(analysed(model, "final", seeds(count), solver, t_end=2), backend="simd")
    u = data.u.values[np.array(words(data)) == "ok"]
    assert len(u) > 10
    assert u.min() > 0


def test_the_same_paths_fail_on_cuda(named):
    model = inline({"x": "0.1/x + xi"}, noise=["xi"], x=0.2)
    spec = analysed(model, "final", seeds(16), {"dt": 0.02}, t_end=0.2)
    data = run(spec, backend=named("cuda"))
    assert set(words(data)) == {"ok", "diverged"}
    assert words(data) == words(run(spec, backend="simd"))


def test_a_pole_of_the_noise_ends_the_paths_that_reach_it():
    """Half the square is a Brownian motion with a drift of 1, which gets to 0 with a chance 1/e."""
    x = ends("(1 + xi)/x", 4000, {"calculus": "stratonovich"})
    assert_mean(np.arange(4000) < len(x), 1 - np.exp(-1), bias=0.01)
    assert 0 < x.min() < x.max() < 6  # five standard deviations
