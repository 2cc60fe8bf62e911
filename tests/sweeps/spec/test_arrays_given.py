"""The forms in which an array is given, and what may be wrong with one."""

import re

import numpy as np
import pandas
import pytest
import scipy.sparse
import xarray
from food_web import FRAME, SHUFFLED, A, web
from helpers import run
from numpy.testing import assert_array_equal

from sweepax import InputError
from sweepax.running.plan import make_plan


def values(spec, name="A"):
    return make_plan(spec).problem.model.arrays.values[name]


@pytest.mark.parametrize(
    "value",
    [
        A.tolist(),
        A,
        scipy.sparse.csr_array(A),
        SHUFFLED,
        SHUFFLED.to_dict("index"),
        pandas.DataFrame(A),
        xarray.DataArray(SHUFFLED, dims=["eater", "eaten"]),
        xarray.DataArray(SHUFFLED.T, dims=["j", "i"]),
        np.ma.array(A),
    ],
)
def test_a_matrix_in_python(value):
    assert_array_equal(values(web(value)), A)


MATRICES = {
    "bare": "1.5,-2,0\n0.25,3,4\n7,8,-0.5\n",
    "numpy": "# made today\n1.5e0 -2.0e0  0\n2.5e-1 3 4\n7 8 -5e-1\n\n",
    "labelled": SHUFFLED.to_csv(),
    "header alone": FRAME.iloc[:, ::-1].to_csv(index=False),
    "rows alone": FRAME.iloc[::-1].to_csv(header=False),
    "numbered": pandas.DataFrame(A).to_csv(),
    "numbered header": pandas.DataFrame(A).to_csv(index=False),
    "R": '"V1" "V2" "V3"\n"1" 1.5 -2 0\n"2" 0.25 3 4\n"3" 7 8 -0.5\n',
    "Excel": "\ufeffWeb;;;\r\nof/on;hare;fox;owl;\r\n"
    "hare;1,5;−2;0;\r\nfox;0,25;3;4;\r\nowl;7;8;-0,5;",
    "commented header": "# owl fox hare\n0 -2 1.5\n4 3 0.25\n-0.5 8 7\n",
    "named corner": pandas.DataFrame(A).rename_axis("age").add_prefix("V").to_csv(),
    "remarks, and labels last": SHUFFLED.rename(columns=str.upper)
    .assign(note=["dry", "", "wet"], eater=SHUFFLED.index)
    .to_csv(index=False),
    "tabs": SHUFFLED.to_csv(sep="\t"),
}
VECTORS = [
    "0.5\n2\n3",
    "0.5,2,3",
    "r\n0,5\n2,0\n3,0",
    ",0\n0,0.5\n1,2\n2,3",
    "owl,3\nfox,2\nhare,0.5",
]
VECTORS += ["owl,hare,fox\n3,0.5,2", "species;r\nhare;0,5\nowl;3\nfox;2"]


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_as_people_save_one(name, tmp_path):
    (tmp_path / "A.csv").write_text(MATRICES[name], encoding="utf-8", newline="")
    assert_array_equal(values(web({"file": str(tmp_path / "A.csv")})), A)


@pytest.mark.parametrize("text", VECTORS)
def test_a_vector_as_people_save_one(text, tmp_path):
    (tmp_path / "r.csv").write_text(text)
    assert_array_equal(values(web({"file": str(tmp_path / "r.csv")}, "r[i]"), "r"), [0.5, 2, 3])


def vector(tmp_path, text, index=3, **keys):
    (file := tmp_path / "r.csv").write_text(text)
    return values(web({"file": file, **keys}, "r[i]", indices=index), "r").tolist()


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("age,count\n0,120\n1,95\n2,40", {}),
        ("0,120\n1,95\n2,40", {"decimal": "."}),
        ("age,count\n0,120\n5,95\n10,40", {"columns": ["count"]}),
        ("age,count\n10,40\n0,120\n5,95", {"index": [0, 5, 10]}),
        ("1992,1990,1991\n40,120,95", {"index": [1990, 1991, 1992]}),
        ("Counts by age\n\n,0,1,2\n0,120,95,40", {}),
    ],
)
def test_a_vector_beside_labels_that_are_numbers(text, keys, tmp_path):
    assert vector(tmp_path, text, **keys) == [120, 95, 40]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,120\n1,95\n2,40", 'Set decimal = "," for the first'),
        ("age;count\n0;120,5\n1;95,25\n2;1.040,5", "'1.040,5' has thousands separators"),
        ("age,count\n0,\n1,\n2,", "row 2, column 2: the cell is empty"),
        ("a,b,c,d\n1,95,40,7", "expected 3 values, not 4"),
        ("count,total\n120,120\n95,215\n40,255", "list them in the key columns"),
    ],
)
def test_a_vector_that_could_be_misread_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        vector(tmp_path, text)


def test_labels_that_are_numbers_are_matched_in_python_too():
    for index, labels in [([0.5, 1, 2], [2, 0.5, 1]), (3, [2, 0, 1])]:
        given = pandas.Series([40, 120, 95], labels)
        assert values(web(given, "r[i]", indices=index), "r").tolist() == [120, 95, 40]


def test_a_matrix_in_a_workbook(tmp_path):
    SHUFFLED.to_excel(file := tmp_path / "A.xlsx", startrow=1, startcol=2)
    assert_array_equal(values(web(file)), A)


