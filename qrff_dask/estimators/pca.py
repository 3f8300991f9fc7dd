"""Kernel principal components, from the same pass as ridge."""

from typing import Self

import numpy as np
import scipy.linalg
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from qrff_dask.aliases import Array, Data, Values
from qrff_dask.encoders.base import Encoder
from qrff_dask.engine.jobs import job
from qrff_dask.errors import whole_number
from qrff_dask.estimators.linear import LinearModel
from qrff_dask.passes.gram import gram_pass, require_room_for
from qrff_dask.solvers.data import TrainingData


class KernelPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, LinearModel):
    """The leading principal components of the decoded features.

    Parameters
    ----------
    n_components : int
    encoder : QuantizedRFF or LearnedRFF, optional
        For raw rows, by default `QuantizedRFF()`. A store brings its own.
    predict_from : {"exact", "codes"}
        Whether raw rows are transformed from their unquantized features or their quantized ones.

    Attributes
    ----------
    components_ : array of shape (n_components, the encoder's components)
    eigenvalues_ : array of shape (n_components,)
        Those of the centred kernel matrix, as in scikit-learn's `KernelPCA`.
    explained_variance_ratio_ : array of shape (n_components,)
    encoder_ : QuantizedRFF or LearnedRFF
        A fitted copy.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(400, 5))
    >>> qd.KernelPCA(2, encoder=qd.QuantizedRFF(128)).fit_transform(X).shape
    (400, 2)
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
    def fit(self, X: Data, y: Values = None) -> Self:
        """Find the components, out of core.

        Parameters
        ----------
        X : array, frame, table or store
        y : array of shape (rows,), optional
            Only for a `LearnedRFF` that is not fitted yet.

        Returns
        -------
        self : estimator
        """
        whole_number("n_components", self.n_components, 1, require_room_for(X, self.encoder))
        return self._fit(X, y, None, needs_y=False, fit_head=self._fit_head)

    def _fit_head(self, data: TrainingData) -> None:
        p = data.source.decoder.n_components  # A learned encoder may have come out narrower.
        count = whole_number("n_components", self.n_components, 1, p)
        scatter = gram_pass(data.source)
        values, vectors = scipy.linalg.eigh(scatter.features, subset_by_index=(p - count, p - 1))
        components = vectors.T[::-1]
        components *= np.sign(components[np.arange(count), np.abs(components).argmax(1)])[:, None]
        self._set_weights(components, -components @ scatter.mean)
        self.eigenvalues_ = np.maximum(values[::-1], 0)
        self.explained_variance_ratio_ = self.eigenvalues_ / (np.trace(scatter.features) or 1)

    def transform(self, X: Data) -> Array:
        """Project rows on the components.

        Parameters
        ----------
        X : array, frame, table or store

        Returns
        -------
        projections : float64 array of shape (rows, n_components)
            Lazy unless X is in memory.
        """
        return self._outputs(X)

    @property
    def components_(self) -> np.ndarray:
        """The principal directions among the features, one a row."""
        return self.coef_

    @property
    def _n_features_out(self) -> int:
        return len(self.coef_)
