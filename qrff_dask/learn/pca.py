"""Kernel principal components, from the same pass as ridge."""

from typing import Any, Self

import numpy as np
import scipy.linalg
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from qrff_dask.encoders.base import Encoder
from qrff_dask.engine.events import job
from qrff_dask.errors import whole_number
from qrff_dask.learn.linear import LinearModel
from qrff_dask.passes.gram import gram_pass, require_room_for


class KernelPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, LinearModel):
    """The leading principal components of the decoded features.

    `components_` is (n_components, p). `eigenvalues_` are those of the centred kernel matrix, as in
    scikit-learn's `KernelPCA`. `encoder` and `predict_from` are as in `KernelRidge`.
    """

    _also_saved = ("eigenvalues_", "explained_variance_ratio_")

    def __init__(
        self,
        n_components: int = 2,
        *,
        encoder: Encoder | None = None,
        predict_from: str = "exact",
    ) -> None:
        self.n_components = n_components
        self.encoder = encoder
        self.predict_from = predict_from

    @job()
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a store, a table or rows X."""
        p = require_room_for(X, self.encoder)
        count = whole_number("n_components", self.n_components, 1, p)
        source = self._training(X, None, None, supervised=False).source
        scatter = gram_pass(source)
        values, vectors = scipy.linalg.eigh(scatter.features, subset_by_index=(p - count, p - 1))
        components = vectors.T[::-1]
        components *= np.sign(components[np.arange(count), np.abs(components).argmax(1)])[:, None]
        self._set_weights(components, -components @ scatter.mean)
        self.eigenvalues_ = np.maximum(values[::-1], 0)
        self.explained_variance_ratio_ = self.eigenvalues_ / (np.trace(scatter.features) or 1)
        return self._finish(source.map)

    def transform(self, X: Any) -> Any:
        """float64 (rows, n_components). Lazy unless X is in memory."""
        return self._outputs(X)

    @property
    def components_(self) -> np.ndarray:
        return self.coef_

    @property
    def _n_features_out(self) -> int:
        return len(self.coef_)
