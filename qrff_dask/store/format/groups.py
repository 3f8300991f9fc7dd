# FORWARD
# ruff: noqa
from qrff_dask.store.format.documents import write_group as write_group  # FORWARD
from qrff_dask.store.format.documents import read_group as read_group  # FORWARD
