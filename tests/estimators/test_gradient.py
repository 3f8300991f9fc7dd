"""The compiled step, against NumPy and finite differences."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.special

import qrff_dask as qd
from qrff_dask.losses import LOSSES, make_loss
from qrff_dask.maps.feature_map import map_of
from qrff_dask.native.jit import LANES, WIDTHS, widest_lanes
from qrff_dask.native.losses import LossTotals
from qrff_dask.solvers.objective import Examples, Objective

EPSILON = 0.7


def slow_decode(decoder, codes):
    """From the table, a bit at a time."""
    book, p = decoder.codebook, decoder.n_components
    if not len(book.table):
        return codes.view("<f4") * book.factor
    bits = np.unpackbits(codes, axis=1, bitorder="little")
    symbols = bits[:, : p // book.symbol_components * book.symbol_bits]
    symbols, total, start = symbols.reshape(len(codes), -1, book.symbol_bits), 0, 0
    for field in np.split(symbols, np.cumsum(book.widths)[:-1], axis=2):
        total = total + book.table[start + field @ (1 << np.arange(field.shape[2]))]
        start += 1 << field.shape[2]
    return total.reshape(len(codes), p) * book.factor


def slow_losses(name, scores, y):
    if name == "squared_error":
        return ((scores - y) ** 2).sum(axis=1) / 2
    if name == "huber":
        return scipy.special.huber(EPSILON, scores - y).sum(axis=1)
    own = y == np.arange(max(2, scores.shape[1]))[-scores.shape[1] :]
    if name == "log_loss" and scores.shape[1] > 1:
        return scipy.special.logsumexp(scores, axis=1) - scores[own]
    margins = np.where(own, scores, -scores)
    if name == "log_loss":
        return np.logaddexp(0, -margins[:, 0])
    return (np.maximum(1 - margins, 0) ** {"hinge": 1, "squared_hinge": 2}[name]).sum(axis=1)


def compare(quantizer, p, name, outputs, rows=37):
    """Check the compiled loss and gradient, and return them."""
    task = LOSSES[name].task
    rng = np.random.default_rng(0)
    decoder = map_of(qd.QuantizedRFF(p, quantizer=quantizer).fit(np.eye(2))).coder.decoder
    codes = rng.integers(
        256,
        size=(
            rows,
            -(-p * decoder.codebook.symbol_bits // decoder.codebook.symbol_components // 8),
        ),
        dtype=np.uint8,
    )
    if not len(decoder.codebook.table):
        codes = rng.normal(size=(rows, p)).astype("<f4").view(np.uint8)
    places, weights = rng.permutation(rows), rng.random(rows, np.float32)
    features = slow_decode(decoder, codes)[places]
    y = rng.integers(max(2, outputs), size=(rows, 1))
    y = 4 * rng.normal(size=(rows, outputs)) if task == "regress" else y
    objective = Objective(
        decoder, features.mean(axis=0), make_loss(task, {"loss": name, "epsilon": EPSILON})
    )
    plain, direction = rng.normal(size=(2, outputs, p + 1))

    def loss(at):
        return weights @ slow_losses(name, features @ at[:, :-1].T + at[:, -1], y)

    examples = Examples(codes, places, y.astype(np.float32), weights)
    totals, gradient = objective.loss_and_gradient(examples, objective.centred(plain))
    assert totals.loss * weights.sum() == pytest.approx(loss(plain), rel=1e-4, abs=1e-5)
    slope = (loss(plain + 1e-7 * direction) - loss(plain - 1e-7 * direction)) / 2e-7
    assert np.vdot(gradient, objective.centred(direction)) == pytest.approx(slope, 1e-3, 1e-4)
    assert not gradient[:, p + 1 :].any()
    return np.r_[totals.sums.ravel(), gradient[:, : p + 1].ravel()]


@pytest.mark.parametrize("outputs", [1, 3, 13])
@pytest.mark.parametrize("name", LOSSES)
def test_each_loss_has_its_value_and_its_gradient(name, outputs):
    compare(qd.Beta(), 70, name, outputs)


@pytest.mark.parametrize(("p", "rows"), [(2, 1), (64, 5), (118, 21)])
@pytest.mark.parametrize(
    "quantizer",
    [
        *(qd.Phase(bits) for bits in (2, 3, 4, 6, 8)),
        *(qd.Nearest(bits) for bits in (1, 2, 3, 8)),
        qd.Beta(block=9),
        qd.Unquantized(),
    ],
    ids=repr,
)
def test_every_way_of_decoding_agrees_with_the_table(quantizer, p, rows):
    compare(quantizer, p, "huber", 2, rows)


def test_a_limit_caps_the_weight_of_long_rows_only():
    decoder = map_of(qd.QuantizedRFF(2, quantizer=qd.Unquantized()).fit(np.eye(2))).coder.decoder
    codes = np.array([[0.5, 0], [0, 10]], "<f4").view(np.uint8)
    objective, ones = (
        Objective(decoder, np.zeros(2), make_loss("regress", {})),
        np.ones(2, np.float32),
    )
    weights, gradient = np.zeros((2, 1, objective.width), np.float32)
    examples = Examples(codes, np.arange(2), -ones[:, None], ones)
    objective.accumulate(examples, weights, gradient, LossTotals.zeros(1), limit=(1.0, 0.0))
    np.testing.assert_allclose(gradient[0, :3], [0.5, 10 / 100, 1 + 1 / 100], rtol=1e-6)


def test_a_limit_tightens_for_a_loss_that_curves_more_than_expected():
    decoder = map_of(qd.QuantizedRFF(2, quantizer=qd.Unquantized()).fit(np.eye(2))).coder.decoder
    loss, ones = make_loss("regress", {}), np.ones(1, np.float32)
    loss.max_curvature = 0.125
    objective = Objective(decoder, np.zeros(2), loss)
    weights, gradient = np.zeros((2, 1, objective.width), np.float32)
    examples = Examples(
        np.array([[1, 0]], "<f4").view(np.uint8), np.arange(1), -ones[:, None], ones
    )
    objective.accumulate(examples, weights, gradient, LossTotals.zeros(1), limit=(0.5, 0.0))
    assert gradient[0, 0] == pytest.approx(1 / 4)


def results_at_this_width():
    cases = [(bits, outputs) for bits in (2, 3, 4) for outputs in (1, 6)]
    return np.concatenate([compare(qd.Phase(bits), 118, "log_loss", k) for bits, k in cases])


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [w for w in WIDTHS if w <= widest_lanes() and w != LANES])
def test_narrower_processors_get_the_same(lanes, tmp_path):
    """The step's sums have as many terms as there are lanes, so only their rounding may differ."""
    script = (
        f"import runpy, sys, numpy; names = runpy.run_path({__file__!r})\n"
        "numpy.savez(sys.argv[1], lanes=names['LANES'], results=names['results_at_this_width']())"
    )
    command = [sys.executable, "-c", script, tmp_path / "other.npz"]
    subprocess.run(command, check=True, env=os.environ | {"QRFF_LANES": str(lanes)})
    with np.load(tmp_path / "other.npz") as other:
        assert other["lanes"] == lanes
        np.testing.assert_allclose(other["results"], results_at_this_width(), rtol=2e-6, atol=2e-6)
