"""A support vector machine on the handwritten digits. The value is the test accuracy."""

from collections.abc import Iterator

import numpy as np
from sklearn.datasets import load_digits
from sklearn.svm import SVC

from workflows.paper.methods import Draw, Record, Shaping
from workflows.paper.supervised import Problem, Scorer

RUNS = {"full": 30, "quick": 1}
SHAPING = Shaping(2, 3, 1.1, 2)


def problem(seed: int) -> Problem:
    pixels, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(seed).permutation(len(labels))
    X, n_train = pixels[order] / pixels.max(), int(0.8 * len(labels))
    gamma = 1 / (X.shape[1] * X[:n_train].var())
    return Problem(Draw(X, gamma, seed), labels[order], n_train, learn)


def learn(train: np.ndarray, y_train: np.ndarray, y_test: np.ndarray) -> Scorer:
    model = SVC(C=1, kernel="precomputed").fit(train @ train.T, y_train)
    return lambda support, test: float(np.mean(model.predict(test @ support.T) == y_test))


def trial(seed: int, quick: bool) -> Iterator[Record]:
    task = problem(seed)
    for m in (60, 240) if quick else (60, 240, 1008):
        yield from task.compare(SHAPING, m)
