"""The gradient against finite differences, and the compiled paths against slow loops."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import qrff_dask as qd
from qrff_dask.encoders.preparation import begin
from qrff_dask.encoders.survey import Survey
from qrff_dask.losses import Huber, LogLoss, SquaredError
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.learned import loops, training
from qrff_dask.maps.learned.export import export
from qrff_dask.maps.learned.network import PART_ROWS, Snapshot, Workspace, predict_scores
from qrff_dask.maps.learned.pairs import _count_cells
from qrff_dask.maps.learned.raw import LevelCounts, RawSample
from qrff_dask.maps.learned.schedule import Settings
from qrff_dask.maps.learned.variables import Pair
from qrff_dask.maps.quantizers.public import scheme_of
from tests.learned.tables import mixed_rows

QUANTIZERS = [qd.Phase(), qd.Beta(), qd.SigmaDelta(block=5), qd.Unquantized()]


def random_network(quantizer, loss, outputs, rng, p=22, n=PART_ROWS):
    """A cycle and a member, for numbers with gaps, a time, two categories and three pairs."""
    X, rows = mixed_rows(n, 0)[0].astype(float), np.arange(n)
    X[::7, 0] = np.nan
    X = np.c_[X, 1.6e9 + 1e7 * rng.random(n), rng.integers(40, size=n), rng.choice([7, np.nan], n)]
    y = rows % max(2, outputs) if loss.task == "classify" else rng.normal(size=(n, outputs))
    sample = RawSample(X, y, rng.random(n) + 0.5, rows < 0, rows)
    surveyed = Survey(sample, [LevelCounts.of(X[:, c]) for c in (13, 14)], n, "")
    settings = Settings(scheme_of(quantizer), quantizer.noise, p, 1.0, 0)
    schedule = begin(surveyed, [13, 14], [12], loss, outputs, settings).schedule
    variables, compact = schedule.variables, [schedule.goal.compact(schedule.variables, sample)]
    last = len(variables.widths) - 1
    pairs = Pair(0, 13, last, 0), Pair(last - 1, 0, last, 0), Pair(1, 12, 1, 16)
    variables = variables.with_pairs({q: _count_cells(variables, q, compact) for q in pairs}, n)
    cycle = replace(schedule, variables=variables).cycle(0)
    rows = schedule.goal.compact(variables, sample)
    return X, rows, cycle, random_member(cycle, rng)


def free_levels(variables):
    widths = np.repeat(variables.widths[variables.n_numbers :], np.diff(variables.level_starts))
    return np.arange(8) < widths[:, None]


def random_member(cycle, rng):
    vector, levels = training.begin(cycle, 0, None, None).snapshot()
    vector += (
        0.1 * rng.normal(size=len(vector)) * (cycle.initialization.rates(cycle.network, 1)[0] > 0)
    )
    levels += 0.3 * rng.normal(size=levels.shape) * free_levels(cycle.network.variables)
    return Snapshot(vector, levels)


def slow_loss(network, vector, levels, rows):
    """In float64, from the description of the weights."""
    variables, loss, w = network.variables, network.goal.loss, network.views(vector)
    channels, starts = [np.ones(rows.size)], variables.row_starts
    for v in range(variables.n_numbers):
        own = slice(starts[v], starts[v + 1])
        table = w.embeddings[own] - variables.shares[own] @ w.embeddings[own]
        for column in table.T[: variables.widths[v]]:
            values = np.interp(rows.numbers[:, v] / 1024, np.arange(len(table)), column)
            channels.append(values * np.exp(w.embedding_scales[v]))
    for t, width in enumerate(variables.widths[variables.n_numbers :]):
        channels.extend(levels[rows.levels[:, t], :width].T)
    frequencies, (mixed, matrix) = w.frequencies * np.exp(w.frequency_scales), network.whitening
    frequencies[mixed] = matrix @ frequencies[mixed]
    angles = 2 * np.pi * np.column_stack(channels) @ frequencies[: len(channels)]
    if network.paired:
        scores = np.cos(angles) @ w.head[:, 0].T + np.sin(angles) @ w.head[:, 1].T
    else:
        c = network.scheme.weights
        blocks = np.cos(angles[:, : network.stored]).reshape(rows.size, -1, len(c))
        scores = blocks @ c / np.linalg.norm(c) @ w.head[:, 0].T
    scores, y = scores + w.intercept, rows.targets
    if isinstance(loss, Huber):
        return rows.weights @ scipy.special.huber(0.7, scores - y).sum(axis=1)
    if isinstance(loss, SquaredError):
        return rows.weights @ ((scores - y) ** 2).sum(axis=1) / 2
    scores = np.c_[0 * scores, scores] if scores.shape[1] == 1 else scores
    return (
        -rows.weights @ scipy.special.log_softmax(scores, 1)[np.arange(len(y)), y[:, 0].astype(int)]
    )


@pytest.mark.parametrize("quantizer", QUANTIZERS, ids=repr)
@pytest.mark.parametrize(
    "loss", [SquaredError(), Huber(0.7), LogLoss()], ids=lambda x: type(x).__name__
)
@pytest.mark.parametrize("outputs", [1, 4])
def test_the_gradient_matches_finite_differences(quantizer, loss, outputs, rng):
    _, rows, cycle, (vector, levels) = random_network(quantizer, loss, outputs, rng)
    network, movable = cycle.network, cycle.initialization.rates(cycle.network, 1)[0] > 0
    weights, one = network.views(vector), Workspace(network, levels)
    layers, gradient = network.layers(weights), network.vectors(1)[0]
    one.step(layers, rows)
    network.backward(weights, layers, one.grad, network.views(gradient))
    for name in weights._fields:
        direction = np.zeros(len(vector))
        part = getattr(network.views(direction), name)
        part[:] = rng.normal(size=part.shape)
        direction *= movable
        up, down = (slow_loss(network, vector + h * direction, levels, rows) for h in (1e-6, -1e-6))
        size = np.linalg.norm(gradient * direction)
        assert size > 0.01, name
        assert gradient @ direction == pytest.approx((up - down) / 2e-6, abs=1e-3 * size), name

    # With rates of 1, an update is the gradient over each variable's size.
    variables, moved = network.variables, np.zeros_like(levels)
    starts, free = variables.channel_starts[variables.n_numbers :], free_levels(variables)
    masks, sizes = free[variables.level_starts[:-1]].astype("f4"), np.zeros(len(starts) - 1, "f4")
    rates = np.ones(len(levels), "f4")
    loops.update_levels(rows.levels, starts, masks, one.channels_grad, rates, 1, 0, sizes, moved)
    assert not moved[~free].any()
    for t, size in enumerate(sizes):
        direction, own = np.zeros(levels.shape), slice(*variables.level_starts[t : t + 2])
        direction[own] = rng.normal(size=direction[own].shape) * free[own]
        up, down = (
            slow_loss(network, vector.astype(float), levels + h * direction, rows)
            for h in (1e-6, -1e-6)
        )
        products = -size * moved * direction
        assert np.linalg.norm(products) > 0.001
        assert products.sum() == pytest.approx(
            (up - down) / 2e-6, abs=2e-3 * np.linalg.norm(products)
        )


def test_an_update_touches_only_the_levels_that_its_rows_have(rng):
    _, rows, cycle, member = random_network(qd.Phase(), SquaredError(), 1, rng)
    few, first = rows.between(0, 5), training.begin(cycle, 0, cycle.network, member)
    before = first.adam.copy(), first.levels.copy()
    changed = (training.advance(cycle, first, range(1, 3), 1, few).levels != first.levels).any(
        axis=1
    )
    assert set(few.levels.ravel()) <= set(np.flatnonzero(changed))
    assert set(np.flatnonzero(changed)) <= {
        *few.levels.ravel(),
        *cycle.network.variables.level_starts,
    }
    assert all(map(np.array_equal, before, (first.adam, first.levels)))  # A task may run twice.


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
    X, rows, cycle, first = random_network(quantizer, SquaredError(), 2, rng)
    network, members = cycle.network, [first, random_member(cycle, rng)]
    parts = export(network, 0.7, rows, rows, *members)
    parts.warps.check()
    channels = parts.warps.tile(X, 0, len(X), parts.warps.width)
    turns = (channels @ parts.projection.frequencies + parts.projection.phases).T
    features = scheme_of(quantizer).exact_tile([(0, turns.copy())], len(X), 44, np.sqrt(2 / 44))
    scaler = network.goal.scaler
    mean = np.mean([predict_scores(network, member, rows) for member in members], axis=0)
    scores = 0.7 * mean * scaler.scale + scaler.center
    assert np.allclose(features @ parts.head[:, :-1].T + parts.head[:, -1], scores, atol=0.01)


@pytest.mark.parametrize("quantizer", [qd.Phase(), qd.Beta()], ids=repr)
def test_members_are_multiplied_apart_with_the_same_result(quantizer):
    X, y = mixed_rows(3000, 0)
    model = qd.KernelRidge(encoder=qd.LearnedRFF(256, quantizer=quantizer, effort=0.6)).fit(X, y)
    assert len(map_of(model).coder.projection.members) == 2
    cosines = np.cos(2 * np.pi * slow_angles(map_of(model).state, X))
    assert np.allclose(model.encoder_.rff(X), cosines, atol=1e-4)
    coder = map_of(model).coder
    exact = np.vstack([tile.copy() for _, tile in coder.exact_tiles(X, 0, coder.gain)])
    assert np.allclose(model.predict(X), exact @ model.coef_ + model.intercept_, atol=1e-3)
