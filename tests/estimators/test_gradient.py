"""The compiled step, against NumPy and finite differences."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.special

import qrff_dask as qd
from qrff_dask.maps.feature_map import map_of
from qrff_dask.native import slopes
from qrff_dask.native.processor import LANES, WIDTHS, widest_lanes
from qrff_dask.solvers.sgd.objective import Examples, Objective

BEND = 0.7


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


def slow_losses(kind, scores, y):
    if kind == slopes.HUBER:
        return scipy.special.huber(BEND, scores - y).sum(axis=1)
    own = y == np.arange(max(2, scores.shape[1]))[-scores.shape[1] :]
    if kind == slopes.LOGISTIC and scores.shape[1] > 1:
        return scipy.special.logsumexp(scores, axis=1) - scores[own]
    margins = np.where(own, scores, -scores)
    if kind == slopes.LOGISTIC:
        return np.logaddexp(0, -margins[:, 0])
    return (np.maximum(1 - margins, 0) ** (1 if kind == slopes.HINGE else 2)).sum(axis=1)


def compare(quantizer, p, kind, outputs, rows=37):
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
    y = 4 * rng.normal(size=(rows, outputs)) if kind == slopes.HUBER else y
    objective = Objective(decoder, features.mean(axis=0), kind, BEND)
    plain, direction = rng.normal(size=(2, outputs, p + 1))

    def loss(at):
        return weights @ slow_losses(kind, features @ at[:, :-1].T + at[:, -1], y)

    examples = Examples(codes, places, y.astype(np.float32), weights)
    tally, gradient = objective.evaluate(examples, objective.centred(plain))
    assert slopes.whole_loss(tally) * weights.sum() == pytest.approx(
        loss(plain), rel=1e-4, abs=1e-5
    )
    slope = (loss(plain + 1e-7 * direction) - loss(plain - 1e-7 * direction)) / 2e-7
    assert np.vdot(gradient, objective.centred(direction)) == pytest.approx(slope, 1e-3, 1e-4)
    assert not gradient[:, p + 1 :].any()


@pytest.mark.parametrize("outputs", [1, 3, 13])
@pytest.mark.parametrize("kind", range(4))
def test_each_loss_has_its_value_and_its_gradient(kind, outputs):
    compare(qd.Beta(), 70, kind, outputs)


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
    compare(quantizer, p, slopes.HUBER, 2, rows)


def test_a_limit_caps_the_weight_of_long_rows_only():
    decoder = map_of(qd.QuantizedRFF(2, quantizer=qd.Unquantized()).fit(np.eye(2))).coder.decoder
    codes = np.array([[0.5, 0], [0, 10]], "<f4").view(np.uint8)
    objective, ones = Objective(decoder, np.zeros(2), slopes.HUBER, np.inf), np.ones(2, np.float32)
    weights, gradient = np.zeros((2, 1, objective.width), np.float32)
    examples = Examples(codes, np.arange(2), -ones[:, None], ones)
    objective.add_gradient(examples, weights, gradient, slopes.new_tally(1), limit=(1.0, 0.0))
    np.testing.assert_allclose(gradient[0, :3], [0.5, 10 / 100, 1 + 1 / 100], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [w for w in WIDTHS if w <= widest_lanes() and w != LANES])
def test_narrower_processors_get_the_same(lanes):
    script = (
        f"import runpy, qrff_dask as qd; compare = runpy.run_path({__file__!r})['compare']\n"
        "for bits in (2, 3, 4): compare(qd.Phase(bits), 118, 0, 6)"
    )
    environment = os.environ | {"QRFF_LANES": str(lanes)}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
