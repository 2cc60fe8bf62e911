"""Tables as files and lists: what is read, what is refused, and what a store keeps of them."""

import json
import re
import tomllib
from datetime import date

import numpy as np
import pandas
import pytest
from helpers import ode, run

import sweepax
from sweepax import InputError
from sweepax.models.printing import model_as_toml
from sweepax.running.plan import make_plan
from sweepax.spec.loading import load
from sweepax.spec.record import differences


def spec(**keys):
    return ode({"x": "rain(t)"}, {"x": 0}, 1, tables={"rain": keys})


def listed(x, y, **keys):
    return load(spec(x=x, y=y, **keys)).model.tables["rain"]


@pytest.fixture
def read(tmp_path):
    def table(text, encoding="utf-8", **keys):
        (tmp_path / "rain.csv").write_text(text.replace("|", "\n"), encoding=encoding)
        keys = {"file": str(tmp_path / "rain.csv"), "x": "day", "y": "mm"} | keys
        return load(spec(**keys)).model.tables["rain"]

    return table


@pytest.mark.parametrize(
    "text",
    [
        "day,mm|0,1.5|1,0|2,7",
        "Rain at Kew, by day||station;Day;MM;note|Kew;0;1,5;wet|Kew;1;0;|Kew;2;7;NA||",
        ",mm,day|0,1.5,0|1,0,1|2,7,2",
        "# from the gauge|day  mm temp|0  1.5 4|1  0 4|2  7 4",
        "day,mm|2024-02-28,1.5|2024-02-29,0|2024-03-01,7",
        "day,mm|2024-02-28T09:00+01:00,1.5|2024-02-29T08:00Z,0|2024-03-01 10:00+02:00,7",
        "day,mm|20240228,1.5|20240229,0|20240301,7",
        "day;mm|28.02.2024;1,5|29.02.2024;0|01.03.2024;7",
        "day\tmm|2/28/24 6:00 AM\t1.5|2/29/24 6:00 AM\t0|3/1/24 6:00 AM\t7",
        'day,mm|"Feb 28, 2024",1.5|"Feb 29, 2024",0|"Mar 1, 2024",7',
    ],
)
def test_a_file_as_people_save_it(read, text):
    table = read(text, "utf-16")
    assert (table.places.tolist(), table.y.tolist()) == ([0, 1, 2], [1.5, 0, 7])


@pytest.mark.parametrize(
    ("days", "form", "apart"),
    [
        (["24/01/01", "24/01/02"], "%y/%m/%d", 1),
        (["Jan-24", "Feb-24"], "%b-%y", 31),
        (["202402", "202403"], "%Y%m", 29),
        (["2024-01", "2024-02"], None, 31),
        (["February 2024", "March 2024"], None, 29),
        (["2024/1/31 06:00:00", "2024/2/1 18:00:00"], None, 1.5),
        (["31 Jan 1624", "1 Feb 1624"], None, 1),
    ],
)
def test_dates_in_a_stated_or_a_plain_form(read, days, form, apart):
    assert read("day,mm|{},1|{},2".format(*days), date_format=form).places.tolist() == [0, apart]


