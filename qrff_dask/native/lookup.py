# FORWARD
from qrff_dask.native.decoding import LOOKUP_ARGUMENTS, decode_row  # noqa: F401
from qrff_dask.native.decoding import padded_codes as readable  # noqa: F401
