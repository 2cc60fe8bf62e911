"""Molnár steady states in Numba: a scalar Dormand–Prince loop."""

import numba
import numpy as np

OPTIONS = {"fastmath": True, "error_model": "numpy"}
inline = numba.njit(**OPTIONS, inline="always")


@inline
def slope(y, p):
    f1, m1, f2, m2 = y
    theta1, theta2, mu1, mu2, mu_f = p
    room = 1 - (f1 + m1 + f2 + m2)
    sons1, sons2 = (1 - theta1) * f1, (1 - theta2) * f2
    return (
        room * (theta1 * f1 * (m1 + m2)) - mu_f * f1,
        room * (sons1 * (m1 + m2 / 2) + sons2 * m1 / 2) - mu1 * m1,
        room * (theta2 * f2 * (m1 + m2)) - mu_f * f2,
        room * (sons2 * (m1 / 2 + m2) + sons1 * m2 / 2) - mu2 * m2,
    )


@inline
def add(y, c, k):
    """Tuples stay in registers, where arrays wouldn't."""
    return y[0] + c * k[0], y[1] + c * k[1], y[2] + c * k[2], y[3] + c * k[3]


@inline
def attempt(y, k1, h, p):
    k2 = slope(add(y, h / 5, k1), p)
    k3 = slope(add(add(y, h * (3 / 40), k1), h * (9 / 40), k2), p)
    k4 = slope(add(add(add(y, h * (44 / 45), k1), h * (-56 / 15), k2), h * (32 / 9), k3), p)
    z = add(add(y, h * (19372 / 6561), k1), h * (-25360 / 2187), k2)
    k5 = slope(add(add(z, h * (64448 / 6561), k3), h * (-212 / 729), k4), p)
    z = add(add(add(y, h * (9017 / 3168), k1), h * (-355 / 33), k2), h * (46732 / 5247), k3)
    k6 = slope(add(add(z, h * (49 / 176), k4), h * (-5103 / 18656), k5), p)
    z = add(add(add(y, h * (35 / 384), k1), h * (500 / 1113), k3), h * (125 / 192), k4)
    z = add(add(z, h * (-2187 / 6784), k5), h * (11 / 84), k6)
    k7 = slope(z, p)
    e = add(add(add((0.0, 0.0, 0.0, 0.0), 71 / 57600, k1), -71 / 16695, k3), 71 / 1920, k4)
    return z, k7, add(add(add(e, -17253 / 339200, k5), 22 / 525, k6), -1 / 40, k7)


@numba.njit(**OPTIONS)
def settle(p, invader, rtol, atol, tolerance):
    theta1, _, mu1, _, mu_f = p
    discriminant = 1 - 4 * (mu_f / theta1 + mu1 / (1 - theta1))
    crowding = 2 / (1 - np.sqrt(discriminant)) if discriminant >= 0 else 0.0
    y = (mu1 / (1 - theta1) * crowding, mu_f / theta1 * crowding, invader, invader)
    k, h = slope(y, p), 0.1
    for _ in range(1_000_000):
        if max(abs(k[0]), abs(k[1]), abs(k[2]), abs(k[3])) < tolerance:
            return y[0] + y[1] + y[2] + y[3]
        z, k_next, e = attempt(y, k, h, p)
        error = (
            (e[0] / (atol + rtol * max(abs(y[0]), abs(z[0])))) ** 2
            + (e[1] / (atol + rtol * max(abs(y[1]), abs(z[1])))) ** 2
            + (e[2] / (atol + rtol * max(abs(y[2]), abs(z[2])))) ** 2
            + (e[3] / (atol + rtol * max(abs(y[3]), abs(z[3])))) ** 2
        ) * (h * h / 4)
        if error <= 1:
            y, k = z, k_next
        h *= min(10.0, max(0.2, 0.9 * (error + 1e-30) ** -0.1))
    return -1.0


def _steady_states(points, rtol, atol, tolerance):
    result = np.empty(len(points))
    for i in numba.prange(len(points)):
        theta1, theta2, mu1, mu2, mu_f, invader = points[i]
        result[i] = settle((theta1, theta2, mu1, mu2, mu_f), invader, rtol, atol, tolerance)
    return result


steady_states = numba.njit(**OPTIONS)(_steady_states)
steady_states_parallel = numba.njit(**OPTIONS, parallel=True)(_steady_states)
