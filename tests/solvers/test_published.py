"""With --variant paper, each method takes its paper's steps."""

import numpy as np
import pytest

from rpca_cli import Factors, SolverSettings
from rpca_cli.solvers.methods.double_threshold import double_threshold
from rpca_cli.solvers.registry import solver_for
from rpca_cli.solvers.storage import observe
from tests import twins
from tests.problems import corrupted, product, relative_error


def solve(matrix, start=None, **options):
    settings = SolverSettings(variant="paper", **options)
    return solver_for(settings).solve(matrix, settings, start)


def near(truth):
    u, values, v = twins.truncated(truth + np.random.default_rng(5).normal(size=truth.shape), 3)
    return Factors(u * values**0.5 * 1.1, v * values**0.5 / 1.1)


@pytest.mark.parametrize(("missing", "gamma", "balancing"), [(0, 2, 1 / 2), (0.4, 3, 1 / 16)])
def test_gd_steps(missing, gamma, balancing):
    matrix, truth = corrupted(missing=missing)
    left, right = start = near(truth)
    rate, seen = 0.5 / np.linalg.norm(left, 2) / np.linalg.norm(right, 2), ~np.isnan(matrix)
    for _ in range(3):
        left, right = twins.gd_step(matrix, left, right, gamma * 0.05, rate, balancing, seen.mean())

    found = solve(matrix, start, corruption=0.05, max_iter=3, incoherence=100).factors

    np.testing.assert_allclose(found.left, left, atol=1e-9)
    np.testing.assert_allclose(found.right, right, atol=1e-9)


def test_gd_starts_from_the_thresholded_svd():
    matrix, _ = corrupted()
    u, values, v = twins.truncated(twins.inliers(matrix, 0.05), 3)
    found = solve(matrix, rank=3, corruption=0.05, max_iter=1, step=1e-12).factors
    assert relative_error(product(found), u * values @ v.T) < 1e-4


def test_gd_keeps_rows_within_the_incoherence_bound():
    matrix, truth = corrupted()
    start = near(truth)
    found = solve(matrix, start, corruption=0.05, max_iter=20, incoherence=1).factors
    bound = np.sqrt(2 * 3 / len(matrix)) * np.linalg.norm(start.left, 2)
    assert np.linalg.norm(found.left, axis=1).max() == pytest.approx(bound)


@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize("retraction", ["orthographic", "projective"])
def test_riemannian_steps(retraction, missing):
    matrix, truth = corrupted(missing=missing)
    expected, step = product(near(truth)), 0.7 / (~np.isnan(matrix)).mean()
    for _ in range(3):
        expected = twins.riemannian_step(matrix, expected, 3, 1.5 * 0.1, step, retraction)

    options = {"method": "riemannian", "retraction": retraction, "corruption": 0.1}
    found = solve(matrix, near(truth), max_iter=3, **options).factors

    np.testing.assert_allclose(product(found), expected, atol=1e-8)


def test_alm_steps():
    matrix, _ = corrupted()
    found = solve(matrix, method="alm", max_iter=5).factors
    # The result is the L step that follows the last iteration.
    np.testing.assert_allclose(product(found), twins.pursuit(matrix, 6), atol=1e-8)


def test_double_threshold_bounds_the_whole_and_each_line():
    matrix = np.random.default_rng(0).normal(size=(50, 40))
    matrix[0] += 100

    kept = double_threshold(matrix, overall=0.1, line=0.2) != 0

    assert kept[0].sum() == 8
    assert np.abs(matrix[kept]).min() > np.quantile(np.abs(matrix), 0.9)
    assert kept[1:].sum() > 140


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "gd"},
        {"method": "gd-partial", "subsample": 0.5},
        {"method": "riemannian"},
        {"method": "riemannian", "line_search": True, "retraction": "projective"},
        {"method": "riemannian", "subsample": 0.5, "line_search": True, "gamma": 2},
        {"method": "double-threshold"},
        {"method": "altproj"},
    ],
    ids=str,
)
def test_published_methods_recover_from_their_own_starts(options):
    matrix, truth = corrupted(400, 300)
    found = solve(matrix, rank=3, corruption=0.08, tol=1e-9, **options)
    assert relative_error(product(found.factors), truth) < 1e-6


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.float64])
def test_a_published_subsample_draws_each_entry_on_its_own(dtype):
    data = observe(np.ones((20_000, 100), dtype), SolverSettings(variant="paper", subsample=0.2))
    # A row's count is then binomial, and says nothing of the next row's.
    counts = data.row_counts
    assert (counts.mean(), counts.var()) == pytest.approx((20, 16), rel=0.05)
    assert abs(np.corrcoef(counts[1:], counts[:-1])[0, 1]) < 0.03
