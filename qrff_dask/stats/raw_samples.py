# FORWARD
# ruff: noqa: F401
from qrff_dask.stats.binning import DEFAULT_COMPONENTS
