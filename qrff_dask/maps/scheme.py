# FORWARD
from qrff_dask.maps.quantizers.scheme import Scheme  # noqa: F401
