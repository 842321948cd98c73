"""A slice of the benchmark's grid, against the known truth."""

import math

import pytest

from benchmarks.table_problems import FACTORS, grid, relative_error
from rpca_cli import decompose


def covering(cases):
    """The first few cases among which every level of every factor comes."""
    lacking = {(factor, level) for factor, levels in enumerate(FACTORS) for level in levels}
    while lacking:
        case = max(cases, key=lambda each: len(lacking & set(enumerate(each))))
        assert lacking & set(enumerate(case))
        lacking -= set(enumerate(case))
        yield case


def is_well_posed(case):
    """No row loses so many cells, by chance, that its weights are unknown."""
    clean = min(case.shape) * (1 - case.holes) * (1 - 2 * case.outliers)
    return clean >= (10 if case.method == "alm" else 4) * case.rank + 4


@pytest.mark.parametrize("case", list(covering(list(filter(is_well_posed, grid()[:300])))), ids=str)
def test_the_error_is_near_what_the_noise_allows(case):
    matrix, truth = case.build()
    clean = matrix.size * (1 - case.holes) * (1 - case.outliers)
    # What least squares leaves, when it is told the rank and the outliers.
    least = case.noise * math.sqrt(case.rank * sum(case.shape) / clean)
    # The convex program has no term for noise, so much of it goes into L.
    allowed = case.noise if case.method == "alm" else 1.6 * least
    assert relative_error(decompose(matrix, **case.options).low_rank, truth) < allowed + 1e-6
