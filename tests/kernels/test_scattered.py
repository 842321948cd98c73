"""The kernels for scattered entries, against the papers' formulas in NumPy."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from rpca_cli import Factors, SolverSettings
from rpca_cli.kernels.scattered import LINE_MULTIPLE, select_in_lines
from rpca_cli.solvers import lines, scattered
from rpca_cli.solvers.lines import Lines
from rpca_cli.solvers.scattered import ScatteredObservations
from rpca_cli.solvers.storage import observe
from tests import twins
from tests.kernels.test_sweeps import assert_sweep_matches, whole_factors

NUMBER_TYPES = [np.uint8, np.float32, np.float64]


def sample(generator, shape, share, dtype, threads=None):
    """Observations of whole numbers, with an empty first and last line, and the same with NaN."""
    values = generator.integers(0, 40, shape).astype(dtype)
    seen = generator.random(shape) < share
    seen[[0, -1]] = False
    seen[:, [0, -1]] = False
    seen[1, 1] = True
    entries = scipy.sparse.csr_array((values[seen], np.nonzero(seen)), shape=shape)
    return ScatteredObservations(entries, threads), np.where(seen, values, np.nan)


def as_dense(entries):
    listed = entries.tocoo()
    matrix = np.full(listed.shape, np.nan)
    matrix[listed.row, listed.col] = listed.data
    return matrix


def assert_exact_sweep_matches(data, matrix, generator, rank, levels, least_row_limit=0.0):
    factors = whole_factors(generator, matrix.shape, rank, data.dtype)
    residual = matrix - factors.left @ factors.right.T
    row_limits = twins.line_limits(residual, levels[0]).astype(data.dtype) + data.resolution
    column_limits = twins.line_limits(residual.T, levels[1]).astype(data.dtype) + data.resolution
    raised = np.maximum(row_limits, least_row_limit)
    kept = twins.without_outliers(residual, raised, column_limits)

    alone = data.exact_limits(factors, levels)
    limits, sweep = data.exact_sweep(factors, levels, least_row_limit, factors)

    np.testing.assert_array_equal(alone.rows, row_limits)
    np.testing.assert_array_equal(alone.columns, column_limits)
    np.testing.assert_array_equal(limits.rows, raised)
    np.testing.assert_array_equal(limits.columns, column_limits)
    np.testing.assert_array_equal(sweep.rows.products, kept @ factors.right)
    np.testing.assert_array_equal(sweep.columns.products, kept.T @ factors.left)


@pytest.mark.parametrize("dtype", NUMBER_TYPES)
@given(st.integers(3, 90), st.integers(3, 70), st.integers(0, 19), st.booleans())
def test_a_sweep_is_the_formula(dtype, rows, columns, rank, clip):
    generator = np.random.default_rng(rows)
    data, matrix = sample(generator, (rows, columns), 0.4, dtype)
    assert_sweep_matches(data, matrix, generator, rank, clip)


@pytest.mark.parametrize("dtype", NUMBER_TYPES)
@given(
    st.tuples(st.integers(3, 200), st.integers(3, 200)),
    st.integers(0, 19),
    st.tuples(st.floats(0, 0.95), st.floats(0, 0.95)),
    st.sampled_from([0.0, 25.5]),
)
def test_an_exact_sweep_sets_aside_what_the_paper_does(dtype, shape, rank, levels, least_row_limit):
    generator = np.random.default_rng(shape)
    data, matrix = sample(generator, shape, generator.uniform(0.02, 1), dtype)
    assert_exact_sweep_matches(data, matrix, generator, rank, levels, least_row_limit)


@pytest.mark.parametrize("dtype", NUMBER_TYPES)
def test_parts_chunks_and_bands_cover_every_entry_once(dtype, monkeypatch):
    monkeypatch.setattr(scattered, "_CHUNK_ENTRIES", 50)
    monkeypatch.setattr(scattered, "_LEAST_PART_ENTRIES", 100)
    monkeypatch.setattr(scattered, "_LEAST_PART_ENTRIES_PER_COLUMN", 1)
    monkeypatch.setattr(scattered, "_BAND_BYTES", 700)
    monkeypatch.setattr(scattered, "_LEAST_BAND_ENTRIES", 1)
    generator = np.random.default_rng(0)
    data, matrix = sample(generator, (301, 77), 0.3, dtype)
    assert_exact_sweep_matches(data, matrix, generator, 5, (0.2, 0.3))


def test_a_factor_that_outgrows_the_cache_gives_the_same_sweep():
    generator = np.random.default_rng(0)
    data, matrix = sample(generator, (12, 40_000), 0.001, np.float64)
    assert_exact_sweep_matches(data, matrix, generator, 10, (0.2, 0.3))


SIZES = {
    "normal": lambda generator, shape: generator.normal(size=shape),
    "few values": lambda generator, shape: generator.integers(-2, 3, shape),
    "mostly zero": lambda generator, shape: generator.integers(0, 20, shape) // 19,
    "every magnitude": lambda generator, shape: 10 ** generator.uniform(-44, 38, shape),
    "neighbouring floats": lambda generator, shape: 1 + generator.integers(0, 9, shape) * 2.0**-23,
    "unlike lines": lambda generator, shape: (
        generator.normal(size=shape) * 10 ** generator.uniform(-30, 30, (shape[0], 1))
    ),
}


def selected(residuals, level, guesses=0):
    rows, length = residuals.shape
    limits = np.full(rows, guesses, residuals.dtype)
    allowed = np.full(rows, int(level * length))
    select_in_lines(residuals.ravel(), np.arange(rows + 1) * length, allowed, limits)
    return limits


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", SIZES)
@given(st.integers(1, 150), st.floats(0, 0.95))
def test_a_limit_is_the_order_statistic_to_the_last_bit(dtype, kind, vectors, level):
    generator = np.random.default_rng(vectors)
    residuals = SIZES[kind](generator, (20, vectors * LINE_MULTIPLE)).astype(dtype)
    expected = twins.line_limits(residuals, level)
    for guesses in (0, expected, expected * 0.99, expected[::-1], np.inf, np.nan):
        np.testing.assert_array_equal(selected(residuals, level, guesses), expected)


@pytest.mark.parametrize("overflow", [np.inf, np.nan])
def test_selection_ends_on_the_residuals_of_a_diverged_solve(overflow):
    residuals = np.tile(np.arange(16.0), (4, 1))
    residuals[0] = overflow
    residuals[1, 8:] = overflow
    residuals[2, 14:] = overflow
    np.testing.assert_array_equal(selected(residuals, 0.25), [0, 7, 11, 11])


@pytest.mark.parametrize("dtype", NUMBER_TYPES)
def test_the_thread_count_changes_no_digit(dtype):
    found = []
    for threads in (1, 2, 5):
        generator = np.random.default_rng(0)
        data, matrix = sample(generator, (2000, 300), 0.5, dtype, threads)
        factors = Factors(*(generator.normal(size=(side, 3)) for side in matrix.shape))
        limits, sweep = data.exact_sweep(factors, (0.2, 0.2), 0.0, factors)
        found.append((*limits, *sweep.rows, *sweep.columns, sweep.residual))
    np.testing.assert_equal(found[1], found[0])
    np.testing.assert_equal(found[2], found[0])


@pytest.mark.parametrize("dtype", NUMBER_TYPES)
def test_residuals_and_picked_entries_keep_their_places(dtype):
    generator = np.random.default_rng(0)
    data, matrix = sample(generator, (60, 45), 0.3, dtype)
    factors = whole_factors(generator, matrix.shape, 9, data.dtype)

    residuals = as_dense(data.residual_matrix(factors))
    rows, columns, values = data.pick_entries(generator)

    np.testing.assert_array_equal(residuals, matrix - factors.left @ factors.right.T)
    np.testing.assert_array_equal((rows, columns), np.nonzero(~np.isnan(matrix)))
    np.testing.assert_array_equal(values, matrix[rows, columns])


@pytest.mark.parametrize("dtype", [*NUMBER_TYPES, np.uint16])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("fraction", [0.03, 0.2, 1.0])
def test_a_sample_is_the_bernoulli_draw(dtype, order, fraction, monkeypatch):
    monkeypatch.setattr(lines, "_DRAWN_ENTRIES", 500)
    matrix = np.random.default_rng(0).integers(0, 200, (83, 37)).astype(dtype, order)
    if matrix.dtype.kind == "f":
        matrix[matrix > 180] = np.nan
    expected = twins.drawn(matrix, fraction, np.random.default_rng(1))

    rows = Lines.drawn(matrix, fraction, np.random.default_rng(1))

    np.testing.assert_array_equal(as_dense(rows.to_sparse()), expected)
    np.testing.assert_array_equal(as_dense(rows.transposed().to_sparse()), expected.T)


def test_the_thread_count_does_not_change_the_sample(monkeypatch):
    monkeypatch.setattr(lines, "_DRAWN_ENTRIES", 5000)
    matrix = np.random.default_rng(0).integers(0, 200, (2001, 401), np.uint8)
    rows = Lines.drawn(matrix, 0.2, np.random.default_rng(1), threads=4)
    expected = twins.drawn(matrix, 0.2, np.random.default_rng(1))
    np.testing.assert_array_equal(as_dense(rows.to_sparse()), expected)


def test_a_drawn_sample_is_swept_like_missing_entries():
    generator = np.random.default_rng(0)
    matrix = generator.integers(0, 40, (45, 130)).astype(np.uint8).T
    data = observe(matrix, SolverSettings(variant="paper", subsample=0.2, seed=3))
    expected = twins.drawn(matrix, 0.2, np.random.default_rng(3))
    assert_exact_sweep_matches(data, expected, generator, 10, (0.2, 0.2))
