# FORWARD
# ruff: noqa: F401
from qrff_dask.stats.columns.features import Quantiles
