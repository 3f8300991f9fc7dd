"""Makes tables as release 1 read them, for tests that need a store which it began."""

import dataclasses

import numpy as np

from qrff_dask.compat.readings import earlier_readings
from qrff_dask.io.table import contents_of


def with_outliers_counted(table):
    """Return a table read again, with its outliers counted in the means and the scales."""
    contents = contents_of(table)
    columns = tuple(map(_refitted, contents.schema.columns, contents.columns.compute().T))
    return next(earlier_readings(table, dataclasses.replace(contents.schema, columns=columns)))


def _refitted(column, values):
    if column.categories:
        return column
    mean, scale = float(np.nanmean(values)), float(np.nanstd(values))
    return dataclasses.replace(column, mean=mean, scale=scale)
