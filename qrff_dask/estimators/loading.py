"""`load_model`, which lies above every class that can be saved."""

from typing import TYPE_CHECKING, TypeAlias, cast

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.errors import StoreError
from qrff_dask.store.format.documents import trusting
from qrff_dask.store.location import locate
from qrff_dask.store.models import Saveable, load_groups, restored

if TYPE_CHECKING:
    from qrff_dask.estimators.pca import KernelPCA
    from qrff_dask.estimators.ridge import KernelRidge, KernelRidgeClassifier
    from qrff_dask.estimators.sgd import KernelSGDClassifier, KernelSGDRegressor
    from qrff_dask.stats.reference import Reference

Model: TypeAlias = (
    "KernelSGDClassifier | KernelSGDRegressor | KernelRidge | KernelRidgeClassifier | KernelPCA"
    " | Reference"
)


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
    with trusting(location, "The model"):
        if (kind := _class_named(name)) is None:
            raise StoreError(
                f"{location.url} holds a {name!r}, which is not a model that this release loads. "
                "Check the path, or upgrade qrff_dask."
            )
        return cast("Model", restored(kind, groups))


def _class_named(name: str) -> type[Saveable] | None:
    """Only the family that is needed is imported, since each loads compiled loops of its own."""
    family: tuple[type[Saveable], ...] = ()
    if name.startswith("KernelSGD"):
        from qrff_dask.estimators.sgd import KernelSGDClassifier, KernelSGDRegressor

        family = KernelSGDClassifier, KernelSGDRegressor
    elif name.startswith("KernelRidge"):
        from qrff_dask.estimators.ridge import KernelRidge, KernelRidgeClassifier

        family = KernelRidge, KernelRidgeClassifier
    elif name == "KernelPCA":
        from qrff_dask.estimators.pca import KernelPCA

        family = (KernelPCA,)
    elif name == "Reference":
        from qrff_dask.stats.reference import Reference

        family = (Reference,)
    return next((kind for kind in family if kind.__name__ == name), None)
