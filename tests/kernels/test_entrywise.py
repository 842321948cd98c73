import numpy as np
import pytest

from rpca_cli.kernels.entries import shrink_and_update
from rpca_cli.kernels.pixels import combine
from tests import twins


@pytest.mark.parametrize("overshoot", [0.0, 0.8])
def test_shrink_is_the_sparse_and_multiplier_step(overshoot):
    data, low_rank, multiplier = np.random.default_rng(0).normal(size=(3, 3, 1001))
    limits = np.array([0.7, 0.2, 1.5])
    state = low_rank + multiplier / 0.5
    sparse = twins.soft(data - low_rank + multiplier, limits[:, None])
    misfit = data - low_rank - sparse

    sums = shrink_and_update(data, low_rank, state, 0.5, limits, overshoot)

    np.testing.assert_allclose(state, data - sparse + multiplier + overshoot * misfit)
    squares = np.square(misfit).sum(), np.square(multiplier + misfit).sum()
    assert sums == pytest.approx((*squares, np.abs(data - low_rank).sum()))


@pytest.mark.parametrize(("dtype", "peak"), [(np.uint8, 255), (np.uint16, 1023), (np.float32, 0)])
def test_combine_is_a_rounded_product(dtype, peak):
    basis = np.random.default_rng(0).integers(-400, 1600, (3, 5001)).astype(np.float32)
    weights, out = np.float32([0.5, -0.25, 0.125]), np.empty(5001, dtype)

    combine(basis, weights, np.float32(peak), np.empty(2048, np.float32), out)

    exact = weights @ basis
    np.testing.assert_array_equal(out, np.floor(exact + 0.5).clip(0, peak) if peak else exact)
