"""Unbiased stochastic rounding."""

from qrff_dask.maps.quantizers.base import Quantizer


class Stochastic(Quantizer, name="stochastic"):
    """Each cosine rounded at random to a neighbouring level, without bias.

    The draws depend on the encoder's seed and the row's own values, and on nothing else.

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
    >>> qd.Stochastic(1).gain, round(qd.Stochastic(1).noise, 1)
    (1.0, 1.0)
    """

    def __init__(self, bits: int = 1) -> None:
        self.bits = bits
