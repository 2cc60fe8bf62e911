"""Algebraic constraints, against closed forms."""

import numpy as np
import pytest
from helpers import analysed, inline, ode, run, words
from numpy.testing import assert_allclose
from scipy.special import lambertw

from sweepax.errors import InputError

# With x = z exp(z), the slope makes z = z0 exp(-t).
LAMBERT = {"equations": {"x": "-x*(1 + z)"}, "constraints": {"z": "z*exp(z) - x"}}


@pytest.mark.parametrize(
    ("solver", "backend"),
    [({}, "simd"), ({"method": "rodas"}, "simd"), ({"method": "rk4", "dt": 0.01}, "xla")],
)
def test_every_sample_is_on_the_constraint(solver, backend):
    starts = np.array([0.5, 4, 30])
    model = LAMBERT | {"initial": {"x": 1, "z": 1}, "outputs": {"twice": "2*z"}}
    spec = analysed(model, "trajectory", {"x_init": starts}, solver, t_end=2, samples=9)
    data = run(spec, backend=backend)
    assert_allclose(data.z, lambertw(starts).real[:, None] * np.exp(-data.time.values), rtol=1e-6)
    assert_allclose(data.z * np.exp(data.z), data.x, rtol=1e-14)
    assert_allclose(data.twice, 2 * data.z, rtol=1e-14)


def test_coupled_constraints_keep_to_their_root_all_the_way_round():
    constraints = {"u": "u^2 + v^2 - 1", "v": "u*sin(t) - v*cos(t)"}
    starts = {"x": 0, "u": 1, "v": 0.1}
    data = run(ode({"x": "u"}, starts, 10, sweep={"u_init": [-0.8, 0.8]}, constraints=constraints))
    sides = np.array([-1, 1])
    assert_allclose([data.u, data.x], [sides * np.cos(10), sides * np.sin(10)], rtol=1e-6)


def test_a_point_without_a_root_of_index_1_fails():
    # Its start has no root, a double one, one that ends in a fold, and one that lasts.
    sweep = {"x_init": [-1, 0, 1, 6]}
    spec = ode({"x": "-1"}, {"x": 1, "z": 1}, 2, sweep=sweep, constraints={"z": "z^2 - x"})
    rootless, *singular, _ = words(data := run(spec))
    assert rootless == "invalid"
    assert set(singular) <= {"invalid", "diverged", "step_underflow"}
    assert_allclose(data.z, [np.nan] * 3 + [2])


def test_no_step_crosses_a_fold_to_another_root():
    data = run(ode(None, {"z": -2}, 4, constraints={"z": "z^3 - z + 2 - t"}))
    assert words(data) != ["ok"]
    assert_allclose(data.t_final, 2 + 2 / 27**0.5, rtol=1e-6)


def test_events_see_the_algebraic_state_and_it_follows_their_resets():
    events = [{"when": "z < 0.5", "reset": {"x": "exp(1)"}}]
    data = run(ode(**LAMBERT, initial={"x": np.e, "z": 0}, t_end=2.5, events=events))
    assert data.events == 3
    assert_allclose(data.z, np.exp(3 * np.log(2) - 2.5), rtol=1e-6)


def test_a_constraint_may_switch_in_time_and_in_its_own_state():
    constraints = {
        "z": "z^2 - where(t > 1, 100*exp(2 - 2*t), 1)",
        "w": "where(w > 0, w, 2*w) + t - 1.5",
    }
    data = run(
        ode({"x": "z", "y": "w"}, {"x": 0, "y": 0, "z": 1, "w": 1}, 4, constraints=constraints)
    )
    assert_allclose([data.x, data.y], [11 - 10 * np.exp(-3), 1.5**2 / 2 - 2.5**2 / 4], rtol=1e-6)


def test_an_algebraic_state_may_be_packed_among_many():
    equations = {f"x{k}": f"-z*x{k}" for k in range(20)}
    starts = {name: k + 1 for k, name in enumerate(equations)} | {"z": 0}
    data = run(ode(equations, starts, 3, constraints={"z": "z^3 + z - x0^3 - x0"}))
    assert_allclose([data.z, data.x19], [1 / 4, 5], rtol=1e-6)


def test_xpp_s_algebraic_equations_are_read(tmp_path):
    (file := tmp_path / "a.ode").write_text("x'=-x*(1+z)\n0=z*exp(z)-x\nsolv z=x/2\nx(0)=2\n")
    data = run({"model": {"file": str(file)}, "analysis": {"kind": "final", "t_end": 1}})
    assert_allclose(data.z, lambertw(2).real / np.e, rtol=1e-6)


@pytest.mark.parametrize(
    ("keys", "kind", "message"),
    [
        ({"constraints": {"z": "x - 1"}}, "final", "index isn't 1"),
        ({"constraints": {"z": "z", "x": "x"}}, "final", "already declared"),
        ({"constraints": {"z": "z - delay(x, 1)"}}, "final", "can't use a delay"),
        ({"nonnegative": ["z"]}, "final", "can't be nonnegative"),
        ({"noise": ["w"]}, "final", "noise or constraints"),
        ({"kind": "map"}, "final", "kind is ode"),
        ({}, "stability", "isn't for a model with constraints"),
        ({}, "lyapunov", "isn't for a model with constraints"),
    ],
)
def test_what_constraints_cannot_go_with_is_refused(keys, kind, message):
    with pytest.raises(InputError, match=message):
        run(
            analysed(
                inline(**LAMBERT | keys, x=1, z=1),
                kind,
                **{"t_end": 1} if kind != "stability" else {},
            )
        )
