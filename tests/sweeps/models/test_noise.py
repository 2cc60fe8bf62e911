"""Noise with the rest of the product: messages, stores and pictures."""

import numpy as np
import pytest
from ensembles import OU, ou, seeds
from helpers import analysed, inline, run

import sweepax
from sweepax import InputError
from sweepax.running.plan import make_plan


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        *(
            (ou(equations={"x": text}, define={"z": "2*xi"}), "equations.x: white noise can only")
            for text in ("xi^2", "exp(z)", "z*xi", "x/xi", "where(xi > 0, 1, 0)", "max(xi, 0)")
        ),
        (ou(outputs={"y": "x + xi"}), "outputs.y: depends on 'xi'. White noise has no value"),
        (ou(initial={"x": "xi"}), "initial.x: depends on 'xi'"),
        (ou(events=[{"at": 1, "reset": {"x": "xi"}}]), "reset.x: depends on 'xi'"),
        (ou(analysis={"stop": "xi > 1"}), "analysis.stop: depends on 'xi'"),
        (ou(noise=["xi", "k"]), "model.noise.k: already declared in model.parameters"),
        (ou(equations=lambda t, y, p: y), "model.noise: the equations must be expressions"),
        (ou(equations={"x": "normal()"}), r"only in a start or a term.*model.noise"),
        (ou(initial={"x": "normal(0, 1)"}), r"Write mean \+ deviation\*normal\(\)"),
        (ou(solver={"method": "tsit5"}), "takes euler or sriw1, not tsit5"),
        (ou(solver={"rtol": 1e-3, "dt": 0.1}), "solver.rtol: the step is fixed by solver.dt"),
        (ou(solver={"max_steps": 2**40}), "the limit with noise"),
        (
            ou(solver={"calculus": "ito"}, kind="final") | {"model": OU | {"kind": "map"}},
            "calculus",
        ),
        (ou(solver={"method": "sriw1"}, noise=[], equations={"x": 1}), "that has model.noise"),
        (ou(sweep={"seed": [0.5]}), "sweep.seed: expected a whole number"),
        (ou(sweep={"seed": [1]}, noise=[], equations={"x": 1}), "'seed' is not a parameter"),
        (ou("steady_state"), "steady_state isn't for a model with noise"),
        (analysed(OU, "stability"), "stability isn't for a model with noise"),
        (analysed(OU, "branch", parameter="k", between=[0, 1]), "branch isn't for a model with"),
        (ou("attractors", analysis={"box": {"x": [0, 1]}}), "attractors isn't for a model with"),
        (ou("orbit", analysis={"maxima": "x"}), "analysis.maxima: a noisy path has maxima"),
        (ou("lyapunov", events=[{"at": 1, "reset": {"x": 0}}]), "can't follow events"),
        (ou("lyapunov", equations={"x": "xi - sign(x)"}), "across a jump"),
        (ou(equations={"x": "xi - delay(x, 1)"}), "delay"),
    ],
)
def test_refusals(spec, message):
    with pytest.raises(InputError, match=message):
        make_plan(spec)


def test_a_models_own_names_win():
    model = inline(
        {"x": "normal*uniform + seed"}, x=0, parameters={"normal": 2, "uniform": 3, "seed": 0.5}
    )
    assert run(analysed(model, "final", t_end=1)).x == pytest.approx(6.5)


def test_a_store_records_its_seed_and_calculus(tmp_path):
    run(ou(), tmp_path / "store")
    for other in (ou() | {"set": {"seed": 1}}, ou(solver={"calculus": "stratonovich"})):
        with pytest.raises(InputError, match=r"set\.seed|solver\.calculus"):
            run(other, tmp_path / "store")


def test_a_plot_over_seeds_shows_their_mean_and_a_band():
    data = run(ou(sweep={"k": [1, 2, 3], **seeds(50)}))
    data["status"][0, 0] = 3
    figure, kept = sweepax.plot(data), data.x.where(data.status == 1)
    (ax,) = figure.axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), kept.mean("seed"))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(kept.quantile([0.05, 0.95], "seed").values.ravel()) == set(band)
    assert "mean of 50 seeds, leaving out 1 of 150 runs" in figure.get_suptitle()
    assert sweepax.plot(data, axes=["k", "seed"]).axes[0].get_ylabel() == "seed"
    alone = sweepax.plot(data, select={"k": 2}).axes[0]
    assert alone.lines[0].get_ydata()[0] == pytest.approx(kept.sel(k=2).mean())
