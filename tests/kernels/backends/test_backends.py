"""The program contract, on programs that are nothing like an ODE solver."""

import gc
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiled, ode, run, run_program
from jax import lax

from sweepax.kernels.backends.simd.machine import code_for
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Program, Sample, Stopped, Turn, Watch


@pytest.fixture(params=["simd", "xla", "as a gpu", "cuda"])
def backend(request, named):
    return named(request.param)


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


def test_points_that_end_together_in_runs_get_their_own_results(backend):
    starts = np.repeat([8, 16, 1, 4, 5, 32, 4], [128, 70, 3, 200, 1, 130, 64])
    kernel, values, count = compiled(COLLATZ, {"n": starts}, backend)
    steps = kernel(values, count, watch := Watch())["steps"]
    assert steps.tolist() == [len(collatz_path(int(n))) for n in starts]
    assert watch.finished == count


def test_a_later_sample_replaces_an_earlier_one(backend):
    def step(point, count):
        return Turn(count + 1, count == point["n"], Sample(count % 3, {"x": count.astype(float)}))

    ring = Program(lambda _: Turn(jnp.zeros((), int), jnp.asarray(False)), step, lambda *_: {}, 3)
    results = run_program(ring, {"n": [1, 20, 100]}, backend)
    np.testing.assert_array_equal(results["x"], [[0, 1, np.nan], [18, 19, 20], [99, 100, 98]])


def test_one_kernel_serves_shorter_batches(backend):
    kernel, _, _ = compiled(COLLATZ, {"n": np.arange(1, 100)}, backend)
    for starts in ([27], [1], [1, 1, 6, 1, 27]):
        steps = kernel({"n": np.array(starts)}, len(starts), Watch())["steps"]
        assert steps.tolist() == [len(collatz_path(n)) for n in starts]


def test_a_kernel_in_a_reference_cycle_is_freed_safely():
    for generation in range(6):
        kernel, _, _ = compiled(COLLATZ, {"n": np.arange(1, 9)})
        code_for.cache_clear()
        kernel.cycle, alive = kernel, weakref.ref(kernel._code)
        gc.collect(generation % 3)
        del kernel
        gc.collect()
        assert alive() is None


def test_a_sweep_with_other_values_reuses_the_code_and_another_model_does_not():
    def end(slope, k):
        return run(ode({"x": slope}, {"x": 1}, 1, parameters={"k": k})).x.item()

    code_for.cache_clear()
    ends = end("-k*x", 1), end("-k*x", 2), end("k*x", 2)
    assert ends == pytest.approx(np.exp([-1, -2, 2]), rel=1e-6)
    assert code_for.cache_info()[:2] == (1, 2)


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


MATRIX = np.arange(256.0).reshape(16, 16) / 256
FUNCTIONS = {
    "special": lambda x: lax.erf(x) + lax.erfc(x * x) + lax.lgamma(x),
    "elementary": lambda x: (
        sum(f(x) for f in (jnp.tan, jnp.arcsin, jnp.arctanh, jnp.cbrt, jnp.expm1, jnp.cosh))
        + sum(f(x) for f in (lax.logistic, jnp.round))
        + x**x % jnp.arctan2(x, 3)
    ),
    "arrays": lambda x: jnp.exp(x * MATRIX).T[::-1].sum(0).max() + jnp.pad(x[None], 2).prod(),
    "control": lambda x: lax.cond(
        x > 0.5, lambda: lax.fori_loop(0, 3, lambda _, y: y * x, x), x.copy
    ),
    "libraries": lambda x: jnp.sort(jnp.linalg.solve(x * MATRIX + np.eye(16), MATRIX[0]))[3],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_xla_compiles_any_step_for_the_cpu(name):
    """Plain steps go to an emitter that aborts on what it doesn't know."""
    x, function = np.array([0.2, 0.7]), FUNCTIONS[name]
    program = Program(
        init=lambda point: Turn(point["x"], jnp.asarray(False)),
        step=lambda point, state: Turn(function(state), jnp.asarray(True)),
        finish=lambda point, state: {"y": state},
    )
    with precision(x.dtype):
        wanted = [function(jnp.asarray(value)) for value in x]
    results = run_program(program, {"x": x, "unused": [1, 2]}, "xla")
    np.testing.assert_allclose(results["y"], wanted, rtol=1e-12)
