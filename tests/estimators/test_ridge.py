import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct
from sklearn.linear_model import Ridge, RidgeClassifier

import qrff_dask as qd


@pytest.fixture
def Z(store):
    return store.features().compute().astype(float)


@pytest.mark.parametrize("weighted", [False, True])
def test_ridge_agrees_with_scikit_learn(weighted, store, Z, data, rng, cluster):
    X, labels = data
    Y, weights = (
        np.sin(X[:, :2]) * [1e-9, 1e12] + [0, 1e15],
        rng.random(2000) * 5 if weighted else None,
    )
    ours, theirs = qd.KernelRidge(0.3).fit(store, Y, weights), Ridge(0.3).fit(Z, Y, weights)
    np.testing.assert_allclose(
        ours.coef_ / Y.std(0)[:, None], theirs.coef_ / Y.std(0)[:, None], atol=1e-4
    )
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-3)
    balance = {"class_weight": "balanced" if weighted else None}
    ours, theirs = (
        qd.KernelRidgeClassifier(2, **balance).fit(store),
        RidgeClassifier(2, **balance).fit(Z, labels),
    )
    np.testing.assert_allclose(
        ours.decision_function(store), theirs.decision_function(Z), atol=1e-4
    )


def test_a_weight_counts_as_repeating_the_row(store, data, rng):
    X, counts = data[0], rng.integers(0, 4, 2000)
    model = qd.KernelRidge(0.5, encoder=store.encoder)
    weighted = model.fit(X, X[:, 0], counts).predict(X)
    repeated = model.fit(X.repeat(counts, 0), X[:, 0].repeat(counts)).predict(X)
    np.testing.assert_allclose(weighted, repeated, atol=1e-3)


@pytest.mark.parametrize(("n", "noise"), [(2000, 0.1), (2000, 3), (100, 0.5)])
def test_the_penalty_minimizes_generalized_cross_validation(n, noise, store, Z, data, rng):
    y = np.sin(data[0][:n, 0]) + noise * rng.normal(size=n)
    U, s, _ = np.linalg.svd(Z[:n] - Z[:n].mean(0), full_matrices=False)

    def gcv(alpha):
        shrink = s**2 / (s**2 + alpha)
        return np.sum((y - y.mean() - U @ (shrink * (U.T @ y))) ** 2) / (n - 1 - shrink.sum()) ** 2

    best = min(map(gcv, np.geomspace(1e-2, 1e4, 200)))
    assert gcv(qd.KernelRidge().fit(store[:n], y).alpha_) < 1.002 * best


def test_deviations_are_the_gaussian_process_ones(store, Z, data, rng, tmp_path):
    y = np.sin(data[0][:, 0]) + 0.3 * rng.normal(size=2000)
    qd.KernelRidge(0.5).fit(store[:300], y[:300]).save(tmp_path / "m")
    mean, deviation = (
        a.compute() for a in qd.load_model(tmp_path / "m").predict(store[300:], True)
    )
    process = GaussianProcessRegressor(DotProduct(1e3), alpha=0.5, optimizer=None).fit(
        Z[:300], y[:300]
    )
    expected, spread = process.predict(Z[300:], return_std=True)
    np.testing.assert_allclose(mean, expected, atol=1e-3)
    assert np.ptp(deviation / np.sqrt(spread**2 + 0.5)) < 1e-3
    assert np.mean(np.abs(y[300:] - mean) < 1.96 * deviation) == pytest.approx(0.95, abs=0.03)


def test_pca_agrees_with_scikit_learn(store, Z):
    ours, theirs = qd.KernelPCA(3).fit(store), PCA(3).fit(Z)
    np.testing.assert_allclose(ours.transform(store), theirs.transform(Z), atol=1e-4)
    np.testing.assert_allclose(
        ours.explained_variance_ratio_, theirs.explained_variance_ratio_, 1e-4
    )


@pytest.mark.parametrize("kind", [qd.KernelRidge, qd.KernelPCA])
def test_a_width_that_cannot_fit_is_refused_before_reading(kind):
    with pytest.raises(qd.InputError, match=r"needs 6\.\d+ TB.*KernelSGD"):
        kind(encoder=qd.QuantizedRFF(500_000)).fit([[np.nan]], [1])
