"""From an `encoder=` argument to its recipe, and from a feature map back to an encoder."""

from sklearn.base import clone

from qrff_dask.encoders.base import Encoder, Recipe, adopt, recipe_in
from qrff_dask.encoders.learned import LearnedRFF
from qrff_dask.encoders.quantized import QuantizedRFF
from qrff_dask.errors import InputError
from qrff_dask.maps.feature_map import FIXED, LEARNED, FeatureMap

_CLASSES: dict[str, type[Encoder]] = {FIXED: QuantizedRFF, LEARNED: LearnedRFF}


def checked_encoder(encoder: object) -> Encoder:
    """Return the encoder, or the default one for None."""
    if encoder is None:
        return QuantizedRFF()
    if not isinstance(encoder, Encoder):
        raise InputError(f"encoder must be a QuantizedRFF or a LearnedRFF, got {encoder!r}.")
    return encoder


def recipe_of(encoder: object) -> Recipe:
    """Check an `encoder=` argument, so that wrong settings are refused before any row is read."""
    return recipe_in(checked_encoder(encoder))


def encoder_for(fitted: FeatureMap, like: Encoder | None = None) -> Encoder:
    """Return a new fitted encoder, which can be changed or refitted without harm to the map.

    It has the parameters of `like` if they made the map, since a kernel's function is not saved.
    """
    if like is not None and not recipe_in(like).difference(fitted):
        return adopt(clone(like), fitted)
    settings = {"n_components": fitted.coder.n_components} | fitted.settings
    settings |= {"quantizer": fitted.quantizer, "random_state": fitted.coder.seed}
    return adopt(clone(_CLASSES[fitted.kind](**settings)), fitted)
