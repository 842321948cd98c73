"""The scikit-learn estimator. Importing this module imports scikit-learn."""

import warnings
from typing import Any, Self

import numpy as np

from rpca_cli.errors import MissingExtraError

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    raise MissingExtraError(
        "RobustPCA needs scikit-learn 1.6 or later. "
        "Install it with: pip install 'rpca-cli[sklearn]'"
    ) from None

from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import factored_svd
from rpca_cli.solvers.base import Array, Counting
from rpca_cli.solvers.problem import Problem
from rpca_cli.solvers.registry import solver_for
from rpca_cli.tables.decomposition import TableFindings
from rpca_cli.tables.row_model import Screened, model_of
from rpca_cli.tables.table import Table, arrange
from rpca_cli.tables.treatments import split


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Principal components that outliers and missing entries do not bend.

    Finds X = L + S + noise, with L of low rank and S sparse, as `decompose` does. X is not
    centred: the columns' offsets are one of the components. NaN is missing.

    Args:
        n_components: The rank of L. None estimates it.
        method, corruption, tol, max_iter: As in `SolverSettings`.
        random_state: The seed of every random choice.

    Attributes:
        components_: Orthonormal rows that span those of L, strongest first.
        n_components_, singular_values_: Their number, and their strengths.
        low_rank_, sparse_: L, which fills in what is missing, and S.
        noise_: The standard deviation of each column's noise.
        n_iter_: The iterations of the last solve.

    References:
        Candes, Li, Ma and Wright (2011), "Robust Principal Component Analysis?".

    Example:
        >>> X = np.outer(np.linspace(1, 2, 50), np.linspace(1, 2, 8))
        >>> model = RobustPCA().fit(X)
        >>> row = 1.5 * X[:1]
        >>> row[0, 3] += 9
        >>> print(model.n_components_, model.outlier_scores(row).argmax())
        1 3
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        method: str = "gd",
        corruption: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.corruption = corruption
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Split X, whose rows are samples. `y` is ignored."""
        table = validate_data(
            self,
            X,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            ensure_min_samples=2,
            ensure_min_features=2,
        )
        seed = self.random_state
        settings = SolverSettings(
            method=self.method,
            rank=self.n_components,
            corruption=self.corruption,
            tol=self.tol,
            max_iter=self.max_iter,
            seed=seed if isinstance(seed, int) else check_random_state(seed).randint(2**31 - 1),
        )
        filled = ~np.isnan(table).all(axis=1)
        problem = Problem(table[filled], "X")
        found = split(problem, solver_for(settings), settings, Counting(lambda done: None))
        for warning in found.solution.warnings:
            warnings.warn(warning, stacklevel=2)
        factors = found.solution.factors
        findings = TableFindings(arrange(Table(table), None, "X"), factors, found.outliers, False)
        low_rank = findings.low_rank()
        # A row with nothing in it gets the usual row.
        self.low_rank_ = np.tile(low_rank.mean(axis=0), (len(table), 1))
        self.sparse_ = np.zeros(table.shape)
        self.low_rank_[filled], self.sparse_[filled] = low_rank, findings.sparse(False)
        values, directions = (
            factored_svd(factors)[1:] if factors.rank else (np.zeros(0), factors.right)
        )
        largest = directions[np.abs(directions).argmax(axis=0), np.arange(factors.rank)]
        self.components_ = np.ascontiguousarray((directions * np.sign(largest)).T)
        self.singular_values_, self.n_components_ = values, factors.rank
        self.noise_ = np.array(found.outliers.column_noise)
        self.n_iter_ = max(1, found.solution.iterations)
        self._rows = found.model or model_of(problem.dense(), factors, self.noise_)
        return self

    def transform(self, X: Any) -> Array:
        """Each row's coordinates along `components_`, whatever its outliers and missing entries."""
        weights = self._screened(X).weights
        coordinates: Array = self._rows.expected(weights) @ self.components_.T
        return coordinates

    def inverse_transform(self, X: Any) -> Array:
        """The low-rank rows that have these coordinates."""
        check_is_fitted(self)
        rows: Array = check_array(X, ensure_min_features=0) @ self.components_
        return rows

    def outlier_scores(self, X: Any) -> Array:
        """Each cell's distance from what the rest of its row predicts, in deviations of the noise.

        NaN where the cell is missing. Normal noise seldom scores over 4.
        """
        return self._screened(X).scores

    def score_samples(self, X: Any) -> Array:
        """Minus each row's highest outlier score: as in scikit-learn, lower is more abnormal."""
        scores: Array = -np.nan_to_num(self.outlier_scores(X)).max(axis=1)
        return scores

    def _screened(self, X: Any) -> Screened:
        check_is_fitted(self)
        table = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", reset=False)
        return self._rows.screen(table, flags=self.corruption != 0)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
