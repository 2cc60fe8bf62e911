"""The largest exponent of Kebir's map as a scalar Numba loop, with its Jacobian by hand."""

import math

import numba
import numpy as np

RENORMALISE_EVERY = 10


@numba.njit(fastmath=True, error_model="numpy")
def exponent(eta_f, gamma, transient, t_end):
    s, s1, s2, maturation, f1, beta2 = 0.05, 0.25, 0.4, 0.6, 0.01, 1.5
    f2 = eta_f * (1 - s) * (1 - s2) / maturation
    j, m, f = 20.0, 15.0, 10.0
    dj, dm, df = 0.6, 0.64, 0.48
    growth = 0.0
    for block in range(t_end // RENORMALISE_EVERY):
        for _ in range(RENORMALISE_EVERY):
            w = j + m + beta2 * f
            power = w**gamma
            share = math.exp(-power)
            females = maturation * j * share
            moved = maturation * dj * share - females * gamma * power / w * (dj + dm + beta2 * df)
            dj, dm, df = (
                s * dj + f1 * dm + f2 * df,
                maturation * dj - moved + s1 * dm,
                moved + s2 * df,
            )
            j, m, f = s * j + f1 * m + f2 * f, maturation * j - females + s1 * m, females + s2 * f
        length = math.sqrt(dj * dj + dm * dm + df * df)
        dj, dm, df = dj / length, dm / length, df / length
        if block * RENORMALISE_EVERY >= transient:
            growth += math.log(length)
    return growth / (t_end - transient)


@numba.njit
def exponents(eta_f, gamma, transient, t_end):
    result = np.empty(len(eta_f))
    for i in range(len(eta_f)):
        result[i] = exponent(eta_f[i], gamma[i], transient, t_end)
    return result
