"""Rows that repeat, never vary or are one of a kind."""

import dask.array as da
import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.data.validation import ValidationSet

LEARNERS = [qd.KernelRidge, qd.KernelSGDRegressor, qd.KernelRidgeClassifier, qd.KernelSGDClassifier]


def cells(rng, learner, n=3000):
    """125 different rows, each with a target of its own."""
    X = rng.integers(0, 5, (n, 3))
    y = rng.normal(size=(5, 5, 5))[tuple(X.T)] + 0.1 * rng.normal(size=n)
    return X, y > 0 if "Classifier" in learner.__name__ else y


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("learner", LEARNERS)
def test_a_fit_to_the_rounding_gets_a_warning_whose_remedies_work(learner, rng):
    (X, y), wide = cells(rng, learner), qd.QuantizedRFF(256)
    for rows in (X, da.from_array(X, 1000)):
        with pytest.warns(UserWarning, match="worse from exact features") as caught:
            model = learner(encoder=wide).fit(rows, y, np.linspace(1, 2, len(y)))
        assert model.score(X, y) < 0.85
        assert caught[0].filename == __file__
    assert learner(encoder=wide, predict_from="codes").fit(X, y).score(X, y) > 0.93
    narrow = qd.QuantizedRFF(512, gamma=2.0, quantizer=qd.Phase(8))
    assert learner(encoder=narrow).fit(X, y).score(X, y) > 0.93


@pytest.mark.parametrize("value", [0.0, 7.3])
@pytest.mark.parametrize("p", [1, 256])
def test_ridge_on_rows_that_are_all_alike_predicts_the_mean(value, p, rng):
    X, y = np.full((3000, 5), value), rng.normal(size=3000)
    model = qd.KernelRidge(encoder=qd.QuantizedRFF(p)).fit(X, y)
    assert model.predict(X[:1]) == pytest.approx(y.mean(), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 4])
def test_a_rare_balanced_class_among_the_held_out_rows_does_not_decide_the_fit(count, rng):
    X = rng.normal(size=(4000, 5))
    y = np.digitize(np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2], [-0.5, 0.5])
    held = np.flatnonzero(ValidationSet(0, 0.1).contains(np.arange(3000)))
    rare = y[:3000].copy()
    rare[held[:count]] = 3
    model = qd.KernelSGDClassifier(encoder=qd.LearnedRFF(), class_weight="balanced")
    assert model.fit(X[:3000], rare).score(X[3000:], y[3000:]) > 0.9
