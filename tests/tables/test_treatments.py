"""Right answers by default, for each kind of matrix that once went wrong."""

import numpy as np
import pytest
import scipy.sparse

from benchmarks.table_controls import Idle, PlainSvd, spiked_scores
from benchmarks.table_problems import Case, death_rates, faces, song
from rpca_cli import decompose
from rpca_cli.solvers.methods.gd import GradientDescent
from rpca_cli.tables.noise import significant_score
from rpca_cli.tables.row_model import RowModel
from tests.problems import corrupted, relative_error


@pytest.fixture
def generator():
    return np.random.default_rng(7)


def low_rank(generator, rows, columns, rank):
    return generator.normal(size=(rows, rank)) @ generator.normal(size=(rank, columns)) / rank**0.5


def in_mixed_units(generator, rows=400, columns=12):
    noise = generator.normal(size=(rows, columns)) * generator.uniform(0.05, 0.3, columns)
    return (low_rank(generator, rows, columns, 2) + noise + 5) * np.geomspace(1e-3, 1e3, columns)


def test_clean_data_in_mixed_units_has_next_to_no_outliers(generator):
    report = decompose(in_mixed_units(generator)).report
    assert report["corruption"] < 0.002
    assert (report["rank"], report["treatment"], report["warnings"]) == (3, "table", [])


def test_an_outlier_is_judged_by_the_noise_and_not_by_its_size(generator):
    table = in_mixed_units(generator)
    # Within its column's range, and a millionth of the last column's entries.
    table[7, 0] = table[:, 0].max() if table[7, 0] < table[:, 0].mean() else table[:, 0].min()
    worst = decompose(table).outliers[0]
    assert (worst.row, worst.column, worst.value) == (8, 1, table[7, 0])


def test_long_tailed_and_nearly_constant_columns_are_not_outliers(generator):
    sizes = np.exp(generator.uniform(0, 8, 400))
    table = np.column_stack([in_mixed_units(generator), sizes, np.ones(400), np.zeros(400)])
    flagged = decompose(table).sparse != 0
    assert flagged.mean(axis=0).max() < 0.04


def test_variables_may_be_in_the_rows(generator):
    table = in_mixed_units(generator).T
    table[2, 40] += 8 * table[2].std()
    result = decompose(table)
    assert result.outliers[0][:2] == (3, 41)
    assert result.report["corruption"] < 0.002


def test_with_a_rank_given_outliers_of_every_size_are_kept(generator):
    noise = generator.normal(0, 0.01, (200, 60))
    errors = np.exp(generator.uniform(-2, 1, noise.shape)) * (generator.random(noise.shape) < 0.1)
    found = decompose(low_rank(generator, 200, 60, 2) + noise + errors, rank=2).sparse != 0
    assert np.mean(found != (errors != 0)) < 0.005


def test_tiny_tables():
    table = np.outer([2.0, 5, 3, 7, 4, 6, 1], [10, 20, 30, 5])
    table[4, 2] += 800
    assert [outlier[:2] for outlier in decompose(table).outliers] == [(5, 3)]
    assert decompose([[5, 9, 11], [7, 2, 3], [1, 8, 4]]).outliers == []


def test_spikes_in_a_decaying_spectrum(generator):
    hours = np.arange(16)
    curves = generator.multivariate_normal(hours, np.exp(-abs(hours[:, None] - hours) / 8), 200)
    spikes = generator.random(curves.shape) < 0.02
    found = decompose(curves + 8 * spikes).sparse != 0
    assert np.count_nonzero(found != spikes) <= 0.05 * spikes.sum()


@pytest.mark.parametrize("options", [{}, {"corruption": 0}, {"rank": 3}], ids=str)
def test_holes_are_filled_far_better_than_by_the_mean(generator, options):
    table = in_mixed_units(generator, columns=8)
    hidden = generator.random(table.shape) < 0.1
    filled = decompose(np.where(hidden, np.nan, table), **options).low_rank
    # The mean scores 1, and regression on all the other columns, with none hidden, 0.47.
    assert np.sqrt(np.square((filled - table) / table.std(axis=0))[hidden].mean()) < 0.6


def test_the_solvers_sparse_term_does_the_work(generator):
    table = in_mixed_units(generator, 300)
    (found, error), *others = (
        spiked_scores(table, solver, 3) for solver in (GradientDescent(), PlainSvd(), Idle())
    )
    assert all(found > other + 0.05 and 1.25 * error < its_error for other, its_error in others)


