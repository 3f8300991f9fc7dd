# FORWARD
# ruff: noqa
# fmt: off
from qrff_dask.columns.inputs import ReadRequest as ReadRequest
