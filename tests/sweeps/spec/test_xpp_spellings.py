"""The ways in which XPP files are written, held against xppaut itself where it is installed.

Each case is put into a small file, with | for a new line, and is compared with a plain spelling.
"""

import shutil
import subprocess
import warnings

import pytest

from sweepax import InputError
from sweepax.spec.xpp.model import xpp_model

SILENT = {
    "% a remark, x=3|%%%%|%par a=2|% and so on...|#included currents": "",
    "y[2..1]'=[j]": "y2'=2|y1'=1",
    "%[-1..0]|y[j+2]'=[j + 3]|% the end": "y1'=2|y2'=3",
    "par a[1..2]=3|y[1..2]'=a[j]*[j*2]|init y[1..2]=.[j]":
        "par a1=3,a2=3|y1'=a1*2|y2'=a2*4|init y1=.1,y2=.2",
    "y[1..2]'=0|y[1..2](0)=x": "y1'=0|y2'=0|init y1=1,y2=1",
    "PAR a=1; b=2,, c=3, % the rates|y'=a+b+c": "par a=1,b=2,c=3|y'=a+b+c",
    "par a=1\\|  b=2|y'=a+ \\ and then|b": "par a=1,b=2|y'=a+b",
    "par k.f=2, g'=3|y'=k.f*g'": "par k_f=2,g=3|y'=k_f*g",
    "y'(t)=1e -1*(x< =2)": "y'=1e-1*(x<=2)",
    "neg(u)=u+1|y'=neg(2)": "y'=2+1",
    "x(0)=2,": "init x=2",
    "x(0)=-2;": "init x=-2",
    "@ total=2; dt=.5": "@ total=2,dt=.5",
    "DONE.|init x=2": "",
    "done with it|init x=2": "",
    "g 1.0{t-.52}{x=2},": "global 1 t-.52 {x=2}",
    "global 1 t-.52 {x=2;arret=0.0}": "global 1 t-.52 {x=2}",
    "y(t+1)=y+1|@ meth=rk4": "y(t+1)=y+1",
}  # fmt: skip
NOTICED = {  # XPP does the same
    "These values decay|low setting, x=3|-----":
        ("", r"lines 5 \('These values decay'\), 6 .*, 7 .*passed over"),
    "Units (mV)|uses delay(x,1) no more|Weak coupling|Note that it is slow":
        ("", "lines 5 .*, 8 .*passed over"),
    "bdry (x-x')": ("", "line 5 .*no boundary condition"),
    "Data from a paper|# no more": ("", "line 5 .*taken for 'done'"),
    "Parameters: a=3|y'=a": ("par a=3|y'=a", "line 5 .*taken for 'par'"),
    "par a=3 (per s), b=2mV|y'=a*b": ("par a=3,b=2|y'=a*b", r"line 5 \('\(per s\) mV'\)"),
    "Initially x=3": ("init x=3", "line 5 .*taken for 'init'"),
    "dy/dz=1": ("y'=1", "line 5 .*derivative by t"),
    "y[1..2]'=0|y[1..3](0)=2": ("y1'=0|y2'=0|init y1=2,y2=2", "line 6 .*no equation"),
    "global 0 t {x=2}|@ t0=1": ("@ t0=1", "line 5: passed over"),
}  # fmt: skip
DIFFERING = {  # read as they look, which XPP doesn't do
    "q=r|r=x|y'=q": ("r=x|q=r|y'=q", r"line 5 \('r'\): a quantity is used above"),
    "!a=b+1|!b=c+1|!c=e+1|!e=1|y'=a": ("!e=1|!c=e+1|!b=c+1|!a=b+1|y'=a", "lines 5 .*used above"),
    "!a=x|y'=a": ("a=x|y'=a", "line 5 .*only at the start"),
    "x(0) = -2": ("init x=-2", "line 5 .*XPP starts from 0"),
    "x(0)=2 # rest": ("init x=2", "line 5 .*XPP starts from 0"),
    "x (0)=2": ("init x=2", "line 5 .*the space"),
    "y'=0|init x=2;y=3": ("y'=0|init x=2,y=3", "line 6: every start"),
    "y[1..2]'=0|y[1..2](0)=3|init y1=5": ("y1'=0|y2'=0|init y1=5,y2=3", "line 7: this start"),
    "y[1..2]'=[J]": ("y1'=1|y2'=2", "line 5: the subscript"),
    "# see \\alpha|init x=2": ("init x=2", "line 6: read, though"),
    "Use \\alpha here|init x=2": ("init x=2", "line 6: read, though"),
    "@total=2": ("@ total=2", "line 5: total is read"),
    "@ total = 2": ("@ total=2", "line 5: total is read"),
    "@ total=2 # dt=.5": ("@ total=2", "line 5: dt is in a comment"),
}  # fmt: skip


