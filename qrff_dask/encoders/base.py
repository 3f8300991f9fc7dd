"""What the encoders share: checked parameters before a fit, and a map's methods after it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, estimator_html_repr

from qrff_dask import limits
from qrff_dask.aliases import Array, Data, Description, Json, Seed
from qrff_dask.data.dataset import Dataset, Layout
from qrff_dask.data.validation import ValidationSet
from qrff_dask.engine.inputs import matrix_rows
from qrff_dask.engine.mapping import map_rows
from qrff_dask.errors import InputError, whole_number
from qrff_dask.formatting import description_html
from qrff_dask.losses import Loss
from qrff_dask.maps.coder import Coder, Decoder, Tiles
from qrff_dask.maps.feature_map import FeatureMap, HoldsMap, map_of
from qrff_dask.maps.quantizers.public import Quantizer, scheme_of
from qrff_dask.maps.saving import State
from qrff_dask.native.hashing import Matrix


class LearningCheckpoint(Protocol):
    """A place where learning saves its progress, so that it can go on after a kill."""

    def load_learning(self, identity: str) -> State | None:
        """Return what was saved by a learning with this identity, if anything was."""

    def save_learning(self, identity: str, state: State) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """An encoder's parameters, checked and copied, as the rest of the package sees them.

    `n_components` is the width, or the most that it can come to. `settings` are the parameters
    that a map records. `fitted` is the encoder's map, unless a parameter has changed since its fit.
    """

    kind: ClassVar[str]
    supervised: ClassVar[bool] = False
    unsaved_defaults: ClassVar[State] = {}  # A setting with such a value is left out of `settings`.

    quantizer: Quantizer
    n_components: int
    settings: dict[str, Json]
    random_state: Seed
    fitted: FeatureMap | None

    @property
    def layout(self) -> Layout | None:
        return self.fitted.layout if self.fitted else None

    @property
    def learns(self) -> bool:
        """Whether its map has yet to be learned, and so needs targets."""
        return self.supervised and not self.fitted

    @property
    def bytes_per_row(self) -> int:
        return scheme_of(self.quantizer).bytes_per_row(self.n_components)

    def fit(self, samples: Sequence[Dataset], earlier: FeatureMap | None = None) -> FeatureMap:
        """Fit a new map to the pooled samples. `earlier` may be what this very call made before."""
        raise NotImplementedError

    def saving_to(self, checkpoint: LearningCheckpoint | None) -> "Recipe":
        """Return the recipe that saves the progress of a long fit there, and resumes from it."""
        return self

    def choose_validation(self, data: Dataset) -> ValidationSet:
        """Return the rows that must not shape the map. A map that ignores y needs none."""
        return ValidationSet()

    def fit_supervised(
        self, data: Dataset, validation: ValidationSet, task: str | None, loss: Loss | None
    ) -> FeatureMap:
        """Fit a new map for an estimator's task and loss, which a random map ignores."""
        return self.fit([data])

    def has_learned(self, earlier: FeatureMap, data: Dataset, task: str | None) -> bool:
        """Return whether `earlier` was learned from these rows and with these parameters."""
        return False

    def map_for(self, *samples: Dataset) -> FeatureMap:
        """Return the fitted map, or else fit a new one."""
        return self.fitted or self.fit(samples)

    def stand_in(self, first_rows: Dataset, n: int) -> tuple[Coder, float]:
        """Return a coder as costly to run as that for all n rows, and the seconds to learn it."""
        return self.map_for(first_rows).coder, 0.0

    def difference(self, stored: FeatureMap) -> str | None:
        """Describe the first parameter that `stored` was not fitted with, if there is one."""
        if stored.kind != self.kind:
            return f"its kernel is {stored.kind}, not {self.kind}"
        then = {"n_components": stored.coder.n_components} | self.unsaved_defaults | stored.settings
        now = {"n_components": self.n_components} | self.unsaved_defaults | self.settings
        if isinstance(self.random_state, int | np.integer):
            then["random_state"], now["random_state"] = stored.coder.seed, self.random_state
        changed = (name for name in then if then[name] != now[name])
        return next((f"its {name} is {then[name]!r}, not {now[name]!r}" for name in changed), None)


