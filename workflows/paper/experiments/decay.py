"""The error that quantization adds to a kernel estimate, as the block λ grows at a fixed width.

The value is the RMS gap between the estimates from the codes and from the same cosines condensed
without quantization. `total` is the RMS gap between the first and the exact kernel.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import qrff_dask as qd
from workflows.paper.experiments.scatter import pairs, products
from workflows.paper.methods import BITS, Record

RUNS = {"full": 5, "quick": 1}
COMPONENTS = 64


def trial(seed: int, quick: bool) -> Iterator[Record]:
    draw, distances = pairs(50 if quick else 200, seed)
    exact = np.exp(-draw.gamma * distances**2)
    for label, quantizer, weights in _settings():
        encoder = draw.encoder(quantizer, COMPONENTS)
        blocks = encoder.rff(draw.X).reshape(len(draw.X), COMPONENTS, -1)
        condensed = blocks @ weights * np.sqrt(2 / COMPONENTS) / np.linalg.norm(weights)
        decoded = encoder.transform(draw.X)
        estimates = products(decoded, decoded)
        yield label | {
            "bits": quantizer.bits,
            "block": quantizer.block,
            "value": _rms(estimates - products(condensed, condensed)),
            "total": _rms(estimates - exact),
        }


def _settings() -> Iterator[tuple[Record, Any, np.ndarray]]:
    """Each quantizer with its condensation weights, built from their definition."""
    for bits in BITS:
        for order in (1, 2, 3):
            for block in (7, 13, 25, 49, 97):
                weights = np.polynomial.polynomial.polypow(np.ones((block - 1) // order + 1), order)
                label = {"family": "sigma-delta", "setting": order}
                yield label, qd.SigmaDelta(bits, order, block), weights
        for beta in (1.1, 1.5, 1.9):
            for block in (2, 4, 8, 12, 16):
                weights = beta ** -np.arange(1.0, block + 1)
                yield {"family": "beta", "setting": beta}, qd.Beta(bits, beta, block), weights


def _rms(gaps: np.ndarray) -> float:
    return float(np.sqrt(np.mean(gaps**2)))
