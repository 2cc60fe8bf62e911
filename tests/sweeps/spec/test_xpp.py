"""XPP files. Values that hang on XPP's own rules were taken from xppaut 6.11."""

import tomllib

import numpy as np
import pytest
from helpers import cli, run
from numpy.testing import assert_allclose

import sweepax
from sweepax import InputError
from sweepax.running.plan import make_plan
from sweepax.spec.overrides import Overrides
from sweepax.spec.xpp.model import xpp_model


@pytest.fixture
def ode(tmp_path):
    def spec(text, **tables):
        (tmp_path / "cell.ode").write_bytes(text.encode("latin-1"))
        return {
            "model": {"file": str(tmp_path / "cell.ode")},
            "analysis": {"kind": "final"},
        } | tables

    return spec


FORMULAS = {
    "-a^2": -4, "a^b^a": 64, "a**b**a": 64, "a*b<7": 2, "1+a<a": 1, "1<a+5": 6, "b>a^2": 1,
    "b>a>1": 0, "a|0&0": 1, "1+a&1": 2, "a*1&1": 1, "a|0+1": 2, "-a>0": -1, "not(a-2)+1": 2,
    "not(a)<1": 1, "mod(-a,b)": 1, "mod(-a,3)": 1, "mod(1,-b)": 1, "mod(-1,-b)": -4,
    "flr(-b/a)": -2, "a^b>2": 1,
    "heav(a-2)": 1, "heav(a>b)": 1, "sign(a-2)": 0, "log(a)/ln(a)": 1, "8/a/a": 2, "a-(b-1)": 0,
    "if(a>1)then(a)else(b)^2": 4, "2*IF(0)THEN(a)ELSE(b)+1": 7, "sum(1.7,3.9)of(i'*a)*2": 24,
    "shift(a,1)": 3, ".25e+02-1.e1": 15, "max(a,b)*min(a,b)": 6, "cos(PI*a)": 1,
}  # fmt: skip


def test_precedence_and_functions(ode):
    lines = [f"aux z{i}={formula}" for i, formula in enumerate(FORMULAS)]
    data = run(ode("\n".join(["par a=2,b=3", "x'=0", *lines])))
    assert {formula: data[f"z{i}"].item() for i, formula in enumerate(FORMULAS)} == FORMULAS


UNTIDY = """# Décroissance, as saved long ago\r
" {k=3} a comment with an action\r
p K=2  Iapp = 0.5, unused\r
num two=2\r
!rate=k/TWO\r
half(k)=k/two\r
drive=half(2*iapp)   # after a formula\r
dV/dT = drive - \\\r
   rate*v\r
w'=half(half(4))\r
i v=3\r
W(0)=-1e0\r
aux P.E.=v^2\r
aux drive=drive\r
aux time=t\r
set fast {k=9}\r
@ TOTAL=2, meth=cvode toler=1e-10,xp=t, dtmin=1e-9\r
done\r
anything at all
"""


def test_a_file_as_people_write_it(ode, backend):
    data = run(ode(UNTIDY, sweep={"k": [2, 4]}, set={"IAPP": 1}), backend=backend)
    assert_allclose(data.V, [1 + 2 * np.exp(-2), 0.5 + 2.5 * np.exp(-4)], rtol=1e-8)
    assert_allclose([data.w, data.P_E, data.drive, data.time_], [[1, 1], data.V**2, [1, 1], [2, 2]])


def test_the_printed_model_is_the_same_model(ode, tmp_path):
    spec = ode(UNTIDY)
    printed = tomllib.loads(cli("models", tmp_path / "cell.ode").stdout)
    assert printed["model"]["solver"] == {"method": "rodas", "rtol": 1e-10}
    assert run(spec | printed).identical(run(spec))


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ("1.50E+2*X^2^a--x", "1.50e+2*(x^2)^a - -x"),
        ("not(x)&a>1|heav(x-a)", "((not x) and (a > 1)) or where(x - a < 0, 0, 1)"),
        ("sin(t)+mod(x,2*pi)", "sin((t + -1.0)) + mod(x, 2*pi)"),
        ("sum(-1,0)of(i'+x)-sum(1,1)of(x)*sum(1,0)of(x)", "(-1 + x) + (0 + x) - (x)*(0)"),
    ],
)
def test_formulas_keep_the_text_that_stores_record(formula, text):
    model = xpp_model(f"par a=1\nx'={formula}\n@ t0=-1", "cell.ode")
    assert model["equations"] == {"x": text}


