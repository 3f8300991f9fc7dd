"""Outputs computed without features, against the features in float64."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import qrff_dask as qd
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.readout import RowReadout
from qrff_dask.native.warps import Warps


def slow_features(encoder, X):
    state, quantizer = map_of(encoder).state, encoder.quantizer_
    rows = (X - state["center"]) * state["scale"]
    if "signs" in state:
        signs, width = state["signs"], state["signs"].shape[1]
        H = scipy.linalg.hadamard(width, float)
        spread = np.pad(rows, ((0, 0), (0, width - X.shape[1]))) * signs[0] @ H
        runs = [(spread * a @ H) * b @ H for a, b in zip(signs[1::2], signs[2::2], strict=True)]
        turns = np.hstack(runs)[:, : len(state["radii"])] * state["radii"]
    else:
        turns = rows @ state["frequencies"]
    angles, p = 2 * np.pi * (turns + state["phases"]), encoder.n_components
    if isinstance(quantizer, qd.Phase):
        features = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(X), p)
    else:
        weights = getattr(quantizer, "beta", 1.0) ** -np.arange(getattr(quantizer, "block", 1))
        features = np.cos(angles).reshape(len(X), p, -1) @ weights / np.linalg.norm(weights)
    return features * np.sqrt(2 / p) * quantizer.gain


def outputs_of(readout, X):
    return np.vstack([tile for _, tile in readout(X, 0)])


@pytest.mark.parametrize("outputs", [1, 3, 70])
@pytest.mark.parametrize(
    ("d", "projection", "p", "quantizer"),
    [
        (1, "gaussian", 2, qd.Phase()),
        (7, "gaussian", 700, qd.Phase()),
        (150, "gaussian", 333, qd.Beta()),
        (1030, "gaussian", 70, qd.Phase(3)),
        (5, "orthogonal", 41, qd.SigmaDelta()),
        (40, "hadamard", 1100, qd.Phase()),
        (100, "hadamard", 333, qd.Beta()),
        (200, "hadamard", 13, qd.Nearest()),
        (300, "hadamard", 601, qd.Unquantized()),
        (784, "hadamard", 2200, qd.Phase()),
    ],
)
def test_outputs_are_the_features_times_the_weights(d, projection, p, quantizer, outputs, rng):
    X = rng.normal(size=(71, d)) * (rng.random((71, d)) < 0.7)
    encoder = qd.QuantizedRFF(p, quantizer=quantizer, projection=projection).fit(X)
    # Far beyond float32's range at both ends.
    units = np.resize([1e-200, 1, 1e200], outputs)
    coef, intercept = rng.normal(size=(outputs, p)), rng.normal(size=outputs)
    arguments = coef * units[:, None], intercept * units, map_of(encoder).coder
    exact, coded = RowReadout(*arguments, exact=True), RowReadout(*arguments, exact=False)

    expected = slow_features(encoder, X) @ coef.T + intercept
    for rows in (X, scipy.sparse.csr_array(X)):
        np.testing.assert_allclose(outputs_of(exact, rows) / units, expected, atol=2e-5, rtol=0)
    expected = encoder.transform(X) @ coef.T + intercept
    np.testing.assert_allclose(outputs_of(coded, X) / units, expected, atol=2e-6, rtol=0)

    copied = pickle.loads(pickle.dumps(exact))
    assert np.array_equal(outputs_of(copied, X), outputs_of(exact, X))
    if outputs < 70 and d < 1030:
        alone = np.vstack([outputs_of(exact, X[i : i + 1]) for i in range(len(X))])
        assert np.array_equal(alone, outputs_of(exact, X))


@pytest.mark.parametrize("predict_from", ["exact", "codes"])
def test_a_model_predicts_from_the_weights_that_it_has_now(predict_from, rng):
    X = rng.normal(size=(4000, 3))
    model = qd.KernelRidge(encoder=qd.QuantizedRFF(50)).fit(X[:100], X[:100, 0])

    def check():
        exact = model.predict_from == "exact"
        features = slow_features(model.encoder_, X) if exact else model.encoder_.transform(X)
        expected = features @ model.coef_ + model.intercept_
        np.testing.assert_allclose(model.predict(X), expected, atol=1e-4)

    check()
    model.set_params(predict_from=predict_from)
    check()
    model.coef_[:20] = 0
    check()
    model.intercept_ += 1
    check()
    model.set_params(encoder__random_state=1).fit(X[:100], X[:100, 1])
    check()


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [1, 3])
def test_a_learned_map_gives_its_exact_features_times_the_weights(outputs, rng):
    X = rng.normal(size=(1700, 9)) * (rng.random((1700, 9)) < 0.6)
    coder = map_of(qd.LearnedRFF(64).fit(X, np.sin(3 * X[:, 2]))).coder
    assert isinstance(coder.columns, Warps)
    coef = rng.normal(size=(outputs, 64))
    features = np.vstack([tile.copy() for _, tile in coder.exact_tiles(X, 0, coder.gain)])
    readout = RowReadout(coef, np.zeros(outputs), coder, exact=True)
    for rows in (X, scipy.sparse.csr_array(X)):
        np.testing.assert_allclose(outputs_of(readout, rows), features @ coef.T, atol=2e-5)
    assert np.array_equal(outputs_of(readout, X[-1:]), outputs_of(readout, X)[-1:])
