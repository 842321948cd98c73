import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import rpca_cli
from rpca_cli import Factors, SolverSettings, StopReason, decompose
from rpca_cli.solvers.registry import solver_for
from tests.problems import corrupted, product, relative_error

FACTORED = ["gd", "gd-partial", "riemannian", "double-threshold", "altproj"]
ALL = [*FACTORED, "alm"]
WITH_MISSING = ["gd", "riemannian", "double-threshold", "alm"]


def solve(matrix, start=None, **options):
    settings = SolverSettings(**options)
    return solver_for(settings).solve(matrix, settings, start)


def ranked(method, rank):
    return {"method": method, "rank": None if method == "alm" else rank}


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL)
def test_rank_ten_with_a_tenth_outliers(method):
    side = 400 if method == "alm" else 1000
    matrix, truth = corrupted(side, side, 10, 0.1)
    result = decompose(matrix, **ranked(method, 10))
    assert relative_error(result.low_rank, truth) < 1e-6
    assert relative_error(result.sparse, matrix - truth) < 1e-6
    assert result.report["stop_reason"] == "converged"


def test_altproj_told_the_truth_reaches_it():
    generator = np.random.default_rng(1)
    left, right = (np.linalg.qr(generator.normal(size=(1000, 10)))[0] for _ in range(2))
    truth = left @ right.T / (left @ right.T).std()
    spikes = (generator.random(truth.shape) < 0.1) * generator.uniform(-10, 10, truth.shape)
    result = decompose(truth + spikes, method="altproj", rank=10, corruption=0.1)
    assert relative_error(result.low_rank, truth) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("method", [*WITH_MISSING, "gd-partial"])
def test_most_entries_missing(method):
    matrix, truth = corrupted(1000, 1000, 10, 0.1, missing=0.7)
    assert relative_error(decompose(matrix, **ranked(method, 10)).low_rank, truth) < 1e-4


@pytest.mark.parametrize("method", WITH_MISSING)
def test_plain_completion(method):
    matrix, truth = corrupted(200, 150, outliers=0, missing=0.6)
    result = decompose(matrix, method=method, corruption=0)
    assert relative_error(result.low_rank, truth) < 1e-6
    assert not result.sparse.any()


@pytest.mark.parametrize("method", ["gd", "riemannian", "double-threshold", "altproj", "alm"])
@pytest.mark.parametrize(("rank", "outliers"), [(1, 0.0), (4, 0.05), (12, 0.15)])
def test_rank_and_corruption_are_estimated(method, rank, outliers):
    matrix, _ = corrupted(300, 250, rank, outliers)
    report = decompose(matrix, method=method).report
    assert report["rank"] == rank
    assert report["corruption"] == pytest.approx(outliers, abs=0.005)


@pytest.mark.parametrize("method", ["gd", "riemannian"])
def test_noisy_data_converge_to_within_the_noise(method):
    matrix, truth = corrupted(600, 200)
    generator = np.random.default_rng(1)
    matrix += generator.normal(size=matrix.shape) * generator.uniform(0.01, 0.2, (600, 1))
    for tol in (None, 1e-9):
        result = decompose(matrix, method=method, tol=tol)
        assert (result.report["stop_reason"], result.report["rank"]) == ("converged", 3)
        assert relative_error(result.low_rank, truth) < 0.02


@pytest.mark.parametrize("method", ["gd", "riemannian"])
def test_a_component_of_a_few_columns_survives_subsampling(method):
    generator = np.random.default_rng(0)
    left = generator.uniform(20, 100, (20_000, 2))
    right = np.column_stack([np.ones(100), np.arange(100) == 7])
    matrix = (left @ right.T + generator.normal(size=(20_000, 100))).astype(np.float32)
    start = rpca_cli.Factors(left, right)

    found = solve(
        matrix, start, method=method, subsample=0.2, corruption=0.1, step=1.0, max_iter=40
    )

    assert relative_error(product(found.factors), product(start)) < 0.02


@pytest.mark.parametrize("method", ALL)
def test_a_seed_repeats_its_result_on_any_number_of_threads(method):
    matrix, _ = corrupted(3000, 200)
    first, second = (
        solve(matrix, **ranked(method, 3), seed=4, threads=threads, max_iter=5).factors
        for threads in (1, 2)
    )
    np.testing.assert_allclose(product(first), product(second), atol=1e-10)


