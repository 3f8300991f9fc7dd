"""The one error that needs scikit-learn, apart so that a loaded map can do without it."""

from sklearn.exceptions import NotFittedError

from qrff_dask.errors import InputError


class NotFitted(InputError, NotFittedError):
    """An estimator was used before `fit`."""
