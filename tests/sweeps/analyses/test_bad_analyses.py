"""An analysis that doesn't suit its model is refused, with the place and the cause."""

import pytest
from helpers import analysed, inline

from sweepax import InputError
from sweepax.running.plan import make_plan

LYAPUNOV = {"kind": "lyapunov", "t_end": 100}


def search(sweep=None, model="logistic", **keys):
    keys = {"parameter": "r", "between": [3, 4], "when": "lyapunov > 0", "of": LYAPUNOV} | keys
    return analysed(model, "threshold", sweep, **keys)


def orbit(model="lorenz", **keys):
    return analysed(model, "orbit", t_end=10, **keys)


def field(slope="laplace(u)", solver=None, analysis=None, **keys):
    model = inline({"u": slope}, **{"kind": "field", "grid": {"shape": [8, 8]}, "u": 0} | keys)
    return analysed(model, solver=solver, **{"kind": "final", "t_end": 1} | (analysis or {}))


def lattice(sweep=None, start=None, **way):
    model = {
        "kind": "lattice",
        "grid": {"shape": [8]},
        "states": ["a", "b"],
        "initial": start or {"b": 1},
    }
    model["transitions"] = [{"from": "b", "to": "a", "probability": 0.1} | way]
    return analysed(model, "final", sweep, t_end=1)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (analysed("henon", "final", t_end=2.5), "^analysis.t_end: a map takes a whole number"),
        (analysed("henon", "final", {"t_end": [1, 1.5]}), "^sweep.t_end: a map takes a whole"),
        (analysed("henon", "final", None, {"dt": 1}, t_end=2), "^solver.dt: a map is iterated"),
        (analysed("henon", "lyapunov"), "^analysis.t_end: this key is required"),
        (analysed("henon", **LYAPUNOV, exponents=3), "^analysis.exponents: .* here 2"),
        (
            analysed("henon", **LYAPUNOV, transient=100),
            "^analysis.t_end: .* includes the transient",
        ),
        (analysed("henon", **LYAPUNOV, transient=0.5), "^analysis.transient: a map takes"),
        (analysed(inline({"regime": 1}, regime=0), **LYAPUNOV), "already use the name 'regime'"),
        (
            analysed(
                inline({"x": 1}, x=0, parameters={"period": 1}),
                "orbit",
                {"period": [1]},
                t_end=1,
                every="period",
            ),
            "^sweep.period: the results already use",
        ),
        (orbit(), "^analysis: a flow's orbit needs maxima, section or every"),
        (orbit("henon", every=2), "^analysis.every: this key is for flows"),
        (orbit(maxima="x", every=1), "^analysis.every: can't be combined with maxima"),
        (orbit(maxima="X"), "^analysis.maxima: unknown name 'X'.* Did you mean 'x'"),
        (orbit(maxima="rho"), "^analysis.maxima: it depends on no state"),
        (orbit(section="z == 27"), "^analysis.section: expected a number, not a comparison"),
        (orbit(section="z", direction=2), "^analysis.direction: expected 1"),
        (orbit(maxima="z", direction=1), "^analysis.direction: only a section"),
        (orbit(every=0), "^analysis.every: must be above 0"),
        (orbit(every="x"), "^analysis.every: depends on the state 'x'"),
        (orbit(every=1, samples=1e9), "^analysis.samples: must be at most"),
        (analysed("duffing", "stability"), "^analysis.kind: equations that depend on t"),
        (analysed("henon", "stability", {"t_end": [1]}), "^sweep: stability has no t_end"),
        (
            analysed(inline({"x": 1}, x=0, equilibrium={"y": 0}), "stability"),
            "^model.equilibrium: 'y'",
        ),
        (search(parameter="R"), "^analysis.parameter: 'R' is not a .* Did you mean 'r'"),
        (search(parameter="x"), "Did you mean 'x_init'"),
        (search(parameter="t_end"), "^analysis.parameter: this t_end is whole"),
        (search({"r": [3]}), "^sweep.r: the threshold varies it"),
        (search(between=[4, 3]), r"^analysis.between: expected \[low, high\]"),
        (search(between=[-1e308, 1e308]), "^analysis.between: .* too wide"),
        (search(scan=0.05), "^analysis.scan: expected a whole number"),
        (search(of={"kind": "lyapunov"}), "^analysis.of.t_end: this key is required"),
        (search(of={**LYAPUNOV, "transeint": 1}), "^analysis.of.transeint: .* mean 'transient'"),
        (search(of={"kind": "threshold"}), "^analysis.of.kind: a threshold can't"),
        (search(when="lyapunow > 0"), "^analysis.when: unknown name .* Did you mean 'lyapunov'"),
        (search(when="lyapunov"), "^analysis.when: expected a comparison"),
        (search(when="chaotic"), "^analysis.when: it uses none of the results"),
        (search(when="x > 0", of={"kind": "orbit", "t_end": 9}), "'x' has many values a point"),
        (field(grid=None), "^model.grid.shape: this key is required"),
        (field(grid={"shape": [2, 2, 2]}), "^model.grid.shape: expected one or two"),
        (field(grid={"shape": [10**6] * 2}), "^model.grid.shape: the limit"),
        (field(grid={"shape": [8, 8], "size": [1]}), "^model.grid.size: expected a length"),
        (field(grid={"shape": 8, "boundary": "nuemann"}), "Did you mean 'neumann'"),
        (field(grid={"shape": 8, "values": {"u": 1}}), "^model.grid.values: only a dirichlet"),
        (field("y", grid={"shape": 8}), "^model.equations.u: unknown name 'y'"),
        (field(kind="ode"), "^model.grid: this key is for a model whose kind is field or"),
        (field("laplace(u^2)"), "^model.equations.u: laplace takes the name of one state"),
        (field("laplacian(u)"), "Did you mean 'laplace'"),
        (field("-mean(u)"), "^model.equations.u: an equation can't use the mean"),
        (field(u="laplace(u)"), r"^model.initial.u: depends on 'laplace\(u\)'"),
        (
            field(solver={"method": "tsit5"}),
            "^solver.method: a field takes rkc, rk4, heun or euler",
        ),
        (field(solver={"dt": 0.4}), "^solver.dt: 0.4 is unstable. .* limit is 0.348162"),
        (field(analysis=LYAPUNOV), "^analysis.kind: lyapunov isn't for a field"),
        (field(analysis={"stop": "u > 1"}), "^analysis.stop: it has a value for every cell"),
        (field(analysis={"stop": "max(u)"}), "^analysis.stop: expected a comparison"),
        (field(outputs={"x": "u"}), "already use the name 'x'"),
        (lattice(to="c"), r"^model.transitions\[0\].to: 'c' is not a state"),
        (lattice(probability="b/4"), r"depends on the state 'b'. .* count\(state\)"),
        (lattice(rate=1), r"^model.transitions\[0\].rate: unknown key"),
        (lattice(start={"a": 0.5, "b": 0.5}), "^model.initial.a: the first state takes"),
        (lattice({"seed": [0.5]}), "^sweep.seed: expected a whole number"),
    ],
)
def test_refusal(spec, message):
    with pytest.raises(InputError, match=message):
        make_plan(spec)
