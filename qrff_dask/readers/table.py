from qrff_dask.readers.reading import read  # noqa: F401
from qrff_dask.tables.table import Table  # noqa: F401
