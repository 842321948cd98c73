import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpca_cli import Factors, SolverSettings
from rpca_cli.solvers.algebra import gram
from rpca_cli.solvers.descent import SparseEstimator
from rpca_cli.solvers.observations import Limits
from rpca_cli.solvers.storage import (
    LESSER_RIDGE,
    RIDGE,
    MaskedObservations,
    ScatteredObservations,
    TiledObservations,
    observe,
)
from tests import twins


def whole_factors(generator, shape, rank, dtype):
    """Whole numbers make residuals exact and full of ties, as in 8-bit video."""
    return Factors(*(generator.integers(-3, 4, (side, rank)).astype(dtype) for side in shape))


def assert_sweep_matches(data, matrix, generator, rank, clip):
    factors = whole_factors(generator, matrix.shape, rank, data.dtype)
    probes = whole_factors(generator, matrix.shape, 2, data.dtype)
    limits = Limits(*(generator.integers(0, 30, side).astype(data.dtype) for side in matrix.shape))
    residual = matrix - factors.left @ factors.right.T
    kept = twins.without_outliers(residual, *limits, clip)

    sweep = data.sweep(factors, limits, probes, clip)

    np.testing.assert_array_equal(sweep.rows.products, kept @ probes.right)
    np.testing.assert_array_equal(sweep.columns.products, kept.T @ probes.left)
    np.testing.assert_array_equal(sweep.rows.beyond, (abs(residual) > limits.rows[:, None]).sum(1))
    np.testing.assert_array_equal(sweep.columns.beyond, (abs(residual) > limits.columns).sum(0))
    assert sweep.residual == pytest.approx(np.linalg.norm(kept.astype(float)), rel=1e-5)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.float64])
@given(st.integers(1, 1300), st.integers(1, 23), st.integers(0, 5), st.booleans())
def test_dense_sweep_is_the_formula(dtype, rows, columns, rank, clip):
    generator = np.random.default_rng(rows)
    matrix = generator.integers(0, 40, (rows, columns)).astype(dtype)
    assert_sweep_matches(observe(matrix, SolverSettings()), matrix, generator, rank, clip)


@given(st.integers(5, 90), st.integers(5, 40), st.integers(0, 4), st.booleans())
def test_scattered_sweep_is_the_formula(rows, columns, rank, clip):
    generator = np.random.default_rng(rows)
    matrix = generator.integers(0, 40, (rows, columns)).astype(float)
    matrix[generator.random(matrix.shape) < 0.4] = np.nan
    data = observe(matrix, SolverSettings(variant="paper"))
    assert_sweep_matches(data, matrix, generator, rank, clip)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.float64])
@given(st.integers(1, 1300), st.integers(1, 23), st.integers(0, 5), st.booleans())
def test_masked_sweep_is_the_formula(dtype, rows, columns, rank, clip):
    generator = np.random.default_rng(rows)
    values = generator.integers(0, 40, (rows, columns)).astype(dtype)
    missing = generator.random(values.shape) < 0.3
    matrix = np.where(missing, np.nan, values)
    data = MaskedObservations(np.ma.array(values, mask=missing) if dtype == np.uint8 else matrix)

    assert_sweep_matches(data, matrix, generator, rank, clip)
    np.testing.assert_array_equal(data.row_counts, (~missing).sum(axis=1))
    np.testing.assert_array_equal(data.column_counts, (~missing).sum(axis=0))


@pytest.mark.parametrize(
    ("share", "storage"), [(0.1, MaskedObservations), (0.7, ScatteredObservations)]
)
def test_a_matrix_with_most_entries_there_stays_dense(share, storage):
    matrix = np.where(np.random.default_rng(0).random((50, 40)) < share, np.nan, 1.0)
    assert type(observe(matrix, SolverSettings())) is storage


