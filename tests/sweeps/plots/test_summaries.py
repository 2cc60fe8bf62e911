"""Profiles, histograms, probabilities, periods and cycles."""

import numpy as np
import pytest
from helpers import analysed, field, inline, run
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose, assert_array_equal
from pictures import colours, labels, legend, notes
from scipy.stats import binomtest
from typer.testing import CliRunner

import sweepax
from sweepax import InputError
from sweepax.cli import app
from sweepax.plots import summaries
from sweepax.plots.periods import colour_of
from sweepax.service.explorer.messages import Choice
from sweepax.service.explorer.slices import slice_of

DRAWS = inline({"x": "x"}, kind="map", x="p + uniform()", parameters={"p": 0})


@pytest.fixture(scope="module")
def draws():
    return run(analysed(DRAWS, "final", {"p": [0, 0.5, 1], "seed": range(40)}, t_end=1))


def band(ax):
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)])


def test_a_profile_is_read_in_blocks_and_leaves_out_failed_points(plane, monkeypatch):
    monkeypatch.setattr(summaries, "_BLOCK", 20)
    data = plane.copy(deep=True)
    data.status[0, 0], data.status[1] = 3, 3
    figure = sweepax.plot(data, variables="y", reduce={"b": "min"})
    assert labels(figure) == ("a", "y, minimum over b")
    assert_allclose(
        figure.axes[0].lines[0].get_ydata(), [-2.8, np.nan, *(plane.a[2:] + 1)], atol=1e-9
    )
    assert notes(figure) == "The minimum over b leaves out 7 of 102 points that aren't ok."


def test_dimensions_are_reduced_in_the_order_given(plane):
    def height(**how):
        return sweepax.plot(plane, variables="abs(y)", reduce=how).axes[0].patches[0].get_height()

    assert height(a="min", b="max") == pytest.approx(0.2)
    assert height(b="max", a="min") == pytest.approx(0.5)


def test_a_band_has_its_own_colour_in_the_legend(draws):
    figure = sweepax.plot(draws, variables="x")
    (key,) = figure.legends[0].get_patches()
    assert_allclose(key.get_facecolor(), figure.axes[0].collections[0].get_facecolor()[0])


def test_a_condition_over_a_plane_has_a_legend_and_its_probability_a_bar(plane):
    figure = sweepax.plot(plane, variables="y > 0", labels={"y > 0": "gain"})
    assert (legend(figure), len(figure.axes)) == (["gain: no", "gain: yes"], 1)
    assert_array_equal(colours(figure.axes[0])[..., 0] < 1, (plane.y > 0).T)
    assert len(sweepax.plot(plane, variables="y > 0", cmap="magma").axes) == 2
    assert len(sweepax.plot(plane.expand_dims(seed=[0, 1]), variables="y > 0").axes) == 2


def test_a_diverging_bar_has_a_tick_at_its_centre_and_none_crowding_it(plane):
    data = plane.assign(spectral_radius=1 + 190 * (plane.y / plane.y.max()).clip(0))
    bar = sweepax.plot(data, variables="spectral_radius").axes[1]
    assert_allclose(bar.get_yticks(), [0, 0.25, 0.5, 0.75, 1, 50, 100, 150])


@pytest.mark.parametrize(("top", "words"), [(73, "5 10 20 50"), (8.5, "4 5 6 7 8")])
def test_a_short_log_bar_has_plain_numbers(plane, top, words):
    data = plane.assign(z=3.1 + (top - 3.1) * (plane.y / plane.y.max()).clip(0))
    figure = sweepax.plot(data, variables="z", log="z")
    figure.draw_without_rendering()
    ticks = figure.axes[1].get_yticklabels(which="both")
    shown = [x.get_text() for x in ticks if x.get_text() and 3.1 <= x.get_position()[1] <= top]
    assert shown == words.split()


def test_a_probability_has_wilsons_interval(draws):
    figure = sweepax.plot(draws, variables="x > 1")
    hits = (draws.x > 1).sum("seed").values.tolist()
    assert (hits[0], hits[2]) == (0, 40)
    exact = [binomtest(k, 40).proportion_ci(method="wilson") for k in hits]
    assert_allclose(band(figure.axes[0]), exact, atol=1e-12)
    assert (labels(figure)[1], legend(figure)) == (
        "probability of x > 1",
        ["95% confidence interval"],
    )
    alone = sweepax.plot(draws.assign(hit=draws.x > 1), variables="hit", select={"p": 0.5})
    assert_allclose(alone.axes[0].lines[0].get_ydata(), exact[1])


def test_a_median_has_the_band_of_its_runs(draws):
    ax = sweepax.plot(draws, reduce={"seed": "median"}).axes[0]
    assert_allclose(ax.lines[0].get_ydata(), np.median(draws.x, 1))
    assert_allclose(band(ax), np.quantile(draws.x, [0.05, 0.95], 1).T)


