# FORWARD
from qrff_dask.maps.quantizers.public import Beta  # noqa: F401