@pytest.mark.slow
def test_the_seed_picks_the_subsample():
    matrix, _ = corrupted(400, 300)
    matrix += np.random.default_rng(0).normal(0, 0.1, matrix.shape)
    first, again, other = (decompose(matrix, subsample=0.5, seed=s).low_rank for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert relative_error(other, first) > 1e-3


@pytest.mark.parametrize("method", ALL)
def test_the_iteration_limit_is_not_reached_in_silence(method):
    solution = solve(corrupted(400, 300)[0], **ranked(method, 3), max_iter=1)
    assert (solution.stop_reason, solution.iterations) == (StopReason.MAX_ITER, 1)
    assert "did not converge" in solution.warnings[0]


@pytest.mark.parametrize("method", ["gd", "riemannian", "double-threshold"])
def test_divergence_is_an_error(method):
    with pytest.raises(rpca_cli.SolverError, match="diverged"):
        decompose(corrupted(400, 300)[0], method=method, rank=3, corruption=0, step=50)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gd", "riemannian"])
def test_sparse_input_is_never_made_dense(method):
    generator, side = np.random.default_rng(0), 12_000
    left, right = generator.normal(size=(2, side, 2))
    rows, columns = np.divmod(np.unique(generator.integers(side**2, size=80 * side)), side)
    values = np.einsum("ik,ik->i", left[rows], right[columns])
    matrix = scipy.sparse.csr_array((values, (rows, columns)))

    tracemalloc.start()
    found = decompose(matrix, "out", method=method, rank=2, tol=1e-7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < side**2
    assert "written as factors" in found.report["warnings"][0]
    stored = np.load("out/factors.npz")
    assert relative_error(stored["left"][:200] @ stored["right"].T, left[:200] @ right.T) < 1e-4
    assert scipy.sparse.load_npz("out/sparse.npz").shape == matrix.shape


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_entry_loss(missing):
    matrix, truth = corrupted(missing=missing)
    solution, _ = rpca_cli.minimise_loss(rpca_cli.EntryLoss(matrix), 3, 0.05)
    assert relative_error(product(solution.factors), truth) < 1e-4


def test_the_sensing_loss():
    matrix, truth = corrupted(40, 30, 2, 0.03)
    operator = aslinearoperator(np.random.default_rng(0).normal(size=(800, matrix.size)))
    loss = rpca_cli.SensingLoss(operator, operator @ matrix.ravel(), matrix.shape)
    solution, sparse = rpca_cli.minimise_loss(loss, 2, 0.04)
    assert relative_error(product(solution.factors), truth) < 1e-4
    assert relative_error(sparse, matrix - truth) < 1e-3


def test_alm_completes_a_matrix_of_high_rank():
    generator = np.random.default_rng(0)
    truth = generator.normal(size=(200, 50)) @ generator.normal(size=(50, 200))
    matrix = np.where(generator.random(truth.shape) < 0.25, np.nan, truth)
    found = decompose(matrix, method="alm", corruption=0, tol=1e-7, max_iter=150).low_rank
    assert np.linalg.norm(found - truth) < 1e-2 * np.linalg.norm(truth)


@pytest.mark.parametrize(("rank", "masked"), [(8, True), (9, True), (16, True), (16, False)])
def test_a_subsample_is_stable_when_few_frames_carry_a_component(rank, masked):
    generator = np.random.default_rng(0)
    # A steady scene, and lights that are each on in three frames.
    weights = np.zeros((160, rank))
    weights[:, 0] = 10
    for light in range(1, rank):
        weights[8 * light : 8 * light + 3, light] = 1
    weights += 0.1 * generator.normal(size=weights.shape)
    patterns = generator.normal(size=(6000, rank))
    truth = patterns @ weights.T
    noisy = truth + 0.05 * generator.normal(size=truth.shape)
    matrix = np.ma.array(noisy, np.float32, mask=generator.random(truth.shape) < 0.1)
    matrix = matrix if masked else matrix.filled(np.nan)
    settings = SolverSettings(method="gd-partial", rank=rank, corruption=0, max_iter=60)
    start = Factors(patterns + 0.3 * generator.normal(size=patterns.shape), weights)

    found = solver_for(settings).solve(matrix, settings, start)

    assert found.stop_reason is StopReason.CONVERGED
    assert relative_error(product(found.factors), truth) < 0.015


@pytest.mark.parametrize("rank", [8, 9, 14])
def test_a_high_rank_is_stable_when_objects_hide_pixels_for_long(rank):
    generator = np.random.default_rng(0)
    # A steady scene, and lights that are each on in one stretch of ten frames.
    weights = np.c_[np.full(160, 10), np.eye(16).repeat(10, axis=0)[:, : rank - 1]]
    patterns = generator.normal(size=(3000, rank))
    truth = patterns @ weights.T
    # A tenth of the pixels show in only one such stretch.
    hidden = np.arange(160) // 10 != generator.integers(16, size=(3000, 1))
    hidden[300:] = False
    noisy = truth + 0.05 * generator.normal(size=truth.shape)
    settings = SolverSettings(rank=rank, corruption=0, max_iter=60)
    start = Factors(patterns + 0.3 * generator.normal(size=patterns.shape), weights)

    found = solver_for(settings).solve(np.ma.array(noisy, np.float32, mask=hidden), settings, start)

    assert found.stop_reason is StopReason.CONVERGED
    assert relative_error(product(found.factors)[~hidden], truth[~hidden]) < 0.015
