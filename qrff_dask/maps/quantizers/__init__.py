"""The quantizers, which turn a row's angles into packed bits.

Each has two parts. Its class in `public` holds its settings, in scikit-learn's manner. A function
in `rounding` or `noise_shaping` checks those settings and returns a `Scheme`: the compiled loop
that encodes, and the codebook that decodes. A saved model needs only the scheme, so it predicts
without importing scikit-learn, which only `public` imports.

To add a quantizer, write both parts, and enter them in `_SCHEMES` and `public.QUANTIZERS`.
"""

import functools
from collections.abc import Callable, Mapping

from qrff_dask.aliases import Json
from qrff_dask.maps.quantizers import noise_shaping, rounding
from qrff_dask.maps.quantizers.scheme import Scheme

_SCHEMES: dict[str, Callable[..., Scheme]] = {
    "beta": noise_shaping.beta_scheme,
    "lloyd-max": rounding.lloyd_max_scheme,
    "nearest": rounding.nearest_scheme,
    "phase": rounding.phase_scheme,
    "sigma-delta": noise_shaping.sigma_delta_scheme,
    "stochastic": rounding.stochastic_scheme,
    "unquantized": rounding.unquantized_scheme,
}


def scheme_from_state(state: Mapping[str, Json]) -> Scheme:
    """Return the scheme for a quantizer's `name` and all of its settings, which are checked."""
    return _cached_scheme(**state)


@functools.lru_cache(maxsize=32, typed=True)
def _cached_scheme(name: str, **settings: Json) -> Scheme:
    return _SCHEMES[name](**settings)
