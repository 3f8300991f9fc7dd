"""Kernel ridge regression on the paper's synthetic data. The value is the test MSE."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from workflows.paper.methods import Draw, Record, Shaping
from workflows.paper.supervised import Problem, Scorer

RUNS = {"full": 30, "quick": 1}
SHAPING = Shaping(15, 15, 1.9, 12)
PENALTY = 1.0
NOISE = 0.25  # The variance of the targets' noise, below which no test MSE can fall on average.


def problem(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (5000, 5))
    y = np.sum(X + np.cos(X**2) + np.cos(np.abs(X)), axis=1) + rng.normal(0, NOISE**0.5, len(X))
    return Problem(Draw(X, 0.2, seed), y.astype(np.float32), 4000, learn)


def learn(train: np.ndarray, y_train: np.ndarray, y_test: np.ndarray) -> Scorer:
    """Solved here because the paper's model has no intercept, and `qd.KernelRidge` has one."""
    # In the primal, as there are fewer components than rows.
    normal = train.T @ train
    normal[np.diag_indices_from(normal)] += PENALTY
    factor = scipy.linalg.cho_factor(normal.T, overwrite_a=True, check_finite=False)
    weights = scipy.linalg.cho_solve(factor, y_train @ train, check_finite=False)

    def error(support: np.ndarray, test: np.ndarray) -> float:
        used = weights
        if support is not train:
            # The dual weights on other features, as a correction so that float32 suffices.
            used = weights + (y_train - train @ weights) / PENALTY @ (support - train)
        return float(np.mean((test @ used - y_test) ** 2))

    return error


def trial(seed: int, quick: bool) -> Iterator[Record]:
    task = problem(seed)
    for m in (120, 480) if quick else (120, 480, 1920):
        yield from task.compare(SHAPING, m)
