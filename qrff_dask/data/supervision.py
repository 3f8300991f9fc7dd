# FORWARD
from qrff_dask.data.targets import infer_task  # noqa: F401
