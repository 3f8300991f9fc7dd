"""The step that Sigma-Delta, beta and plain rounding share.

Loops work in units of one level: h = L·(w + 1)/2 + 1/2, so that the level index is floor(h). The
state is kept as L·v/2 + 1/2 = h − index, with the halves folded into the cosine's constant term.
"""

import numpy as np

from qrff_dask.errors import InputError, real_number
from qrff_dask.native.cosine import cosine, cosine_terms
from qrff_dask.native.jit import inline
from qrff_dask.native.vectors import prefer_wide


def input_scale(scale: object, stable: float) -> float:
    """Resolve the `scale` setting."""
    if not isinstance(scale, str):
        return real_number("scale", scale, 0)
    if scale != "stable":
        raise InputError(f"scale must be 'stable' or a positive number, got {scale!r}.")
    return stable


@inline
def level_index(h: np.float32, top: np.float32) -> np.float32:
    """floor(h), clipped to 0..top."""
    # Written as comparisons, which compile to single instructions and send NaN to 0.
    h = h if h > np.float32(0) else np.float32(0)
    return np.floor(h if h < top else top)


@inline
def shape(
    turns: np.ndarray,
    scale: float,
    top: int,
    feedback: float,
    state: np.ndarray,
    factor: np.float32,
    pending: np.ndarray,
) -> None:
    """Quantize one frequency of every row, adding `factor` times the level index to `pending`."""
    prefer_wide()
    terms = cosine_terms(scale * top / 2, (top + 1 - feedback) / 2)
    carried, highest = np.float32(feedback), np.float32(top)
    # As one loop the chain of dependent instructions is too long to overlap, and takes half again.
    for r in range(turns.size):
        turns[r] = cosine(turns[r], terms)
    for r in range(turns.size):
        h = turns[r] + carried * state[r]
        index = level_index(h, highest)
        state[r] = h - index
        pending[r] += factor * index
