# FORWARD
# ruff: noqa
from qrff_dask.store.format.ownership import RECEIPTS as RECEIPTS  # FORWARD
