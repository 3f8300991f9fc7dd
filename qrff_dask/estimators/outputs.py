# FORWARD
from qrff_dask.estimators.saved import SavedPredictor  # noqa: F401
