"""XPP's tables, delays and noise. Values that hang on its own rules were taken from xppaut 6.11."""

import shutil
import subprocess

import numpy as np
import pytest
from helpers import run
from numpy.testing import assert_allclose
from scipy.stats import kstest, norm, triang, uniform

from sweepax import InputError
from sweepax.spec.loading import load
from sweepax.spec.xpp.model import xpp_model

SEEDS = {"seed": {"start": 1, "stop": 4000, "step": 1}}
CHANCE = 1e-3  # below which a test of a distribution fails. The seeds are fixed


@pytest.fixture
def ode(tmp_path):
    def spec(text, kind="final", sweep=None, **keys):
        (tmp_path / "cell.ode").write_text(text.replace("|", "\n"))
        model = {"file": str(tmp_path / "cell.ode")}
        return {"model": model, "analysis": {"kind": kind, **keys}, "sweep": sweep or {}}

    return spec


def follows(values, law):
    return kstest(np.ravel(values), law.cdf).pvalue > CHANCE


def test_tables_have_xpps_values_within_and_beyond_their_ends(ode, tmp_path):
    (tmp_path / "line.tab").write_text("3\r\n0\r\n2\r\n1\r\n5\r\n7\r\n")
    (tmp_path / "step.tab").write_text("i3\n0\n2\n1\n5\n7\n")
    (tmp_path / "cubic.tab").write_text("s5\n0\n4\n1\n5\n7\n0\n2\n")
    text = (
        "table e line.tab|table f step.tab|tabular G cubic.tab|table h % 3 0 2 a * square(1)"
        "|par a=2|square(u)=u*t^2|x'=e(t-1.5)|aux p=f(t-1.5)|aux q=g(t)|aux r=h(t-1.5)+h(.5)"
        "|@ total=5"
    )
    with pytest.warns(UserWarning, match="beyond its ends a table goes on along a line"):
        data = run(ode(text, "trajectory", {"a": [2, 4]}, samples=11))
    assert_allclose(data.x[:, -1], -3 + 3 + 6 + 12.75)
    assert_allclose(data.p[0], [-5, -3, 1, 1, 1, 5, 5, 7, 8, 9, 10])
    assert_allclose(data.q[0], [1, 3, 5, 6.6875, 7, 3.5, 0, 1, 2, 3, 4], atol=1e-12)
    line = np.array([-1.5, -1, -0.5, 0, 0.5, 1, 2.5, 4, 5.5, 7, 8.5]) + 0.5
    assert_allclose(data.r, np.outer([2, 4], line), atol=1e-12)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("3|0|2|1|5", "it has 2 values, one a line, not 3"),
        ("2|0|2|1|NA", "'NA' is not a finite number"),
        ("day,mm|0,1|1,2", "expected lines of ROWS, LOW and HIGH"),
    ],
)
def test_a_bad_file_of_rows_is_refused(ode, tmp_path, rows, message):
    (tmp_path / "f.tab").write_text(rows.replace("|", "\n"))
    with pytest.raises(InputError, match=f"line 1: f.tab: {message}"):
        load(ode("table f f.tab|x'=f(t)"))


def test_a_history_comes_only_from_a_start_in_brackets(ode):
    text = (
        "par tau=1|a'=0|b'=0|c'=0|d[1..2]'=0|init a=2|b(0)=3|c(0)=4+tau*t|d[1..2](0)=5"
        "|A1'=delay(a,tau)|B1'=delay(b,tau)|C1'=del_shft(a,2,tau)|D3'=delay(d2,tau)"
        "|@ delay=3,total=2,t0=10"
    )
    with pytest.warns(UserWarning, match="line 8: the formula is the history"):
        data = run(ode(text))
    assert_allclose([data.A1, data.B1, data.C1, data.D3], [2, 6, 13.5 + 4, 5])


def test_a_delay_in_a_map_counts_iterations_and_its_history_ends_one_early(ode):
    text = "x'=x+1|y'=delay(x,2)|x(0)=5+t|@ delay=4,total=6,meth=discrete"
    with pytest.warns(UserWarning, match="the formula is the history"):
        data = run(ode(text, "trajectory", samples=7))
    assert data.y.values.tolist() == [0, 4, 5, 5, 6, 7, 8]


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ("x'=-delay(x,1)", "XPP needs '@ delay='"),
        ("x'=-delay(x,1)|@ delay=2", "where XPP's is off by up to dt"),
        ("w n|x'=n", "taken for 'wiener'"),
        ("wiener n|x'=n|aux a=n", "passed over, as white noise has no value"),
        ("par a=1|table f % 2 0 1 a*t|x'=f(.5)|@ autoeval=0", "in spite of autoeval=0"),
    ],
)
def test_the_notice_says_where_xpp_differs(text, remark):
    with pytest.warns(UserWarning, match=remark):
        xpp_model(text.replace("|", "\n"), "cell.ode")


@pytest.mark.parametrize(("method", "drift"), [("euler", -0.125), ("rk4", 0)])
def test_a_wiener_is_itos_by_eulers_method_and_otherwise_stratonovichs(ode, method, drift):
    text = f"wiener w,v|x'=.5*x*w|init x=1|y'=v|@ total=4,dt=.01,meth={method}"
    text += "|z'=normal(1,3)" * (method == "euler")
    data = run(ode(text, sweep=SEEDS))
    assert follows(np.log(data.x), norm(4 * drift, 1))
    assert follows(data.y, norm(0, 2))
    assert "z" not in data or follows(data.z, norm(4, 3 * np.sqrt(4 * 0.01)))


