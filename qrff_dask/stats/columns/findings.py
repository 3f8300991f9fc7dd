# FORWARD
# ruff: noqa: F401
from qrff_dask.stats.columns.testing import ColumnResult as Finding
