# FORWARD
# ruff: noqa
from qrff_dask.store.read.reader import StoreView as StoreView  # FORWARD
