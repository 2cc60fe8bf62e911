"""Tables in flows, maps and fields, against NumPy's interpolation and closed forms."""

import numpy as np
import pytest
from helpers import analysed, inline, lowered, ode, run, words

from sweepax import InputError
from sweepax.kernels.backends.simd.kernel import SimdKernel
from sweepax.kernels.backends.simd.machine import Machine
from sweepax.models.tables import Function
from sweepax.running.backends import processor
from sweepax.running.plan import make_plan
from sweepax.spec.series import Series

PEAK = {"x": [0, 5, 5.001, 5.002, 40], "y": [0, 0, 1000, 0, 0]}  # of area 1
PULSE = {"x": [0, 7, 7.001, 40], "y": [0, 2000, 0, 0], "interpolate": "step"}  # of area 2
MONTHS = {"x": range(1, 13), "y": np.arange(1.0, 13) ** 2, "periodic": True}
LINE = {"x": [0, 1, 3], "y": [0, 2, 3]}


def function(x, y, dtype="float64", **keys):
    return Function("f", Series(x=np.asarray(x, float), y=y, **keys), np.dtype(dtype)).value


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("simd", "float64"), ("simd", "float32"), ("xla", "float64"), ("cuda", "float64")],
)
def test_values_are_numpys_however_the_rows_are_spaced(name, dtype, named):
    random = np.random.default_rng(0)
    x = np.unique(np.round(random.random(300) ** 3 * 4096)) / 128 - 3  # crowded at the start
    y, period = random.normal(size=len(x)), 49.0
    u = np.concatenate([x, random.uniform(x[0], x[-1], 100)]).astype(dtype)
    far = (u + period * random.integers(-3, 4, len(u))).astype(dtype)
    tables = [
        function(x, y, dtype, interpolate=how, periodic=periodic)
        for periodic in (False, period)
        for how in ("linear", "step")
    ]

    def values(u, far):
        return [f(at) for f, at in zip(tables, (u, u, far, far), strict=True)]

    found = lowered(values, u, far, backend=named(name), dtype=dtype)
    within = (far.astype(float) - x[0]) % period + x[0]
    steps = (y[np.searchsorted(x, at, "right") - 1] for at in (u, within))
    wanted = np.interp(u, x, y), next(steps), np.interp(far, x, y, period=period), next(steps)
    np.testing.assert_allclose(found.T, wanted, atol=1e-11 if dtype == "float64" else 5e-3)


def test_an_argument_that_is_no_number_gives_none():
    steps = function([0, 1], np.array([1.0, 2.0]), interpolate="step", periodic=True)
    np.testing.assert_array_equal(lowered(steps, [np.nan, np.inf, -0.5]), [np.nan, np.nan, 2])


def test_no_knot_is_stepped_over_whatever_the_argument():
    equations = {
        "clock": "v",
        "a": "peak(t) + pulse(t)",
        "b": "v*pulse(20 - v*t)",
        "c": "v*(peak(clock) + pulse(clock))",
        "d": "months(t - 12*v) + (peak(t) > 500)",
        "e": "line(v)*line(2)",
    }
    tables = {"peak": PEAK, "pulse": PULSE, "months": MONTHS, "line": LINE}
    v = np.array([0.625, 0.75])
    spec = ode(equations, dict.fromkeys(equations, 0), 24, sweep={"v": v.tolist()}, tables=tables)
    data = run(spec)
    wanted = {"a": 3, "b": 2, "c": 3, "d": 2 * 650 + 0.001, "e": 24 * 2 * v * 2.5}
    for name, value in wanted.items():
        np.testing.assert_allclose(data[name], value, rtol=1e-7, err_msg=name)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("xla", {}),
        ("cuda", {}),
        ("simd", {"dtype": "float32"}),
        ("simd", {"method": "rk4", "dt": 0.7}),
    ],
    ids=["xla", "cuda", "float32", "fixed"],
)
def test_daily_steps_add_up(name, solver, named):
    rain = np.random.default_rng(1).exponential(size=20)
    tables = {"rain": {"x": range(20), "y": rain, "interpolate": "step"}}
    spec = ode({"x": "rain(t)"}, {"x": 0}, sweep={"t_end": [7.5, 20]}, solver=solver, tables=tables)
    data = run(spec | {"analysis": {"kind": "final"}}, backend=named(name))
    wanted = rain[:7].sum() + rain[7] / 2, rain.sum()
    np.testing.assert_allclose(data.x, wanted, rtol=1e-4 if "dtype" in solver else 1e-12)


