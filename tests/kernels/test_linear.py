"""Jacobians and their solutions, written out and as bands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lowered, run_program
from jax import lax

from sweepax.kernels.linear.jacobian import Jacobian, linearise
from sweepax.kernels.program import Program, TooLarge, Turn


@pytest.mark.parametrize("size", [1, 2, 5])
def test_each_lane_pivots_for_itself(size):
    random = np.random.default_rng(size)
    matrices = random.normal(size=(100, size, size))
    matrices[:, 0, 0] *= 1e-18  # fatal without pivoting
    matrices = random.permuted(matrices, axis=1)
    b = np.arange(1.0, size + 1)

    def solve(*entries):
        matrix = jnp.stack(entries).reshape(size, size)
        return jnp.stack(Jacobian(matrix, ((),) * size).solver()(tuple(jnp.asarray(b))))

    got = lowered(solve, *matrices.reshape(100, -1).T)
    np.testing.assert_allclose(got, np.linalg.solve(matrices, b), rtol=1e-9)


N = 24
RANDOM = np.random.default_rng(0)
SHUFFLE = RANDOM.permutation(N)
CHAIN = (np.eye(N, k=1) - 2 * np.eye(N, k=-1))[SHUFFLE][:, SHUFFLE]
DENSE = RANDOM.normal(size=(N, N))

# Each with the widest band that it may have. Most have a zero diagonal, and so need pivots.
FUNCTIONS = {
    "diagonal": (lambda x: x**2, 1),
    "ring": (lambda x: jnp.roll(x, 1) ** 2 + jnp.sin(jnp.roll(x, -1)) / 9, 5),
    "shuffled chain": (lambda x: CHAIN @ jnp.exp(x), 3),
    "pairs": (lambda x: x / 9 + (CHAIN * jnp.sin(x - 2 * x[:, None])).sum(1), 3),
    "triangle": (lambda x: jnp.pad(x[:-2], (2, 0)) + jnp.where(x > 1, x, x * x), 3),
    "indexed": (lambda x: (x * x)[SHUFFLE].at[np.array([0, 0])].add(x[3:5]), N),
    "dense": (lambda x: jnp.tanh(x @ DENSE / 9), N),
    "loop": (lambda x: lax.scan(lambda c, v: (c / 2 + v, c * v + v), 0.0, x)[1], N),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_band_holds_the_whole_jacobian_and_solves_with_it(name, named):
    function, widest = FUNCTIONS[name]

    def finish(point, _):
        x = point["x"]
        y = x[0], x[1:]  # a number and an array
        _, jacobian = linearise(lambda y: tuple(_parts(function(jnp.append(*y)))), y)
        assert jacobian.band.width <= widest
        solved = jacobian.solver(y)(tuple(_parts(jnp.cos(x))))
        return {"J": jacobian.matrix, "x": jnp.append(*solved), "d": jnp.append(*jacobian.diagonal)}

    x = RANDOM.uniform(0.5, 1.5, (5, N))
    with jax.enable_x64(True):
        expected = np.asarray(jax.jit(jax.vmap(jax.jacfwd(function)))(x))
    program = Program(lambda _: Turn((), jnp.asarray(True)), lambda *_: Turn((), True), finish)
    for backend in ("simd", "alone", *["xla", named("cuda")] * (name in ("ring", "dense"))):
        got = run_program(program, {"x": x}, backend)
        np.testing.assert_allclose(got["J"], expected, atol=1e-12)
        np.testing.assert_allclose(got["d"], np.diagonal(expected, 0, 1, 2), atol=1e-12)
        np.testing.assert_allclose((expected @ got["x"][..., None])[..., 0], np.cos(x), atol=1e-9)


def _parts(x):
    return x[0], x[1:]


def test_a_band_that_is_too_large_is_refused():
    with pytest.raises(TooLarge, match="9,000,000 entries"):
        jax.eval_shape(lambda x: linearise(lambda y: (y[0] * y[0].sum(),), (x,))[0], jnp.ones(3000))
