"""The two-sex lattice, written by hand in Numba, with an inline generator and one draw a trial."""

import numba
import numpy as np
from numba import uint64

SIDE = 100


@numba.njit(inline="always")
def xoshiro(state):
    a, b, c, d = state
    word, shifted = a + d, b << uint64(17)
    c, d = c ^ a, d ^ b
    a, b = a ^ d, b ^ c
    site = ((word >> uint64(32)) * uint64(SIDE * SIDE)) >> uint64(32)
    return (
        site,
        word & uint64(2**32 - 1),
        (a, b, c ^ shifted, (d << uint64(45)) | (d >> uint64(19))),
    )


@numba.njit(error_model="numpy")
def simulate(sites, seeds, alpha, m, transient, steps):
    """A male is 1 and a female 8, so that one sum counts both among the neighbours."""
    state = seeds[0], seeds[1], seeds[2], seeds[3]
    son, death = uint64(alpha * 2**32), uint64(m * 2**32)
    alive, total, area = np.count_nonzero(sites), 0, SIDE * SIDE
    for step in range(steps):
        for _ in range(area):
            site, luck, state = xoshiro(state)
            if sites[site] == 0:
                i, column = np.int64(site), site % uint64(SIDE)
                around = sites[i - SIDE] + sites[i + SIDE - area]
                around += sites[i + (SIDE - 1 if column == 0 else -1)]
                around += sites[i + (1 - SIDE if column == SIDE - 1 else 1)]
                if (around & 7) * (around >> 3):  # with r = 1, any pair breeds
                    sites[site] = 1 if luck < son else 8
                    alive += 1
            site, luck, state = xoshiro(state)
            if luck < death and sites[site]:
                sites[site] = 0
                alive -= 1
        total += alive * (step >= transient)
    return total / area / (steps - transient)


def mean_density(alpha, m, transient, steps):
    random = np.random.default_rng(0)
    sites = random.choice(np.uint8([0, 1, 8]), SIDE**2, p=[0.2, 0.8 * alpha, 0.8 * (1 - alpha)])
    return simulate(
        sites, random.integers(2**64, size=4, dtype=np.uint64), alpha, m, transient, steps
    )
