"""Without options, a picture doesn't mislead."""

import numpy as np
import pytest
from helpers import analysed, decay, ode, run
from matplotlib import colormaps
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose
from pictures import colours, labels, legend, notes

import sweepax


def spoilt(data, value, status=1):
    data = data.copy(deep=True)
    data.y[8, 0], data.status[8, 0] = value, status
    return data


def test_an_outlier_is_marked_and_flattens_nothing(plane):
    figure = sweepax.plot(spoilt(plane, 1e6), variables="y")
    assert figure.axes[1].get_ylim() == pytest.approx((-3, 6))
    assert_allclose(colours(figure.axes[0])[0, 8], to_rgba("#e8000b"))
    assert notes(figure) == "1 value of y is above the scale, at 1e+06."
    line = sweepax.plot(spoilt(plane, 1e6), variables="y", select={"b": 1}).axes[0]
    assert line.get_ylim()[1] < 6
    assert [x.get_xdata().tolist() for x in line.lines if x.get_marker() == "^"] == [[0]]


def test_what_a_failed_point_holds_is_no_part_of_the_scale(plane):
    figure = sweepax.plot(spoilt(plane, 9, status=3), variables="y")
    assert figure.axes[1].get_ylim() == pytest.approx((-3, 6))


def test_an_ok_point_without_a_value_is_not_a_failed_one(plane):
    assert legend(sweepax.plot(spoilt(plane, np.nan), variables="y")) == ["no value of y"]
    line = sweepax.plot(spoilt(plane, np.nan), variables="y", select={"b": 1})
    assert notes(line) == "y has no value at 1 of the ok points."


def test_decades_get_a_log_scale(plane):
    assert sweepax.plot(plane, variables="x").axes[1].get_yscale() == "log"
    assert sweepax.plot(plane.sel(b=1), variables="x").axes[0].get_yscale() == "log"
    assert sweepax.plot(plane.sel(b=1), variables="y").axes[0].get_yscale() == "linear"


@pytest.mark.parametrize(("name", "value"), [("one", 1), ("one - 1", 0)])
def test_rounding_is_drawn_flat(plane, name, value):
    assert np.ptp(plane.one.values) > 0
    figure = sweepax.plot(plane, variables=name)
    assert len(np.unique(colours(figure.axes[0]).reshape(-1, 4), axis=0)) == 1
    assert notes(figure).startswith(f"{name} is constant at {value}, to within")
    assert np.ptp(sweepax.plot(plane.sel(b=1), variables=name).axes[0].get_ylim()) > 0.1


def test_what_a_steady_state_leaves_of_a_dead_state_is_zero():
    data = run(decay() | {"analysis": {"kind": "steady_state"}})
    assert data.x.max() > 0
    assert notes(sweepax.plot(data)).startswith("x is constant at 0")


def test_what_is_left_out_is_said(plane, paths):
    assert notes(sweepax.plot(paths)) == (
        "8 of the 10 values of w are shown. Of the 2 values of u_init, only u_init = 0 is shown. "
        "Not shown: v."
    )
    assert "Not shown: x and y." in notes(sweepax.plot(plane))
    assert notes(sweepax.plot(plane, variables="y")) == ""


def test_a_failed_trajectory_is_counted(paths):
    data = paths.sel(w=[1, 2], u_init=0).copy(deep=True)
    data.status[1] = 3
    assert notes(sweepax.plot(data, variables="x")).startswith("Not drawn: 1 of 2 points")


def test_a_small_variable_gets_its_own_panel(paths):
    one = paths.sel(w=1, u_init=0)
    assert len(sweepax.plot(one, variables=["x", "y"]).axes) == 1
    assert len(sweepax.plot(one, variables=["x", "tiny"]).axes) == 2


def test_a_spike_in_time_is_kept(paths):
    one = paths.sel(w=1, u_init=0).copy(deep=True)
    one.x[40] = 1000
    assert sweepax.plot(one, variables="x").axes[0].get_ylim()[1] > 1000


def test_a_sample_is_placed_by_its_columns_and_the_others_are_named():
    ranges = {"x_init": [0.1, 0.2], "r": [3, 4], "c": [0, 1e-3]}
    spec = ode({"x": "r*x*(1 - x) - c"}, {"x": 0.1}, parameters={"r": 3, "c": 0})
    model = spec["model"] | {"kind": "map"}
    data = run(analysed(model, "orbit", t_end=300) | {"sample": {"num": 8, "ranges": ranges}})
    figure = sweepax.plot(data, axes="r")
    assert (labels(figure), notes(figure)) == (
        ("r", "x"),
        "The points also differ in x_init and c.",
    )
    assert labels(sweepax.plot(data)) == ("x_init", "x")
    assert labels(sweepax.plot(data, variables="period", axes=["c", "r"])) == ("c", "r")


def test_failed_points_stand_out_from_a_grey_colour_map(plane):
    figure = sweepax.plot(spoilt(plane, 0, status=3), variables="y", cmap="gray")
    assert np.ptp(colours(figure.axes[0])[0, 8, :3]) > 0.3
    assert_allclose(colours(figure.axes[0])[-1, -1], colormaps["gray"](1.0))


@pytest.mark.parametrize("kind", ["final", "statistics"])
def test_a_run_with_measures_shows_the_first(kind):
    measures = {"area": "integral(y)", "top": "maximum(y)"}
    model = ode({"y": "-y"}, {"y": 1})["model"]
    data = run(analysed(model, kind, {"y_init": [1, 2, 3]}, measures=measures, t_end=1))
    assert sweepax.plot(data).axes[0].get_ylabel() == "area"
