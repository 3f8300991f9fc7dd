"""Kernel estimates for pairs of points. The value is the estimate, and `exact` the kernel."""

from collections.abc import Iterator

import numpy as np

from workflows.paper.experiments import svm
from workflows.paper.methods import BITS, Draw, Record, semi

RUNS = {"full": 1, "quick": 1}
GAMMA = 0.2


def pairs(count: int, seed: int) -> tuple[Draw, np.ndarray]:
    """Rows i and count + i make a pair; their distances rise evenly to 5."""
    x, direction = np.random.default_rng(seed).normal(size=(2, count, 50))
    distances = 5 * np.arange(1, count + 1) / count
    y = x + direction * (distances / np.linalg.norm(direction, axis=1))[:, None]
    return Draw(np.vstack([x, y]), GAMMA, seed), distances


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each pair's inner product: its first point's features from `left`, its second's `right`."""
    half = len(left) // 2
    return np.einsum("ij,ij->i", left[:half], right[half:], dtype=np.float64)


def trial(seed: int, quick: bool) -> Iterator[Record]:
    draw, distances = pairs(100 if quick else 1000, seed)
    exact = np.exp(-GAMMA * distances**2)
    for label, estimates in _estimates(draw, 3000):
        for distance, truth, value in zip(distances, exact, estimates, strict=True):
            yield label | {"distance": distance, "exact": truth, "value": value}


def _estimates(draw: Draw, m: int) -> Iterator[tuple[Record, np.ndarray]]:
    plain, encoder = draw.plain(m)
    floats = encoder.transform(draw.X)
    yield plain, products(floats, floats)
    for bits in BITS:
        yield semi(plain, "semi", bits), products(floats, draw.rounded(bits, m))
    # The paper gives this figure's β, which is the SVM's, but not its blocks.
    for label, encoder in draw.encoders(svm.SHAPING, m):
        features = encoder.transform(draw.X)
        yield label, products(features, features)
