# FORWARD
# ruff: noqa: F401
from qrff_dask.display.progress import progress, show
