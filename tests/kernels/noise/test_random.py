"""The generator, and the numbers that points draw from it."""

import numpy as np
import pytest
from ensembles import assert_mean, ensemble, seeds
from helpers import analysed, field, inline, run
from jax.extend.random import threefry_2x32
from scipy import stats

from sweepax.kernels import random
from sweepax.running.plan import make_plan

LEVEL = 1e-3  # of each Kolmogorov–Smirnov test

NOISY = inline(
    {"x": "r - k*x + xi", "y[i]": "0.3*y[i]*eta[i]"},
    indices={"i": 2},
    noise=["xi", "eta[i]"],
    parameters={"k": 1, "unused": 0},
    define={"r": "uniform()"},
    initial={"x": 0, "y[i]": "1 + normal()"},
)


def test_the_generator_is_threefry():
    words = np.random.default_rng(0).integers(2**32, size=(4, 100), dtype=np.uint32)
    wanted = threefry_2x32(words[:2, 0], words[2:].ravel())
    np.testing.assert_array_equal(np.ravel(random.threefry(words[:2, 0], words[2:])), wanted)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_normals_are_box_and_mullers(dtype, tolerance):
    key, count = (np.uint32(1), np.uint32(2)), random.counter(np.arange(50_000))
    length, turn = random.threefry(key, count)
    wanted = np.sqrt(-2 * np.log((length + 0.5) / 2**32)) * -np.exp(
        2j * np.pi * (turn >> 1) / 2**31
    )
    z = random.normals(key, count, dtype)
    np.testing.assert_allclose(z.second + 1j * z.first, wanted, atol=tolerance, rtol=0)


@pytest.mark.parametrize("along", ["key", "counter"])
def test_normals_are_normal_and_independent(along):
    many, one = np.arange(200_000, dtype=np.uint32), np.uint32(7)
    key, count = ((one, many), (one, one)) if along == "key" else ((one, one), (many, one))
    z = random.normals(key, count, np.float64)
    for sample in (z.first, z.second, (z.first + z.second) / 2**0.5, z.first * z.sign):
        assert stats.kstest(sample, "norm").pvalue > LEVEL
    for product in (z.first * z.second, z.first[1:] * z.first[:-1], z.second * z.sign):
        assert_mean(product, 0)
    assert_mean(z.first**4, 3)


def test_starts_and_terms_are_drawn_once_for_each_point_and_element(backend):
    model = inline(
        {"x": "r", "y[i]": "0"},
        indices={"i": 20},
        define={"r": "uniform()"},
        initial={"x": 0, "y[i]": "normal() - normal()"},
        outputs={"rate": "r"},
    )
    data = ensemble(model, "final", 2000, backend=backend, t_end=3)
    np.testing.assert_allclose(data.x, 3 * data.rate, rtol=1e-12)
    assert stats.kstest(data.rate, "uniform").pvalue > LEVEL
    assert stats.kstest(data.y.values.ravel() / 2**0.5, "norm").pvalue > LEVEL
    assert_mean(data.y[:, 0] * data.y[:, 1], 0)


def test_a_point_has_one_path_wherever_it_runs_and_shares_it_with_none(tmp_path):
    sweep = {"unused": [0, 1], "k": [1, 2], "x_init": [0, 1e-9], **seeds(5)}
    spec = analysed(NOISY, "final", sweep, t_end=2)
    whole = run(spec)
    assert len(np.unique(whole.x.round(7))) == whole.x.size
    np.testing.assert_array_equal(run(spec, tmp_path / "store", chunk_points=3).x, whole.x)

    fewer = analysed(NOISY, "final", {"seed": [4, 2]}, t_end=2) | {"set": {"k": 2}}
    wanted = whole.sel(unused=0, k=2, x_init=0, seed=[4, 2])
    for changes, backend, tolerance in (({}, "xla", 1e-10), ({"dtype": "float32"}, "simd", 1e-4)):
        data = run(fewer | {"solver": changes}, backend=backend)
        for name in "xy":
            np.testing.assert_allclose(data[name], wanted[name], atol=tolerance)


@pytest.mark.parametrize("method", ["euler", "sriw1"])
def test_the_brownian_path_is_the_same_wherever_steps_are_cut(method):
    model = inline({"w": "xi"}, noise=["xi"], w=0)
    solver = {"dt": 0.25, "method": method}
    plain = ensemble(model, "final", 4000, solver, t_end=2)
    sampled = ensemble(model, "trajectory", 4000, solver, t_end=2, samples=15)
    np.testing.assert_allclose(sampled.w[:, -1], plain.w, atol=1e-12)
    increments = np.diff(sampled.w) * 7**0.5  # some lie within one step
    for k in range(13):
        assert_mean(increments[:, k] ** 2, 1)
        assert_mean(increments[:, k] * increments[:, k + 1], 0)


