"""The quantizers' mathematics, one a module, apart from their classes and so from scikit-learn."""

import functools
from collections.abc import Callable, Mapping

from qrff_dask.aliases import Json
from qrff_dask.maps.scheme import Scheme
from qrff_dask.maps.schemes import (
    beta,
    lloyd_max,
    nearest,
    phase,
    sigma_delta,
    stochastic,
    unquantized,
)

_MAKERS: dict[str, Callable[..., Scheme]] = {
    "beta": beta.scheme,
    "lloyd-max": lloyd_max.scheme,
    "nearest": nearest.scheme,
    "phase": phase.scheme,
    "sigma-delta": sigma_delta.scheme,
    "stochastic": stochastic.scheme,
    "unquantized": unquantized.scheme,
}


def scheme_from_state(state: Mapping[str, Json]) -> Scheme:
    """From a quantizer's `name` and all its settings, which are checked."""
    return _made(**state)


@functools.lru_cache(maxsize=32, typed=True)
def _made(name: str, **settings: Json) -> Scheme:
    return _MAKERS[name](**settings)
