"""Rounding to the nearest level."""

from functools import partial

import numpy as np

from qrff_dask.coding.packing import Codebook
from qrff_dask.coding.quantizers.base import Quantizer, top_level
from qrff_dask.coding.quantizers.beta import pack_levels
from qrff_dask.coding.scheme import Scheme


class Nearest(Quantizer, name="nearest"):
    """Each cosine rounded to the nearest of 2ᵇ even levels. Kernel estimates are biased.

    At one bit this is the universal quantizer, whose decoded rows have unit length.

    Parameters
    ----------
    bits : int, default=1
        Bits for each cosine, from 1 to 8.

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
    >>> round(qd.Nearest(1).gain, 2)
    0.9
    """

    def __init__(self, bits: int = 1) -> None:
        self.bits = bits

    def _scheme(self) -> Scheme:
        top = top_level(self.bits)
        levels = np.linspace(-1, 1, top + 1)
        edges = np.r_[-1, (levels[1:] + levels[:-1]) / 2, 1]
        values = levels / np.sqrt(2) if top == 1 else levels
        # Under the arcsine law, the integral of z over a cell is −Δ√(1 − z²)/π.
        gain = -2 * values @ np.diff(np.sqrt(1 - edges**2)) / np.pi
        pack = partial(pack_levels, top.bit_length(), 1, 0.0, 1.0)
        return Scheme(pack, Codebook.of_values(values), gain=float(gain))