class MapEstimator(BaseEstimator, HoldsMap):
    """What scikit-learn expects of an encoder or a model, both of which hold a map once fitted."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_map")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _set_input_attributes(self) -> None:
        layout = self._map.layout
        self.n_features_in_ = layout.count
        self.__dict__.pop("feature_names_in_", None)
        if layout.names:
            self.feature_names_in_ = np.array(layout.names, object)

    def _description(self) -> Description:
        """Return the table that a notebook shows after a fit, in place of the usual diagram."""
        return {}

    def _repr_html_(self) -> str:
        if self.__sklearn_is_fitted__() and (description := self._description()):
            return description_html(type(self).__name__, description)
        return estimator_html_repr(self)

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


class Encoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, MapEstimator):
    """A scikit-learn transformer that holds the map of its last fit."""

    _default_quantizer: ClassVar[type[Quantizer]]
    quantizer: Quantizer | None

    def set_params(self, **params: Any) -> Self:
        """Change parameters, which take effect at the next fit."""
        default = self._default_quantizer
        return super().set_params(**with_default_part(self, params, "quantizer", default))

    def encode(self, X: Data) -> Array:
        """Encode rows to packed codes.

        Parameters
        ----------
        X : array, frame or table of shape (rows, n_features_in_)

        Returns
        -------
        codes : uint8 array of shape (rows, bytes_per_row_)
            Lazy unless X is in memory.
        """
        fitted = map_of(self)
        coder = fitted.coder
        return map_rows("encode", fitted.rows(X), coder.encode, (coder.bytes_per_row,), np.uint8)

    def decode(self, codes: Data) -> Array:
        """Decode packed codes to the features that they stand for.

        Parameters
        ----------
        codes : uint8 array of shape (rows, bytes_per_row_)

        Returns
        -------
        features : float32 array of shape (rows, components)
            Lazy unless the codes are in memory.
        """
        return decoded(map_of(self), codes)

    def transform(self, X: Data) -> Array:
        """Compute the quantized features, which equal ``decode(encode(X))``.

        Parameters
        ----------
        X : array, frame or table of shape (rows, n_features_in_)

        Returns
        -------
        features : float32 array of shape (rows, components)
            Their inner products estimate the kernel. Lazy unless X is in memory.
        """
        fitted = map_of(self)
        fill = partial(_copy_tiles, fitted.coder.quantized_tiles)
        return map_rows("transform", fitted.rows(X), fill, (fitted.coder.n_components,), np.float32)

    def rff(self, X: Data) -> Array:
        """Compute the cosines cos(Ωᵀx + ξ), unquantized and unscaled.

        Parameters
        ----------
        X : array, frame or table of shape (rows, n_features_in_)

        Returns
        -------
        cosines : float32 array of shape (rows, frequencies)
            Lazy unless X is in memory.
        """
        fitted = map_of(self)
        fill, m = partial(_copy_tiles, fitted.coder.cosine_tiles), len(fitted.state["phases"])
        return map_rows("cosines", fitted.rows(X), fill, (m,), np.float32)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _recipe(self) -> Recipe:
        raise NotImplementedError

    def _checked_quantizer(self, n_components: object) -> Quantizer:
        """Return a copy of the quantizer, once it and the width are known to be valid."""
        default = self._default_quantizer
        quantizer = default() if self.quantizer is None else self.quantizer
        if not isinstance(quantizer, Quantizer):
            raise InputError(f"quantizer must be one such as Beta() or Phase(), got {quantizer!r}.")
        scheme = scheme_of(quantizer)
        p = whole_number("n_components", n_components, 1, limits.COMPONENTS)
        limits.within("cosines", scheme.frequencies(p), limits.COSINES, "Use a shorter block.")
        if p % scheme.codebook.symbol_components:
            raise InputError(f"{quantizer!r} makes pairs, so n_components must be even, got {p}.")
        return copy.copy(quantizer)

    def _parameters(self) -> dict[str, object]:
        """Return a snapshot of the parameters that compares by value."""
        return {name: _comparable(value) for name, value in self.get_params().items()}

    def _unchanged_map(self) -> FeatureMap | None:
        fitted = self.__sklearn_is_fitted__() and self._fitted_with == self._parameters()
        return self._map if fitted else None

    def _adopt(self, fitted: FeatureMap) -> Self:
        """Take on a map, whether just made or loaded."""
        self._map, self._fitted_with = fitted, self._parameters()
        self._n_features_out = fitted.coder.n_components
        self.quantizer_, self.bytes_per_row_ = fitted.quantizer, fitted.coder.bytes_per_row
        self.gamma_, self.projection_ = fitted.gamma, fitted.state["projection"]
        self._set_input_attributes()
        return self


def recipe_in(encoder: Encoder) -> Recipe:
    return encoder._recipe()  # noqa: SLF001  (keeps recipes out of the public API)


def adopt(encoder: Encoder, fitted: FeatureMap) -> Encoder:
    """Make `encoder` fitted, with this map."""
    return encoder._adopt(fitted)  # noqa: SLF001  (keeps maps out of the public API)


def decoded(fitted: FeatureMap, codes: Data) -> Array:
    rows, coder = matrix_rows(codes), fitted.coder
    if rows.dtype != np.uint8 or rows.row_shape != (coder.bytes_per_row,) or rows.sparse:
        raise InputError(
            f"Codes must be dense uint8 with {coder.bytes_per_row} bytes a row, got "
            f"{rows.dtype} with {rows.row_shape[0]}. Pass what this encoder's encode() returned."
        )
    fill = partial(_decode, coder.decoder)
    return map_rows("decode", rows, fill, (coder.n_components,), np.float32)


def with_default_part(
    estimator: BaseEstimator, params: dict[str, Any], part: str, default: Callable[[], object]
) -> dict[str, Any]:
    """Let `part__name` be set although the part is None, which stands for its default."""
    nested = any(name.startswith(f"{part}__") for name in params)
    if nested and params.get(part, getattr(estimator, part)) is None:
        return params | {part: default()}
    return params


def _comparable(value: object) -> object:
    if isinstance(value, np.ndarray | list | tuple):
        return np.asarray(value, object).tolist()
    return type(value) if isinstance(value, Quantizer) else value


def _decode(decoder: Decoder, codes: np.ndarray, first_row: int, out: np.ndarray) -> None:
    decoder.decode(codes, out)


def _copy_tiles(tiles: Callable[..., Tiles], X: Matrix, first_row: int, out: np.ndarray) -> None:
    for rows, tile in tiles(X, first_row):
        out[rows] = tile
