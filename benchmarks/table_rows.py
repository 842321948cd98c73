"""Odd rows beside scikit-learn's detectors, by ROC AUC: `python -m benchmarks.table_rows [SEED]`"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.covariance import MinCovDet
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score

import rpca_cli
from benchmarks.measuring import print_rows
from rpca_cli.outputs.formats import Row

_THINNED = {"iris": (0, 1, 2), "wine": (0, 1, 2), "breast_cancer": (0, 1), "digits": (0, 4, 8)}
_ODD_SHARE, _MOST_ROWS = 0.05, 600


def labelled_sets(seed: int) -> Iterator[tuple[str, Any, Any]]:
    """Each with one class thinned out, and which rows are of that class."""
    generator = np.random.default_rng(seed)
    for name, classes in _THINNED.items():
        table, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
        for odd in classes:
            usual = generator.permutation(np.flatnonzero(labels != odd))[:_MOST_ROWS]
            few = generator.permutation(np.flatnonzero(labels == odd))
            rows = np.append(usual, few[: round(_ODD_SHARE * len(usual))])
            yield f"{name}, class {odd}", table[rows], labels[rows] == odd


def rows(seed: int) -> Iterator[Row]:
    names, areas = ("rpca", "IsolationForest", "MinCovDet"), []
    for name, table, odd in labelled_sets(seed):
        ours = [row.score for row in rpca_cli.decompose(table).rows]
        forest = -IsolationForest(random_state=seed).fit(table).score_samples(table)
        with warnings.catch_warnings(action="ignore"):
            distances = MinCovDet(random_state=seed).fit(table).mahalanobis(table)
        areas.append([float(roc_auc_score(odd, each)) for each in (ours, forest, distances)])
        yield {"set": name} | dict(zip(names, areas[-1], strict=True))
    yield {"set": "mean"} | dict(zip(names, np.mean(areas, axis=0).tolist(), strict=True))


if __name__ == "__main__":
    print_rows(rows(int(sys.argv[1]) if sys.argv[1:] else 0))
