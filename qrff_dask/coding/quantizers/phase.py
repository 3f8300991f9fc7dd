"""Quantizing the angle instead of its cosine."""

from functools import partial

import numpy as np

from qrff_dask.coding.jit import loop
from qrff_dask.coding.packing import Codebook, flush_gathered, gather_factor
from qrff_dask.coding.quantizers.base import Quantizer, top_level
from qrff_dask.coding.scheme import PACK_ARGUMENTS, Scheme
from qrff_dask.coding.vectors import prefer_wide


class Phase(Quantizer, name="phase"):
    """Each angle rounded to one of 2ᵇ steps of the circle, and decoded to its cosine and sine.

    A component takes `bits`/2 bits and half a projection, so `n_components` must be even.

    Parameters
    ----------
    bits : int, default=4
        Bits for each angle, from 1 to 8.

    Attributes
    ----------
    bits_per_component : float
        The bits that are stored for each component.
    gain : float
        E[decoded·exact] / E[exact²] under uniform phases.
    noise : float
        The noise-to-signal power, once the gain is divided out.

    Examples
    --------
    >>> import qrff_dask as qd
    >>> encoder = qd.QuantizedRFF(512, quantizer=qd.Phase(4)).fit([[0.0, 1.0], [2.0, 0.5]])
    >>> encoder.bytes_per_row_
    128
    """

    def __init__(self, bits: int = 4) -> None:
        self.bits = bits

    def _scheme(self) -> Scheme:
        top = top_level(self.bits)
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
