"""The public quantizer classes, which hold settings in scikit-learn's manner."""

import numpy as np
from sklearn.base import BaseEstimator

from qrff_dask.aliases import Json
from qrff_dask.errors import InputError
from qrff_dask.maps.quantizers import scheme_from_state
from qrff_dask.maps.quantizers.scheme import Scheme

# Settings beyond these limits get a warning.
_MAX_OVERLOADED_GAIN_ERROR = 0.05
_MIN_GAIN = 0.6
_MAX_GAIN = 1.5
_MAX_NOISE = 1.1  # One-bit stochastic rounding, the paper's baseline, has a noise of exactly 1.


class Quantizer(BaseEstimator):
    """The base class of the quantizers. Their settings are checked when they are first used."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.get_params() == other.get_params()

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def bits_per_component(self) -> float:
        """The bits that are stored for each component."""
        codebook = scheme_of(self).codebook
        return codebook.symbol_bits / codebook.symbol_components

    @property
    def gain(self) -> float:
        """E[decoded·exact] / E[exact²] under uniform phases."""
        return scheme_of(self).gain_and_noise[0]

    @property
    def noise(self) -> float:
        """The noise-to-signal power under uniform phases, once the gain is divided out."""
        return scheme_of(self).gain_and_noise[1]


class Beta(Quantizer):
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


class SigmaDelta(Quantizer):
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


class Phase(Quantizer):
    """Round each angle to one of 2ᵇ steps of the circle, and decode it to a cosine and a sine.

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


class Nearest(Quantizer):
    """Round each cosine to the nearest of 2ᵇ evenly spaced levels. Kernel estimates are biased.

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


class Stochastic(Quantizer):
    """Round each cosine at random to a neighbouring level, without bias.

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


class LloydMax(Quantizer):
    """Round each cosine to the 2ᵇ levels of least squared error, and divide the gain out.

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


class Unquantized(Quantizer):
    """Store each cosine as a float32, which gives ordinary random Fourier features.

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


QUANTIZERS: dict[str, type[Quantizer]] = {
    "beta": Beta,
    "lloyd-max": LloydMax,
    "nearest": Nearest,
    "phase": Phase,
    "sigma-delta": SigmaDelta,
    "stochastic": Stochastic,
    "unquantized": Unquantized,
}
"""The classes, by the names that they have on disk and on the command line."""


def quantizer_state(quantizer: Quantizer) -> dict[str, Json]:
    """Return the quantizer's name and settings, as they are saved."""
    name = next(name for name, cls in QUANTIZERS.items() if isinstance(quantizer, cls))
    settings = {key: np.asarray(value).tolist() for key, value in quantizer.get_params().items()}
    return {"name": name, **settings}


def quantizer_from_state(state: dict[str, Json]) -> Quantizer:
    settings = dict(state)
    return QUANTIZERS[settings.pop("name")](**settings)


def scheme_of(quantizer: Quantizer) -> Scheme:
    """Check the quantizer's settings, and return the scheme that encodes and decodes with them."""
    for name, value in quantizer.get_params().items():
        if not (value is None or np.isscalar(value)):
            raise InputError(f"{name} must be a single value, got {value!r}.")
    return scheme_from_state(quantizer_state(quantizer))


def quantizer_warning(quantizer: Quantizer) -> str | None:
    """Return a warning if these settings give poor kernel estimates, and otherwise None."""
    scheme = scheme_of(quantizer)
    gain, noise = scheme.gain_and_noise
    scaled = f"its gain is {gain:.2f}, so kernel estimates are scaled by about {gain**2:.2f}"
    if scheme.overloaded and abs(gain - 1) > _MAX_OVERLOADED_GAIN_ERROR:
        return (
            f"{quantizer!r} overloads: {scaled}. Use scale='stable', a smaller scale or more bits."
        )
    if not _MIN_GAIN < gain < _MAX_GAIN:
        return f"{quantizer!r} drowns the signal: {scaled}. Use more bits or a longer block."
    if noise > _MAX_NOISE:
        return (
            f"{quantizer!r} drowns the signal: its noise is {noise:.1f} times the "
            "signal's power. Use more bits or, with noise shaping, a longer block or a lower order."
        )
    return None