def test_a_map_draws_anew_in_each_iteration_and_each_call(ode):
    text = (
        "wiener w|f(u)=ran(u)|shared=normal(1,2)|!once=ran(1)|table r % 3 0 2 normal(0,1)"
        "|a'=f(2)-f(2)|b'=b+shared+shared|c'=c+w|e'=e+once|g'=r(0)+r(0)+r(1)|h[1..2]'=h[j]"
        "|h[1..2](0)=ran([j])|@ meth=discrete,total=9,seed=7"
    )
    assert load(ode(text)).model.parameters == {"seed": 7}
    data = run(ode(text, sweep=SEEDS))
    assert follows(data.a, triang(0.5, -2, 4))
    assert follows(data.b, norm(18, 12))
    assert follows(data.c, norm(0, 3))
    assert follows(data.e, uniform(0, 9))
    assert follows(data.g, norm(0, np.sqrt(5)))
    assert follows(data.h2, uniform(0, 2))


def test_a_flag_draws_anew_each_time_that_it_fires_even_in_float32(ode):
    text = (
        "x'=1|next'=0|s'=0|y'=0|global 0 t {y=ran(3)}|global 1 x-1 {x=0;s=s+normal(0,1)}"
        "|init next=.001|global 1 t-next {next=t-ln(1-ran(1))/2}|@ total=9.5,meth=5dp,dt=1"
    )
    data = run(ode(text, sweep=SEEDS) | {"solver": {"dtype": "float32"}})
    assert follows(data.y, uniform(0, 3))
    assert follows(data.s, norm(0, 3))
    arrivals = data.event_counts[:, 2] - 1  # Poisson's, so the mean and the variance are 19
    assert abs(arrivals.mean() - 19) < norm.isf(CHANCE / 2) * np.sqrt(19 / 4000)
    assert abs(arrivals.var() / 19 - 1) < norm.isf(CHANCE / 2) * np.sqrt(2.06 / 4000)


def test_a_flags_draw_is_one_number_wherever_it_goes_and_in_either_precision(ode, backend):
    text = "f(u)=u-u|x'=1|y'=0|z'=0|global 1 x-1 {x=0;y=ran(1);z=y+f(ran(1))}|@ total=2.5"
    spec = ode(text, sweep={"seed": [1, 2, 3]})
    data = run(spec, backend=backend)
    assert len(set(data.y.values)) == 3
    assert_allclose(data.z, data.y, atol=1e-15)
    assert_allclose(data.firings, 2)
    assert_allclose(run(spec | {"solver": {"dtype": "float32"}}).y, data.y, atol=1e-6)


REDRAWN = (  # the first flag fires at 1.1 and 2.2, and the second at 1.6 and 2.7
    "par p=1|!a=ran(1)|!b=p*normal(0,1)|x'=1|u'=1|init u=-.5|seen'=0|aux aa=a|aux bb=b"
    "|global 1 x-1.1 {x=0;p=2*p;seen=a}|global 1 u-1.1 {u=0}|@ total=3,dt=.25,meth=euler"
)


def changes(column):
    return np.flatnonzero(np.diff(column)).tolist()


def test_a_flag_that_sets_a_parameter_draws_derived_quantities_again(ode):
    text = REDRAWN + "|first[1..2]'=0|first[1..2](0)=a*p"
    data = run(ode(text, "trajectory", SEEDS, samples=13))
    assert changes(data.aa[0]) == changes(data.bb[0]) == [4, 8]
    assert_allclose(data.seen[:, [5, 9]], data.aa[:, [4, 8]])  # its actions come first
    assert_allclose(data.first2[:, -1], data.aa[:, 0])
    assert follows(data.aa[:, 0] - data.aa[:, 5], triang(0.5, -1, 2))
    assert follows(data.aa[:, 5] - data.aa[:, 9], triang(0.5, -1, 2))
    assert follows(data.bb[:, 9], norm(0, 4))


@pytest.mark.skipif(not shutil.which("xppaut"), reason="needs xppaut")
def test_xppaut_draws_them_again_at_the_same_moments(tmp_path):
    (tmp_path / "cell.ode").write_text(f"{REDRAWN}|done|".replace("|", "\n"))
    command = ["xppaut", "cell.ode", "-silent"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60, check=True)
    *_, seen, a, b = np.loadtxt(tmp_path / "output.dat").T
    assert changes(a) == changes(b) == [0, 4, 8]  # its first row is from before the run's own draw
    assert_allclose(seen[[5, 9]], a[[4, 8]])


def test_a_flag_at_the_start_draws_them_again_too(ode):
    text = "par p=0|!a=ran(1)|x'=a|global 0 t {p=a}|@ total=1"
    data = run(ode(text, sweep=SEEDS))
    assert follows(data.x - data.p_now, triang(0.5, -1, 2))


@pytest.mark.parametrize(
    "keys",
    [
        {"define": {"u": "uniform_at(x, 1)"}},
        {"events": [{"every": 1, "reset": {"x": "uniform_at(x)"}}]},
    ],
)
def test_a_numbered_draw_needs_a_reset_and_two_numbers(keys):
    model = {"equations": {"x": "1"}, "initial": {"x": 0}, **keys}
    with pytest.raises(InputError, match="takes 2 whole numbers, and can stand only in a reset"):
        run({"model": model, "analysis": {"kind": "final", "t_end": 1}})
