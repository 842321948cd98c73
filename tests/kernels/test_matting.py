"""The matte's kernels against plain NumPy and SciPy."""

import cv2
import numpy as np
import pytest
from scipy import ndimage

from rpca_cli.kernels.matting import MOMENTS, add_evidence, add_moments, reconstruct, relax

UPPER = np.triu_indices(3)
pytestmark = pytest.mark.parametrize("shape", [(1, 1), (1, 6), (9, 14), (12, 7)], ids=str)


def uniform(*shape):
    return np.random.default_rng(shape).random(shape, np.float32)


def moments_of(colours, weights):
    each = np.stack([np.ones_like(weights), *colours, *(colours[:, None] * colours)[UPPER]], -1)
    even = np.pad(each * weights[..., None], [*((0, side % 2) for side in weights.shape), (0, 0)])
    return even.reshape(len(even) // 2, 2, -1, 2, MOMENTS).mean(axis=(1, 3))


def test_moments(shape):
    colours, weights = uniform(3, *shape), (uniform(*shape) - 0.2).clip(0)
    expected = moments_of(colours, weights)
    add_moments(colours, weights, found := np.zeros_like(expected))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_evidence_is_that_of_generalised_least_squares(shape):
    frame, background, colours = uniform(3, 3, *shape)
    alpha, unrest, prior, chance = uniform(4, *shape) + np.float32(0.01)
    moments, band = moments_of(colours, unrest), chance > 0.2
    moments /= moments[..., :1]
    noise = np.array([0.02, 0.01, 0.03], np.float32)
    precision, weighted = prior.copy(), prior / 2

    add_evidence(frame, background, moments, noise, unrest, alpha, band, precision, weighted)

    local = cv2.resize(moments, None, fx=2, fy=2)
    for y, x in np.ndindex(shape):
        mean, products, guess = local[y, x, 1:4], np.zeros((3, 3)), alpha[y, x]
        products[UPPER] = products.T[UPPER] = local[y, x, 4:]
        step, seen = mean - background[:, y, x], frame[:, y, x] - background[:, y, x]
        for _ in range(2):
            spread = guess**2 * (products - np.outer(mean, mean)) + np.diag(unrest[y, x] * noise)
            direction = band[y, x] * np.linalg.solve(spread, step)
            expected = prior[y, x] + direction @ step, prior[y, x] / 2 + direction @ seen
            guess = np.clip(expected[1] / expected[0], 0, 1)
        assert (precision[y, x], weighted[y, x]) == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_a_jacobi_step(shape):
    rows, columns = shape
    weighted, total = uniform(2, *shape) + 1
    across, down = uniform(rows, columns + 1), uniform(rows + 1, columns)
    alpha = uniform(rows + 2, columns + 2)
    relax(weighted, total, across, down, alpha, found := np.zeros_like(alpha))
    sideways = across[:, :-1] * alpha[1:-1, :-2] + across[:, 1:] * alpha[1:-1, 2:]
    upright = down[:-1] * alpha[:-2, 1:-1] + down[1:] * alpha[2:, 1:-1]
    np.testing.assert_allclose(found, np.pad((weighted + sideways + upright) / total, 1), 1e-5)


def test_reconstruction(shape):
    limit, chance = uniform(2, *shape)
    found = limit * (chance >= np.quantile(chance, 0.98))
    expected, cross = found.copy(), ndimage.generate_binary_structure(2, 1)
    for _ in range(limit.size):
        expected = np.minimum(ndimage.grey_dilation(expected, footprint=cross), limit)
    reconstruct(found, limit)
    np.testing.assert_array_equal(found, expected)
