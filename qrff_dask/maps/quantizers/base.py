# FORWARD
from qrff_dask.maps.quantizers.public import (  # noqa: F401
    QUANTIZERS,
    Quantizer,
    quantizer_from_state,
    quantizer_state,
    quantizer_warning,
    scheme_of,
)
