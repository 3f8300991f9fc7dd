"""The kinds of feature column, each in one file: how it is parsed, tallied, settled and saved.

They import neither Arrow nor pandas, so that a saved schema opens quickly.
"""

from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.kinds.category import Category
from qrff_dask.columns.kinds.date import Date
from qrff_dask.columns.kinds.number import Number

KINDS: dict[str, type[Column]] = {kind.kind: kind for kind in (Number, Date, Category)}
