"""`QuantizedRFF`, whose frequencies are drawn at random."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from qrff_dask.aliases import Data, Gamma, Seed, Values
from qrff_dask.coding import bandwidth
from qrff_dask.coding.checks import clean_block
from qrff_dask.coding.coder import Coder
from qrff_dask.coding.hashing import seed_of
from qrff_dask.coding.kernels import Sampler, named_kernel, sampled_kernel
from qrff_dask.coding.projections import choose_projection, draw_projection
from qrff_dask.coding.quantizers.base import (
    Quantizer,
    quantizer_state,
    quantizer_warning,
    scheme_of,
)
from qrff_dask.coding.quantizers.beta import Beta
from qrff_dask.coding.saving import coder_state
from qrff_dask.coding.tiles import Columns
from qrff_dask.encoders.base import Encoder, Recipe
from qrff_dask.engine.events import Stage, job
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.inputs import require_rows
from qrff_dask.engine.rows import Rows, block_height
from qrff_dask.engine.threads import one_blas_thread
from qrff_dask.errors import flag, real_number
from qrff_dask.feature_map import FIXED, FeatureMap, layout_state
from qrff_dask.intake import Dataset, take_rows

_STREAM = 0x52FF
_FIT_BLOCK_BYTES = 2**24  # Fixed, so that the sums and their last bits are the same everywhere.


@dataclass(frozen=True, kw_only=True)
class _Drawing(Recipe):
    kind: ClassVar[str] = FIXED
    sampler: Sampler | None

    def fit(self, samples: Sequence[Dataset], earlier: FeatureMap | None = None) -> FeatureMap:
        settings, sampler, layout = self.settings, self.sampler, samples[0].layout
        scheme, p, d = scheme_of(self.quantizer), self.n_components, layout.count
        gamma, m = bandwidth.checked_gamma(settings["gamma"], d), scheme.frequencies(p)
        standardize, seed = settings["standardize"], seed_of(self.random_state)
        if sampler:
            kernel = sampled_kernel(sampler, 1.0)
        else:
            kernel = named_kernel(settings["kernel"], settings["nu"])
        name = choose_projection(settings["projection"], kernel, d, m, samples[0].X.sparse)
        if warning := quantizer_warning(self.quantizer):
            warnings.warn(warning, stacklevel=4)

        by_median = isinstance(gamma, str) and gamma == "median"
        moments = _moments([sample.X for sample in samples], seed if by_median else None)
        gamma = bandwidth.resolve_gamma(gamma, moments, standardize, kernel.power)
        scale = bandwidth.column_scales(moments, standardize)
        if sampler:
            kernel = sampled_kernel(sampler, gamma)
        else:
            scale = scale * gamma ** (1 / kernel.power)
        # A stream apart from default_rng(seed), which the caller may have drawn the data from.
        rng = np.random.default_rng([seed, _STREAM])
        with one_blas_thread():
            projection = draw_projection(name, kernel, d, m, rng)
        coder = Coder(
            columns=Columns(moments.mean, scale),
            projection=projection,
            scheme=scheme,
            n_components=p,
            gain=self.quantizer.gain,
            seed=seed,
        )
        resolved = {"settings": settings, "gamma": np.asarray(gamma).tolist(), "projection": name}
        return FeatureMap.from_state(coder_state(coder) | resolved | layout_state(layout))


class QuantizedRFF(Encoder):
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

    _default_quantizer = Beta

    def __init__(
        self,
        n_components: int = 2048,
        *,
        quantizer: Quantizer | None = None,
        kernel: str | Sampler = "rbf",
        gamma: Gamma = "scale",
        nu: float = 1.5,
        projection: str = "auto",
        standardize: bool = False,
        random_state: Seed = 0,
    ) -> None:
        self.n_components = n_components
        self.quantizer = quantizer
        self.kernel = kernel
        self.gamma = gamma
        self.nu = nu
        self.projection = projection
        self.standardize = standardize
        self.random_state = random_state

    @job()
    def fit(self, X: Data, y: Values = None) -> Self:
        """Read X once for its column means and γ, and draw the projection."""
        return self._adopt(self._recipe().fit([take_rows(X)]))

    def _recipe(self) -> Recipe:
        quantizer = self._checked_quantizer(self.n_components)
        matern = self.kernel == "matern"
        return _Drawing(
            quantizer=quantizer,
            n_components=int(self.n_components),
            settings={
                "quantizer": quantizer_state(quantizer),
                "kernel": "custom" if callable(self.kernel) else self.kernel,
                "gamma": np.asarray(self.gamma).tolist(),
                "nu": real_number("nu", self.nu, 0.1, or_low=True) if matern else 1.5,
                "projection": self.projection,
                "standardize": flag("standardize", self.standardize),
            },
            random_state=self.random_state,
            fitted=self._unchanged_map(),
            sampler=self.kernel if callable(self.kernel) else None,
        )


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
