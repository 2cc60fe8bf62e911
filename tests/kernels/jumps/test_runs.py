"""Events, large networks, back ends, stores and refusals of a jump process."""

import numpy as np
import pytest
import xarray
from helpers import analysed, files, inline, run, words
from numpy.testing import assert_array_equal
from reacting import IMMIGRATION, assert_follows, network, seeded, simulated
from scipy import stats

import sweepax
from sweepax.errors import InputError
from sweepax.kernels.backends.llvm import lowering
from sweepax.kernels.status import Status
from sweepax.models import jump_process
from sweepax.results.report import status_lines
from sweepax.running.plan import make_plan

ARRIVALS = network({"X": 0}, arrival=("-> X", 3))


def test_a_path_is_the_same_whatever_looks_at_it():
    end = simulated(IMMIGRATION, 50, t_end=6).X
    assert end.std() > 3
    assert_array_equal(simulated(IMMIGRATION, 50, "trajectory", t_end=9, samples=4).X[:, 2], end)
    assert_array_equal(simulated(IMMIGRATION, 50, "statistics", t_end=6, transient=1).X, end)
    assert_array_equal(simulated(IMMIGRATION, 50, t_end=6, stop="X > 1000").X, end)
    orbit = simulated(IMMIGRATION, 50, "orbit", t_end=6, every=2, samples=2)
    assert_array_equal(orbit.X[:, -1], end)


def test_a_reaction_sets_off_an_event_and_that_another():
    events = [
        {"when": "X == 4", "reset": {"X": 0, "laps": "laps + 1"}},
        {"when": "laps - 2", "chain": True, "reset": {"laps": 0, "pairs": "pairs + 1"}},
    ]
    model = ARRIVALS | {"equations": {"laps": 0, "pairs": 0}, "events": events}
    data = simulated(model | {"initial": {"X": 0, "laps": 0, "pairs": 0}}, 4000, t_end=5)
    assert (data.X < 4).all() and (data.laps < 2).all()
    assert_follows(data.X + 4 * data.laps + 8 * data.pairs, stats.poisson(15))
    assert_array_equal(data.event_counts.T, [data.laps + 2 * data.pairs, data.pairs])


def test_rates_follow_a_timed_reset_and_a_sample_comes_after_it():
    model = network({"X": 0}, death=("X ->", "X"), events=[{"every": 2, "reset": {"X": "0.1*300"}}])
    data = simulated(model, 4000, "trajectory", t_end=4, samples=5)
    assert (data.X[:, ::2] == 30).all() and (data.events == 3).all()
    assert_follows(data.X[:, 1::2], stats.binom(30, np.exp(-1)))


def test_an_event_waits_for_its_delay_while_reactions_go_on():
    event = {"when": "X >= 1", "delay": 2, "reset": {"X": "X - at_trigger(X)"}, "stop": True}
    data = simulated(ARRIVALS | {"events": [event]}, 4000, t_end=100)
    assert_follows(data.X, stats.poisson(6))
    assert stats.kstest(data.t_final, stats.expon(2, 1 / 3).cdf).pvalue > 1e-3


def test_a_threshold_lies_where_the_seeds_own_path_puts_it():
    """With one stream of numbers, the fifth arrival's time goes as one over the rate."""
    model = ARRIVALS | network({"X": 0}, parameters={"a": 1}, arrival=("-> X", "a"))
    keys = {"parameter": "a", "between": [0.01, 40], "when": "X >= 5"}
    data = simulated(model, 2000, "threshold", **keys, of={"kind": "final", "t_end": 1})
    assert stats.kstest(data.threshold, stats.gamma(5).cdf).pvalue > 1e-3


def test_a_ramp_hands_its_counts_on_whole():
    keys = {"parameter": "a", "values": [5, 10], "direction": "up"}
    data = simulated(IMMIGRATION, 2000, "ramp", **keys, of={"kind": "final", "t_end": 10})
    assert_follows(data.X.sel(a=10), stats.poisson((1 - np.exp(-1)) * (100 + 50 * np.exp(-1))))


