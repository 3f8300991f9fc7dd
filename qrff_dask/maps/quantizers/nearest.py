"""Rounding to the nearest level."""

from qrff_dask.maps.quantizers.base import Quantizer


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
