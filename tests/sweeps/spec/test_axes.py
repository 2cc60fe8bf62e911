from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sweepax.spec.design import Range


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(-999, 999), st.integers(1, 999), st.integers(2, 50), st.integers(-30, 30))
def test_ranges_are_the_decimals_that_one_would_write(first, stride, count, power):
    written = [float(Decimal(first + i * stride).scaleb(power)) for i in range(count)]
    ends = {"start": written[0], "stop": written[-1]}
    assert Range(**ends, step=float(Decimal(stride).scaleb(power))).values().tolist() == written
    assert Range(**ends, num=count).values().tolist() == written


@pytest.mark.parametrize(
    ("axis", "values"),
    [
        ({"start": 0, "stop": 1, "step": 0.3}, [0, 0.3, 0.6, 0.9]),
        ({"start": 0, "stop": 1, "step": 1 / 3}, [0, 1 / 3, 2 / 3, 1]),
        ({"start": 0, "stop": 0.3, "step": 0.1 + 2e-17}, [0, 0.1, 0.2, 0.3]),
        ({"start": 2, "stop": 2, "step": 1}, [2]),
        ({"start": 2, "stop": 2, "num": 1}, [2]),
        ({"start": 1e-5, "stop": 1, "num": 6, "scale": "log"}, [1e-5, 1e-4, 1e-3, 0.01, 0.1, 1]),
        ({"start": 1, "stop": 16, "num": 5, "scale": "log"}, [1, 2, 4, 8, 16]),
    ],
)
def test_values(axis, values):
    np.testing.assert_array_equal(Range(**axis).values(), values)
