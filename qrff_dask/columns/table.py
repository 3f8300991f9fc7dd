# FORWARD
# ruff: noqa
# fmt: off
import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qrff_dask.io.table import Table as Table
    from qrff_dask.io.table import contents_of as contents_of
    from qrff_dask.io.table import matches_schema as fits
    from qrff_dask.io.table import row_range as row_range
    from qrff_dask.io.table import text_columns as spelt_columns
else:
    def __getattr__(name):
        homes = {'Table': ('qrff_dask.io.table', 'Table'), 'contents_of': ('qrff_dask.io.table', 'contents_of'), 'fits': ('qrff_dask.io.table', 'matches_schema'), 'row_range': ('qrff_dask.io.table', 'row_range'), 'spelt_columns': ('qrff_dask.io.table', 'text_columns'), 'earlier_reading': ('tests.columns.release_1', 'with_outliers_counted')}
        if name not in homes:
            raise AttributeError(name)
        return getattr(importlib.import_module(homes[name][0]), homes[name][1])
