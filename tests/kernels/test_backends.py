"""The program contract, on programs that are nothing like an ODE solver."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiled, run_program
from jax import lax

from sweepax.kernels.program import Program, Sample, Stopped, Turn, Watch


def collatz_step(point, state):
    n, steps = state
    n = jnp.where(n % 2 == 0, n // 2, 3 * n + 1)
    return Turn((n, steps + 1), n == 1, Sample(steps - 1, {"path": n.astype(float)}))


COLLATZ = Program(
    init=lambda point: Turn((point["n"], jnp.zeros((), int)), point["n"] == 1),
    step=collatz_step,
    finish=lambda point, state: {"steps": state[1]},
    samples=5,
)


def collatz_path(n):
    return [] if n == 1 else [m := 3 * n + 1 if n % 2 else n // 2, *collatz_path(m)]


def test_points_of_every_length_get_their_own_results_and_samples(backend):
    starts = np.random.default_rng(0).permutation(np.arange(1, 302))
    results = run_program(COLLATZ, {"n": starts}, backend)
    paths = [collatz_path(int(n)) for n in starts]
    assert results["steps"].tolist() == list(map(len, paths))
    np.testing.assert_array_equal(results["path"], [(p + [np.nan] * 6)[1:6] for p in paths])


def test_one_kernel_serves_shorter_batches(backend):
    kernel, _, _ = compiled(COLLATZ, {"n": np.arange(1, 100)}, backend)
    for starts in ([27], [1], [1, 1, 6, 1, 27]):
        steps = kernel({"n": np.array(starts)}, len(starts), Watch())["steps"]
        assert steps.tolist() == [len(collatz_path(n)) for n in starts]


def test_an_endless_point_holds_up_no_other_and_can_be_stopped(backend):
    kernel, values, count = compiled(COLLATZ, {"n": np.arange(1000)}, backend)  # 0 never ends
    watch = Watch()
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(kernel, values, count, watch)
        deadline = time.monotonic() + 60
        while watch.finished < count - 1 and time.monotonic() < deadline:
            time.sleep(0.01)
        watch.stop()
        with pytest.raises(Stopped):
            result.result()
    assert watch.finished == count - 1


def test_state_can_carry_tangent_vectors(backend):
    def step(point, state):
        y, basis, n = state
        y, push = jax.linearize(
            lambda y: jnp.array([1 - point["a"] * y[0] ** 2 + y[1], 0.3 * y[0]]), y
        )
        return Turn((y, jax.vmap(push)(basis), n + 1), n + 1 == 6)

    program = Program(
        init=lambda point: Turn((jnp.zeros(2), jnp.eye(2), jnp.zeros((), int)), jnp.asarray(False)),
        step=step,
        finish=lambda point, state: {"basis": state[1]},
    )
    basis = run_program(program, {"a": np.linspace(0.1, 1.4, 11)}, backend)["basis"]
    np.testing.assert_allclose(np.linalg.det(basis), 0.3**6, rtol=1e-9)


def test_a_search_can_run_another_program_inside_it(backend):
    """The first start whose Collatz path is longer than `length`."""

    def step(point, state):
        n, inner = state
        inner, done, _ = COLLATZ.step({"n": n}, inner)
        found = done & (COLLATZ.finish({"n": n}, inner)["steps"] > point["length"])
        onward = lambda: (n + 1, COLLATZ.init({"n": n + 1}).state)  # noqa: E731
        return Turn(lax.cond(done & ~found, onward, lambda: (n, inner)), found)

    def init(point):
        n = jnp.full((), 2, int)
        return Turn((n, COLLATZ.init({"n": n}).state), jnp.asarray(False))

    lengths = np.arange(0, 130, 7)
    program = Program(init, step, lambda point, state: {"n": state[0]})
    expected = [next(n for n in range(2, 999) if len(collatz_path(n)) > k) for k in lengths]
    assert run_program(program, {"length": lengths}, backend)["n"].tolist() == expected
