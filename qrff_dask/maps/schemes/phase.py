"""Quantizing the angle instead of its cosine."""

from functools import partial

import numpy as np

from qrff_dask.maps.scheme import PACK_ARGUMENTS, Scheme, top_level
from qrff_dask.native.jit import loop
from qrff_dask.native.packing import Codebook, flush_gathered, gather_factor
from qrff_dask.native.vectors import prefer_wide


def scheme(bits: int) -> Scheme:
    top = top_level(bits)
    angles = 2 * np.pi * np.arange(top + 1) / (top + 1)
    values = np.c_[np.cos(angles), np.sin(angles)] / np.sinc(1 / (top + 1))
    return Scheme(partial(_pack, top.bit_length()), Codebook.of_values(values), gain=1.0)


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
    steps = np.float32(1 << bits)
    for f in range(len(turns)):
        factor = gather_factor(f, bits)
        for r in range(pending.size):
            index = np.rint((turns[f, r] - np.rint(turns[f, r])) * steps)
            pending[r] += factor * (index + (steps if index < np.float32(0) else np.float32(0)))
        flush_gathered(pending, f, len(turns), first, bits, words)
