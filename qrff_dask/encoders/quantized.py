"""`QuantizedRFF`, whose frequencies are drawn at random."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from qrff_dask.aliases import Data, Gamma, Seed, Values
from qrff_dask.data.dataset import Dataset, take_rows
from qrff_dask.encoders.base import Encoder, Recipe
from qrff_dask.encoders.measuring import Measures, measure, near_columns
from qrff_dask.engine.events import job
from qrff_dask.engine.rows import Rows
from qrff_dask.engine.threads import one_blas_thread
from qrff_dask.errors import flag, real_number
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.feature_map import FIXED, FeatureMap, layout_state
from qrff_dask.maps.projections import choose_projection, draw_projection
from qrff_dask.maps.quantizers.base import Quantizer, quantizer_state, quantizer_warning, scheme_of
from qrff_dask.maps.quantizers.beta import Beta
from qrff_dask.maps.random import bandwidth
from qrff_dask.maps.random.blindness import BlindKernelWarning, blindness
from qrff_dask.maps.random.kernels import Sampler, named_kernel, sampled_kernel
from qrff_dask.maps.saving import coder_state
from qrff_dask.native.hashing import seed_of
from qrff_dask.native.tiles import Columns

_STREAM = 0x52FF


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

        rows, rule = [sample.X for sample in samples], gamma if isinstance(gamma, str) else None
        measures = measure(rows, seed if rule == "median" else None)
        moments = _without_far_cells(rows, measures, standardize, earlier)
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
        warning = kernel.exact and blindness(
            measures.probes.rows,
            moments,
            scale,
            kernel.exact,
            rule=rule,
            standardized=standardize,
            names=layout.schema.feature_names if layout.schema else layout.names,
        )
        if warning:
            warnings.warn(warning, BlindKernelWarning, stacklevel=4)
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


def _without_far_cells(
    rows: Sequence[Rows], measures: Measures, standardize: bool, earlier: FeatureMap | None
) -> bandwidth.Moments:
    """But with them, to go on with an `earlier` map of release 0.1, which counted every cell."""
    whole = measures.moments
    near = whole.with_columns(near_columns(rows, measures.ends, standardize))

    def made_earlier(moments: bandwidth.Moments) -> bool:
        if earlier is None or (earlier.kind, earlier.layout.count) != (FIXED, len(moments.mean)):
            return False
        return np.allclose(earlier.state["center"], moments.mean, rtol=1e-13, atol=1e-15)

    if made_earlier(whole) and not made_earlier(near):
        warnings.warn(
            "The store was begun with an encoder whose centre and bandwidth count far cells, and "
            "goes on with it. For better features, write it anew with overwrite=True.",
            stacklevel=5,
        )
        return whole
    return near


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
