# FORWARD
from qrff_dask.maps.quantizers.public import LloydMax  # noqa: F401
