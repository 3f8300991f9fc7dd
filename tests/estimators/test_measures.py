"""Measures from blocks, against scikit-learn's from all rows at once."""

import functools

import numpy as np
import pytest
from sklearn import metrics

import qrff_dask as qd
from qrff_dask.estimators.metrics import classifier_report, score_model
from qrff_dask.estimators.roc import RocCounts


def sorted_store(X, y, model, path):
    """With each class in a few blocks only."""
    order = np.argsort(y, kind="stable")
    store = qd.write_codes(X[order], path, y=y[order], encoder=model.encoder_)
    assert store.features().numblocks[0] > 1
    return store, y[order]


@pytest.mark.parametrize("classes", [2, 3, 12])
@pytest.mark.parametrize("kind", [qd.KernelSGDClassifier, qd.KernelRidgeClassifier])
def test_a_classifiers_measures(kind, classes, rng, tmp_path, small_shards):
    X = rng.normal(size=(6000, 2)).round(1)  # Rounded, so that scores tie.
    y = np.digitize(X[:, 0] + rng.normal(size=6000), np.linspace(-1, 2, classes - 1)) * 5
    model = kind(encoder=qd.QuantizedRFF(128)).fit(X[:600], y[:600])
    store, y = sorted_store(X, y, model, tmp_path / "codes")
    found, predicted = classifier_report(model, store), model.predict(store).compute()
    expected = {
        "rows": 6000,
        "accuracy": metrics.accuracy_score(y, predicted),
        "baseline": np.bincount(y).max() / 6000,
        "balanced_accuracy": metrics.balanced_accuracy_score(y, predicted),
        "log_loss": None,
        "roc_auc": None,
    }
    if kind is qd.KernelSGDClassifier:
        shares = model.predict_proba(store).compute()
        expected["log_loss"] = metrics.log_loss(y, shares)
        if classes > 2:
            expected["roc_auc"] = metrics.roc_auc_score(y, shares, multi_class="ovr")
    if classes == 2:
        expected["roc_auc"] = metrics.roc_auc_score(y, model.decision_function(store).compute())
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-9)
    if classes > 10:
        assert found["confusion"] is None
    else:
        table = [list(row.values()) for row in found["confusion"].values()]
        assert table == metrics.confusion_matrix(y, predicted).tolist()
        assert list(found["confusion"]) == [str(label) for label in model.classes_]


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
def test_absent_classes_and_unseen_labels(data, tmp_path, small_shards):
    model = qd.KernelSGDClassifier(encoder=qd.QuantizedRFF(128), max_epochs=2).fit(*data)
    y = np.where(data[1] == "inner", "middle", "new")
    store, y = sorted_store(np.tile(data[0], (3, 1)), np.tile(y, 3), model, tmp_path / "codes")
    found, predicted = classifier_report(model, store), model.predict(store).compute()
    assert found["baseline"] == pytest.approx(np.mean(y == "new"))
    assert found["balanced_accuracy"] == pytest.approx(
        metrics.balanced_accuracy_score(y, predicted)
    )
    assert (found["log_loss"], found["unseen_labels"]) == (None, ["new"])


@pytest.mark.parametrize("targets", [1, 2])
def test_a_regressors_measures(targets, rng, tmp_path, small_shards):
    X = np.sort(rng.normal(size=(6000, 2)), axis=0)
    y = (1e6 + X**2 + rng.normal(size=X.shape) * [0.1, 3])[:, :targets].squeeze()
    model = qd.KernelRidge(encoder=qd.QuantizedRFF(128)).fit(X, y)
    store = qd.write_codes(X, tmp_path / "codes", y=y, encoder=model.encoder_)
    predicted, weights = model.predict(store).compute(), rng.random(6000) * (X[:, 0] > 0)
    weighted = {"sample_weight": weights}
    mean = np.broadcast_to(np.average(y, 0, weights), y.shape)
    assert score_model(model, store, None, weights) == pytest.approx(
        {
            "rows": 6000,
            "rmse": metrics.mean_squared_error(y, predicted, **weighted) ** 0.5,
            "baseline": metrics.mean_squared_error(y, mean, **weighted) ** 0.5,
            "mae": metrics.mean_absolute_error(y, predicted, **weighted),
            "r2": metrics.r2_score(y, predicted, **weighted),
        }
    )


@pytest.mark.parametrize(("center", "spread"), [(0, 1), (-3, 1e-6), (0, 1e200)])
def test_a_bounded_ranking_stays_close_and_ignores_the_blocks(center, spread, rng):
    positive = rng.random(60_000) < 0.1
    scores = center + spread * (rng.normal(size=60_000) + positive)
    scores[:2] = 1e300, -0.0
    whole = RocCounts.from_scores(scores, positive, 4096)
    parts = [RocCounts.from_scores(scores[i::7], positive[i::7], 4096) for i in range(7)]
    assert len(whole.keys) <= 4096
    assert functools.reduce(RocCounts.merged, parts).area() == whole.area()
    assert whole.area() == pytest.approx(metrics.roc_auc_score(positive, scores), abs=1e-5)
    assert RocCounts.from_scores(scores, positive & False, 4096).area() is None


@pytest.mark.parametrize("fitted", [[False, True], [0, 1], ["false", "true"], ["True", "False"]])
@pytest.mark.parametrize("dtype", [bool, object])
def test_booleans_are_scored_against_any_spelling_of_them(fitted, dtype, rng):
    X = rng.normal(size=(200, 1))
    truth, labels = X[:, 0] > 0, np.array(sorted(fitted))
    model = qd.KernelRidgeClassifier(encoder=qd.QuantizedRFF(32)).fit(X, labels[truth * 1])
    expected = np.mean(model.predict(X) == labels[truth * 1])
    assert model.score(X, truth.astype(dtype)) == expected > 0.9
    if labels.dtype == bool:
        assert model.score(X, truth * 1) == expected
