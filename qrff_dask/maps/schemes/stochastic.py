"""Unbiased stochastic rounding."""

from functools import partial

import numpy as np

from qrff_dask.maps.scheme import PACK_ARGUMENTS, Scheme, top_level
from qrff_dask.native.cosine import cosine, cosine_terms
from qrff_dask.native.hashing import uniform
from qrff_dask.native.jit import loop
from qrff_dask.native.packing import Codebook, flush_gathered, gather_factor
from qrff_dask.native.shaping import level_index
from qrff_dask.native.vectors import prefer_wide


def scheme(bits: int) -> Scheme:
    top = top_level(bits)
    codebook = Codebook.of_values(np.linspace(-1, 1, top + 1))
    return Scheme(partial(_pack, top.bit_length()), codebook, gain=1.0, random=True)


@loop("int64", *PACK_ARGUMENTS)
def _pack(
    bits: int,
    turns: np.ndarray,
    first: int,
    keys: np.ndarray,
    pending: np.ndarray,
    state: np.ndarray,
    words: np.ndarray,
) -> None:
    prefer_wide()
    top = np.float32((1 << bits) - 1)
    terms = cosine_terms(top / 2, top / 2)
    for f in range(len(turns)):
        factor = gather_factor(f, bits)
        for r in range(pending.size):
            turns[f, r] = cosine(turns[f, r], terms)
        for r in range(pending.size):
            h = turns[f, r] + uniform(keys[r], first + f)
            pending[r] += factor * level_index(h, top)
        flush_gathered(pending, f, len(turns), first, bits, words)
