"""The least-squares codebook for a cosine of uniform phase."""

from qrff_dask.maps.quantizers.base import Quantizer


class LloydMax(Quantizer, name="lloyd-max"):
    """Each cosine rounded to the 2ᵇ levels of least squared error, with the gain divided out.

    Parameters
    ----------
    bits : int, default=2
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
    >>> qd.LloydMax(2).noise < qd.Nearest(2).noise
    True
    """

    def __init__(self, bits: int = 2) -> None:
        self.bits = bits
