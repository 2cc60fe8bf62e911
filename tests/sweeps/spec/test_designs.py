"""Tables of points as people save them, and samples."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import ode, run
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

from sweepax import InputError
from sweepax.readers.tables import read_columns
from sweepax.running.plan import make_plan

SPEC = ode({"x": "-k*x + c"}, {"x": 1}, 1, parameters={"k": 1, "c": 0})
TABLE = pd.DataFrame({"k": [0.5, 1250, -2e-3, 0.5], "x_init": [1, 2.25, 3, 1]})
CLEAN = "k,x_init\n0.5,1\n1250,2.25\n-2e-3,3\n0.5,1\n"
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


def columns(tmp_path, content, name="t.csv", **keys):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    plan = make_plan(SPEC | {"points": {"file": str(tmp_path / name), **keys}})
    return {name: list(axis.values) for name, axis in plan.axes["point"].columns.items()}


def test_points_cross_with_axes_and_resume_from_any_copy_of_the_table(tmp_path):
    spec = SPEC | {"points": TABLE, "sweep": {"c": [0, 1]}}
    data = run(spec, tmp_path / "out", chunk_points=4)
    assert data.x.dims == ("point", "c")
    assert_allclose(
        data.x, (data.x_init - data.c / data.k) * np.exp(-data.k) + data.c / data.k, atol=1e-7
    )
    xarray.testing.assert_identical(
        xarray.open_zarr(tmp_path / "out", chunks=None), run(spec, audit=True)
    )

    TABLE.to_parquet(tmp_path / "t.parquet")
    (tmp_path / "out/status/c/1/0").unlink()
    resumed = run(spec | {"points": {"file": str(tmp_path / "t.parquet")}}, tmp_path / "out")
    assert (resumed.status == 1).all()
    with pytest.raises(InputError, match=r"different sweep: points\.digest"):
        run(spec | {"points": TABLE + 1e-12}, tmp_path / "out")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " ,\xa0").replace("-", "−"),
        CLEAN.replace("\n", ",,\n,,,\n\n"),
        CLEAN.upper(),
        CONTINENTAL,
        f"sep=;\nRuns for k, in 2024;\n\n{CONTINENTAL}",
        f"k\n# a note\n{CLEAN}",
        'k,x_init\n"0,5",1\n1250,"2,25"\n-2e-3,3\n"0,5",1',
        TABLE.to_csv(),
        "# made by numpy.savetxt\n# " + CLEAN.replace(",", " "),
        "#" + CLEAN.replace("0.5,1\n1250", "+.5,1.\n1.25E3"),
    ],
)
def test_every_dialect_gives_the_clean_values(tmp_path, content):
    assert columns(tmp_path, content) == TABLE.to_dict("list")


def test_code_pages_single_columns_and_choices(tmp_path):
    assert columns(tmp_path, "Données\nk\n0,5\n".encode("cp1252")) == {"k": [0.5]}
    assert columns(tmp_path, "site;k\nnorth;1,250", columns=["k"], decimal=",") == {"k": [1.25]}


def test_a_workbook_and_the_choice_of_its_sheet(tmp_path):
    def points(sheets, **keys):
        with pd.ExcelWriter(file := tmp_path / "t.xlsx") as book:
            for name, frame in sheets.items():
                frame.to_excel(book, sheet_name=name, startrow=2, startcol=1, index=False)
        return columns(tmp_path, file.read_bytes(), file.name, **keys)

    notes, clean = pd.DataFrame({"about": ["rates"]}), TABLE.to_dict("list")
    assert points({"notes": notes, "runs": TABLE}) == clean
    assert points({"old": TABLE + 1, "new": TABLE}, sheet="new") == clean
    with pytest.raises(InputError, match=r"'old' and 'new' both fit.* sheet ="):
        points({"old": TABLE + 1, "new": TABLE})
    with pytest.raises(InputError, match="row 5, column k: the cell is empty"):
        points({"runs": TABLE.mask(TABLE == 1250)})
    with pytest.raises(InputError, match="can't be read as a workbook"):
        columns(tmp_path, CLEAN, "t.xlsx")


def test_paths_and_a_named_index_mean_what_they_say(tmp_path):
    TABLE.set_index("k").to_parquet(file := tmp_path / "t.parquet")
    for points in (file, {"file": file}, TABLE.set_index("k")):
        assert make_plan(SPEC | {"points": points}).axes["point"].columns["k"].values[1] == 1250


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k,c\n1,2\n\n3,\n", "row 4, column c: the cell is empty"),
        ("k,c\n1,2\n3\n", "row 3, column c: the cell is empty"),
        ("k,c\nn/a,2\n", "row 2, column k: 'n/a' is not a finite number"),
        ("k;c\n1.200,75;2\n", "row 2, column k: '1.200,75' has thousands separators"),
        ("k,c\n1_0,2\n", "'1_0' is not"),
        ("k,c\n1e999,2\n", "'1e999' is not"),
        ("k,c\n0,5,1,5\n", "row 2, column 3: '1' is under no name"),
        ("k;c\n1,250;2\n", "row 2, column k: .* decimals or thousands"),
        ("k;c\n1.250;2\n", "decimals or thousands"),
        ("k;c\n0,5;1.250\n", "row 2, column c: .* an earlier cell"),
        ("k,k\n1,2\n", "two columns are called 'k'"),
        ("k,cc\n1,2\n", "'cc' is not a parameter .* Did you mean 'c'"),
        ("k,c\n1,2\n#DIV/0!,2\n", "row 3, column k: '#DIV/0!' is not"),
        ("1,2\nk,c\n3,4\n", "no header above the values"),
        ("k,c\n1,2\n".encode("utf-16-le"), "save the file as UTF-8"),
        ("k  c  x_init\n1  2  3\n4     6\n", "row 3: a cell is empty, and spaces don't show"),
        ("k,c\n1,2\nk,c\n3,4\n", "row 3, column k: 'k' is not"),
        ("k,c\n", "needs from 1 to"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        columns(tmp_path, content)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"points": pd.DataFrame({"k": [1, None]})}, "row 2, column k: the cell is empty"),
        ({"points": pd.DataFrame({"k": [1, "x"]})}, "row 2, column k: 'x' is not a"),
        ({"points": TABLE, "sweep": {"k": [1]}}, "sweep.k: it is also in points"),
        ({"points": TABLE, "set": {"k": 1}}, "set.k: it is also swept"),
        ({"points": {}}, "points: give either"),
        ({"points": {"table": {"k": np.ma.masked_equal([1, -9], -9)}}}, "row 2, column k: the"),
        ({"points": {"table": {"k": TABLE.k, "c": TABLE.k[::-1]}}}, "in different orders"),
        ({"sample": {"num": 4, "ranges": {"k": [2, 1]}}}, "sample.ranges.k: start 2 must be below"),
        (
            {"sample": {"num": 4, "ranges": {"kk": [1, 2]}}},
            "sample.ranges: 'kk' .* Did you mean 'k'",
        ),
    ],
)
def test_bad_designs(tables, message):
    with pytest.raises(InputError, match=message):
        make_plan(SPEC | tables)


@pytest.mark.parametrize(
    ("method", "evenness"), [("sobol", 1e-3), ("lhs", 1e-2), ("uniform", 1e-1)]
)
def test_samples(method, evenness):
    ranges = {"k": {"start": 1e-3, "stop": 10, "scale": "log"}, "t_end": [1, 3]}
    data = run(SPEC | {"sample": {"method": method, "num": 64, "seed": 1, "ranges": ranges}})
    assert_allclose(data.x, np.exp(-data.k * data.t_end), atol=1e-7)
    shares = np.array([(np.log10(data.k) + 3) / 4, (data.t_end - 1) / 2])
    assert qmc.discrepancy(shares.T) < evenness
    if method != "uniform":
        assert_array_equal(np.sort(shares * 64).astype(int), [range(64)] * 2)
    again = json.loads(data.spec)
    assert_array_equal(make_plan(again).axes["point"].columns["k"].values, data.k)
    again["sample"]["seed"] = 2
    with pytest.raises(InputError, match="no longer those"):
        make_plan(again)


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_table_over_its_limit_is_refused_before_its_cells_are_read(tmp_path, name):
    path, known = tmp_path / name, list(TABLE)
    path.write_bytes(TABLE.to_parquet() if "parquet" in name else f"a title\n{CLEAN}\n,\n".encode())
    assert len(read_columns(path, known, None, None, 4).frame) == 4
    with pytest.raises(InputError, match="over the limit of 1 row"):
        read_columns(path, known, None, None, 1)