def test_the_textbook_problem_is_solved_as_it_is():
    matrix, truth = Case((500, 20), 5, 0.05, 10, 0.05, 0, "gd", False).build()
    result, turned = decompose(matrix), decompose(matrix.T)
    assert (result.report["treatment"], result.report["rank"]) == ("plain", 5)
    assert relative_error(result.low_rank, truth) < 0.04
    scores = {each["treatment"]: each["score"] for each in result.report["candidates"]}
    assert 0 < scores["plain"] <= 1.01 * scores["table"]
    np.testing.assert_allclose(turned.low_rank.T, result.low_rank, atol=1e-8)


@pytest.mark.slow
def test_a_given_rank_is_as_robust_as_an_estimated_one(generator):
    table = in_mixed_units(generator, 300)
    spiked = table + 8 * table.std(axis=0) * (generator.random(table.shape) < 0.1)
    spiked[generator.random(table.shape) < 0.05] = np.nan
    results = [decompose(spiked, rank=rank) for rank in (None, 3, 5)]
    errors = [np.std((each.low_rank - table) / table.std(axis=0)) for each in results]
    assert results[1].report["rank"] == 3 <= results[2].report["rank"] <= 5
    assert max(errors[1:]) < 1.2 * errors[0]


@pytest.mark.parametrize(
    ("build", "share"),
    [(death_rates, 0.1), (faces, 0.45), pytest.param(song, 0.6, marks=pytest.mark.slow)],
)
def test_outliers_in_one_place_stay_out_of_the_low_rank_part(build, share):
    matrix, truth = build()
    assert relative_error(decompose(matrix).low_rank, truth) < share * relative_error(matrix, truth)


def test_a_column_of_flags_is_not_outliers(generator):
    flags = generator.random((400, 2)) < (0.1, 0.3)
    assert (
        decompose(np.column_stack([in_mixed_units(generator), flags])).report["corruption"] < 0.002
    )


def test_a_wide_tables_columns_keep_their_own_noise(generator):
    table = low_rank(generator, 40, 120, 2) + generator.normal(0, 0.1, (40, 120))
    assert decompose(table * np.geomspace(1, 15, 120)).report["corruption"] < 0.002


@pytest.mark.parametrize("options", [{"variant": "paper"}, {"step": 0.01, "tol": 0.1}], ids=str)
def test_a_solve_that_stops_far_from_a_fit_says_so(options):
    matrix, truth = corrupted(20, 400, 3, 0.1)
    result = decompose(matrix, rank=3, corruption=0.05, **options)
    assert relative_error(result.low_rank, truth) > 0.01
    assert any("away from a better fit" in warning for warning in result.report["warnings"])


@pytest.mark.parametrize("shape", [(200, 6), (6, 200)])
def test_unrelated_columns_are_said_to_have_no_fit(generator, shape):
    assert "No fit was found" in decompose(generator.normal(size=shape)).report["warnings"][0]


def test_a_long_table_is_judged_on_all_its_rows(generator):
    table = in_mixed_units(generator, 9000, 20)
    spikes = generator.random(table.shape) < 0.01
    found = decompose(table + 8 * spikes * table.std(axis=0)).sparse != 0
    assert np.count_nonzero(found != spikes) <= 0.02 * spikes.sum()


def test_a_flat_spectrum_of_high_rank(generator):
    left, right = np.linalg.qr(generator.normal(size=(2, 150, 28)))[0]
    truth = left @ right.T
    result = decompose(truth + (generator.random(truth.shape) < 0.02) * 0.4)
    assert result.report["rank"] == 28
    assert relative_error(result.low_rank, truth) < 1e-6


def test_single_precision_rounding_is_not_structure():
    report = decompose(corrupted(3000, 40, 2, 0.02)[0].astype(np.float32)).report
    assert report["rank"] == 2
    assert report["corruption"] == pytest.approx(0.02, abs=0.002)


@pytest.mark.parametrize("options", [{}, {"rank": 4}, {"method": "alm"}], ids=str)
def test_a_matrix_that_is_mostly_zeros(generator, options):
    truth = np.kron(np.eye(4), np.ones((40, 40)))
    flipped = np.where(generator.random(truth.shape) < 0.02, 1 - truth, truth)
    assert relative_error(decompose(flipped, **options).low_rank, truth) < 1e-6


@pytest.mark.parametrize("rank", [None, 4])
def test_outliers_all_of_one_sign(generator, rank):
    truth = low_rank(generator, 160, 160, 4)
    spikes = generator.uniform(5, 10, truth.shape) * (generator.random(truth.shape) < 0.28)
    assert relative_error(decompose(truth + spikes, rank=rank).low_rank, truth) < 1e-6