def file(case):
    return f"#|x'=-x|init x=1|@ total=1|{case}|done|".replace("|", "\n")


def translated(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return xpp_model(file(case), "cell.ode"), [str(x.message) for x in caught]


@pytest.mark.parametrize("case", SILENT)
def test_a_spelling_is_read_without_a_word(case):
    assert translated(case) == (translated(SILENT[case])[0], [])


@pytest.mark.parametrize("case", NOTICED | DIFFERING)
def test_a_spelling_is_read_with_one_notice(case):
    plain, words = (NOTICED | DIFFERING)[case]
    with pytest.warns(UserWarning, match=f"(?s)^cell.ode:.*{words}") as caught:
        model = xpp_model(file(case), "cell.ode")
    assert len(caught) == 1
    assert translated(plain) == (model, [])


@pytest.mark.skipif(not shutil.which("xppaut"), reason="needs xppaut")
@pytest.mark.parametrize("case", SILENT | NOTICED | DIFFERING)
def test_xppaut_differs_just_where_the_notice_says(case, tmp_path):
    def last_row(case):
        (tmp_path / "cell.ode").write_text(file(case), encoding="utf-8")
        command = ["xppaut", "cell.ode", "-silent"]
        subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60, check=True)
        row = (tmp_path / "output.dat").read_text(encoding="utf-8").splitlines()[-1]
        (tmp_path / "output.dat").unlink()
        return row

    plain = SILENT[case] if case in SILENT else (NOTICED | DIFFERING)[case][0]
    assert (last_row(case) != last_row(plain)) == (case in DIFFERING)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("Dynamics of the cell|init x=2", "for 'done'.*never read line 6"),
        ("If x=3", "for 'init'"),
        ("y[1..2]'=[2*j]", r"would not read '\[2\*j\]' as it looks"),
        ("init x[1..2]=1,z[1..2]=2", "one range"),
        ("x[2..1](0)=1", "runs backwards"),
        ("par a=1,5", "expected NAME=NUMBER, not '5'"),
        ("par a=1 / 4", "expected NAME=NUMBER, not '/'"),
        ("par a=2pi", "a needs a plain number"),
        ("parm a=1.5d-1", "a needs a plain number"),
        ("y''=-y", "not a statement"),
        ("q=q+1|y'=q", "in terms of itself"),
        ("global 0 t-5 {x=2}", "sign 0.*give the sign 1 or -1"),
        ("global 0 x-.5 {x=2}", "sign 0"),
        ("global 0 t {x=2}|@ t0=-1", "sign 0"),
        ("global 1 q {x=2}|q=x<.5", "would never fire"),
        ("global 1 t-1 {arret=x}", "arret that vary"),
        ("global 1 t-1 {x=2} {x=3}", "expected global"),
    ],
)
def test_what_xpp_would_misread_is_refused(case, message):
    with pytest.raises(InputError, match=f"^line 5: (?!line).*{message}"):
        translated(case)
