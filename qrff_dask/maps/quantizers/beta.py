"""Distributed noise shaping."""

from qrff_dask.maps.quantizers.base import Quantizer


class Beta(Quantizer, name="beta"):
    """Distributed noise shaping: `block` cosines of `bits` bits each make one component.

    The noise falls exponentially with `block`.

    Parameters
    ----------
    bits : int, default=2
        Bits for each cosine, from 1 to 8.
    beta : float, default=1.9
        Strictly between 1 and 2. Where βᵏ = β + 1, as for the golden ratio, words of equal value
        share one shorter code.
    block : int, default=2
        Cosines for each component.
    scale : float or "stable", default="stable"
        Multiplies the cosines first. "stable" is the largest that provably bounds the state.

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
    >>> qd.Beta().bits_per_component
    4.0
    >>> qd.Beta(bits=1, beta=(1 + 5**0.5) / 2, block=8).bits_per_component
    7.0
    """

    def __init__(
        self, bits: int = 2, beta: float = 1.9, block: int = 2, scale: float | str = "stable"
    ) -> None:
        self.bits = bits
        self.beta = beta
        self.block = block
        self.scale = scale
