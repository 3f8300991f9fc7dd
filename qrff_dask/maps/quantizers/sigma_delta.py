"""Sigma-Delta quantization of any order."""

from qrff_dask.maps.quantizers.base import Quantizer


class SigmaDelta(Quantizer, name="sigma-delta"):
    """Sigma-Delta: the weighted sum of `block` level indices makes one component.

    The noise falls as a power of `block` that grows with `order`.

    Parameters
    ----------
    bits : int, default=1
        Bits for each cosine, from 1 to 8.
    order : int, default=1
        The order of the feedback filter.
    block : int, default=15
        Cosines for each component. `block` − 1 must be a multiple of `order`.
    scale : float or "stable", default="stable"
        Multiplies the cosines first. "stable" is the largest that provably bounds the state.
    spacing : int, optional
        Spreads the feedback taps. By default 6 at one bit, and 3 otherwise.
    reset : bool, default=False
        Whether to zero the state at each block, which halves the noise at order 1.
    dither : bool, default=False
        Whether to draw the first state at random. For order 1 only.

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
    >>> qd.SigmaDelta(bits=1, block=15).bits_per_component
    4.0
    >>> qd.SigmaDelta(reset=True).noise < qd.SigmaDelta().noise
    True
    """

    def __init__(
        self,
        bits: int = 1,
        order: int = 1,
        block: int = 15,
        scale: float | str = "stable",
        spacing: int | None = None,
        reset: bool = False,
        dither: bool = False,
    ) -> None:
        self.bits = bits
        self.order = order
        self.block = block
        self.scale = scale
        self.spacing = spacing
        self.reset = reset
        self.dither = dither
