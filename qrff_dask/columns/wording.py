# FORWARD
# ruff: noqa
# fmt: off
from qrff_dask.columns.messages import counted as counted
from qrff_dask.columns.messages import listed as listed
from qrff_dask.columns.messages import shown as shown
