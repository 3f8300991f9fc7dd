# FORWARD
# ruff: noqa
from qrff_dask.store.read.verification import verify as verify  # FORWARD
