# FORWARD
from qrff_dask.data.validation import validation_score as held_out_score  # noqa: F401
