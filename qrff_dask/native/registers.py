# FORWARD
from qrff_dask.native.jit import address_of, call_address  # noqa: F401
