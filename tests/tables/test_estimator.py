"""The scikit-learn estimator."""

import doctest
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from rpca_cli import RobustPCA, RobustPCADetector, RpcaError
from rpca_cli.tables import estimator
from tests.problems import corrupted, relative_error


@pytest.mark.slow
@pytest.mark.parametrize("model", [RobustPCA(1), RobustPCADetector()], ids=repr)
def test_scikit_learns_own_checks(model):
    results = check_estimator(model, on_fail=None, on_skip=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (RobustPCA(0), "n_components must be"),
        (RobustPCA(9), "n_components 9 is more than"),
        (RobustPCA(random_state=-1), "random_state must be"),
        (RobustPCA(method="alm", corruption=0.1), "corruption makes no sense"),
        (RobustPCADetector(max_iter=0), "max_iter must be"),
        (RobustPCADetector(2, method="alm"), "n_components makes no sense"),
        (RobustPCADetector(contamination=0.7), "contamination must be"),
    ],
)
def test_errors_name_parameters_and_not_flags(model, words):
    with pytest.raises(RpcaError, match=words) as caught:
        model.fit(corrupted(30, 8)[0])
    assert "--" not in str(caught.value)


def test_its_example_runs():
    failed, attempted = doctest.testmod(estimator)
    assert (failed, attempted > 0) == (0, True)


def test_unseen_rows_lose_their_outliers_and_holes():
    matrix, truth = corrupted(260, 40, 3, 0.03, missing=0.05)
    model = RobustPCA().fit(matrix[:200])
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(3), atol=1e-9)
    assert relative_error(model.low_rank_, truth[:200]) < 1e-6
    assert relative_error(model.sparse_, np.nan_to_num(matrix - truth)[:200]) < 1e-6
    assert (
        relative_error(model.inverse_transform(model.transform(matrix[200:])), truth[200:]) < 1e-4
    )
    wrong = np.abs(matrix - truth)[200:] > 1e-3
    np.testing.assert_array_equal(model.outlier_scores(matrix[200:]) > 4, wrong)
    np.testing.assert_array_equal(model.score_samples(matrix[200:]) < -4, wrong.any(axis=1))


def test_a_data_frame_in_a_pipeline():
    matrix, truth = corrupted(300, 15, 2, 0.02, missing=0.05)
    matrix += np.random.default_rng(1).normal(0, 0.05, matrix.shape)
    frame = pd.DataFrame(matrix * np.geomspace(1, 1e4, 15)).add_prefix("x")
    pipeline = make_pipeline(RobustPCA().set_output(transform="pandas"), LinearRegression())
    assert pipeline.fit(frame[:200], truth[:200, 0]).score(frame[200:], truth[200:, 0]) > 0.98
    assert pipeline[1].feature_names_in_[0] == "robustpca0"


@pytest.mark.slow
def test_without_scikit_learn():
    statement = "from rpca_cli import RobustPCA"
    script = "import sys, rpca_cli; sys.modules['sklearn'] = None; from rpca_cli import *; print(1)"
    command = [sys.executable, "-c", f"{script}; {statement}"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.stdout == "1\n"
    assert "pip install 'rpca-cli[sklearn]'" in result.stderr.splitlines()[-1]
