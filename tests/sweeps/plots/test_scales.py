"""The scale that values get."""

import numpy as np
import pytest

from sweepax.plots.scales import is_logarithmic, scale_of

EVEN = np.linspace(1, 2, 50)


def test_an_outlier_is_left_beyond_the_limits_and_counted():
    scale = scale_of(np.append(EVEN, [1e6, np.nan]))
    assert (scale.low, scale.high, scale.log, scale.below, scale.above) == (1, 2, False, 0, 1)
    assert scale_of(np.append(EVEN, -1e6)).below == 1
    assert not scale_of(np.append(EVEN, 1e6), clip=False).clipped


def test_a_lone_spike_on_a_flat_ground_is_the_picture():
    assert scale_of(np.append(np.zeros(99), 5)).high == 5


@pytest.mark.parametrize(
    ("values", "log"),
    [
        (np.geomspace(1e-3, 10, 30), True),
        (np.array([1, 100, 1e4]), True),
        (np.linspace(1e-3, 1, 500), False),
        (np.linspace(1e-3, 1, 500) ** 2, False),
        (np.geomspace(1, 20, 30), False),
        (np.append(np.geomspace(1e-3, 10, 30), -1), False),
        (np.append(np.geomspace(1e-30, 1e-3, 40), np.linspace(0.01, 1, 60)), False),
    ],
)
def test_only_what_spans_decades_is_logarithmic(values, log):
    assert scale_of(values).log == log


def test_rounding_is_no_variation():
    x = np.linspace(0, 9, 200)
    one = np.sin(x) ** 2 + np.cos(x) ** 2
    assert np.ptp(one) > 0
    assert (scale_of(one).constant, scale_of(one - 1).constant) == (1, 0)
    assert scale_of(np.float32(1) + np.float32(2e-7) * np.float32(x)).constant is not None
    assert scale_of(1 + 1e-9 * x, tolerance=1e-7).constant is not None
    assert scale_of(1 + 1e-9 * x).constant is None
    assert scale_of(1e-20 * np.sin(x)).constant is None  # small, but it has all its digits


def test_choices_can_be_forced():
    scale = scale_of(np.append(EVEN, [0, -1]), log=True, limits=(None, 1.5))
    assert (scale.low, scale.high, scale.log, scale.below, scale.above) == (1, 1.5, True, 2, 25)
    assert not scale_of(np.geomspace(1e-3, 10, 30), log=False).log
    assert scale_of(EVEN, limits=(5, None)).high > 5
    assert scale_of(EVEN, negligible=9, log=True).low == 1
    assert scale_of(EVEN - 1.5, centre=0, limits=(0.1, 1)).centre is None


def test_a_scale_that_diverges_from_a_positive_centre_goes_negative_only_with_its_values():
    assert scale_of(np.linspace(1, 200, 50), centre=1, log=False).low == 0
    assert scale_of(np.linspace(-0.25, 200, 500), centre=2).low == -0.25
    assert scale_of(np.linspace(1, 200, 50), centre=0, log=False).low == -20


def test_an_axis_is_logarithmic_if_it_was_spaced_so():
    assert is_logarithmic(np.geomspace(1, 10, 20))
    assert is_logarithmic(np.array([1, 2, 5, 10, 20, 50]))
    assert not is_logarithmic(np.linspace(0.01, 10, 20))
