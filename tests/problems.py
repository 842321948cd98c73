"""Matrices whose low-rank part is known."""

import numpy as np


def corrupted(rows=120, columns=90, rank=3, outliers=0.05, missing=0.0, seed=0):
    generator = np.random.default_rng(seed)
    truth = generator.normal(size=(rows, rank)) @ generator.normal(size=(rank, columns))
    errors = generator.uniform(-5, 5, truth.shape) * truth.std()
    matrix = truth + errors * (generator.random(truth.shape) < outliers)
    matrix[generator.random(truth.shape) < missing] = np.nan
    return matrix, truth


def product(factors):
    return factors.left @ factors.right.T


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)