def test_dates_in_lists_dataframes_and_parquet(tmp_path):
    frame = pandas.DataFrame({"day": pandas.date_range("2024-02-28", periods=3), "mm": [1, 0, 7]})
    frame.to_parquet(tmp_path / "rain.parquet")
    frame.to_excel(tmp_path / "rain.xlsx")
    days = [date(2024, 2, 28), date(2024, 2, 29), date(2024, 3, 1)]
    for table in (
        listed(days, [1, 0, 7]),
        listed(frame.day, frame.mm),
        listed("day", "mm", file=str(tmp_path / "rain.parquet")),
        listed("day", "mm", file=tmp_path / "rain.xlsx"),
    ):
        assert (table.places.tolist(), table.y.tolist()) == ([0, 1, 2], [1, 0, 7])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,mm|0,1|2,1|1,1", "row 4, column day: 1 comes after 2. Sort the rows"),
        ("day,mm|2024-01-01,1|2024-01-01,2", "row 3, column day: 2024-01-01 is repeated"),
        ("day,mm|0,1|1,|2,1", "row 3, column mm: there is a gap. Fill it in"),
        ("day,mm|0,1|1,NA|2,1", "row 3, column mm: there is a gap, marked 'NA'"),
        ("day,mm|01/02/2024,1|02/02/2024,2", "'01/02/2024' could be 2024-02-01 or 2024-01-02"),
        ("day,mm|2024-01-01,1|Total,2", "row 3, column day: 'Total' is not a date like"),
        ("day;mm|0;1,250|1;2", "could mark decimals or thousands"),
        ("day,mm|0,1,5|1,2", "is under no name"),
        ("day,mms|0,1|1,2", "there is no column 'mm'. Did you mean 'mms'"),
        ("0,1|1,2", "no header names the column 'day'"),
        ("day,mm|0,1", "from 2 to"),
        ("day,mm|24/01/01,1|24/01/02,2", 'date_format = "%d/%m/%y", and for the second "%y/%m/%d"'),
        ("day,mm|2001-02,1|2002-03,2", "could be a season or a month"),
        ("day,mm|Jan-24,1|Feb-24,2", "For other dates, give date_format"),
        ("day,mm|2024-01-01,1|now,2", "'now' is not a date like"),
        ("day t mm wind|0 21 5 3|1    7 4", "row 3: a cell is empty, and spaces don't show which"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(read, text, message):
    with pytest.raises(InputError, match=f"^model.tables.rain: .*rain.csv: .*{re.escape(message)}"):
        read(text)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x": [0, 1], "y": np.ma.masked_equal([1, -999], -999)}, "y[1]: there is a gap"),
        ({"x": [0, 1], "y": [1]}, "x has 2 values, and y has 1"),
        ({"x": [0, 1], "y": [1, float("nan")]}, "y[1]: there is a gap"),
        ({"x": [0, 1], "y": [1, "two"]}, "y[1]: 'two' is not a finite number"),
        ({"x": "day", "y": "mm"}, "x: 'day' would name a column, but there is no file"),
        ({"file": "rain.csv", "x": "day"}, "y: this key is required"),
        ({"x": 3, "y": [1]}, "x: expected a column's name or a list"),
        ({"x": [0, 1], "y": [1, 2], "interpolate": "cubic"}, "unknown value 'cubic'"),
        ({"x": [0, 1], "y": [1, 2], "periodic": "yes"}, "true, false or a period above 0"),
        ({"x": [0, 1, 3], "y": [1, 2, 3], "periodic": True}, "they don't tell the period"),
        ({"x": [0, 1, 3], "y": [1, 2, 3], "periodic": 2}, "span 3, more than one period"),
        ({"x": [0, 1, 3], "y": [1, 2, 3], "periodic": 3}, "has the value 3 and not 1"),
        (
            {"x": [0, 1e8, 1e8 + 1], "y": [1, 2, 3]},
            "float32 can't tell the rows near x = 100000000",
        ),
        ({"x": [1990, 1991], "y": [1, 2]}, "you may mean rain(t + 1990)"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=f"^model.tables.rain.*{re.escape(message)}"):
        make_plan(spec(**keys) | {"solver": {"dtype": "float32"}})


def test_missing_rows_and_marks_for_them_get_a_notice(read):
    with pytest.warns(UserWarning, match="a gap in the rows from 3 to 7, and a line bridges it"):
        read("day,mm|0,1|1,1|2,1|3,1|7,1|8,1")
    with pytest.warns(UserWarning, match="the value at 1 is -9999, which often marks a gap"):
        read("day,mm|0,1|1,-9999")
    read("day,mm|0,1|1,1|2,1|4,1|8,1|24,1")  # samples that were meant to thin out


def test_the_period_and_the_range_follow_from_the_rows():
    firsts = [f"2023-{month:02}-01" for month in range(1, 13)]
    lasts = pandas.date_range("2024-01-31", periods=12, freq="ME")
    middles = [15, 46, 74, 105, 135, 166, 196, 227, 258, 288, 319, 349]
    for x, periodic, period in [
        (range(1, 13), True, 12),
        (firsts, True, 365),
        (lasts, True, 366),
        (middles, 365, 365),
        (np.arange(12) / 2, "2*pi", 2 * np.pi),
    ]:
        assert listed(x, range(12), periodic=periodic).period == period
    assert listed([0, 1, 4], [1, 2, 1], periodic=True).period == 4
    for rows, period in [(365, 365), (13, 12)]:  # a dry day at each end; a closing row
        with pytest.warns(UserWarning, match=f"It is taken as {period}"):
            assert listed(range(rows), [0, *range(2, rows), 0], periodic=True).period == period
    assert listed(firsts, range(12), interpolate="step").span == (0, 365)
    assert listed(firsts, range(12)).span == (0, 334)
    assert listed([0, 1, 4], range(3), interpolate="step").span == (0, 4)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/rain.csv").write_text("day,mm,snow\n2024-01-01,1,4\n2024-01-02,3,4\n")
    model = spec(file="rain.csv", x="day", y="mm")["model"]
    (tmp_path / "models/tank.json").write_text(json.dumps(model))
    (tmp_path / "spec.json").write_text(
        json.dumps(spec() | {"model": {"file": "models/tank.json"}})
    )
    return tmp_path


def test_a_changed_file_does_not_resume_and_a_record_is_a_spec(folder, cluster):
    data = run(folder / "spec.json", folder / "out.zarr", client=cluster, audit=False)
    assert data.x == pytest.approx(2)
    record = json.loads(data.attrs["spec"])
    assert make_plan(record).record == record
    (folder / "models/rain.csv").write_text("mm;day\n1;0\n3;1\n")  # the same values
    assert run(folder / "spec.json", folder / "out.zarr").x == data.x
    (folder / "models/rain.csv").write_text("day,mm\n0,1\n1,3.5\n")
    with pytest.raises(InputError, match=r"different sweep: model\.tables\.rain\.digest is"):
        run(folder / "spec.json", folder / "out.zarr")


def test_a_long_table_is_recorded_as_its_digest():
    first, second = (make_plan(spec(x=range(10_001), y=np.full(10_001, k))).record for k in (1, 2))
    assert len(json.dumps(first)) < 1000
    assert len(differences(first, second)) == 1
    with pytest.raises(InputError, match="only a digest"):
        make_plan(first)


def test_a_long_table_is_given_again_to_inspect_a_point():
    given = spec(x=range(10_001), y=np.full(10_001, 3))
    data = run(given)
    with pytest.raises(InputError, match=r"tables\.rain: .* so many rows\. To inspect it, give"):
        sweepax.inspect(data, {})
    assert sweepax.inspect(data, {}, spec=given).x[-1] == pytest.approx(data.x.item())


def test_a_models_table_can_be_replaced(folder):
    (folder / "rain.csv").write_text("day,mm\n0,8\n1,9\n")

    def with_table(name="rain", **keys):
        model = {"file": "models/tank.json", "tables": {name: keys}}
        (folder / "other.json").write_text(json.dumps(spec() | {"model": model}))
        return load(folder / "other.json").model.tables["rain"].y.tolist()

    assert with_table(file="rain.csv") == [8, 9]
    assert with_table(y="snow") == [4, 4]
    assert with_table(x=[0, 2], y=[5, 6]) == [5, 6]
    with pytest.raises(InputError, match=r"no table 'rian'\. Did you mean 'rain'"):
        with_table("rian", y="snow")
    printed = tomllib.loads(model_as_toml(folder / "models/tank.json"))
    assert printed["model"]["tables"] == {"rain": {"file": "rain.csv", "x": "day", "y": "mm"}}
