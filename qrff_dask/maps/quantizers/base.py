"""What all quantizers share."""

import functools

import numpy as np
from sklearn.base import BaseEstimator

from qrff_dask.aliases import Json
from qrff_dask.errors import InputError
from qrff_dask.maps.scheme import Scheme
from qrff_dask.maps.schemes import scheme_from_state

QUANTIZERS: dict[str, type["Quantizer"]] = {}

_OVERLOADED_GAIN_ERROR = 0.05
_LEAST_GAIN, _MOST_GAIN = 0.6, 1.5
_MOST_NOISE = 1.1  # One-bit stochastic rounding, the paper's baseline, has a noise of exactly 1.


class Quantizer(BaseEstimator):
    """Settings only, in scikit-learn's manner: they are checked when first used.

    `name` is that of its scheme in `coding/schemes/`, which takes the same settings.
    """

    def __init_subclass__(cls, name: str | None = None, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if name:
            QUANTIZERS[name] = cls

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.get_params() == other.get_params()

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def bits_per_component(self) -> float:
        """The bits really stored for each component."""
        codebook = scheme_of(self).codebook
        return codebook.symbol_bits / codebook.symbol_components

    @property
    def gain(self) -> float:
        """E[decoded·exact] / E[exact²] under uniform phases."""
        return _measured(scheme_of(self))[0]

    @property
    def noise(self) -> float:
        """The noise-to-signal power under uniform phases, once the gain is divided out."""
        return _measured(scheme_of(self))[1]


def scheme_of(quantizer: Quantizer) -> Scheme:
    """The quantizer with its settings checked and resolved."""
    for name, value in quantizer.get_params().items():
        if not (value is None or np.isscalar(value)):
            raise InputError(f"{name} must be a single value, got {value!r}.")
    return scheme_from_state(quantizer_state(quantizer))


def quantizer_state(quantizer: Quantizer) -> dict[str, Json]:
    settings = {k: np.asarray(v).tolist() for k, v in quantizer.get_params().items()}
    return {"name": _name_of(quantizer), **settings}


def quantizer_warning(quantizer: Quantizer) -> str | None:
    """What is poor about these settings, if anything."""
    gain = quantizer.gain
    scaled = f"its gain is {gain:.2f}, so kernel estimates are scaled by about {gain**2:.2f}"
    if scheme_of(quantizer).overloaded and abs(gain - 1) > _OVERLOADED_GAIN_ERROR:
        return (
            f"{quantizer!r} overloads: {scaled}. Use scale='stable', a smaller scale or more bits."
        )
    if not _LEAST_GAIN < gain < _MOST_GAIN:
        return f"{quantizer!r} drowns the signal: {scaled}. Use more bits or a longer block."
    if quantizer.noise > _MOST_NOISE:
        return (
            f"{quantizer!r} drowns the signal: its noise is {quantizer.noise:.1f} times the "
            "signal's power. Use more bits or, with noise shaping, a longer block or a lower order."
        )
    return None


def quantizer_from_state(state: dict[str, Json]) -> Quantizer:
    settings = dict(state)
    return QUANTIZERS[settings.pop("name")](**settings)


def _name_of(quantizer: Quantizer) -> str:
    return next(name for name, kind in QUANTIZERS.items() if isinstance(quantizer, kind))


@functools.lru_cache(maxsize=32)
def _measured(scheme: Scheme) -> tuple[float, float]:
    return scheme.measure()
