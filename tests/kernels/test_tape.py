"""Each point reads its own tape, by whatever way the tape reaches the reading."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_program
from jax import lax
from numpy.testing import assert_allclose

from sweepax.kernels.program import Program, Turn
from sweepax.kernels.tape import Tape, read, with_tape


def plainly(tape, row):
    return read(tape, row, 0, 1)[0]


@jax.jit
def in_a_long_function(tape, row):
    x = plainly(tape, row)
    for _ in range(40):
        x = jnp.log(jnp.exp(x))
    return x


def from_a_copy(tape, row):
    return plainly(lax.cond(row >= 0, lambda: tape, lambda: -tape), row)


def reshaped(tape, row):
    return lax.dynamic_index_in_dim(tape.reshape(-1), row, keepdims=False)


def gathered(tape, row):
    axes = lax.GatherDimensionNumbers((0,), (0,), (0,))
    return lax.gather(tape, row[None], axes, (1, 1), mode="clip")[0]


@pytest.mark.parametrize("backend", ["simd", "alone", "xla"])
@pytest.mark.parametrize("reading", [plainly, in_a_long_function, from_a_copy, reshaped, gathered])
def test_a_point_reads_what_it_wrote(reading, backend):
    def step(point, state):
        count = state[0]
        earlier = jnp.where(count > 0, reading(point.tape, jnp.maximum(count, 1)), 0)
        return Turn((count + 1, earlier + point["a"]), count >= 4)

    program = Program(
        init=lambda point: Turn((jnp.asarray(0), 0 * point["a"]), jnp.asarray(False)),
        step=step,
        finish=lambda point, state: {"x": state[1]},
    )
    tape = Tape(lambda state: (state[0], [state[1]]), lambda width: 128, lambda width: 128)
    a = np.linspace(1, 2, 19)
    assert_allclose(run_program(with_tape(program, tape), {"a": a}, backend)["x"], 5 * a)
