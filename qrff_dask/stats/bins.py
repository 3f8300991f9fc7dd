# FORWARD
# ruff: noqa: F401
from qrff_dask.stats.binning import BinSums as Binned
