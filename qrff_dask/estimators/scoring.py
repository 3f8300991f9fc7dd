# FORWARD
from qrff_dask.estimators.metrics import unseen_labels_warning as unseen_text  # noqa: F401
