# FORWARD
from qrff_dask.maps.quantizers.public import SigmaDelta  # noqa: F401