def test_a_histogram_counts_every_run_that_is_ok(draws):
    data = draws.copy(deep=True)
    data.status[0, :3] = 3
    figure = sweepax.plot(data, histogram=True)
    assert (labels(figure), legend(figure)) == (
        ("x", "number of seeds"),
        ["p = 0", "p = 0.5", "p = 1"],
    )
    counts, edges, _ = zip(*(x.get_data() for x in figure.axes[0].patches), strict=True)
    assert np.sum(counts, 1).tolist() == [37, 40, 40]
    assert_array_equal(counts[1], np.histogram(data.x[1], edges[1])[0])
    assert notes(figure).startswith("Not counted: 3 of 120 runs")
    bars = sweepax.plot(draws, variables="x > 1", select={"p": 1}, histogram=True).axes[0].patches
    assert sum(bar.get_height() for bar in bars) == 40


def test_the_table_and_the_flags_take_them(tmp_path):
    spec = analysed(DRAWS, "final", {"p": [0, 1], "seed": range(8)}, t_end=1)
    run(spec | {"plot": {"histogram": True, "reduce": {"p": "max"}}}, tmp_path / "s", audit=False)
    assert labels(sweepax.plot(tmp_path / "s")) == ("x, maximum over p", "number of seeds")
    command = ["plot", str(tmp_path / "s"), "-o", str(tmp_path / "p.svg")]
    assert (
        not CliRunner().invoke(app, [*command, "--no-histogram", "--reduce", "seed=min"]).exit_code
    )
    assert "x, minimum over seed" in (tmp_path / "p.svg").read_text()
    with pytest.raises(InputError, match=r"plot\.reduce: 'q' is not a dimension"):
        run(spec | {"plot": {"reduce": {"q": "min"}}})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reduce": {"a": "least"}}, "reduce.a: unknown value 'least'"),
        ({"reduce": {"a": "min"}, "axes": "a"}, "reduce: 'a' is also in axes"),
        ({"reduce": {"a": "min"}, "variables": "status"}, "reduce: status holds categories"),
        ({"histogram": True}, "histogram: it needs the dimension seed or point"),
        ({"histogram": True, "against": "x"}, "histogram: can't be combined with against"),
    ],
)
def test_what_cannot_be_summed_up_is_refused(plane, options, message):
    with pytest.raises(InputError, match=message):
        sweepax.plot(plane, **options)


def test_an_axis_of_a_few_values_gives_lines_unless_a_heat_map_is_meant(plane):
    few = plane.isel(b=[0, 5])
    assert legend(sweepax.plot(few, variables="y")) == ["b = 1", "b = 2"]
    assert slice_of(few, "", Choice(variable="y")).kind == "lines"
    for options in ({"axes": ["a", "b"]}, {"contours": 3}, {"log": "b"}):
        assert labels(sweepax.plot(few, variables="y", **options)) == ("a", "b")


def test_periods_keep_their_colours_and_rest_is_not_chaos():
    # Lorenz's system is at rest, chaotic, and on the cycle that goes twice round each wing.
    sweep = {"rho": [5, 28, 160], "x_init": range(1, 8)}
    data = run(analysed("lorenz", "orbit", sweep, maxima="z", t_end=200, samples=20))
    figure = sweepax.plot(data, variables="period")
    assert legend(figure) == ["at rest", "no period", "period 4"]
    assert_allclose(colours(figure.axes[0])[0], [to_rgba(x) for x in ("w", "k", colour_of(4))])
    shading = slice_of(data, "", Choice(variable="period")).shading
    assert [word for word, _ in shading.legend] == legend(figure)
    assert "can't be told" in notes(sweepax.plot(data[["period", "status"]], variables="period"))
    assert len({to_rgba(colour_of(n)) for n in range(-1, 1000)}) == 1001
    assert labels(sweepax.plot(data, select={"x_init": 1})) == ("rho", "z")
    assert labels(sweepax.plot(data, select={"x_init": 1}, labels={"x": "X"})) == ("rho", "X")


def test_a_branch_shows_a_state_that_varies_and_a_cycle_its_extremes():
    model = inline({"v": "-v", "x": "a - x^2"}, v=0, x=1, parameters={"a": 1})
    data = run(analysed(model, "branch", parameter="a", between=[1, -1]))
    assert labels(sweepax.plot(data)) == ("a", "x")
    assert labels(sweepax.plot(data, limits={"v": [-1, 1]})) == ("a", "v")
    extremes = {
        f"{name}_{end}{at}": data[f"{name}{at}"] + swing
        for name in "vx"
        for at in ("", "_bifurcation")
        for end, swing in (("min", -2), ("max", 3))
    }
    cycles = data.assign(**extremes, period_time=data.a + 6)
    figure = sweepax.plot(cycles, variables="x")
    assert labels(figure) == ("a", "x, minimum and maximum")
    solid = [x.get_ydata() for x in figure.axes[0].lines if x.get_linestyle() == "-"]
    assert_allclose(np.nanmax(solid, 1), [-1, 4], atol=1e-6)
    folds = [x.get_xydata()[0] for x in figure.axes[0].lines if x.get_marker() == "o"]
    assert_allclose(folds, [[0, -2], [0, 3]], atol=1e-4)
    assert labels(sweepax.plot(cycles))[1].startswith("v, ")


def test_a_steady_field_shows_a_state_that_is_left():
    model = field({"u": "laplace(u) - u", "w": "laplace(w) + 1 - w"}, [8], [8], u="x", w=0)
    assert labels(sweepax.plot(run(analysed(model, "steady_state", tolerance=1e-8)))) == ("x", "w")
