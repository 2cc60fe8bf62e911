"""Euler steps of Molnár's field, written by hand in Numba, with ghost cells and no allocation."""

import numba
import numpy as np


@numba.njit(fastmath=True)
def mirror(u):
    u[0], u[-1] = u[1], u[-2]
    for i in range(len(u)):
        u[i, 0], u[i, -1] = u[i, 1], u[i, -2]


@numba.njit(fastmath=True, error_model="numpy")
def step(f, m, next_f, next_m, dt, parameters):
    theta, mu_f, mu_m, diffusion = parameters
    spread = diffusion / 0.25**2
    for i in range(f.shape[0] - 2):
        for j in range(f.shape[1] - 2):
            a, b = f[i + 1, j + 1], m[i + 1, j + 1]
            births = (1 - a - b) * a * b
            bend_f = f[i, j + 1] + f[i + 2, j + 1] + f[i + 1, j] + f[i + 1, j + 2] - 4 * a
            bend_m = m[i, j + 1] + m[i + 2, j + 1] + m[i + 1, j] + m[i + 1, j + 2] - 4 * b
            next_f[i + 1, j + 1] = a + dt * (spread * bend_f + theta * births - mu_f * a)
            next_m[i + 1, j + 1] = b + dt * (spread * bend_m + (1 - theta) * births - mu_m * b)


@numba.njit
def advance(f, m, steps, dt, parameters):
    next_f, next_m = f.copy(), m.copy()
    for _ in range(steps):
        mirror(f)
        mirror(m)
        step(f, m, next_f, next_m, dt, parameters)
        f, m, next_f, next_m = next_f, next_m, f, m
    return f


def females(f, m, steps, dt):
    return advance(np.pad(f, 1), np.pad(m, 1), steps, dt, (0.5, 0.02, 0.03, 1.0))[1:-1, 1:-1]
