"""What holds for every learner."""

import dask.array as da
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.cluster import MiniBatchKMeans
from sklearn.linear_model import SGDClassifier, SGDRegressor
from sklearn.metrics import accuracy_score, r2_score
from sklearn.neural_network import MLPClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

import qrff_dask as qd

SMALL = {"encoder": qd.QuantizedRFF(96, quantizer=qd.Phase(8))}
LEARNERS = [
    qd.KernelSGDClassifier(max_epochs=8, **SMALL),
    qd.KernelSGDRegressor(max_epochs=8, **SMALL),
    qd.KernelRidge(**SMALL),
    qd.KernelRidgeClassifier(**SMALL),
    qd.KernelPCA(**SMALL),
]
WRAPPERS = [qd.Incremental(e, **SMALL) for e in (SGDClassifier(), SGDRegressor(eta0=0.5))]


def inexact_weights(estimator):
    reason = "holds to float32 rounding with a fitted encoder, and for SGD only on average"
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@pytest.mark.slow
@parametrize_with_checks(LEARNERS + WRAPPERS, expected_failed_checks=inexact_weights)
def test_estimator_checks(estimator, check):
    check(estimator)


def outputs(model, X):
    return model.transform(X) if isinstance(model, qd.KernelPCA) else model.predict(X)


@pytest.fixture(params=LEARNERS, ids=lambda learner: type(learner).__name__)
def case(request, data):
    X, labels = data
    return (
        clone(request.param),
        X,
        labels if "Classifier" in repr(request.param) else np.sin(X[:, 0]),
    )


def test_a_saved_model_predicts_and_describes_itself_alike(case, tmp_path):
    model, X, y = case
    model.fit(X, y).save(tmp_path / "m")
    loaded = qd.load_model(tmp_path / "m")
    assert type(loaded) is type(model)
    assert np.array_equal(outputs(loaded, X), outputs(model, X))
    assert loaded._repr_html_() == model._repr_html_()
    assert np.array_equal(outputs(clone(loaded).fit(X, y), X), outputs(model, X))


def test_stores_lazy_rows_and_rows_in_memory_agree(case, tmp_path):
    model, X, y = case
    store = qd.write_codes(X, tmp_path / "s", encoder=clone(model.encoder), y=y)
    expected = outputs(model.fit(X, y), X)
    lazy = outputs(model, da.from_array(X, 700))
    assert isinstance(lazy, da.Array)
    assert lazy.chunks[0] == (700, 700, 600)
    same = (
        np.testing.assert_array_equal if expected.dtype.kind == "U" else np.testing.assert_allclose
    )
    close = {} if expected.dtype.kind == "U" else {"atol": 1e-4}
    same(lazy, expected, **close)
    same(outputs(clone(model).fit(store), X), expected, **close)
    same(
        outputs(clone(model).fit(da.from_array(X, 333), da.from_array(y, 900)), X),
        expected,
        **close,
    )
    same(outputs(model, store), outputs(model.set_params(predict_from="codes"), X), **close)


def test_a_store_of_another_encoder_is_refused(case, store):
    model, X, y = case
    for call in (model.fit, lambda store: outputs(model.fit(X, y), store)):
        with pytest.raises(qd.InputError, match="different encoder"):
            call(store)


def test_exact_features_beat_codes_and_match_the_gain(data):
    X, y = data[0], np.sin(data[0][:, 0])
    model = qd.KernelRidge(encoder=qd.QuantizedRFF(256, quantizer=qd.Nearest(1))).fit(
        X[:1500], y[:1500]
    )
    exact = model.predict(X[1500:])
    quantized = model.set_params(predict_from="codes").predict(X[1500:])
    assert r2_score(y[1500:], exact) > r2_score(y[1500:], quantized)
    assert np.polyfit(exact, quantized, 1)[0] == pytest.approx(1, abs=0.04)


def test_scores_agree_with_scikit_learn(store, data, rng):
    (X, y), weights = data, rng.random(2000)
    model = qd.KernelRidgeClassifier().fit(store)
    expected = accuracy_score(y, model.predict(store).compute(), sample_weight=weights)
    assert model.score(store, sample_weight=weights) == pytest.approx(expected)
    with pytest.warns(UserWarning, match=r"1 rows have labels that the model never saw.*'other'"):
        model.score(X, ["other", *y[1:]])
    with pytest.raises(qd.InputError, match="None of the labels"):
        model.score(X, np.arange(2000) % 3)
    Y = X[:, :2] ** 2 + 1e9
    model = qd.KernelRidge().fit(store, Y)
    expected = r2_score(Y, model.predict(X), sample_weight=weights)
    assert model.score(da.from_array(X, 300), Y, weights) == pytest.approx(expected)


@pytest.mark.slow
def test_incremental_feeds_other_estimators(data, tmp_path, cluster):
    X, y = (part[np.argsort(data[1])] for part in data)
    store = qd.write_codes(X, tmp_path / "s", encoder=qd.QuantizedRFF(128, gamma=0.3), y=y)
    network = qd.Incremental(MLPClassifier(32, learning_rate_init=0.02), batch_size=64).fit(store)
    assert network.score(store) > 0.8
    assert network.predict_proba(X).shape == (2000, 3)
    assert qd.Incremental(SGDClassifier(class_weight="balanced")).fit(store).score(X, y) > 0.75
    clusters = qd.Incremental(MiniBatchKMeans(4), epochs=1).fit(store)
    assert set(clusters.predict(store).compute()) == {0, 1, 2, 3}
    with pytest.raises(qd.InputError, match="must have partial_fit"):
        qd.Incremental(qd.KernelRidge()).fit(store)
