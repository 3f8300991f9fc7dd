"""`QuantizedRFF`, whose frequencies are drawn at random, and the passes over X that fit it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np

from qrff_dask.aliases import Data, Gamma, Seed, Values
from qrff_dask.columns import outliers
from qrff_dask.compat.far_cells import moments_to_resume_with
from qrff_dask.data.checks import shaped_block
from qrff_dask.data.dataset import Dataset, take_rows
from qrff_dask.encoders.base import Encoder, Recipe
from qrff_dask.engine.events import Stage
from qrff_dask.engine.inputs import require_rows
from qrff_dask.engine.jobs import job
from qrff_dask.engine.local import one_blas_thread
from qrff_dask.engine.rows import Rows, block_height, graph_over
from qrff_dask.errors import flag, warn
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.feature_map import FIXED, FeatureMap, layout_state
from qrff_dask.maps.quantizers.public import (
    Beta,
    Quantizer,
    quantizer_state,
    quantizer_warning,
    scheme_of,
)
from qrff_dask.maps.random import bandwidth, kernels
from qrff_dask.maps.random.kernels import FrequencySampler, Kernel
from qrff_dask.maps.random.summary import SLOTS, Moments, RowSummary, column_tails
from qrff_dask.maps.saving import coder_state
from qrff_dask.native.hashing import seed_of
from qrff_dask.native.tiles import ColumnScaler

# This sets the projection's draws apart from default_rng(seed), which may have drawn the data.
_RANDOM_STREAM = 0x52FF
_BLOCK_BYTES = 2**24  # It is fixed, so that the sums are the same to the last bit everywhere.


class QuantizedRFF(Encoder):
    """Random Fourier features, quantized and bit-packed.

    Inner products of decoded rows estimate the kernel. Rows in memory (NumPy, SciPy sparse or a
    frame) give NumPy results. A Dask array or frame, Zarr, HDF5, a memory map or a table from
    `read` gives lazy Dask arrays.

    Parameters
    ----------
    n_components : int, default=2048
        The width of a decoded row.
    quantizer : Quantizer, optional
        By default `Beta()`, at 4 bits a component.
    kernel : {"rbf", "laplacian", "cauchy", "matern"} or callable, default="rbf"
        A function ``(rng, shape, gamma)`` returns frequencies of that shape, which is (columns,
        frequencies).
    gamma : {"scale", "median"}, float or array of shape (columns,), default="scale"
        The inverse bandwidth. "scale" is scikit-learn's rule, from the variance of all entries
        together, and "median" the median heuristic on a sample.
    nu : float, default=1.5
        The smoothness of "matern".
    projection : {"auto", "gaussian", "orthogonal", "hadamard"}, default="auto"
        How the frequencies are drawn. Those of "gaussian" are independent.
    standardize : bool, default=False
        Whether to scale each column to unit variance first.
    random_state : int, Generator, RandomState or None, default=0
        The seed of the projection and of any randomness in the quantizer.

    Attributes
    ----------
    gamma_ : float or array of shape (n_features_in_,)
        The value that `gamma` came to.
    projection_ : str
        The projection that was drawn.
    quantizer_ : Quantizer
    bytes_per_row_ : int
        The size of a row's packed code.
    n_features_in_ : int
    feature_names_in_ : array of shape (n_features_in_,)
        Only if X had column names.

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> encoder = qd.QuantizedRFF(256).fit(X)
    >>> encoder.encode(X).shape, encoder.transform(X).shape
    ((100, 128), (100, 256))
    """

    _default_quantizer = Beta

    def __init__(
        self,
        n_components: int = 2048,
        *,
        quantizer: Quantizer | None = None,
        kernel: str | FrequencySampler = "rbf",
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
        """Read X for its column means and γ, and draw the projection.

        Far cells, such as a sentinel of 999999, count toward neither. X is read once, and again
        only if it may hold some. A kernel that is nearly 1, or nearly 0, for all sampled pairs of
        rows gets a warning.

        Parameters
        ----------
        X : array, frame or table of shape (rows, columns)
        y : ignored

        Returns
        -------
        self : QuantizedRFF
        """
        return self._adopt(self._recipe().fit([take_rows(X)]))

    def _recipe(self) -> Recipe:
        quantizer = self._checked_quantizer(self.n_components)
        return _RandomRecipe(
            quantizer=quantizer,
            n_components=int(self.n_components),
            settings={
                "quantizer": quantizer_state(quantizer),
                "kernel": "custom" if callable(self.kernel) else self.kernel,
                "gamma": np.asarray(self.gamma).tolist(),
                "nu": kernels.checked_nu(self.nu) if self.kernel == "matern" else 1.5,
                "projection": self.projection,
                "standardize": flag("standardize", self.standardize),
            },
            random_state=self.random_state,
            fitted=self._unchanged_map(),
            sampler=self.kernel if callable(self.kernel) else None,
        )


@dataclass(frozen=True, kw_only=True)
class _RandomRecipe(Recipe):
    """The checked parameters of a `QuantizedRFF`. `sampler` is the kernel, if it is a function."""

    kind: ClassVar[str] = FIXED
    sampler: FrequencySampler | None

    def fit(self, samples: Sequence[Dataset], earlier: FeatureMap | None = None) -> FeatureMap:
        # Check all the settings before any row is read.
        inputs = [sample.require_X() for sample in samples]
        settings, sampler, layout = self.settings, self.sampler, samples[0].layout
        scheme, p, d = scheme_of(self.quantizer), self.n_components, layout.count
        gamma, m = bandwidth.checked_gamma(settings["gamma"], d), scheme.frequencies(p)
        standardize, seed = settings["standardize"], seed_of(self.random_state)
        if sampler:
            kernel = Kernel(power=2, exact=None, draw_matrix=sampler)
        else:
            kernel = kernels.named_kernel(settings["kernel"], settings["nu"])
        name = kernels.choose_projection(settings["projection"], kernel, d, m, samples[0].X.sparse)
        if warning := quantizer_warning(self.quantizer):
            warn(warning)

        # Read the rows for their centre, their scale and γ.
        median_seed = seed if settings["gamma"] == "median" else None
        first_pass = partial(RowSummary.from_block, median_seed=median_seed)
        summary = RowSummary(*_summarize("fit", inputs, first_pass))
        moments = _moments_without_far_cells(inputs, summary, standardize)
        if earlier is not None:
            moments = moments_to_resume_with(earlier, summary.moments, moments)
        summary = summary._replace(moments=moments)
        if isinstance(gamma, str):
            gamma = bandwidth.gamma_by_rule(summary, standardize, kernel.power)
        scale = bandwidth.column_scales(moments, standardize)
        if not sampler:  # A user's sampler applies γ itself.
            scale = scale * gamma ** (1 / kernel.power)

        # Draw the projection, and try the kernel on a few rows.
        rng = np.random.default_rng([seed, _RANDOM_STREAM])
        with one_blas_thread():
            projection = kernels.draw_projection(name, kernel, gamma, d, m, rng)
        if kernel.exact:
            names = layout.schema.feature_names if layout.schema else layout.names
            bandwidth.warn_if_blind(summary, scale, kernel.exact, settings, names)
        columns = ColumnScaler(moments.mean, scale)
        coder = Coder(columns, projection, scheme, p, gain=self.quantizer.gain, seed=seed)
        resolved = {"settings": settings, "gamma": np.asarray(gamma).tolist(), "projection": name}
        return FeatureMap.from_state(coder_state(coder) | resolved | layout_state(layout))


def _moments_without_far_cells(
    inputs: Sequence[Rows], summary: RowSummary, standardize: bool
) -> Moments:
    """Return the moments less any far cells. Only columns that may have some are read again."""
    widest = math.inf if standardize else outliers.widest_range(*summary.extremes)
    suspect_slots = outliers.may_have_outliers(*summary.extremes, widest)
    columns = np.flatnonzero(suspect_slots[np.arange(len(summary.moments.mean)) % SLOTS])
    if not len(columns):
        return summary.moments
    tails = _summarize("far cells", inputs, partial(column_tails, columns=columns))
    kept = zip(columns.tolist(), (one.without_outliers(widest) for one in tails), strict=True)
    return summary.moments.with_columns({column: cells for column, cells in kept if cells})


def _summarize(name: str, inputs: Sequence[Rows], summarize: Callable) -> list:
    """Call `summarize(block, first_row)` on every block, and merge the results.

    A result is a sequence of parts, each of which has a `merged` method or is None.
    """
    d, counted = inputs[0].row_shape[0], all(rows.n for rows in inputs)
    calls = [
        (block.size if counted else 1, (summarize, block.data, block.first_row, d))
        for rows in inputs
        for block in rows.blocks(block_height(rows.row_bytes, _BLOCK_BYTES))
    ]
    graph = graph_over(*inputs)
    total = graph.fold(_summarize_block, calls, _merge_summaries)
    with Stage(name, sum(count for count, _ in calls), "rows" if counted else "blocks") as stage:
        (parts,) = graph.compute([total], stage)
    if parts is None:
        require_rows(0)
    return list(parts)


def _summarize_block(summarize: Callable, block: Data, first_row: int, d: int) -> Sequence | None:
    X = shaped_block(block, first_row, d)
    return summarize(X, first_row) if X.shape[0] else None


def _merge_summaries(a: Sequence | None, b: Sequence | None) -> Sequence | None:
    if a is None or b is None:
        return a or b
    return [None if one is None else one.merged(other) for one, other in zip(a, b, strict=True)]
