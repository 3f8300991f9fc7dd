"""The MMD permutation test of a quarter circle against a rippled one.

The value is 1 for a rejection, so its mean is the power. `statistic` is a draw of MMD² under the
alternative, and `null` one under the null hypothesis.
"""

from collections.abc import Iterator

import numpy as np
from sklearn.metrics.pairwise import rbf_kernel

import qrff_dask as qd
from workflows.paper.methods import BITS, Draw, Record, Shaping, semi

RUNS = {"full": 300, "quick": 12}
SHAPING = Shaping(4, 5, 1.5, 4)
ROWS = 60
GAMMA = 1 / (2 * 0.05**2)
RIPPLE = 0.05
LEVEL = 0.05
PERMUTATIONS = 199


def arc(t: np.ndarray, ripple: float) -> np.ndarray:
    circle = np.c_[np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)]
    return circle + ripple * np.sin(12 * np.pi * t)[:, None]


def samples(rng: np.random.Generator) -> list[np.ndarray]:
    return [arc(rng.uniform(0, 0.25, ROWS), ripple) for ripple in (0, RIPPLE)]


def trial(seed: int, quick: bool) -> Iterator[Record]:
    rng = np.random.default_rng(seed)
    a, b = samples(rng)
    draw = Draw(np.vstack([a, b]), GAMMA, seed)
    observed = np.repeat([1 / ROWS, -1 / ROWS], ROWS)
    splits = np.vstack([observed, rng.permuted(np.tile(observed, (PERMUTATIONS, 1)), axis=1)])

    exact = {"method": "exact", "bits": 64, "m": 0, "stored": 0}
    yield exact | _test_matrix(rbf_kernel(draw.X, gamma=GAMMA), splits)
    for m in (240,) if quick else (20, 60, 240):
        plain, floats = draw.plain(m)
        for label, encoder in [(plain, floats), *draw.encoders(SHAPING, m)]:
            found = qd.mmd_test(
                a, b, encoder=encoder, n_permutations=PERMUTATIONS, random_state=seed
            )
            yield label | _outcome(found.pvalue, found.statistic, found.null_distribution[0])
        features = floats.transform(draw.X)
        for bits in BITS:
            kernel = features @ draw.rounded(bits, m).T
            yield semi(plain, "semi", bits) | _test_matrix(kernel, splits)


def _test_matrix(kernel: np.ndarray, splits: np.ndarray) -> Record:
    """The same test for a kernel that no encoder gives. The first split is the observed one."""
    values = np.sum(splits @ kernel * splits, axis=1)
    return _outcome(np.mean(values >= values[0]), values[0], values[1])


def _outcome(pvalue: float, statistic: float, null: float) -> Record:
    return {"value": float(pvalue <= LEVEL), "statistic": statistic, "null": null}
