"""`QuantizedRFF`, the scikit-learn face of the coding layer."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import NotFittedError

from qrff_dask import limits
from qrff_dask.coding import bandwidth
from qrff_dask.coding.checks import clean_block
from qrff_dask.coding.coder import Coder, Decoder, Tiles
from qrff_dask.coding.hashing import seed_of
from qrff_dask.coding.kernels import Sampler, named_kernel, sampled_kernel
from qrff_dask.coding.projections import choose_projection, draw_projection
from qrff_dask.coding.quantizers.base import Quantizer, quantizer_from_state
from qrff_dask.coding.quantizers.beta import Beta
from qrff_dask.coding.saving import State, coder_from_state, coder_state, digest
from qrff_dask.coding.tiles import Columns
from qrff_dask.engine.events import Stage, job
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.inputs import matrix_rows, require_rows
from qrff_dask.engine.mapping import map_rows
from qrff_dask.engine.rows import Rows, block_height
from qrff_dask.engine.threads import one_blas_thread
from qrff_dask.errors import InputError, flag, whole_number
from qrff_dask.readers.schema import Schema
from qrff_dask.readers.table import Table

_FIT_BLOCK_BYTES = 2**24  # Fixed, so that the sums and their last bits are the same everywhere.


class NotFitted(InputError, NotFittedError):
    """An estimator was used before `fit`."""


class QuantizedRFF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Random Fourier features, quantized and bit-packed.

    Inner products of decoded rows estimate the kernel. X may be NumPy, SciPy sparse or pandas,
    which give NumPy results, or a Dask array or frame, Zarr, HDF5, a memory map or a table from
    `read`, which give lazy Dask arrays.

    Parameters
    ----------
    n_components : the width p of a decoded row.
    quantizer : by default `Beta()`, at 4 bits a component.
    kernel : "rbf", "laplacian", "cauchy", "matern", or a function (rng, shape, gamma) that
        returns frequencies of that shape, (columns, frequencies).
    gamma : a number, one number a column, "scale" or "median".
    nu : the smoothness of "matern".
    projection : "gaussian" (independent frequencies), "orthogonal", "hadamard" or "auto".
    standardize : whether to scale each column to unit variance first.
    random_state : the seed of the projection and of any randomness in the quantizer.
    """

    def __init__(
        self,
        n_components: int = 2048,
        *,
        quantizer: Quantizer | None = None,
        kernel: str | Sampler = "rbf",
        gamma: Any = "scale",
        nu: float = 1.5,
        projection: str = "auto",
        standardize: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.quantizer = quantizer
        self.kernel = kernel
        self.gamma = gamma
        self.nu = nu
        self.projection = projection
        self.standardize = standardize
        self.random_state = random_state

    def set_params(self, **params: Any) -> Self:
        return super().set_params(**with_default_part(self, params, "quantizer", Beta))

    @job()
    def fit(self, X: Any, y: Any = None) -> Self:
        """Read X once for its column means and γ, and draw the projection."""
        return self._fit([input_rows(X)], schema_of(X))

    def encode(self, X: Any) -> Any:
        """The packed codes: uint8 (rows, bytes_per_row_)."""
        rows = self._matching(X)
        return map_rows("encode", rows, self._coder.encode, (self.bytes_per_row_,), np.uint8)

    def decode(self, codes: Any) -> Any:
        """The features that codes stand for: float32 (rows, n_components)."""
        rows, decoder = matrix_rows(codes), self._fitted()._coder.decoder
        if rows.dtype != np.uint8 or rows.tail != (self.bytes_per_row_,) or rows.sparse:
            raise InputError(
                f"Codes must be dense uint8 with {self.bytes_per_row_} bytes a row, got "
                f"{rows.dtype} with {rows.tail[0]}. Pass what this encoder's encode() returned."
            )
        fill = partial(_decode, decoder)
        return map_rows("decode", rows, fill, (decoder.n_components,), np.float32)

    def transform(self, X: Any) -> Any:
        """decode(encode(X))."""
        rows = self._matching(X)
        fill = partial(_copy_tiles, self._coder.quantized_tiles)
        return map_rows("transform", rows, fill, (self._coder.n_components,), np.float32)

    def rff(self, X: Any) -> Any:
        """The m cosines cos(Ωᵀx + ξ), unquantized and unscaled: float32 (rows, m)."""
        rows = self._matching(X)
        fill = partial(_copy_tiles, self._coder.cosine_tiles)
        return map_rows("cosines", rows, fill, (len(self._coder.projection.phases),), np.float32)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_coder")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _quantizer(self) -> Quantizer:
        """The quantizer, once it and the width are known to be valid."""
        quantizer = Beta() if self.quantizer is None else self.quantizer
        if not isinstance(quantizer, Quantizer):
            raise InputError(f"quantizer must be one such as Beta() or Phase(), got {quantizer!r}.")
        scheme = quantizer._resolved()
        p = whole_number("n_components", self.n_components, 1, limits.COMPONENTS)
        limits.within("cosines", scheme.frequencies(p), limits.COSINES, "Use a shorter block.")
        return quantizer

    def _settings(self) -> dict[str, Any]:
        """The parameters other than the width and the seed, as JSON values."""
        return {
            "quantizer": self._quantizer()._state(),
            "kernel": "custom" if callable(self.kernel) else self.kernel,
            "gamma": np.asarray(self.gamma).tolist(),
            "nu": float(self.nu) if self.kernel == "matern" else 1.5,
            "projection": self.projection,
            "standardize": bool(self.standardize),
        }

    def _difference(self, wanted: "QuantizedRFF") -> str | None:
        """The first parameter of `wanted` that this encoder was not fitted with, in words."""
        then = self._state["settings"] | {"n_components": self._coder.n_components}
        now = wanted._settings() | {"n_components": wanted.n_components}
        if isinstance(wanted.random_state, int | np.integer):
            then["random_state"], now["random_state"] = self._coder.seed, wanted.random_state
        changed = (name for name in then if then[name] != now[name])
        return next((f"its {name} is {then[name]!r}, not {now[name]!r}" for name in changed), None)

    def _fit(self, samples: list[Rows], schema: Schema | None) -> Self:
        """Fit to the samples pooled."""
        quantizer, d = self._quantizer(), samples[0].tail[0]
        scheme, p = quantizer._resolved(), int(self.n_components)
        if p % scheme.codebook.symbol_components:
            raise InputError(f"{quantizer!r} makes pairs, so n_components must be even, got {p}.")
        gamma, m = bandwidth.checked_gamma(self.gamma, d), scheme.frequencies(p)
        standardize, seed = flag("standardize", self.standardize), seed_of(self.random_state)
        sampler = self.kernel if callable(self.kernel) else None
        kernel = sampled_kernel(sampler, 1.0) if sampler else named_kernel(self.kernel, self.nu)
        name = choose_projection(self.projection, kernel, d, m, samples[0].sparse)
        if warning := quantizer._warning():
            warnings.warn(warning, stacklevel=4)

        moments = _moments(samples, seed if isinstance(gamma, str) and gamma == "median" else None)
        gamma = bandwidth.resolve_gamma(gamma, moments, standardize, kernel.power)
        scale = bandwidth.column_scales(moments, standardize)
        if sampler:
            kernel = sampled_kernel(sampler, gamma)
        else:
            scale = scale * gamma ** (1 / kernel.power)
        # A stream apart from default_rng(seed), which the caller may have drawn the data from.
        rng = np.random.default_rng([seed, 0x52FF])
        with one_blas_thread():
            projection = draw_projection(name, kernel, d, m, rng)
        coder = Coder(Columns(moments.mean, scale), projection, scheme, p, quantizer.gain, seed)

        return self._adopt(
            coder_state(coder)
            | {
                "settings": self._settings(),
                "gamma": np.asarray(gamma).tolist(),
                "projection": name,
                "feature_names": samples[0].names and list(samples[0].names),
                "schema": schema and schema.to_json(),
            }
        )

    def _adopt(self, state: State) -> Self:
        """Take on a fit, whether just made or loaded."""
        self.quantizer_ = quantizer_from_state(state["settings"]["quantizer"])
        self._coder = coder = coder_from_state(state, self.quantizer_._resolved())
        self._state = state
        self._schema = state["schema"] and Schema.from_json(state["schema"])
        mathematics = sorted(coder_state(coder).items())
        self._fingerprint = digest(self.quantizer_._state(), *(value for _, value in mathematics))
        self._n_features_out = coder.n_components
        self.n_features_in_ = len(coder.columns.center)
        self.bytes_per_row_ = coder.bytes_per_row
        self.gamma_ = state["gamma"] if np.isscalar(state["gamma"]) else np.array(state["gamma"])
        self.projection_ = state["projection"]
        self.__dict__.pop("feature_names_in_", None)
        if state["feature_names"]:
            self.feature_names_in_ = np.array(state["feature_names"], object)
        return self

    @classmethod
    def _from_state(cls, state: State) -> Self:
        quantizer = quantizer_from_state(state["settings"]["quantizer"])
        settings = state["settings"] | {"quantizer": quantizer, "random_state": state["seed"]}
        return cls(state["n_components"], **settings)._adopt(state)

    def _widened(self, factor: float) -> "QuantizedRFF":
        """A fitted copy whose kernel's length scale is `factor` times this one's."""
        state = self._state
        power = 1 if state["settings"]["kernel"] == "laplacian" else 2
        gamma = (np.asarray(state["gamma"]) / factor**power).tolist()
        return self._from_state(state | {"scale": state["scale"] / factor, "gamma": gamma})

    def _fitted(self) -> Self:
        if not self.__sklearn_is_fitted__():
            raise NotFitted("This QuantizedRFF is not fitted yet. Call fit(X) first.")
        return self

    def _matching(self, X: Any) -> Rows:
        """X as rows, if its columns are those that were fitted."""
        self._fitted()
        rows = input_rows(X)
        if isinstance(X, Table) and not X._fits(self._schema):
            raise InputError(
                "This table's columns are not scaled and encoded as the training input's were. "
                "Read it with read(path, like=model), or like= the encoder or the store. If the "
                "model was fitted on some table.X, use like=table and pass X again."
            )
        require_same_columns(rows, self.n_features_in_, self._state["feature_names"])
        return rows


def input_rows(X: Any) -> Rows:
    return matrix_rows(X.X if isinstance(X, Table) else X)


def schema_of(X: Any) -> Schema | None:
    return X._schema if isinstance(X, Table) else None


def require_same_columns(rows: Rows, count: int, names: Any) -> None:
    if rows.tail != (count,):
        raise InputError(
            f"X has {rows.tail[0]} features, but QuantizedRFF is expecting {count} features as "
            "input. Pass the columns that it was fitted on."
        )
    for place, (got, wanted) in enumerate(zip(rows.names or (), names or (), strict=False)):
        if got != wanted:
            raise InputError(
                f"The feature names should match those that were passed during fit, but column "
                f"{place} is {got!r} instead of {wanted!r}. Select X[feature_names_in_] first."
            )


def with_default_part(
    estimator: Any, params: dict[str, Any], part: str, default: Callable[[], Any]
) -> dict[str, Any]:
    """Let `part__name` be set although the part is None, which stands for its default."""
    nested = any(name.startswith(f"{part}__") for name in params)
    if nested and params.get(part, getattr(estimator, part)) is None:
        return params | {part: default()}
    return params


def _moments(samples: list[Rows], sample_seed: int | None) -> bandwidth.Moments:
    d = samples[0].tail[0]
    blocks = [
        block
        for rows in samples
        for block in rows.blocks(block_height(rows.row_bytes, _FIT_BLOCK_BYTES))
    ]
    known = all(rows.n for rows in samples)
    calls = [(b.size if known else 1, (b.data, b.first, d, sample_seed)) for b in blocks]
    graph = Graph(*(rows.graph for rows in samples))
    total = graph.fold(_measure, calls, bandwidth.merge_moments)
    with Stage("fit", sum(count for count, _ in calls), "rows" if known else "blocks") as stage:
        (moments,) = graph.compute([total], stage)
    require_rows(moments.n)
    return moments


def _measure(X: Any, first_row: int, d: int, sample_seed: int | None) -> bandwidth.Moments:
    return bandwidth.block_moments(clean_block(X, first_row, d), sample_seed)


def _decode(decoder: Decoder, codes: np.ndarray, first_row: int, out: np.ndarray) -> None:
    decoder.decode(codes, out)


def _copy_tiles(tiles: Callable[..., Tiles], X: Any, first_row: int, out: np.ndarray) -> None:
    for rows, tile in tiles(X, first_row):
        out[rows] = tile
