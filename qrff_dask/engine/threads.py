# FORWARD
from qrff_dask.engine.local import one_blas_thread  # noqa: F401
