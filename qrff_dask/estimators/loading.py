"""`load_model`, which imports only the class that was saved."""

import importlib
from typing import TYPE_CHECKING, TypeAlias, cast

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.estimators.saved import PREDICTORS
from qrff_dask.store.format.documents import not_a_model, reporting_damage
from qrff_dask.store.location import locate
from qrff_dask.store.models import load_groups, restore_model

if TYPE_CHECKING:
    from qrff_dask.estimators.pca import KernelPCA
    from qrff_dask.estimators.ridge import KernelRidge, KernelRidgeClassifier
    from qrff_dask.estimators.sgd import KernelSGDClassifier, KernelSGDRegressor
    from qrff_dask.stats.reference import Reference

Model: TypeAlias = (
    "KernelSGDClassifier | KernelSGDRegressor | KernelRidge | KernelRidgeClassifier | KernelPCA"
    " | Reference"
)

_SAVEABLE = (*PREDICTORS, "KernelPCA", "Reference")


def load_model(path: PathLike, *, storage_options: StorageOptions | None = None) -> "Model":
    """Load what `save` wrote. Nothing is unpickled, and every byte is checked.

    Parameters
    ----------
    path : str or path-like
        The model's folder or URL.
    storage_options : dict, optional
        For fsspec, such as S3's keys and endpoint.

    Returns
    -------
    estimator or Reference
        A fitted object of the class that was saved.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(50, 2))
    >>> qd.KernelRidge(encoder=qd.QuantizedRFF(16)).fit(X, X[:, 0]).save("ridge.zarr")
    >>> qd.load_model("ridge.zarr").predict(X).shape
    (50,)
    """
    location = locate(path, storage_options)
    name, groups = load_groups(location)
    with reporting_damage(location, "The model"):
        if name not in _SAVEABLE:
            raise not_a_model(location, name)
        kind = getattr(importlib.import_module("qrff_dask"), name)
        return cast("Model", restore_model(kind, groups))
