# FORWARD
# ruff: noqa
# fmt: off
from qrff_dask.columns.cache import LRUCache as Recent