def ring(size):
    """Individuals move round it, and die at the rate 1, which is written in several forms."""
    reactions, names = {}, [f"x{k}" for k in range(size)]
    for k, x in enumerate(names):
        reactions[f"move{k}"] = f"{x} -> {names[k - 1]}", f"m*{x}"
        rate = f"2*half_{x}*(t < 0.75)" if k % 2 else f"{k + 1}*{x}/{k + 1}"
        reactions[f"death{k}"] = f"{x} ->", rate
    define = {f"half_{x}": f"{x}*m/2" for x in names}
    return network(dict.fromkeys(names, 9), parameters={"m": 1}, define=define, **reactions)


def test_a_large_network_takes_the_same_path_by_its_dependencies_and_in_place(monkeypatch):
    loops, own = [], lowering.in_place
    monkeypatch.setattr(lowering, "in_place", lambda loop: loops.append(own(loop)) or loops[-1])
    keys = {"t_end": 1, "stop": "x7 == 0"}
    leaping = simulated(ring(120), 200, **keys)
    assert [0, 1] in loops  # the counts and the tree, which a reaction must not copy
    assert 0 < (leaping.t_final < 1).sum() < 200
    monkeypatch.setattr(jump_process, "dependencies_of", lambda *_: None)
    xarray.testing.assert_allclose(simulated(ring(120), 200, **keys), leaping, rtol=1e-12)


def test_a_large_network_has_its_law():
    data = simulated(ring(120), 200, t_end=0.5)
    total = sum(data[f"x{k}"] for k in range(120))
    assert_follows(total, stats.binom(9 * 120, np.exp(-0.5)), bins=8)


FORCED = IMMIGRATION | network(
    {"X": 0},
    parameters={"k": 1},
    arrival=("-> X", "4*(1 + sin(t))"),
    death=("X ->", "X/2"),
    events=[{"when": "X > 3", "reset": {"X": 1}}, {"at": 1, "reset": {"X": "2*X"}}],
)


@pytest.mark.parametrize("other", ["xla", "cuda"])
@pytest.mark.parametrize(
    "spec",
    [
        seeded(IMMIGRATION, 40, "statistics", t_end=1),
        seeded(FORCED, 40, "trajectory", t_end=2, samples=3),
        seeded(ring(40), 4, t_end=0.02),
    ],
    ids=["direct", "thinning", "large"],
)
def test_the_back_ends_take_one_path(spec, other, named):
    data = run(spec, backend=named(other))
    assert data.backend == other and set(words(data)) == {"ok"}
    xarray.testing.assert_allclose(data, run(spec, backend="simd"), rtol=1e-9)


@pytest.mark.parametrize("model", [IMMIGRATION, FORCED], ids=["direct", "thinning"])
def test_inspect_shows_every_reaction(model, tmp_path):
    data = simulated(model | {"events": []}, 3, "trajectory", t_end=60, samples=7)
    path = sweepax.inspect(data, select={"seed": 1})
    assert not path.differs and set(np.diff(path.X)) == {-1, 0, 1}
    assert_array_equal(path.X.sel(time=data.time + 1e-9, method="ffill"), data.X[1])
    lines = sweepax.plot(path, tmp_path / "a.png").axes[0].lines
    assert "steps-post" in [x.get_drawstyle() for x in lines]


def test_a_store_resumes_and_is_exact_and_compile_agrees(tmp_path):
    spec, store = seeded(IMMIGRATION, 8, t_end=3), tmp_path / "a.zarr"
    data, whole = run(spec, store, chunk_points=4).load(), files(store)
    assert '"exact": true' in data.audit
    (store / "status/c/1").unlink()
    sweepax.verify(store, repair=True, progress=False)
    xarray.testing.assert_equal(run(store, store), data)
    assert files(store)["X/c/1"] == whole["X/c/1"]
    assert_array_equal(sweepax.compile(spec, ["seed"])(seed=[5, 2])["X"], data.X[[5, 2]])


def test_the_equations_are_not_reused_for_the_jumps():
    model = IMMIGRATION | {"outputs": {"u": "uniform()"}}
    smooth = run(seeded(model, 2, solver={"method": "auto"}, t_end=1))
    with pytest.raises(InputError, match=r"solver\.method is absent there and 'ssa' here"):
        run(seeded(model, 2, t_end=1), reuse=smooth)


