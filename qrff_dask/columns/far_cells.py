# FORWARD
# ruff: noqa
# fmt: off
from qrff_dask.columns.outliers import ColumnMoments as Bulk
from qrff_dask.columns.outliers import TAIL_DEPTH as DEPTH
from qrff_dask.columns.outliers import Tails as Tails
from qrff_dask.columns.outliers import may_have_outliers as suspects
from qrff_dask.columns.outliers import widest_range as widest_range
