"""Plain float32 cosines, as a baseline."""

import numpy as np

from qrff_dask.coding.cosine import condense
from qrff_dask.coding.packing import Codebook
from qrff_dask.coding.quantizers.base import Quantizer
from qrff_dask.coding.scheme import Scheme


class Unquantized(Quantizer, name="unquantized"):
    """Each cosine stored as a float32: ordinary random Fourier features.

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
    >>> qd.Unquantized().bits_per_component
    32.0
    """

    def _scheme(self) -> Scheme:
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
