"""The closed form of Molnár's final density, to hold the whole of Table 1 against."""

import numpy as np

AXES = ("theta1", "theta2", "mu1", "mu2", "mu_f")


def final_density(theta1, theta2, mu1, mu2, mu_f):
    """The larger female ratio wins. NaN where the formula doesn't apply."""
    theta = np.maximum(theta1, theta2)
    winner, loser = np.where(theta1 > theta2, mu1, mu2), np.where(theta1 > theta2, mu2, mu1)
    discriminant = 1 - 4 * (mu_f / theta + np.minimum(winner, 2 * loser) / (1 - theta))
    resident = 1 - 4 * (mu_f / theta1 + mu1 / (1 - theta1))
    applies = (
        (resident > 1e-9)
        & (np.abs(theta1 - theta2) > 1e-9)
        & (np.abs(winner - 2 * loser) > 1e-9)
        & (np.abs(discriminant) > 1e-9)
    )
    density = np.where(discriminant < 0, 0, (1 + np.sqrt(np.abs(discriminant))) / 2)
    return np.where(applies, density, np.nan)
