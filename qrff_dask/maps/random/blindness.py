# FORWARD
from qrff_dask.maps.random.bandwidth import BlindKernelWarning  # noqa: F401