def test_a_block_gives_its_starts_to_an_array_by_xpps_precedence():
    text = "%[1..1]\nx[j]'=0\nx[j](0)=2^3^2\n%\ny[1..2]'=0\ny[1..2](0)=x1+1"
    with pytest.warns(UserWarning, match="the formula is worked out"):
        assert xpp_model(text, "cell.ode")["initial"]["y2"] == "(2^3)^2 + 1"


def test_a_file_is_swept_with_no_spec(ode, tmp_path):
    ode("par k=1,c=0\nx'=c-k*x\nx(0)=1\n@ total=1,dt=.01")
    axes = ["--sweep", "K=1:2:3", "--sweep", "x_init=1,3", "--analysis", "trajectory"]
    assert cli("run", tmp_path / "cell.ode", *axes, "-o", tmp_path / "out").returncode == 0
    data = sweepax.open(tmp_path / "out")
    assert_allclose(
        data.x, np.exp(-data.k * data.time).expand_dims(x_init=2, axis=1) * [[1], [3]], rtol=1e-7
    )


def test_arrays(ode):
    text = "x0'=0\nx0(0)=1\nx[1..3]'=x[j-1]\n%[1..2]\ny[j]'=[j*2]\ny[j](0)=[j]/4\n%\n"
    with pytest.warns(UserWarning, match="line 6: the formula is worked out"):
        data = run(ode(text + "aux all=sum(0,3)of(shift(x0,i'))\n@ total=1"))
    assert_allclose([data.x3, data.y1, data.y2, data["all"]], [1 / 6, 2.25, 4.5, 8 / 3])


def test_prose_and_quantities_out_of_order_run_with_one_notice(ode, backend):
    text = (
        "% decay\nx'=-loss\nloss=rate*x\nrate=1+x/10\nThe start, x=3\nb x-x'\ninit x=1\n@ total=1"
    )
    with pytest.warns(UserWarning, match="(?s)line 3 .*line 5 .*line 6 ") as caught:
        data = run(ode(text), backend=backend)
    assert len(caught) == 1
    assert_allclose(data.x, 1 / (1.1 * np.e - 0.1), rtol=1e-6)


@pytest.mark.parametrize("text", ["x(t+1)=x+t\n@ t0=2,total=3", "x'=x+t\n@ t0=2,total=3,meth=disc"])
def test_maps(ode, text):
    assert run(ode(text)).x == 2 + 3 + 4


def test_a_flags_actions_follow_one_another_and_may_change_a_parameter(ode):
    data = run(ode("par a=1\nx'=a\ny'=0\nglobal 1 {x-.5} {x=0;y=x+y+1;a=a/2}\n@ total=1.2,dt=.4"))
    assert_allclose([data.x, data.y, data.events], [0.35, 1, 1])


def test_flags_at_the_start_set_states_and_parameters_in_turn(ode, backend):
    flags = "global 0 t {x=2*b}\nglobal 0 {t-0} {a=x},\nglobal 1 t-.5 {a=0}"
    text = f"par a=9,b=1\nx'=-x\ny'=a\n{flags}\ninit x=7\n@ total=1,dt=.01"
    data = run(ode(text, sweep={"b": [1, 2]}), backend=backend)
    assert_allclose([data.x, data.y], [[2 / np.e, 4 / np.e], [1, 2]], rtol=1e-7)


def test_one_flag_fires_another_once(ode, backend):
    flags = "global 1 v-1 {v=0;u=u+.3}\nglobal 1 u-1 {u=0;n=n+1}"
    text = f"v'=1.1-v\nu'=.9-u\nn'=0\n{flags}\n@ total=50"
    assert run(ode(text), backend=backend).n == 50 // np.log(11)  # u is above 0.7 by each spike
    mutual = "x'=1\ny'=0\nglobal 1 x-1 {x=0;y=2}\nglobal 1 y-1 {y=0;x=2}\n@ total=2"
    data = run(ode(mutual), backend=backend)
    assert_allclose([data.x, data.y, data.events], [3, 0, 2])


