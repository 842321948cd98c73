"""The scikit-learn estimators. Importing this module imports scikit-learn."""

import re
import warnings
from typing import Any, Self

import numpy as np

from rpca_cli.errors import MissingExtraError, RpcaError, UsageError

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        OutlierMixin,
        TransformerMixin,
    )
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    raise MissingExtraError(
        "The estimators need scikit-learn 1.6 or later. "
        "Install it with: pip install 'rpca-cli[sklearn]'"
    ) from None

from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import factored_svd
from rpca_cli.solvers.base import Array, Counting
from rpca_cli.solvers.problem import Problem
from rpca_cli.solvers.registry import solver_for
from rpca_cli.tables.noise import OUTLIER_SIGMAS, some_rows
from rpca_cli.tables.odd_rows import RowFindings
from rpca_cli.tables.row_model import model_of
from rpca_cli.tables.split import Split
from rpca_cli.tables.treatments import split

_PARAMETERS = {"rank": "n_components", "seed": "random_state"}
# The parts of a message that offer an option which the estimators lack.
_OTHER_OPTIONS = re.compile(
    r"--step or | or --corruption|, or use --sparsity-weight|, or fold a.*--period"
)


def _in_own_words(message: str) -> str:
    def parameter(flag: re.Match[str]) -> str:
        return _PARAMETERS.get(flag[1], flag[1].replace("-", "_"))

    return re.sub(r"--([a-z][a-z-]*)", parameter, _OTHER_OPTIONS.sub("", message))


class _RowEstimator(BaseEstimator):  # type: ignore[misc]
    """Splits X, and reads new rows against the components."""

    n_components: int | None
    method: str
    tol: float | None
    max_iter: int | None
    random_state: Any

    def _split(self, X: Any, corruption: float | None) -> tuple[Array, Split, RowFindings]:
        """Also returns which rows hold a number, since only those are solved."""
        table = validate_data(
            self,
            X,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            ensure_min_samples=2,
            ensure_min_features=2,
        )
        seed, filled = self.random_state, ~np.isnan(table).all(axis=1)
        try:
            settings = SolverSettings(
                method=self.method,
                rank=self.n_components,
                corruption=corruption,
                tol=self.tol,
                max_iter=self.max_iter,
                seed=seed if isinstance(seed, int) else check_random_state(seed).randint(2**31 - 1),
            )
            problem = Problem(table[filled], "X")
            found, rows = split(problem, solver_for(settings), settings, Counting(lambda _: None))
        except RpcaError as error:
            raise type(error)(_in_own_words(str(error))) from None
        for warning in found.solution.warnings:
            warnings.warn(_in_own_words(warning), stacklevel=3)
        factors = found.solution.factors
        self.n_components_, self.n_iter_ = factors.rank, max(1, found.solution.iterations)
        self.noise_ = np.array(found.outliers.column_noise)
        self._flags, self._rows = corruption != 0, found.model
        if self._rows is None:
            model, sample = (
                model_of(factors, self.noise_),
                problem.dense()[some_rows(problem.shape)],
            )
            self._rows = model.with_tails(sample, model.screen(sample).outliers)
        return filled, found, rows

    def _read(self, X: Any) -> tuple[Array, Array, Array]:
        """The rows as an array, their low-rank part, and each cell's score."""
        check_is_fitted(self)
        assert self._rows is not None
        table = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", reset=False)
        read = self._rows.screen(table, flags=self._flags)
        return table, self._rows.expected(read.weights), read.scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _RowEstimator):  # type: ignore[misc]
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
        filled, found, _ = self._split(X, self.corruption)
        factors, cells = found.solution.factors, found.outliers
        low_rank = factors.left @ factors.right.T
        # A row with nothing in it gets the usual row.
        self.low_rank_ = np.tile(low_rank.mean(axis=0), (len(filled), 1))
        self.low_rank_[filled] = low_rank
        self.sparse_ = np.zeros(self.low_rank_.shape)
        self.sparse_[np.flatnonzero(filled)[cells.rows], cells.columns] = cells.sizes
        values, directions = (
            factored_svd(factors)[1:] if factors.rank else (np.zeros(0), factors.right)
        )
        largest = directions[np.abs(directions).argmax(axis=0), np.arange(factors.rank)]
        self.components_ = np.ascontiguousarray((directions * np.sign(largest)).T)
        self.singular_values_ = values
        return self

    def transform(self, X: Any) -> Array:
        """Each row's coordinates along `components_`, whatever its outliers and missing entries."""
        coordinates: Array = self._read(X)[1] @ self.components_.T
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
        return self._read(X)[2]

    def score_samples(self, X: Any) -> Array:
        """Minus each row's highest outlier score: as in scikit-learn, lower is more abnormal."""
        scores: Array = -np.nan_to_num(self.outlier_scores(X)).max(axis=1)
        return scores

    @property
    def _n_features_out(self) -> int:
        return self.n_components_


class RobustPCADetector(OutlierMixin, _RowEstimator):  # type: ignore[misc]
    """Finds rows that lie far out within the robust components, or far from them.

    A row's score is that of rows.csv, negated: as in scikit-learn, lower is more abnormal. NaN is
    missing.

    Args:
        n_components: The rank of L. None estimates it.
        contamination: The share of the fitted rows to call outliers, up to 0.5. With "auto", they
            are those over 4 standard deviations beyond the usual row.
        method, tol, max_iter: As in `SolverSettings`.
        random_state: The seed of every random choice.

    Attributes:
        offset_: The score under which a row is an outlier.
        n_components_, noise_, n_iter_: As in `RobustPCA`.

    References:
        Hubert, Rousseeuw and Vanden Branden (2005), "ROBPCA: A New Approach to Robust Principal
        Component Analysis".

    Example:
        >>> generator = np.random.default_rng(0)
        >>> X = generator.normal(size=(200, 1)) + generator.normal(0, 0.1, (200, 12))
        >>> X[7] += 0.3 * (-1) ** np.arange(12)
        >>> detector = RobustPCADetector(contamination="auto")
        >>> print(np.flatnonzero(detector.fit_predict(X) == -1))
        [7]
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        contamination: float | str = 0.1,
        method: str = "gd",
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.contamination = contamination
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the usual row from X, which may hold odd ones. `y` is ignored."""
        share = self.contamination
        if share != "auto" and not (
            isinstance(share, int | float | np.floating) and 0 < share <= 0.5
        ):
            raise UsageError(
                f"contamination must be 'auto', or above 0 and at most 0.5, not {share!r}."
            )
        _, found, rows = self._split(X, None)
        self._scorer, self._noise = rows.scorer, rows.noise
        self._weighting = np.linalg.pinv(found.solution.factors.right / rows.noise[:, None]).T
        self.offset_ = -OUTLIER_SIGMAS
        if not isinstance(share, str):
            self.offset_ = float(np.quantile(self.score_samples(X), share))
        return self

    def score_samples(self, X: Any) -> Array:
        """Minus each row's distance beyond the usual row, in standard deviations."""
        table, fitted, _ = self._read(X)
        squares = np.square((table - fitted) / self._noise)
        residuals = np.nansum(squares, axis=1) / np.maximum(np.sum(table == table, axis=1), 1)
        return -self._scorer.distances(fitted / self._noise @ self._weighting, residuals).scores

    def decision_function(self, X: Any) -> Array:
        """Negative for an outlier."""
        margins: Array = self.score_samples(X) - self.offset_
        return margins

    def predict(self, X: Any) -> Array:
        """-1 for an outlier, and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)
