# FORWARD
from qrff_dask.estimators.tuning import new_model  # noqa: F401
