# FORWARD
# ruff: noqa
# fmt: off
from qrff_dask.columns.parsing import ArrowColumn as ArrowColumn
from qrff_dask.columns.parsing import Texts as Texts
