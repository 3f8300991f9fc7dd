from qrff_dask.tables.schema import Schema  # noqa: F401