def test_columns_follow_the_rows_where_the_index_has_no_labels():
    assert_array_equal(values(web(FRAME.iloc[:, ::-1], indices=3)), A)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6", "expected 3 × 3 values, not 2 × 3"),
        ("1,2,4\n4,5,6\n7,8,9\n1,1,1", "not 4 × 3"),
        ("1,2,3\n4,,6\n7,8,9", "row 2, column 2: the cell is empty"),
        ("1,2,3\n4,5\n7,8,9", "row 2, column 3: the cell is empty"),
        ("1,2,3\n4,NA,6\n7,8,9", "row 2, column 2: 'NA' is not a finite number"),
        (FRAME.to_csv().replace("\nfox", "\nfix"), "'fix' is not a label of i. Did you mean 'fox'"),
        ("", "it has no numbers"),
        ("1,2,3,6\n2,5,6,13\n3,8,9,20", "not 3 × 4"),
        ("0,1,2\n4,5,6\n7,8,9\n11,14,17", "not 4 × 3"),
    ],
)
def test_a_bad_file_is_named_with_the_place(text, message, tmp_path):
    (tmp_path / "A.csv").write_text(text)
    with pytest.raises(
        InputError, match=r"model.parameters.A\[i,j\]: .*A.csv: .*" + re.escape(message)
    ):
        make_plan(web({"file": str(tmp_path / "A.csv")}))


def equation(text):
    return web(equations={"x[i]": text})


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (
            web([[1, 2, 3]]),
            "model.parameters.A[i,j]: expected 3 × 3 values, not 1 × 3",
        ),
        (web([[1], [1, 2]]), "A[i,j]: its rows differ in length"),
        (web([1, "two", 3], "r[i]"), "r[i]: expected a number, not 'two'"),
        (web([1, np.nan, 3], "r[i]"), "r[i]: the element [1] is nan"),
        (web(np.ma.masked_equal([1, -9, 3], -9), "r[i]"), "r[i]: the element [1] is masked"),
        (web(1, "w[n]"), "model.parameters.w[n]: 'n' is not in model.indices"),
        (web(1, "r[3]"), "r[3]: there is no element 3: i runs from 0 to 2"),
        (web(1, "B[i,i]"), "an index can stand only once in a key"),
        (web(1, "r"), "model.parameters.r: it is declared as an array too"),
        (web(indices=0), "model.indices.i: an index needs a whole number"),
        (web(indices="j"), "model.indices.i: it is defined by itself"),
        (web(indices=["a", "a"]), "the label 'a' repeats"),
        (equation("x[j]"), "model.equations.x[i]: the index 'j' isn't bound at character 3"),
        (equation("x"), "'x' is an array, and needs a subscript"),
        (equation("k[i]"), "'k' is not an array"),
        (equation("A[i]"), "'A' has too few subscripts"),
        (equation("x[i,i]"), "'x' has too many subscripts"),
        (equation("x[i/2]"), "a subscript must be a whole number"),
        (equation("x[i+k]"), "a subscript may use only indices and numbers, not 'k'"),
        (equation("x[fix]"), "Did you mean 'fox'"),
        (equation("sum(x[i])"), "sum needs an index to run over"),
        (equation("sum(x[i] for n)"), "expected an index but found 'n'"),
        (web(outputs={"total": "x[i]"}), "model.outputs.total: the index 'i' isn't bound"),
        (web(equations={"y[0]": 1}), 'y must also be given for every element, as in "y[i]"'),
        (web(initial={"x[i,j]": 1}), "x is declared as x[i]"),
        (web(events=[{"when": "x[i] > 1"}]), "model.events[0].when: the index 'i' isn't bound"),
        (web() | {"sweep": {"r[5]": [1]}}, "r[5]: there is no element 5"),
        (web() | {"sweep": {"r[i]": [1]}}, "r[i]: it is many numbers"),
        (web() | {"set": {"r[0]": 1, "r[hare]": 2}}, "it is the same element as r[0]"),
        (web() | {"set": {"k[i]": 1}}, "set.k[i]: it is not an array parameter"),
        (web() | {"solver": {"dtype": "float32"}, "set": {"r[i]": 1e60}}, "beyond the range"),
    ],
)
def test_a_fault_is_named_with_its_place(spec, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make_plan(spec)


def ring(size, equation="x[i-1]", index="i", **analysis):
    model = {"indices": {index: size, "j": index, "n": 4}, "initial": {f"x[{index}]": 0}}
    model["equations"] = {f"x[{index}]": equation}
    return {"model": model, "analysis": analysis or {"kind": "final", "t_end": 1}}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (ring(5, "sum(x[n] for n)"), "n has 4 values, where i has 5"),
        (ring(10**7), "from 1 to 1,000,000"),
        (ring(10**4, "sum(x[j] for j)"), "100,000,000 terms in all are over the limit"),
        (ring(5000, kind="stability"), "a point of stability holds"),
        (ring(10**4, kind="lyapunov", t_end=1, exponents=1000), "a point of lyapunov holds"),
        (ring(3, 1, "time", kind="trajectory", t_end=1), "model.indices.time: the results of"),
        (
            ring(3000, "mean(x[j] for j)") | {"solver": {"method": "rodas"}},
            "Use an explicit method",
        ),
        (
            {**ring(3), "model": ring(3)["model"] | {"kind": "field"}},
            "model.indices: this key is for",
        ),
    ],
)
def test_limits_and_clashes(spec, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run(spec)
