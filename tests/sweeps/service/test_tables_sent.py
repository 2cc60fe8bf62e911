"""The files of tables go with a spec, and the service opens no others."""

import json

import pandas
import pytest
from helpers import ode

XPP = "table f in/f.tab\nTake this seriously\nx'=f(t)\n@ total=1\n"


def spec(**tables):
    return ode({"x": " + ".join(f"{name}(t)" for name in tables)}, {"x": 0}, 1, tables=tables)


def test_files_are_sent_from_wherever_they_are_named(service, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.csv").write_text("day,mm\n0,1\n1,3\n")
    (tmp_path / "b.csv").write_text("day,mm\n0,10\n1,30\n")
    columns = {"x": "day", "y": "mm"}
    own = spec(a={"file": "a.csv"} | columns, b={"file": "lost.csv"} | columns, c={})
    (tmp_path / "in/m.json").write_text(json.dumps(own["model"]))
    dated = {"x": pandas.date_range("2024-01-01", periods=2), "y": [100, 300]}
    tables = {"b": {"file": str(tmp_path / "b.csv")}, "c": dated}
    sent = own | {"model": {"file": str(tmp_path / "in/m.json"), "tables": tables}}
    data = service.client.submit(sent, audit=False).wait(progress=False).open()
    assert data.x == pytest.approx(222)

    (tmp_path / "in/f.tab").write_text("2\n0\n1\n1\n3\n")
    (tmp_path / "cell.ode").write_text(XPP)
    assert service.client.check(tmp_path / "cell.ode", estimate=False)["points"] == 1


def test_a_file_that_was_not_sent_is_not_opened(service, tmp_path):
    (tmp_path / "a.csv").write_text("day,mm\n0,1\n1,3\n")
    (tmp_path / "f.tab").write_text("2\n0\n1\n1\n3\n")
    named = spec(a={"file": str(tmp_path / "a.csv"), "x": "day", "y": "mm"})
    parts = {"spec": ("cell.ode", XPP.replace("in/", f"{tmp_path}/"))}
    for body in ({"json": named}, {"files": parts}):
        answer = service.ask("POST", "sweeps", **body)
        assert answer.status_code == 422
        assert "no such file was sent with the spec" in answer.text


def test_a_submodel_is_sent_with_its_model_and_not_opened_otherwise(service, tmp_path):
    (tmp_path / "part.ant").write_text("model decay()\n  x = 1; x' = -x\nend\n")
    (tmp_path / "m.ant").write_text(text := f'import "{tmp_path}/part.ant"\none: decay()\n')
    sent = {"model": {"file": str(tmp_path / "m.ant")}, "analysis": {"kind": "final", "t_end": 1}}
    assert service.client.check(sent, estimate=False)["points"] == 1
    answer = service.ask("POST", "sweeps", files={"spec": ("m.ant", text)})
    assert answer.status_code == 422
    assert "no such file was sent with the spec" in answer.text
