# FORWARD
# ruff: noqa
# fmt: off
from qrff_dask.columns.names import find_columns as lookup