def test_masked_lines_are_completed_by_their_own_normal_equations():
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(70, 40))
    matrix[:20, 8:] = np.nan
    data, probes = (
        MaskedObservations(matrix),
        Factors(*(generator.normal(size=(n, 3)) for n in (70, 40))),
    )
    sweep = data.sweep(
        whole_factors(generator, (70, 40), 0, float), data.uniform_limits(np.inf), probes
    )

    found = data.as_if_complete(sweep, probes)

    for lines, probe, completed in zip((matrix, matrix.T), probes[::-1], found, strict=True):
        for line, products in zip(lines, completed, strict=True):
            there, whole = ~np.isnan(line), probe.T @ probe
            normal = probe[there].T @ probe[there] + RIDGE * there.mean() * whole
            lesser = whole - np.outer(whole[0], whole[0]) / whole[0, 0]
            normal += LESSER_RIDGE * (1 - there.mean()) ** 2 * lesser
            expected = np.linalg.solve(normal, line[there] @ probe[there]) @ whole
            np.testing.assert_allclose(products, expected, atol=1e-9)


def test_sampled_runs_are_swept_like_missing_entries():
    generator = np.random.default_rng(0)
    matrix = generator.integers(1, 40, (9001, 30)).astype(np.uint8)
    data = TiledObservations(matrix, 0.2, generator)
    nothing = whole_factors(generator, matrix.shape, 0, np.float32)
    each_column = Factors(np.zeros(matrix.shape, np.float32), np.eye(30, dtype=np.float32))
    seen = data.sweep(nothing, data.uniform_limits(np.inf), each_column).rows.products > 0

    assert seen.mean() == pytest.approx(0.2) == data.fraction
    assert_sweep_matches(data, np.where(seen, matrix, np.nan), generator, 3, clip=False)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("level", [0.05, 0.3])
def test_ties_never_set_aside_more_than_the_level(missing, level):
    generator = np.random.default_rng(1)
    matrix = generator.integers(0, 4, (200, 60)).astype(float)
    matrix[generator.random(matrix.shape) < missing] = np.nan
    data = observe(matrix, SolverSettings(variant="paper"))
    factors = whole_factors(generator, matrix.shape, 1, float)
    kept = twins.inliers(matrix - factors.left @ factors.right.T, level)

    sweep = SparseEstimator(data, (level, level), exact=True).sweep(factors)

    np.testing.assert_array_equal(sweep.rows.products, kept @ factors.right)
    assert (sweep.rows.beyond <= level * data.row_counts).all()
    assert (sweep.columns.beyond <= level * data.column_counts).all()


def test_carried_limits_approach_the_selected_ones():
    generator = np.random.default_rng(2)
    matrix = generator.normal(size=(600, 500)) * np.geomspace(0.2, 5, 600)[:, None]
    estimator = SparseEstimator(observe(matrix, SolverSettings()), (0.2, 0.2))
    for _ in range(15):
        estimator.sweep(whole_factors(generator, matrix.shape, 0, float))

    np.testing.assert_allclose(estimator.applied.rows, twins.line_limits(matrix, 0.2), rtol=0.2)
    np.testing.assert_allclose(estimator.applied[1], twins.line_limits(matrix.T, 0.2), rtol=0.25)


@pytest.mark.parametrize("dtype", [np.uint8, np.float64])
@pytest.mark.parametrize("fraction", [1, 0.25])
@pytest.mark.parametrize("columns", [40, 240])
def test_exact_limits_are_order_statistics(dtype, fraction, columns):
    generator = np.random.default_rng(3)
    matrix = generator.integers(1, 250, (3001, columns)).astype(dtype)
    data = TiledObservations(matrix, fraction, generator)
    each_column = Factors(np.zeros(matrix.shape), np.eye(columns))
    nothing = whole_factors(generator, matrix.shape, 0, float)
    seen = data.sweep(nothing, data.uniform_limits(np.inf), each_column).rows.products > 0
    factors = Factors(
        *(generator.normal(size=(side, 2)).astype(data.dtype) for side in matrix.shape)
    )
    residual = np.where(seen, matrix - factors.left @ factors.right.T, np.nan)

    limits = data.exact_limits(factors, (0.3, 0.1))

    np.testing.assert_allclose(limits.rows, twins.line_limits(residual, 0.3), atol=1e-3)
    np.testing.assert_allclose(limits.columns, twins.line_limits(residual.T, 0.1), atol=1e-3)


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_thin_factors_have_the_same_gram_matrix(rank):
    first, second = (np.random.default_rng(n).random((n, 30_000), "f4").T for n in (rank, 2))
    np.testing.assert_allclose(gram(first, second), first.T.astype(float) @ second, rtol=1e-4)
