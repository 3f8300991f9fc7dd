# FORWARD
from qrff_dask.estimators.saved import load_model  # noqa: F401