@pytest.mark.filterwarnings("ignore:.*beyond its ends")
def test_a_flag_leaves_a_table_alone(ode):
    text = "par a=1\ng(t)=a*t\ntable f % 11 0 10 g(t)\nx'=f(2)+a\nglobal 1 t-1 {a=3}\n@ total=2"
    assert_allclose(run(ode(text, sweep={"a": [1, 2]})).x, [2 * 2 + 1 + 3, 2 * 4 + 2 + 3])


def test_only_a_file_that_names_a_fixed_method_gets_one(ode):
    spring = "x'=v\nv'=-2500*x\ninit x=1"
    assert_allclose(run(ode(spring)).x, np.cos(1000), atol=1e-4)
    assert abs(run(ode(spring + "\n@ meth=rungekutta")).x) < 1e-100  # its steps damp the spring


def test_a_flag_at_the_start_acts_once(ode):
    with pytest.warns(UserWarning, match="line 2: the flag acts once"):
        assert run(ode("x'=0\nglobal 0 t {x=x+1}")).x == 1


def test_an_adaptive_method_meets_a_pulse_as_xpp_does(ode):
    assert_allclose(run(ode("x'=heav(t-15)*heav(15.1-t)\n@ meth=qualrk")).x, 0.1, rtol=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("y'=-delay(y,x)", "delays that vary"),
        ("y'=delay(2*x,1)", "with the name of a state"),
        ("x(0)=y\ny'=delay(x,1)", "a history may use only t and parameters"),
        ("y'=w\nwiener w\n@ meth=cvode", "noise terms with any method but"),
        ("y'=ran(1)\n@ meth=euler", "anew at each evaluation"),
        ("y'=normal(0,1)", "anew at each evaluation"),
        ("global 1 x-ran(1) {x=0}", "flags with a random condition"),
        ("y'=poisson(1)", "noise terms"),
        ("markov z 2", "noise terms"),
        ("u(t)=1+int{exp(-t)#u}", "Volterra"),
        ("table w % 11 0 1 x*t\ny'=w(1)", "tables whose formulas use a state"),
        ("table w % 11 0 1 ran(1)\ny'=w(x)", "random tables with arguments that vary"),
        ("table w % 11 1 0 t\ny'=w(x)", "its low end below its high one"),
        ("table w % 11 0 1 w(t)\ny'=w(x)", "'w' is defined in terms of itself"),
        ("table w @ w.tab\ny'=w(x)", "tables of two variables"),
        ("table w none.tab\ny'=w(x)", "none.tab: can't be read"),
        ("0=x+y", "needs one 'solve'"),
        ("#include more.ode", "included files"),
        ("par a=1/4", "a needs a plain number"),
        ("x(0)=2*pi", "x needs a plain number"),
        ("init y=1", "'y' has a start but no equation"),
        ("X'=2", "'X' is already declared on line 1"),
        ("y'=(x", r"expected '\)' but found the end"),
        ("y'=xx", "unknown name 'xx'. Did you mean 'x'"),
        ("f(u)=f(u)\ny'=f(1)", "'f' is defined in terms of itself"),
        ("y'=" + "(" * 500, "nested more than"),
        ("y[1..999999]'=0", "over 20,000 statements"),
        ("@ dt=-.1", "runs backwards"),
        ("@ meth=zz", "unknown method"),
    ],
)
def test_refusal_by_name_and_line(ode, line, message):
    with pytest.raises(InputError, match=f"cell.ode: .*line 3: .*{message}"):
        run(ode(f"x'=1\n# comment\n{line}\ndone"))


@pytest.mark.parametrize(
    "axis", ["rho", "rho=1:2", "rho=2:1:5", "rho=1:2:0", "roh=1:2:3", "rho=1:2:3:lg"]
)
def test_a_bad_axis_on_the_command_line(axis):
    with pytest.raises(InputError, match=r"--sweep|Did you mean 'rho'"):
        make_plan("lorenz-lyapunov", Overrides.parse([], [axis], None))
