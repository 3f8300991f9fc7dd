# FORWARD
from qrff_dask.maps.quantizers import scheme_from_state  # noqa: F401