def test_a_map_with_a_delay_reads_a_table_and_fails_beyond_its_range():
    tables = {"double": {"x": [0, 20], "y": [0, 40]}}
    model = inline({"x": "x + delay(x, 1)"}, kind="map", x=1, tables=tables)
    model["outputs"] = {"twice": "double(x)"}
    data = run(analysed(model, "final", {"t_end": [4, 9]}))
    assert (data.x[0], data.twice[0]) == (8, 16)  # Fibonacci's numbers
    assert words(data) == ["ok", "diverged"]


def test_a_map_reads_a_row_an_iteration_and_has_the_tables_slope():
    tent = {"x": [0, 0.3, 1], "y": [0, 1, 0]}
    tables = {"tent": tent, "g": {"x": [0, 0.3, 0.6, 0.9], "y": [1, 2, 3, 4], "periodic": 1.2}}
    tables["g"]["interpolate"] = "step"
    model = inline({"x": "tent(x)", "s": "s + g(0.3*t)"}, x=0.123, s=0, kind="map", tables=tables)
    data = run(analysed(model, "lyapunov", t_end=40_000))
    assert data.s == 100_000
    entropy = -0.3 * np.log(0.3) - 0.7 * np.log(0.7)
    assert data.lyapunov.max() == pytest.approx(entropy, abs=0.01)  # 5 standard errors


def test_stability_and_rodas_use_the_slope_and_a_state_may_rest_on_a_knot_or_an_end():
    model = inline({"x": "1000*(p - line(x))"}, x=0.5, parameters={"p": 1}, tables={"line": LINE})
    data = run(analysed(model, "stability", {"p": [1, 2.5]}))
    np.testing.assert_allclose(data.x, [0.5, 2])
    np.testing.assert_allclose(data.eigenvalue_real.squeeze(), [-2000, -500])
    for method in ("rodas", "tsit5"):
        data = run(analysed(model, "final", {"p": [0, 2, 2.5, 3, 4]}, {"method": method}, t_end=1))
        assert words(data) == ["ok"] * 4 + ["diverged"]
        np.testing.assert_allclose(data.x[:4], [0, 1, 2, 3], atol=1e-4)
        assert data.t_final[4] == pytest.approx(np.log(1.5) / 2000 + np.log(2) / 500, rel=2e-3)


def test_arrays_and_written_out_states_are_arguments():
    model = {
        "kind": "map",
        "indices": {"i": 20},
        "equations": {"x[i]": "line(x[i])/2 + line(i/10)/3"}
        | {f"z{k}": f"line(z{k})" for k in range(20)},
        "initial": {"x[i]": "i/7"} | {f"z{k}": k / 7 for k in range(20)},
        "tables": {"line": LINE},
    }
    data, i = run(analysed(model, "final", t_end=1)), np.arange(20)
    first, second = (np.interp(i / k, *LINE.values()) for k in (7, 10))
    np.testing.assert_allclose(data.x, first / 2 + second / 3)
    np.testing.assert_allclose([data[f"z{k}"] for k in i], first)


def test_the_knots_of_an_array_and_of_an_angle_are_located():
    wave = {"x": [0, 1, 2, 4], "y": [1, 2, 4, 0.5], "interpolate": "step", "periodic": 5}
    model = {
        "indices": {"i": 20},
        "equations": {"x[i]": "pulse(t + i/10)", "a": "wave(a)"},
        "initial": {"x[i]": 0, "a": 0},
        "angles": {"a": [0, 5]},
        "tables": {"pulse": PULSE, "wave": wave},
    }
    data = run(analysed(model, "final", t_end=9.25))
    np.testing.assert_allclose(data.x, 2, rtol=1e-8)
    assert data.a == pytest.approx(1.5)  # a turn takes 4