@pytest.mark.filterwarnings("ignore:.*x reflected at zero")
@pytest.mark.parametrize("method", ["euler", "sriw1"])
def test_steps_that_nothing_looks_at_are_the_same_steps(method):
    model = inline(
        {"x": "sin(t) - x + xi + 0.3*x*eta"}, noise=["xi", "eta"], x=0, nonnegative=["x"]
    )
    solver = {"dt": 0.01, "method": method}
    fast, watched = (ensemble(model, x, 20, solver, t_end=12.345) for x in ("final", "statistics"))
    np.testing.assert_allclose(fast.x, watched.x, atol=1e-12)
    np.testing.assert_array_equal(fast.steps, 1235)


def test_a_map_gets_a_fresh_normal_in_each_iteration(backend):
    model = inline(
        {"x": "0.6*x + xi", "n": "n*exp(0.2 + 0.5*eta)"},
        kind="map",
        noise=["xi", "eta"],
        outputs={"next": "0.6*x + xi"},
        x=0,
        n=1,
    )
    data = ensemble(model, "trajectory", 4000, backend=backend, t_end=30)
    assert_mean(data.x[:, -1] ** 2, 1 / (1 - 0.36))
    assert_mean(np.log(data.n[:, -1]), 6)
    assert_mean((np.log(data.n[:, -1]) - 6) ** 2, 7.5)
    np.testing.assert_allclose(data.next[:, :-1], data.x[:, 1:], atol=1e-12)


def test_a_search_and_a_ramp_keep_a_points_draws_and_a_ramp_renews_its_noise():
    model = inline(
        {"x": "a + r", "w": "xi"},
        kind="map",
        noise=["xi"],
        parameters={"a": 0},
        define={"r": "uniform()"},
        x=0,
        w=0,
    )
    of = {"kind": "final", "t_end": 1}
    ramp = ensemble(model, "ramp", 5, parameter="a", values=[0, 1], of=of)
    rates = (ramp.x - ramp.a).values.reshape(5, -1)
    np.testing.assert_allclose(rates, rates[:, :1].repeat(4, 1), atol=1e-12)
    assert len(np.unique(ramp.w)) == ramp.w.size
    found = ensemble(
        model, "threshold", 5, parameter="a", between=[0, 3], when="x > 1 + 2*r", of=of
    )
    np.testing.assert_allclose(found.threshold, 1 + rates[:, 0], atol=1e-3)


def test_common_random_numbers_give_every_point_one_brownian_path(backend):
    """Each rate takes steps of its own, and each end another number of them."""
    model = inline(
        {"x": "-k*x + xi", "w": "xi"},
        noise=["xi"],
        common_random=True,
        parameters={"k": 1},
        **{"x": "normal()", "w": 0, "outputs": {"r": "uniform()"}},
    )
    sweep = {"k": [1, 1.001, 30], "t_end": [3.7, 7.4]}
    data = ensemble(model, "final", 300, sweep=sweep, backend=backend)
    assert data.steps.sel(k=30).mean() > 3 * data.steps.sel(k=1).mean()
    w = data.w.values
    np.testing.assert_allclose(w, w[:1].repeat(3, 0), atol=1e-6)
    assert abs(data.x.sel(k=1.001) - data.x.sel(k=1)).max() < 0.1
    assert data.r.std("k").max() < 1e-15
    for increment in (w[0, 0], w[0, 1] - w[0, 0]):
        assert stats.kstest(increment / 3.7**0.5, "norm").pvalue > LEVEL
    sampled = ensemble(model, "trajectory", 300, backend=backend, t_end=7.4, samples=3)
    np.testing.assert_allclose(sampled.w[:, 1:].T, w[0], atol=1e-6)


def test_a_passage_on_a_common_path_has_no_bias():
    resets = [{"when": "v >= 1", "reset": {"v": 0}}]
    model = inline({"v": "1 + xi"}, noise=["xi"], v=0, events=resets, common_random=True)
    data = ensemble(model, "final", 1000, t_end=20)
    assert_mean(data.events + data.v, 20)
    assert_mean((data.events + data.v - 20) ** 2, 20)


@pytest.mark.parametrize(
    "model",
    [
        inline({"u": "xi"}, kind="map", noise=["xi"], u=0),
        field({"u": "laplace(u) + xi"}, [4], [4], noise=["xi"], u=0),
        {"name": "tainaka_lattice", "grid": {"shape": [16, 16]}},
    ],
)
def test_common_random_numbers_serve_every_kind_of_model(model):
    if "name" in model:  # the key may also go with a name
        spec = analysed(model | {"common_random": True}, "final", t_end=1)
        model = {key: x for key, x in make_plan(spec).record["model"].items() if key != "name"}
        assert model["common_random"]
    model = model | {
        "parameters": model.get("parameters", {}) | {"unused": 0},
        "common_random": True,
    }
    data = ensemble(model, "final", 2, sweep={"unused": [0, 1]}, t_end=3)
    values = data[next(iter(model.get("equations") or model["states"]))].values
    np.testing.assert_array_equal(values[0], values[1])
    assert (values[0, 0] != values[0, 1]).any()
