"""Quantizing the angle instead of its cosine."""

from qrff_dask.maps.quantizers.base import Quantizer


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