@pytest.mark.parametrize(("columns", "rank", "share"), [(8, 1, 0.02), (10, 2, 0.02), (6, 4, 0)])
def test_thin_exact_tables(generator, columns, rank, share):
    truth = low_rank(generator, 2000, columns, rank)
    spikes = generator.choice([-8, 8], truth.shape) * (generator.random(truth.shape) < share)
    report = decompose(truth + spikes).report
    assert report["rank"] == rank
    assert report["corruption"] == pytest.approx(share, abs=0.005)


@pytest.mark.parametrize("kind", ["rows", "columns"])
def test_corrupt_lines_are_named_and_get_no_component(generator, kind):
    truth = low_rank(generator, 150, 120, 3)
    matrix = truth.copy()
    matrix[:4] = 10 * generator.normal(size=(4, 120))
    result = decompose(matrix if kind == "rows" else matrix.T)
    found = result.low_rank if kind == "rows" else result.low_rank.T
    assert (result.report["rank"], result.report[f"corrupt_{kind}"]) == (3, [1, 2, 3, 4])
    assert relative_error(found[4:], truth[4:]) < 1e-6


def test_a_corrupt_row_of_a_noisy_table_is_named(generator):
    table = in_mixed_units(generator)
    table[30] += 10 * table.std(axis=0) * generator.choice([-1, 1], 12)
    assert decompose(table).report["corrupt_rows"] == [31]


def test_one_odd_day_stays_out_of_the_low_rank_part(generator):
    busy = np.arange(96) // 32 == 1
    days = np.where(busy, 80.0, 20.0) * generator.uniform(0.9, 1.1, (14, 96))
    days[9, busy] += 80
    assert decompose(days).sparse[9, busy].mean() == pytest.approx(80, rel=0.1)


@pytest.mark.parametrize("options", [{}, {"rank": 3, "corruption": 0}], ids=str)
def test_long_tailed_ratings_beat_the_mean(generator, options):
    rows, columns = 250, 300
    ratings = 3.5 + low_rank(generator, rows, columns, 2) * 0.7
    ratings += generator.normal(0, 0.5, ratings.shape)
    chance = 0.05 * np.outer(
        generator.lognormal(0, 0.9, rows), generator.lognormal(0, 1.5, columns)
    )
    seen = generator.random(ratings.shape) < chance
    kept = np.ix_(seen.any(axis=1), seen.any(axis=0))
    ratings, seen = ratings[kept], seen[kept]
    filled = decompose(scipy.sparse.csr_array(ratings * seen), **options).low_rank
    assert np.sqrt(np.square(filled - ratings)[~seen].mean()) < 0.97 * ratings.std()


def test_alm_converges_only_near_the_optimum(generator):
    matrix = low_rank(generator, 600, 10, 4)
    found = decompose(matrix, method="alm")
    optimum = decompose(matrix, method="alm", penalty="fixed", max_iter=2000).low_rank
    assert found.report["stop_reason"] == "converged"
    assert relative_error(found.low_rank, optimum) < 0.015


def test_a_mean_corruption_is_raised_to_the_worst_lines_as_published():
    matrix, truth = corrupted(200, 180, 2, 0.02)
    result = decompose(matrix, method="riemannian", variant="paper", rank=2, corruption=0.02)
    assert relative_error(result.low_rank, truth) < 1e-6
    assert "worst row or column" in result.report["warnings"][0]


def test_long_tails_raise_the_limit_and_outliers_do_not(generator):
    normal = generator.normal(size=20_000)
    spiked = np.append(normal, generator.uniform(10, 50, 1000))
    assert significant_score(spiked) < 6 < significant_score(generator.standard_t(2, 20_000))


@pytest.mark.parametrize("rank", [3, 14])
def test_a_cell_is_predicted_from_the_rest_of_its_row(generator, rank):
    loadings, noise = generator.normal(size=(30, rank)), generator.uniform(0.1, 1, 30)
    rows, trusted = generator.normal(size=(72, 30)), np.arange(30) >= np.arange(72)[:, None] // 3
    found = RowModel(np.zeros(30), loadings, noise, noise).predict(rows, trusted).residuals
    covariance = loadings @ loadings.T + np.diag(noise**2)
    for row, kept, residuals in zip(rows, trusted, found, strict=True):
        for cell in (0, 29):
            rest = kept & (np.arange(30) != cell)
            slopes = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, cell])
            assert residuals[cell] == pytest.approx(row[cell] - slopes @ row[rest])
