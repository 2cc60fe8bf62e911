"""A seeded slice of the matrix of features and analyses: one cell for each analysis."""

import random

import matrix
import pytest
from matrix import pytestmark, service  # noqa: F401

MODELS = random.Random(0).sample(sorted(matrix.MODELS), len(matrix.ANALYSES))


@pytest.mark.parametrize(("features", "kind"), [*zip(MODELS, matrix.ANALYSES, strict=True)])
def test_a_cell(features, kind, tmp_path, request):
    matrix.test_a_cell(features, kind, tmp_path, request)
