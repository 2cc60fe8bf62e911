"""A repeated sweep compiles nothing, and a sweep that differs in any way gets its own kernel."""

import os
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from helpers import analysed, field, ode, run

from sweepax import InputError, Spec
from sweepax.running import recent
from sweepax.running.backends import Options

RATE = 2.0


@pytest.fixture
def compiles():
    """Counts kernels. It doesn't use `monkeypatch`, under which nothing is kept."""
    with mock.patch.object(Options, "_kernel", autospec=True, side_effect=Options._kernel) as spy:
        yield spy


def once(update, start=3, sweep=None, **model):
    """A spec for one iteration of a map, which is the quickest to compile."""
    spec = ode(update if callable(update) else {"x": update}, {"x": start}, 1, sweep=sweep, **model)
    spec["model"]["kind"] = "map"
    return spec


def x(spec, *store, **options):
    return run(spec, *store, audit=False, **options).x.values.tolist()


def test_a_repeat_compiles_nothing_in_memory_or_to_a_store(compiles, tmp_path):
    first = run(once("k*x", sweep={"k": [1, 2]}))
    before = compiles.call_count
    xarray.testing.assert_equal(run(once("k*x", sweep={"k": [1, 2]})), first)
    assert x(once("k*x", sweep={"k": [1, 2]}), tmp_path / "a") == [3, 6]
    assert x(once("k*x", sweep={"k": [1, 2]}), reuse=first.isel(k=[0])) == [3, 6]
    assert compiles.call_count == before


def test_an_exponent_that_is_compiled_in_and_the_names_that_are_swept():
    spec = once("k*x^n", parameters={"k": 1, "n": 2})
    assert x(spec) == 9
    assert x(spec, set={"n": 3}) == 27
    assert x(spec, sweep={"n": [2, 3]}) == pytest.approx([9, 27])
    assert x(spec, sweep={"k": [2, 3]}) == [18, 27]


def test_a_function_is_followed_through_its_closure_and_its_globals(compiles):
    weights = np.array([1.0])

    def update(t, y, p):
        return RATE * weights * y

    assert [x(once(update)), x(once(update)), compiles.call_count] == [6, 6, 1]
    weights[0] = 5
    assert x(once(update)) == 30
    with mock.patch.dict(globals(), RATE=3.0):
        assert x(once(update)) == 45
    assert x(once(lambda t, y, p: y + 1)) == 4


def test_a_function_with_a_rule_of_its_own_is_compiled_every_time():
    same = jax.custom_jvp(lambda y: y / 2)
    same.defjvp(lambda y, change: (y[0] / 2, RATE * change[0]))
    model = {"kind": "map", "equations": lambda t, y, p: same(y), "initial": {"x": 1}}
    spec = Spec(model=model, analysis={"kind": "final", "t_end": 1})
    assert recent.planned(spec) is not recent.planned(spec)


def test_an_analysis_of_the_user_s_own_is_planned_every_time():
    spec = Spec(**once("x"))
    assert recent.planned(spec) is recent.planned(spec)
    own = type("Own", (type(spec.analysis),), {"__module__": __name__})
    with mock.patch.dict(globals(), Own=own):
        spec = spec.model_copy(update={"analysis": own(kind="final", t_end=1)})
        assert recent.planned(spec) is not recent.planned(spec)


def test_a_table_s_file_is_read_again(tmp_path):
    spec = once("rain(x)", tables={"rain": {"file": tmp_path / "rain.csv", "x": "t", "y": "mm"}})
    for last in (4, 8):
        (tmp_path / "rain.csv").write_text(f"t,mm\n0,0\n4,{last}\n")
        os.utime(tmp_path / "rain.csv", (0, 0))
        assert x(spec) == 0.75 * last


def test_an_sbml_file_is_read_again(tmp_path):
    pytest.importorskip("libsbml")
    text = """<?xml version="1.0" encoding="UTF-8"?>
    <sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>
    <listOfParameters><parameter id="x" value="0" constant="false"/></listOfParameters>
    <listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">
    <cn>{}</cn></math></rateRule></listOfRules></model></sbml>"""
    spec = {"model": {"file": tmp_path / "m.xml"}, "analysis": {"kind": "final", "t_end": 1}}
    for rate in (1, 2):
        (tmp_path / "m.xml").write_text(text.format(rate))
        assert x(spec) == pytest.approx(rate)


def test_arrays_that_the_caller_changes_are_not_the_kept_ones(compiles):
    def spec(table):
        return once("k*x", parameters={"k": 1}) | {"points": table}

    data = run(spec(table := pandas.DataFrame({"k": [1.0, 2.0]})), audit=False)
    data.k.values[:], data.status.attrs["flag_values"][:] = 7, []
    table.iloc[0, 0] = 5.0
    again = run(spec(pandas.DataFrame({"k": [1.0, 2.0]})), audit=False)
    assert (again.x.values.tolist(), compiles.call_count) == ([3, 6], 1)
    assert again.status.flag_values
    assert x(spec(table)) == [15, 6]


def test_the_back_end_and_the_environment(compiles):
    spec = once("k*x", sweep={"k": [1, 2]})
    assert run(spec, backend="simd", audit=False).backend == "simd"
    assert run(spec, backend="xla", audit=False).backend == "xla"
    assert x(spec, backend="xla", chunk_points=1) == [3, 6]
    with mock.patch.dict(os.environ, SWEEPAX_BACKEND="xla"):
        assert run(spec, audit=False).backend == "xla"
    with mock.patch.dict(os.environ, SWEEPAX_CPU="z80"), pytest.raises(InputError, match="z80"):
        x(spec, backend="simd")
    before = compiles.call_count
    with jax.default_matmul_precision("highest"):
        x(spec, backend="simd")
    assert compiles.call_count == before + 1


def test_each_run_gives_the_warnings_of_planning_and_of_compiling():
    loose = analysed("logistic", "steady_state", None, {"dtype": "float32"}, t_end=2)
    unsupported = once(lambda t, y, p: jnp.fft.fft(y).real)
    for spec, words in 2 * [(loose, "float32"), (unsupported, "slower xla")]:
        with pytest.warns(UserWarning, match=words):
            x(spec, backend="simd")


def test_a_field_s_kernel_is_not_kept_for_another_store(tmp_path):
    model = field({"u": "-u"}, [4], u=1)
    plan = recent.planned(Spec(model=model, analysis={"kind": "final", "t_end": 1}))
    with mock.patch.object(Options, "_hosted", side_effect=lambda *args: object()):
        a, again, b = (Options().compile(plan, 1, tmp_path / name) for name in "aab")
    assert a is again is not b


def test_few_plans_are_kept_and_no_large_one():
    def plan(start, **sweep):
        return recent.planned(Spec(**once("x", start, sweep)))

    first = plan(0)
    with ThreadPoolExecutor(2) as pool:
        plans = list(pool.map(plan, range(1, recent.MOST_PLANS + 1)))
    assert plan(recent.MOST_PLANS) is plans[-1]
    assert plan(0) is not first
    long = {"start": 0, "stop": 1, "num": 10**6}
    assert plan(0, k=long) is not plan(0, k=long)
