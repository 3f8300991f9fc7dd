"""Plain float32 cosines, as a baseline."""

from qrff_dask.maps.quantizers.base import Quantizer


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
