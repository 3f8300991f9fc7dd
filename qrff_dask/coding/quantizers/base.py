"""What all quantizers share."""

import functools
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from qrff_dask.coding.scheme import Scheme
from qrff_dask.errors import InputError, whole_number

QUANTIZERS: dict[str, type["Quantizer"]] = {}


class Quantizer(BaseEstimator):
    """Settings only, in scikit-learn's manner: they are checked when first used."""

    _name: ClassVar[str]

    def __init_subclass__(cls, name: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if name:
            cls._name = name
            QUANTIZERS[name] = cls

    def __eq__(self, other: Any) -> bool:
        return type(self) is type(other) and self.get_params() == other.get_params()

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def bits_per_component(self) -> float:
        """The bits really stored for each component."""
        codebook = self._resolved().codebook
        return codebook.symbol_bits / codebook.symbol_components

    @property
    def gain(self) -> float:
        """E[decoded·exact] / E[exact²] under uniform phases."""
        return _measured(self._resolved())[0]

    @property
    def noise(self) -> float:
        """The noise-to-signal power under uniform phases, once the gain is divided out."""
        return _measured(self._resolved())[1]

    def _scheme(self) -> Scheme:
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        settings = {k: np.asarray(v).tolist() for k, v in self.get_params().items()}
        return {"name": self._name, **settings}

    def _resolved(self) -> Scheme:
        settings = self.get_params()
        for name, value in settings.items():
            if not (value is None or np.isscalar(value)):
                raise InputError(f"{name} must be a single value, got {value!r}.")
        return _scheme_of(self._name, **settings)

    def _warning(self) -> str | None:
        """What is poor about these settings, if anything."""
        gain = self.gain
        scaled = f"its gain is {gain:.2f}, so kernel estimates are scaled by about {gain**2:.2f}"
        if self._resolved().overloaded and abs(gain - 1) > 0.05:
            return (
                f"{self!r} overloads: {scaled}. Use scale='stable', a smaller scale or more bits."
            )
        if not 0.6 < gain < 1.5:
            return f"{self!r} drowns the signal: {scaled}. Use more bits or a longer block."
        # One-bit stochastic rounding, the paper's baseline, has a noise of exactly 1.
        if self.noise > 1.1:
            return (
                f"{self!r} drowns the signal: its noise is {self.noise:.1f} times the signal's "
                "power. Use more bits or, with noise shaping, a longer block or a lower order."
            )
        return None


# The ways in for the rest of the package, which keep these methods out of the public API.
def scheme_of(quantizer: Quantizer) -> Scheme:
    return quantizer._resolved()


def quantizer_state(quantizer: Quantizer) -> dict[str, Any]:
    return quantizer._state()


def quantizer_warning(quantizer: Quantizer) -> str | None:
    return quantizer._warning()


def quantizer_from_state(state: dict[str, Any]) -> Quantizer:
    settings = dict(state)
    return QUANTIZERS[settings.pop("name")](**settings)


def top_level(bits: object) -> int:
    """L = 2ᵇ − 1, the highest level index."""
    return 2 ** whole_number("bits", bits, 1, 8) - 1


@functools.lru_cache(maxsize=32, typed=True)
def _scheme_of(name: str, **settings: Any) -> Scheme:
    return QUANTIZERS[name](**settings)._scheme()


@functools.lru_cache(maxsize=32)
def _measured(scheme: Scheme) -> tuple[float, float]:
    return scheme.measure()
