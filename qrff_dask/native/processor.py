# FORWARD
from qrff_dask.native.jit import LANES, WIDTHS, widest_lanes  # noqa: F401
