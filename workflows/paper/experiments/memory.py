"""The bits that a row takes, with the ridge experiment's settings."""

from collections.abc import Iterator

import numpy as np
import scipy.constants

import qrff_dask as qd
from workflows.paper.experiments import ridge
from workflows.paper.methods import BITS, Draw, Record, label, semi

RUNS = {"full": 1, "quick": 1}
M = 1920


def trial(seed: int, quick: bool) -> Iterator[Record]:
    draw = Draw(np.eye(2), 1.0, seed)
    plain, _ = draw.plain(M)
    yield plain
    yield from (found for found, _ in draw.encoders(ridge.SHAPING, M))
    for bits in BITS:
        yield semi(plain, "semi", bits)
        golden = qd.Beta(bits, scipy.constants.golden, ridge.SHAPING.beta_block)
        yield label("beta-golden", bits, M, draw.of_cosines(golden, M))
