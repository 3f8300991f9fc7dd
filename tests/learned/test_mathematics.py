"""The gradient against finite differences, and the compiled paths against slow loops."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import qrff_dask as qd
from qrff_dask.encoders.learning import _configure
from qrff_dask.losses import Huber, LogLoss, SquaredError
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.learned import training
from qrff_dask.maps.learned.export import export
from qrff_dask.maps.learned.network import Workspace, predict_scores
from qrff_dask.maps.learned.sample import RawSample
from qrff_dask.maps.quantizers.public import scheme_of
from tests.learned.tables import mixed_rows

QUANTIZERS = [qd.Phase(), qd.Beta(), qd.SigmaDelta(block=5), qd.Unquantized()]


def random_network(quantizer, loss, outputs, rng, p=22, n=100):
    X, rows = mixed_rows(n, 0)[0], np.arange(n)
    y = rows % max(2, outputs) if loss.task == "classify" else rng.normal(size=(n, outputs))
    sample = RawSample(X, y, rng.random(n) + 0.5, rows < 10, rows)
    config = _configure(sample, None, loss, outputs, quantizer, p, 0)
    network, vector = config.network(p), training.begin(config).adam[0]
    movable = config.initialization.rates(network, 1)[0] > 0
    vector += 0.1 * rng.normal(size=len(vector)) * movable
    return X, config, network, vector, movable


def slow_loss(network, vector, rows):
    """In float64, from the description of the weights."""
    sample, w = network.sample, network.views(vector)
    variables, channels = sample.variables, []
    for v, (first, end) in enumerate(
        zip(variables.row_starts, variables.row_starts[1:], strict=False)
    ):
        table = w.embeddings[first:end] - sample.shares[first:end] @ w.embeddings[first:end]
        at = sample.positions[rows, v] * float(variables.steps[v])
        for column in table.T[: variables.widths[v]]:
            channels.append(
                np.interp(at, np.arange(end - first), column) * np.exp(w.embedding_scales[v])
            )
    frequencies, (mixed, matrix) = w.frequencies * np.exp(w.frequency_scales), network.whitening
    frequencies[mixed] = matrix @ frequencies[mixed]
    angles = 2 * np.pi * np.column_stack([*channels, np.ones(len(rows))]) @ frequencies
    if network.paired:
        scores = np.cos(angles) @ w.head[:, 0].T + np.sin(angles) @ w.head[:, 1].T
    else:
        c = network.scheme.weights
        blocks = np.cos(angles[:, : network.stored]).reshape(len(rows), -1, len(c))
        scores = blocks @ c / np.linalg.norm(c) @ w.head[:, 0].T
    scores, y = scores + w.intercept, sample.targets[rows]
    if isinstance(sample.loss, Huber):
        return sample.weights[rows] @ scipy.special.huber(0.7, scores - y).sum(axis=1)
    if isinstance(sample.loss, SquaredError):
        return sample.weights[rows] @ ((scores - y) ** 2).sum(axis=1) / 2
    scores = np.c_[0 * scores, scores] if scores.shape[1] == 1 else scores
    return (
        -sample.weights[rows]
        @ scipy.special.log_softmax(scores, 1)[np.arange(len(y)), y[:, 0].astype(int)]
    )


@pytest.mark.parametrize("quantizer", QUANTIZERS, ids=repr)
@pytest.mark.parametrize(
    "loss", [SquaredError(), Huber(0.7), LogLoss()], ids=lambda x: type(x).__name__
)
@pytest.mark.parametrize("outputs", [1, 4])
def test_the_gradient_matches_finite_differences(quantizer, loss, outputs, rng):
    _, _, network, vector, movable = random_network(quantizer, loss, outputs, rng)
    weights, one, rows = network.views(vector), Workspace(network), np.arange(5, 82)
    layers, gradient = network.layers(weights), network.vectors(1)[0]
    one.step(layers, rows, network.sample.weights[rows], None)
    network.backward(weights, layers, one.grad, network.views(gradient))
    for name in weights._fields:
        direction = np.zeros(len(vector))
        part = getattr(network.views(direction), name)
        part[:] = rng.normal(size=part.shape)
        direction *= movable
        up, down = (slow_loss(network, vector + h * direction, rows) for h in (1e-6, -1e-6))
        size = np.linalg.norm(gradient * direction)
        assert size > 0.01, name
        assert gradient @ direction == pytest.approx((up - down) / 2e-6, abs=1e-3 * size), name


def slow_angles(state, X):
    """In turns, as the page on the format says."""
    channels = np.zeros((len(X), len(state["frequencies"]) + 8))
    for j, (column, to) in enumerate(
        zip(state["warp_columns"], state["warp_channels"], strict=True)
    ):
        own = slice(*state["warp_starts"][j : j + 2])
        for k, values in enumerate(state["knot_values"][own].T):
            channels[:, to + k] += np.interp(X[:, column], state["knots"][own], values)
    return channels[:, :-8] @ state["frequencies"] + state["phases"]


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_codes_and_predictions_match_a_slow_loop(form, learned):
    X = mixed_rows(700, 1)[0] * np.where(np.arange(700) % 50, 1, 1e6)[:, None]
    turns = slow_angles(map_of(learned).state, X)
    assert np.allclose(learned.rff(form(X)), np.cos(2 * np.pi * turns), atol=1e-4)
    steps = np.rint(turns * 16).astype(int) % 16
    assert np.mean(learned.encode(form(X)) != steps[:, 0::2] + 16 * steps[:, 1::2]) < 1e-3
    model = qd.KernelRidge(1.0, encoder=learned).fit(*mixed_rows(500, 2))
    waves = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], 2).reshape(700, -1)
    slow = waves * np.sqrt(2 / waves.shape[1]) @ model.coef_ + model.intercept_
    assert np.allclose(model.predict(form(X)), slow, atol=1e-3)
    assert np.allclose(model.predict(form(X[:1])), slow[:1], atol=1e-3)


@pytest.mark.parametrize("quantizer", QUANTIZERS, ids=repr)
def test_the_exported_map_and_head_are_what_was_learned(quantizer, rng):
    X, config, network, vector, _ = random_network(quantizer, SquaredError(), 2, rng)
    parts = export(config, training.BestWeights(22, vector, 0.0))
    channels = parts.warps.tile(X, 0, len(X), parts.warps.width)
    turns = (channels @ parts.projection.frequencies + parts.projection.phases).T
    features = scheme_of(quantizer).exact_tile([(0, turns.copy())], len(X), 22, np.sqrt(2 / 22))
    scaler = config.sample.scaler
    scores = predict_scores(network, vector, np.arange(len(X))) * scaler.scale + scaler.center
    assert np.allclose(features @ parts.head[:, :-1].T + parts.head[:, -1], scores, atol=0.01)


def test_a_second_thread_changes_nothing(rng, monkeypatch):
    monkeypatch.setattr(training, "_MIN_THREADED_WEIGHTS", 0)
    config = random_network(qd.Phase(), LogLoss(), 3, rng)[1]
    first = training.begin(config)
    before = first.adam.copy()
    one, two = (training.advance(config, first, threads).adam for threads in (1, 2))
    assert np.array_equal(one, two)
    assert np.array_equal(first.adam, before)
    assert not np.array_equal(one, before)