def test_a_field_takes_tables_of_place_time_and_state(backend):
    model = {
        "kind": "field",
        "grid": {"shape": [24], "size": [3]},
        "equations": {"u": "line(x) + peak(t) + pulse(t)", "w": "-line(w)/20"},
        "initial": {"u": 0, "w": "line(x)/3"},
        "tables": {"line": LINE, "peak": PEAK, "pulse": PULSE},
    }
    data = run(analysed(model, "final", t_end=10), backend=backend)
    profile = np.interp(data.x, *LINE.values())
    np.testing.assert_allclose(data.u, 10 * profile + 3, rtol=1e-8)
    np.testing.assert_allclose(data.w, profile / 3 * np.exp(-1), rtol=1e-6)


@pytest.mark.parametrize(
    "use",
    [
        {"equations": {"x": "v", "y": "where(wet > 1, 1, 0)"}, "define": {"wet": "line(x)"}},
        {"outputs": {"wet": "line(x) > 1"}},
        {"stop": "line(x) > 3.5"},
        {"stop": "line(x) > 3.2", "kind": "map", "equations": {"x": "x + v", "y": "y"}},
    ],
    ids=["a comparison", "an output", "a stop", "a map's stop"],
)
def test_a_state_that_leaves_the_range_fails_wherever_the_table_is_used(use, capsys):
    model = {"equations": {"x": "v", "y": "0"}, "initial": {"x": 0, "y": 0}} | use
    model |= {"parameters": {"v": 1}, "tables": {"line": LINE}}
    spec = analysed(model, "final", {"v": [0.25, 1]}, t_end=10, stop=model.pop("stop", None))
    data = run(spec, progress=True)
    assert words(data) == ["ok", "diverged"]
    assert data.t_final[1] == pytest.approx(5 if "kind" in use else 3, abs=0.01)
    assert "1 diverged: left the range of the table line" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": {"x": "line(t + k)"}}, "covers 0 to 3, but is asked for 4 at t = 2, k = 2"),
        ({"equations": {"x": "line(t - k)"}}, r"asked for -\d at t = 0, k = .*line\(max\(…, 0\)\)"),
        ({"outputs": {"o": "line(2*t)"}}, "asked for 4 at t = 2"),
        ({"initial": {"x": "line(2*k)"}}, "asked for 4 at k = 2"),
        ({"equations": {"x": "line(5)"}}, "equations.x: the table line covers 0 to 3, and not 5"),
        ({"equations": {"x": "line(t, 1)"}}, "line takes 1 argument, not 2"),
        ({"equations": {"x": "line"}}, "'line' is a function"),
        ({"define": {"line": 1}}, "already declared in model.tables"),
        ({"equations": lambda t, y, p: y}, "written as formulas"),
    ],
)
def test_what_is_bound_to_fail_is_refused_before_the_run(changes, message):
    spec = ode({"x": "k"}, {"x": 0}, 2, sweep={"k": [1, 2]}, tables={"line": LINE})
    spec["model"] |= changes
    with pytest.raises(InputError, match=message):
        make_plan(spec)


def test_a_run_that_may_stay_in_range_is_not_refused():
    spec = ode({"x": "line(t + k)"}, {"x": 0}, 2, sweep={"k": [1, 2]}, tables={"line": LINE})
    for table, changes in [
        ("model", {"requires": ["k < 2"]}),
        ("model", {"kind": "map"}),  # whose last iteration is from t = 1
        ("model", {"equations": {"x": "line(min(t + k, 3))"}}),
        ("analysis", {"stop": "x > 1"}),
    ]:
        assert make_plan(spec | {table: spec[table] | changes}).points == 2


def test_the_code_for_100_000_rows_is_no_longer_than_for_ten(monkeypatch):
    modules = []
    monkeypatch.setattr(Machine, "compile", lambda self, module, name: modules.append(str(module)))
    for rows in (10, 100_000):
        tables = {"f": {"x": np.arange(rows), "y": np.sin(np.arange(rows))}}
        plan = make_plan(ode({"x": "f(t) - x"}, {"x": 0}, 5, tables=tables))
        SimdKernel(plan.program, plan.sample(1), plan.dtype, processor())
    short, long = (len(text) for text in modules)
    assert long < 1.02 * short
