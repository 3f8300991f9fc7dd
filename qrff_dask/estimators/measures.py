# FORWARD
from qrff_dask.estimators.metrics import classifier_report as classifier_measures  # noqa: F401
