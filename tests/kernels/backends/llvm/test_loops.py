"""Functions of large arrays give what JAX gives, from code that doesn't grow with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiled, run_program
from jax import lax

from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.program import Program, Turn

N = 21  # no multiple of any vector
RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(N, N))
SPARSE = MATRIX * (RANDOM.random((N, N)) < 0.1)
PICKS = RANDOM.integers(N, size=30)


def whole(a):
    return (8 * a).astype(int)


def one_by_one(x, a):
    y = jnp.zeros(N)
    for i in range(N):
        y = y.at[i].set(x[i - 1] * a + y[i - 1])
    return y


@jax.jit
def long(x, a):
    for _ in range(12):
        x, a = jnp.sin(jnp.roll(x, 1)) + a * jnp.exp(-x * x), jnp.cos(a)
    return x, a


def swapping(x, a):
    """Each new value is made from the other's old one, for a time that differs between points."""

    def step(s):
        return jnp.roll(s[1], 1) + s[0], s[0][::-1], s[2] + 1

    return lax.while_loop(lambda s: s[2] < 3, step, (x, x * x, a))[:2]


def poking(x, a):
    """Loops change a few elements at a time. Only the first array may be changed in place."""

    def put(y, k, value):
        return lax.dynamic_update_slice(y, value[None], [k])

    def inner(s):
        return s[0] + 1, put(s[1], s[0], lax.dynamic_slice(s[1], [s[0] + 3], [1])[0] + a)

    def step(s):
        k, own, read_later, viewed, total = s
        own = lax.while_loop(lambda s: s[0] < k, inner, (whole(a) % 3, put(own, k, a)))[1]
        newer, view = put(read_later, k, a), viewed[::-1]
        viewed = put(viewed, k, total)
        return (
            k + 1,
            own,
            newer,
            viewed,
            total + lax.dynamic_slice(read_later, [k], [1])[0] + view @ x,
        )

    return [*lax.while_loop(lambda s: s[0] < 9, step, (whole(a) % 7, x, x, x, a))[1:], x]


CASES = {
    "formulas": lambda x, a: [jnp.where(x > a, jnp.exp(x), -x) + jnp.arange(N), jnp.sin(1e13 * x)],
    "views": lambda x, a: [x[::-1], x[1::2], x[3:6], x[4], jnp.tile(x, 2).reshape(6, 7).T * a],
    "pieces": lambda x, a: [
        jnp.roll(x, 3) * jnp.roll(x, -1),
        jnp.stack([x, a * x], 1),
        jnp.stack([a * k for k in range(20)]),
        lax.pad(x, a, [(2, -3, 1)]),
        *jnp.split(x * a, [2, 19]),
        jnp.stack(jnp.unstack(x + a)[::-1]),
    ],
    "reductions": lambda x, a: [
        *(f(x - a) for f in (jnp.sum, jnp.max, jnp.min, jnp.prod, jnp.cumsum, jnp.cumprod)),
        *(f(x > a).astype(float) for f in (jnp.any, jnp.all, jnp.sum)),
        *(jnp.sin(x[:, None] - a * x).sum(axis) for axis in (0, 1, None)),
        lax.cumsum(x.reshape(1, N) * x[:5, None], 0, reverse=True),
    ],
    "products": lambda x, a: [
        MATRIX @ x,
        x @ (a * MATRIX),
        x @ x,
        jnp.outer(x, x[:4]).T @ MATRIX,
        jnp.einsum("ij,ij->i", MATRIX * x, MATRIX + a),
    ],
    "sparse": lambda x, a: [
        SPARSE @ x,
        (a * SPARSE).T @ x,
        (SPARSE * jnp.sin(x - x[:, None]) + SPARSE.T * MATRIX).sum(1),
        (SPARSE * x * jnp.arange(N)).sum(),
        (0 * SPARSE) @ x,
    ],
    "indexing": lambda x, a: [
        x[PICKS] * a,
        x[PICKS[:3]],
        x.at[PICKS].add(a * x[PICKS[::-1]]),
        jax.ops.segment_sum(x, PICKS[:N], 4),
        x.at[2:].set(a).at[0].add(1) + x,
        one_by_one(x, a),
    ],
    "windows": lambda x, a: [
        x[whole(a) % N],
        lax.dynamic_slice(x, [whole(a)], [18]),
        lax.dynamic_update_slice(x, a * x[:5], [whole(a)]),
        jnp.interp(a, np.linspace(-2, 2, 500), np.linspace(0, 9, 500) ** 2),
    ],
    "branches": lambda x, a: lax.cond(a > 0, lambda: (x * a, x), lambda: (jnp.ones(N), -x)),
    "while": swapping,
    "in place": poking,
    "scan": lambda x, a: [
        *lax.scan(lambda c, v: (c / 2 + v, c * a), a, x, reverse=True),
        *lax.scan(lambda c, row: (jnp.tanh(c * row)[::-1], c.sum()), x, MATRIX),
        lax.map(lambda k: k * x, x[:2]),
        lax.fori_loop(0, 5, lambda i, y: jnp.roll(y, 1) + i, x),
    ],
    "calls": lambda x, a: [*long(*long(x, a)), *long(x * x, a)],
    "derivative": lambda x, a: [jax.jacfwd(lambda v: jnp.tanh(MATRIX @ v) * a)(x)],
}


def program_of(function):
    """The array goes through the state, and so through a step."""

    def finish(point, x):
        return {f"y{k:02}": jnp.asarray(y) for k, y in enumerate(function(x, point["a"]))}

    return Program(
        init=lambda point: Turn(-point["x"], jnp.asarray(False)),
        step=lambda point, x: Turn(-x, jnp.asarray(True)),
        finish=finish,
    )


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_jax(name, named):
    values = {"x": RANDOM.uniform(-1.5, 1.5, (11, N)), "a": np.linspace(-2, 2.5, 11)}
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(CASES[name]))(values["x"], values["a"])
    for backend in map(named, ("simd", "alone", "cuda")):
        got = run_program(program_of(CASES[name]), values, backend)
        for (key, y), right in zip(got.items(), expected, strict=True):
            np.testing.assert_allclose(y, right, 1e-11, 1e-12, err_msg=f"{backend} {key}")


def test_the_code_is_as_long_for_a_thousand_elements_as_for_a_hundred(named, monkeypatch):
    lines, compile_ = [], Machine.compile

    def counting(machine, module, name):
        lines.append(str(module).count("\n"))
        return compile_(machine, module, name)

    monkeypatch.setattr(Machine, "compile", counting)
    ptx = []
    for size in (100, 1000):
        matrix = RANDOM.normal(size=(size, size))
        program = program_of(lambda x, a, m=matrix: [m @ jnp.roll(x, 1) + jnp.sin(x - a).sum()])
        values = {"x": np.ones((3, size)), "a": np.ones(3)}
        compiled(program, values, "simd")
        ptx.append(compiled(program, values, named("cuda"))[0].launches.finish.ptx.count("\n"))
    assert lines[0] == lines[-1]
    assert ptx[1] < 1.1 * ptx[0]


def test_a_sparse_matrix_skips_its_zeros():
    x = np.ones((1, N))
    x[0, 0] = np.nan
    for backend in ("simd", "alone"):
        got = run_program(program_of(lambda x, a: [SPARSE @ x]), {"x": x, "a": 1.0}, backend)
        np.testing.assert_array_equal(np.isnan(got["y00"][0]), SPARSE[:, 0] != 0)
