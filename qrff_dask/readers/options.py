from qrff_dask.tables.options import Options  # noqa: F401
