"""Plain float32 cosines, as a baseline."""

import numpy as np

from qrff_dask.maps.scheme import Scheme
from qrff_dask.native.cosine import condense
from qrff_dask.native.packing import Codebook


def scheme() -> Scheme:
    return Scheme(_pack, Codebook((32,), np.empty((0, 1))), gain=1.0)


def _pack(
    turns: np.ndarray,
    first: int,
    keys: np.ndarray,
    pending: np.ndarray,
    state: np.ndarray,
    words: np.ndarray,
) -> None:
    condense(np.ones(1), turns, first, words.view(np.float32))