def test_what_cant_be_computed_gets_a_status():
    model = network(
        {"X": "start"},
        parameters={"start": 0, "room": 9, "pole": 9, "share": 1},
        arrival=("-> X", "(room - X)/abs(X - pole)"),
        events=[{"when": "X == 5", "reset": {"X": "X*share"}}],
    )
    points = {"start": [0, 0.5, 0, 0, 0], "room": [7, 7, 2.5, 7, 7], "pole": [9, 9, 9, 2, 9]}
    spec = seeded(model, 1, t_end=1e3) | {"points": {"table": points | {"share": [1] * 4 + [0.5]}}}
    data = run(spec)
    assert words(data) == ["ok", "invalid", "invalid", "diverged", "invalid"]
    assert data.X[0] == 7 and 0 < data.t_final[3] < 100
    (line,) = status_lines({Status.INVALID: 1}, make_plan(spec).record)
    assert "negative rate" in line

    burst = network({"X": 0}, arrival=("-> 1000000 X", 1))
    assert words(simulated(burst, 1, solver={"dtype": "float32"}, t_end=99)) == ["diverged"]
    assert words(simulated(burst, 1, solver={"max_steps": 9}, t_end=99)) == ["max_steps"]
    waning = network({"X": 0}, arrival=("-> X", "3 - t"))
    assert words(simulated(waning, 1, sweep={"t_end": [2.9, 3.5]})) == ["ok", "invalid"]


SEARCH = {"kind": "threshold", "parameter": "X_init", "between": [0, 9], "when": "X > 1"}
FINAL = {"kind": "final", "t_end": 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": inline({"x": "-x"}, x=1)}, "solver.method: ssa simulates model.reactions"),
        ({"model": {"name": "logistic"}}, "solver.method: ssa is for a flow's .* not for a map"),
        ({"model": {"name": "gray_scott"}}, "solver.method: ssa .* not for a field"),
        ({"model": {"name": "tainaka_lattice"}}, "solver.method: ssa .* not for a lattice"),
        ({"model": ARRIVALS | {"noise": ["xi"]}}, "model.noise: ssa counts whole"),
        ({"model": ARRIVALS | {"bounds": {"X": [0, 5]}}}, "model.bounds: .*ssa"),
        ({"model": ARRIVALS | {"equations": {"X": "-X"}}}, "model.equations.X: with ssa"),
        ({"model": network({"X": 0}, r=("-> 1.5 X", 1))}, "r.equation: it changes X by 1.5"),
        (
            {"model": network({"X": 0}, r=("-> X", "delay(X, 1)"))},
            "r.rate: ssa can't follow a delay",
        ),
        ({"model": network({"X": 0}, r=("-> X", "poisson(1)"))}, "r.rate: poisson is for maps"),
        ({"model": ARRIVALS | {"events": [{"when": "mod(t, 2) - 1"}]}}, r"\[0\].when: ssa can't"),
        ({"model": ARRIVALS | {"initial": {"X": 0.5}}}, "model.initial.X: .* can't start at 0.5"),
        ({"model": ARRIVALS | {"events": [{"when": "t == 5"}]}}, "when: an equality in t"),
        ({"set": {"X_init": -1}}, "set.X_init: .* can't start at -1"),
        ({"sweep": {"X_init": [1, 2.5]}}, "sweep.X_init: .* can't start at 2.5"),
        ({"solver": {"method": "ssa", "rtol": 1e-3}}, "solver.rtol: ssa is exact"),
        ({"analysis": SEARCH | {"of": FINAL}}, "X_init can't be bisected"),
        ({"analysis": {"kind": "steady_state"}}, "steady_state isn't for .*ssa"),
        ({"analysis": {"kind": "stability"}}, "stability isn't for .*ssa"),
        ({"analysis": {"kind": "lyapunov", "t_end": 9}}, "lyapunov isn't for ssa"),
        ({"analysis": {"kind": "orbit", "t_end": 9, "maxima": "X"}}, "maxima: .*Use every"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        make_plan(analysed(ARRIVALS, solver={"method": "ssa"}, **FINAL) | changes)
