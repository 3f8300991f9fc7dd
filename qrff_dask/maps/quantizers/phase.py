# FORWARD
from qrff_dask.maps.quantizers.public import Phase  # noqa: F401
